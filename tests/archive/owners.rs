//! Restoring on a machine whose users have other numbers. Each "machine" is a mount namespace with its own /etc.

use crate::common::{Outcome, Scratch};
use crate::need_root;

fn on(scratch: &Scratch, machine: &str, command: &str) -> Outcome {
    let cover = format!("mount --bind {machine}.passwd /etc/passwd; mount --bind {machine}.group /etc/group");
    scratch.ok(&format!("unshare --mount bash -ec '{cover}; {command}'"))
}

/// `ada` and `bob` swap their numbers, `cy` is only in ACLs, and `dee` is not on the new machine.
fn moved() -> Scratch {
    let scratch = Scratch::new();
    let passwd =
        |users: &[(&str, u32)]| String::from_iter(users.iter().map(|(name, id)| format!("{name}:x:{id}:0::/:\n")));
    scratch.write("old.passwd", passwd(&[("root", 0), ("ada", 5001), ("bob", 5002), ("cy", 5003), ("dee", 5004)]));
    scratch.write("new.passwd", passwd(&[("root", 0), ("ada", 5002), ("bob", 5001), ("cy", 4000)]));
    scratch.write("old.group", "root:x:0:\nstaff:x:6001:\nweb:x:6002:\n");
    scratch.write("new.group", "root:x:0:\nstaff:x:7001:\nweb:x:7002:\n");
    scratch.ok(
        "mkdir -p src/d; cd src; touch a b dee; ln a d/a; chown 5001:6001 a; chmod 4755 a; chown 5002 b; chown 5004 dee
        setfacl -m u:5001:r,u:5003:rw,g:6002:r b; setfacl -d -m u:5003:rx d",
    );
    on(&scratch, "old", "sis backup src x.sis");
    scratch
}

#[test]
fn by_name_owners_and_acls_get_this_machines_numbers() {
    need_root!();
    let scratch = moved();
    let restore = "SIS_BATCH=2 sis restore -q x.sis out --owners name";
    let warning = "warning: some owners keep their numbers, as this machine lacks their names: user 5004 was dee\n";
    assert_eq!(on(&scratch, "new", restore).stderr, warning);
    let owners = scratch.ok("cd out; test a -ef d/a; stat -c '%u:%g %a' a dee; stat -c %u b").stdout;
    assert_eq!(owners, "5002:7001 4755\n5004:0 644\n5001\n");
    let named = scratch.ok("getfacl -nc out/b out/d | grep ':[0-9]'").stdout;
    assert_eq!(named, "user:4000:rw-\nuser:5002:r--\ngroup:7002:r--\ndefault:user:4000:r-x\n");
    assert_eq!(on(&scratch, "new", &format!("{restore} --json")).json()["unchanged"], 4);
}

#[test]
fn by_name_a_nameless_owner_who_comes_to_share_a_number_gets_a_warning() {
    need_root!();
    let scratch = moved();
    on(&scratch, "old", "chown 4000 src/dee; sis backup src x.sis");
    on(&scratch, "new", "sis restore x.sis out --owners name").says("user 4000 was nameless and is cy");
}

#[test]
fn by_number_a_name_that_differs_gets_one_warning() {
    need_root!();
    let scratch = moved();
    let outcome = on(&scratch, "new", "sis restore -q x.sis out").says("user 5001 was ada and is bob");
    assert_eq!(outcome.says("user cy was 5003 and is 4000").says("--owners name").stderr.lines().count(), 1);
    scratch.assert_same("src", "out");
    assert_eq!(on(&scratch, "old", "sis restore -q x.sis again").stderr, "");
    assert_eq!(on(&scratch, "new", "sis restore -q x.sis part dee").stderr, "");
}
