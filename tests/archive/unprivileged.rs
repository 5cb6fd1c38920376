//! Backup and restore by a user who is not root.

use crate::common::{NOBODY, Scratch};
use crate::need_root;

#[test]
fn read_only_files_and_directories_are_restored_and_overwritten() {
    let scratch = Scratch::new();
    let script =
        "mkdir -p src/ro/sub; echo one > src/ro/f; ln src/ro/f src/ro/sub/g; setfattr -n user.k -v v src/ro{,/f}
        chmod 444 src/ro/f; chmod 555 src/ro/sub src/ro src; sis backup src x.sis; sis restore x.sis out";
    scratch.run_as_user(script).exits(0);
    scratch.assert_same("src", "out");
    let script = "chmod u+w src src/ro{,/f}; echo two > src/ro/f; touch src/{,ro/}new; chmod u-w src src/ro{,/f}
        sis backup src x.sis; sis restore x.sis out --overwrite";
    scratch.run_as_user(script).exits(0);
    scratch.ok("touch -r src out");
    scratch.assert_same("src", "out");
}

#[test]
fn unreadable_entries_are_named_and_the_rest_is_saved() {
    let scratch = Scratch::new();
    let script = "mkdir -p src/{closed,blind}; echo x | tee src/{fine,secret,closed/f,blind/g}
        chmod 0 src/{secret,closed}; chmod 444 src/blind; sis backup src x.sis";
    scratch.run_as_user(script).exits(3).says("secret: Permission denied").says("closed").says("blind");
    scratch.run_as_user("sis check x.sis; sis restore x.sis out; chmod -R u+rwx out").exits(0);
    assert_eq!(scratch.files("out"), "fine");
    scratch.run_as_user("chmod -R u+rwx src; sis backup src x.sis; sis restore x.sis later").exits(0);
    scratch.assert_same("src", "later");
}

#[test]
fn an_unreadable_source_or_exclude_list_makes_no_set() {
    let scratch = Scratch::new();
    scratch.run_as_user("mkdir src closed; touch list; chmod 0 list closed").exits(0);
    scratch.run_as_user("sis backup src x.sis --exclude-from list").exits(1).says("list: Permission denied");
    scratch.run_as_user("sis backup closed x.sis").exits(1).says("closed: Permission denied");
    assert!(!scratch.exists("x.sis"));
}

#[test]
fn owners_and_privileged_xattrs_cost_one_warning_and_no_data() {
    need_root!();
    let scratch = Scratch::new();
    scratch.ok(&format!(
        "mkdir -p src/closed; for n in {{1..20}}; do echo $n > src/$n; chown 1234 src/$n; setcap cap_chown+p src/$n
        setfattr -n trusted.k -v v src/$n; setfattr -n user.k -v v src/$n; done; chmod 4755 src/1
        echo x > src/closed/f; chmod 0 src/closed/f src/closed; sis backup src x.sis; chown {NOBODY} x.sis"
    ));
    let outcome = scratch.run_as_user("sis restore x.sis out").exits(0);
    assert_eq!(outcome.stderr.lines().count(), 1, "{outcome:?}");
    scratch.ok("diff -r src out; getfattr -n user.k out/20");
    // It would run as the user who restored it, which its owner never granted.
    scratch.ok("test ! -u out/1");
}

#[test]
fn a_device_that_cannot_be_made_is_named() {
    need_root!();
    let scratch = Scratch::new();
    scratch.ok("mkdir src; mknod src/null c 1 3; echo x > src/f; sis backup src x.sis; chmod 644 x.sis");
    scratch.run_as_user("sis restore x.sis out").exits(3).says("null");
    assert_eq!(scratch.files("out"), "f");
}

#[test]
fn an_archive_that_is_read_only_can_be_read_but_not_added_to() {
    let scratch = Scratch::new();
    scratch.run_as_user("mkdir src; echo x > src/f").exits(0);
    for archive in ["x.sis", "x/"] {
        scratch.run_as_user(&format!("sis backup src {archive}; chmod -R a-w {archive}")).exits(0);
        let reads = format!("for c in list stats check; do sis $c {archive}; done; sis restore {archive} out");
        scratch.run_as_user(&reads).exits(0);
        scratch.run_as_user(&format!("sis backup src {archive}")).exits(1).says("Permission denied");
    }
}
