//! Hooks, signals, and one run at a time.

use super::{AWAIT, Home};

const LOG: &str = r#"before = 'echo "before $SIS_JOB $SIS_ARCHIVE" | tee -a log'
after = 'echo "after set=$SIS_SET step=$SIS_STEP" >> log'"#;

fn log(home: &Home) -> String {
    home.ok("cat log; rm log").stdout
}

#[test]
fn hooks_surround_the_run_and_keep_out_of_its_json() {
    let home = Home::with_job(LOG);
    assert_eq!(home.sh("jobs run --json").exits(0).says("before j").json()["jobs"][0]["backup"]["set"], 1);
    assert_eq!(log(&home), format!("before j {}\nafter set=1 step=\n", home.path("store/").display()));
    assert_eq!(home.failures(), "");

    let failed = home.sh("mv src gone; jobs run --json").exits(1).json();
    assert!(failed["error"].as_str().unwrap().contains("No such file"));
    assert!(log(&home).ends_with("after set= step=backup\n"));
    home.assert_failed_with("backup", "src: No such file");
}

#[test]
fn a_failed_before_stops_the_backup_and_every_after_still_runs() {
    let home =
        Home::with_job("before = ['PASSWORD=secret false | cat', 'touch second']\nafter = ['exit 7', 'touch tidied']");
    let run = home.sh("jobs run").exits(1).says("command 1 of the `after` hook failed (exit status: 7)");
    assert!(!run.stderr.contains("secret"));
    assert!(home.exists("tidied") && !home.exists("second") && !home.exists("store"));
    home.assert_failed_with("before", "command 1 of the `before` hook failed");

    home.set_job("after = 'false'");
    home.sh("jobs run").exits(1);
    home.assert_failed_with("after", "hook failed");
}

#[test]
fn a_hook_that_hangs_is_ended_with_all_that_it_started() {
    let hook = r#"before = '(trap "" TERM; exec sleep 600) & echo $! > pid; wait'"#;
    let home = Home::with_job(&format!("hook-timeout = '2s'\n{hook}"));
    home.sh("jobs run").exits(1).says("was ended after 2 s");
    home.ok(&format!("{AWAIT}is_gone() {{ ! grep -qs sleep /proc/$(cat pid)/cmdline; }}; await is_gone"));
    home.assert_failed_with("before", "hook-timeout");
}

#[test]
fn a_name_stays_text_in_a_hook_and_in_the_metrics() {
    let home = Home::with_job("");
    home.set_file(
        r#"[jobs."../$(touch x) \"a\\\nb"]
        sources = "$(touch x)"
        archive = "store/"
        failed = 'printf %s "$SIS_JOB" > name; echo "$SIS_ERROR" > cause'"#,
    );
    home.sh("jobs run").exits(1);
    assert_eq!(home.read("name"), b"../$(touch x) \"a\\\nb");
    home.ok("grep -F '$(touch x)' cause; test ! -e x; ls .local/state/sis/*.json");
    home.sh("jobs status --prometheus").exits(1).says(r#"sis_job_failed{name="../$(touch x) \"a\\\nb"} 1"#);
}

const WAITS: &str = "every = 'daily'\nbefore = 'echo $$ > began; until [ -e go ]; do sleep 0.02; done'\n\
                     after = 'echo after >> log'";

#[test]
fn a_job_runs_once_at_a_time_and_the_second_run_disturbs_nothing() {
    let home = Home::with_job(WAITS);
    let script = "trap 'touch go' EXIT; jobs run & first=$!; await test -e began
        (! jobs run); jobs run --due; jobs status --json > during || true; touch go; wait $first";
    home.sh(&format!("{AWAIT}{script}")).exits(0).says("running already");
    let during: serde_json::Value = serde_json::from_slice(&home.read("during")).unwrap();
    assert!(during["jobs"][0]["running_since"].is_string() && during["jobs"][0]["failure"].is_null());
    assert_eq!((log(&home), home.failures(), home.set_numbers("store")), ("after\n".into(), "".into(), vec![1]));
}

#[test]
fn a_run_that_is_told_to_stop_tidies_up_and_tells() {
    let home = Home::with_job(WAITS);
    for signal in ["TERM", "HUP"] {
        let script = format!(
            "rm -f began; env --default-signal=HUP sis run --config jobs.toml & await test -s began; kill -{signal} $!; wait $!"
        );
        home.sh(&format!("{AWAIT}{script}")).exits(130);
        assert_eq!(log(&home), "after\n");
        home.assert_failed_with("before", "interrupted");
    }
}

#[test]
fn a_run_that_is_killed_shows_as_failed_and_the_next_one_tells() {
    let home = Home::with_job(WAITS);
    home.sh(&format!("{AWAIT}sis run --config jobs.toml & await test -s began; kill -9 $!; touch go; wait $!"))
        .exits(137);
    home.sh("jobs status").exits(1).says("it was killed");
    home.set_job("");
    home.sh("jobs run --due; test ! -e store").exits(0);
    home.set_job(WAITS);
    home.sh("jobs run --due; jobs status").exits(0);
    assert!(home.failures().starts_with("run: the last run never ended"));
}

#[test]
fn a_state_that_cannot_be_kept_fails_the_job_aloud() {
    let home = Home::with_job("");
    home.sh("touch file; XDG_STATE_HOME=$PWD/file jobs run").exits(1);
    assert!(home.failures().starts_with("run: cannot create"));
    // The backup is still made.
    home.sh("jobs run; cd .local/state/sis; name=$(echo *.json); mkdir ${name%.json}.new; jobs run").exits(1);
    assert!(home.failures().starts_with("run: cannot write the job's state"));
    assert_eq!(home.set_numbers("store"), [1, 2]);
    home.sh("jobs status").exits(1).says("could not write down how it went");
    home.sh("rmdir .local/state/sis/*.new; jobs run; jobs status").exits(0);
}

#[test]
fn a_password_command_or_a_dump_that_hangs_is_ended_too() {
    for keys in ["password-command = 'exec sleep 600'", "# sources\nstdin-from-command = 'echo a; sleep 600'"] {
        let home = Home::with_job(&format!("hook-timeout = '2s'\n{keys}"));
        home.sh("jobs run").exits(1);
        home.assert_failed_with("backup", "hook-timeout");
    }
}

#[test]
fn a_hook_can_ask_on_the_terminal() {
    let ask = r#"'read word </dev/tty; echo "$word" >> log'"#;
    let home = Home::with_job(&format!("hook-timeout = '1m'\nbefore = {ask}\nafter = {ask}"));
    home.sh("printf 'one\\ntwo\\n' | script -qec 'sis run --config jobs.toml' /dev/null").exits(0);
    assert_eq!(log(&home), "one\ntwo\n");
}

#[test]
fn an_interrupt_that_only_a_hook_gets_ends_the_other_jobs_too() {
    let home = Home::with_job("before = 'kill -INT $$'\n[jobs.k]\nsources = 'src'\narchive = 'other/'");
    home.sh("jobs run").exits(130);
    home.assert_failed_with("before", "interrupted");
    assert!(!home.exists("other"));
}
