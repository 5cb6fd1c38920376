//! The systemd units, and what the docs advise about them.

use crate::common::{Outcome, Scratch};
use crate::repository;

const MANAGERS: [&str; 2] = ["system", "user"];

fn read(path: &str) -> String {
    std::fs::read_to_string(repository(path)).unwrap()
}

/// Has `systemd-analyze` verify all units of one manager, after `sed` has made this edit to them.
fn verify(manager: &str, edit: &str) -> Outcome {
    let scratch = Scratch::new();
    // systemd looks for `sis` in /usr/local/bin and /usr/bin, not on the PATH. The test of the package has it there.
    let mut script = scratch.script(
        r#"cp "$UNITS"/sis* "$UNITS/$MANAGER"/* .
        sis=$(command -v sis)
        sed -i -E -e "$EDIT" -e "s#^(Exec\w+=-?)sis #\1$sis #" sis*
        HOME=$PWD XDG_RUNTIME_DIR=$PWD systemd-analyze verify "--$MANAGER" --man=no ./sis* 2>&1"#,
    );
    Outcome::of(script.env("UNITS", repository("packaging/systemd")).env("MANAGER", manager).env("EDIT", edit))
}

#[test]
fn systemd_has_nothing_to_say_about_the_units() {
    for manager in MANAGERS {
        // A setting that it cannot read is only a warning, with the status 0.
        assert_eq!(verify(manager, "").exits(0).stdout, "", "{manager}");
    }
}

#[test]
fn systemd_would_speak_of_a_mistake_in_any_unit() {
    for manager in MANAGERS {
        let outcome = verify(manager, "s/^Description=/Descriptoin=/");
        for unit in ["sis.service", "sis.timer", "sis-mount@.service", "sis-watch@.service"] {
            let is_named = outcome.stdout.lines().any(|line| line.contains(unit) && line.contains("Descriptoin"));
            assert!(is_named, "{manager} {unit}: {outcome:?}");
        }
    }
}

#[test]
fn jobs_run_alike_for_the_system_and_for_a_user() {
    let settings = |manager: &str| {
        let unit = read(&format!("packaging/systemd/{manager}/sis.service"));
        let service = unit.split_once("[Service]").unwrap().1;
        service.lines().filter(|line| !line.starts_with('#')).map(String::from).collect::<Vec<_>>()
    };
    let mut system = settings("system");
    // Without it a system service has no HOME, and so not the state that root's shell has.
    system.remove(system.iter().position(|line| line == "User=root").unwrap());
    assert_eq!(system, settings("user"));
}

#[test]
fn a_mount_that_hangs_at_boot_holds_up_no_login() {
    let unit = read("packaging/systemd/sis-mount@.service");
    let settings = || unit.lines().filter(|line| !line.starts_with('#'));
    assert!(!settings().any(|line| line.contains("systemd-user-sessions")));
    let timeout = settings().find_map(|line| line.strip_prefix("TimeoutStartSec=")).unwrap();
    assert!(timeout.starts_with(|digit| ('1'..='9').contains(&digit)), "{timeout}");
}

#[test]
fn services_are_told_to_stop_with_the_mount() {
    let page = read("docs/mounting.md");
    assert!(page.contains("`BindsTo=sis-mount@") && !page.contains("`Requires=sis-mount@"));
}
