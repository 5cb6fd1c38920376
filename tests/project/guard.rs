//! The guard against checks that cannot fail, held against bash itself. Each script here has a check that is false.

use crate::common::guard::{Flaw, STRICT, first_flaw};
use crate::common::{Outcome, Scratch};

/// Whether a script succeeds when no guard stands before it.
fn succeeds(script: &str) -> bool {
    let outcome = Outcome::of(Scratch::new().command("bash").args(STRICT).args(["-c", script]));
    assert_eq!(outcome.stderr, "", "{script}");
    outcome.code == Some(0)
}

#[track_caller]
fn assert_refused(flaw: Flaw, scripts: &[&str]) {
    for script in scripts {
        assert!(succeeds(script), "bash notices the failure in: {script}");
        assert_eq!(first_flaw(script).map(|(flaw, _)| flaw), Some(flaw), "{script}");
    }
}

#[track_caller]
fn assert_allowed(scripts: &[&str]) {
    for script in scripts {
        assert!(!succeeds(script), "bash loses the failure in: {script}");
        assert_eq!(first_flaw(script), None, "{script}");
    }
}

#[test]
fn a_negation_is_refused_where_its_status_is_dropped() {
    assert_refused(
        Flaw::Negation,
        &[
            "! true; true",
            "true\n! true # A comment.\ntrue",
            "! true > out; true",
            "! true | true; true",
            "! true 2> out | true | true; true",
            "! [[ a == a ]]; true",
            "false || ! true; true",
            "{ ! true; }; true",
            "(! true; true)",
            "if true; then ! true; fi; true",
            "if false; then :; else ! true; fi; true",
            "case a in a) ! true;; esac; true",
            "for n in 1 2; do ! test $n = 1; done",
            "f() { ! true; true; }; f",
            "x=$(! true; true)",
            "exec 3<>file; ! true; true",
        ],
    );
}

#[test]
fn a_negation_is_allowed_where_its_status_counts() {
    assert_allowed(&[
        "true; ! true",
        "! true; # A comment.\n",
        "! true > out",
        "! true | true",
        "(! true); true",
        "(! true | true); true",
        "! true || exit 1; true",
        "{ true; ! true; }",
        "if true; then ! true; else :; fi",
        "case a in a) ! true;; b) :;; esac",
        "if ! false; then exit 1; fi; true",
        "if false; then :; elif ! false; then exit 1; fi; true",
        "while ! false; do exit 1; done; true",
        "until ! true; do exit 1; done; true",
        "f() { ! true; }; f; true",
        "x=$(! true); true",
        "test ! -e .; true",
        "[ ! -e . ]; true",
        "[[ ! -e . && -e . ]]; true",
    ]);
}

#[test]
fn an_and_list_is_refused_where_its_status_is_dropped() {
    assert_refused(
        Flaw::AndList,
        &[
            "false && true; true",
            "true && false && true\ntrue",
            "false && true > out; true",
            "false && true | true; true",
            "false && true 2> out | true; true",
            "false || false && true; true",
            "{ false && true; }; true",
            "for n in 1 2; do test $n = 2 && true; done",
        ],
    );
}

#[test]
fn an_and_list_is_allowed_where_its_status_counts() {
    assert_allowed(&[
        "true; false && true",
        "false && true > out",
        "(false && true); true",
        "false && true || exit 1; true",
        "false && true > out || exit 1; true",
        "if true && true; then exit 1; fi; true",
        "f() { false && true; }; f; true",
        "false && true & wait $!; true",
        "((0 && 1)); true",
    ]);
}

#[test]
fn wait_must_name_one_job() {
    assert_refused(
        Flaw::Wait,
        &[
            "false & wait",
            "false & wait > out",
            "false & one=$!; true & wait $one $!",
            r#"false & ids=($!); true & ids+=($!); wait "${ids[@]}""#,
            "false & true & wait $(jobs -p)",
        ],
    );
    assert_allowed(&["false & wait $!; true", r#"false & ids=($!); for id in "${ids[@]}"; do wait "$id"; done"#]);
}

#[test]
fn a_condition_may_not_have_several_steps() {
    assert_refused(
        Flaw::StepsInCondition,
        &[
            "(false; true) || exit 1",
            "{ false; true; } && true",
            "! (false; false)",
            "if (false; true) | true; then :; else exit 1; fi",
            "for n in 1; do false; true; done || exit 1",
        ],
    );
    assert_allowed(&["(false && true) || exit 1", "false || { true; exit 1; }", "(false; true) | true"]);
}

#[test]
fn a_substitution_may_not_pass_by_failing() {
    assert_refused(
        Flaw::Substitution,
        &[r#"test -z "$(false)""#, "[[ -z $(false) ]]", "export x=$(false)", r#"f() { local x="$(false)"; }; f"#],
    );
    assert_allowed(&[r#"x=$(false); test -z "$x""#, "x=$(false; true)", r#"test "$(false)" = 1"#]);
}

#[test]
fn text_that_is_not_run_raises_no_alarm() {
    assert_allowed(&[
        "echo '; ! a; b && c; wait;'; false",
        r#"echo "; ! a; b && c; wait;" $'\'; ! a; b'; false"#,
        r"echo \; ! a \&\& wait; false",
        "# ! a; b && c; wait\nfalse",
        "cat <<END\n! a\nb && c\nwait\nEND\nfalse",
        "find . ! -name wait; false",
    ]);
}

#[test]
#[should_panic(expected = "a check that cannot fail: `! ls b`")]
fn the_harness_runs_no_script_with_a_flaw() {
    Scratch::new().script("! ls b; true");
}
