//! The systemd units, and what the docs advise about them.

fn read(path: &str) -> String {
    std::fs::read_to_string(format!("{}/docs/{path}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

#[test]
fn a_mount_that_hangs_at_boot_holds_up_no_login() {
    let unit = read("systemd/sis-mount@.service");
    let settings = || unit.lines().filter(|line| !line.starts_with('#'));
    assert!(!settings().any(|line| line.contains("systemd-user-sessions")));
    let timeout = settings().find_map(|line| line.strip_prefix("TimeoutStartSec=")).unwrap();
    assert!(timeout.starts_with(|digit| ('1'..='9').contains(&digit)), "{timeout}");
}

#[test]
fn services_are_told_to_stop_with_the_mount() {
    let page = read("mounting.md");
    assert!(page.contains("`BindsTo=sis-mount@") && !page.contains("`Requires=sis-mount@"));
}
