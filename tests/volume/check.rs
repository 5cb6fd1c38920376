//! Each inconsistency, against check, repair, and check again.

use crate::common::snapshot::Snapshot;
use crate::common::trace;
use crate::site::*;

/// A script that upsets a volume with the links `a`, `b` and `sub/c`; the kinds that a check then finds; its exit.
type Case = (&'static str, &'static [&'static str], i32);

const SQL: &str = "sql() { sqlite3 d/v/.sis/catalog \"$1\"; }";
const ORPHAN: &str =
    "echo orphan > o; id=$(b3sum --no-names o); mkdir -p $P/store/${id:0:2}; cp o $P/store/${id:0:2}/$id";

const ANY_METHOD: &[Case] = &[
    ("rm $T/a", &["stale_backpointer"], 0),
    ("rm $T/a $T/b $T/sub/c", &["stale_backpointer", "unreferenced_store_file"], 0),
    ("mv $T/sub $T/moved; mv $T/a $T/moved/a; chmod 600 $T/b", &[], 0),
    (ORPHAN, &["unreferenced_store_file"], 0),
    ("touch $P/.sis-partial-0123456789abcdef $P/store/junk", &["leftover"], 0),
    ("sql 'UPDATE volume SET doubt = 1; DELETE FROM links'", &["unrecorded_link", "leftover"], 0),
    ("setfattr -x user.sis.signature $S", &[], 0),
    ("cp $P/catalog old; sis cp d/v/a d/v/new; cp old $P/catalog", &["catalog", "unrecorded_link"], 4),
    ("rm $P/catalog", &["catalog"], 4),
    (": > $P/catalog", &["catalog"], 4),
    ("head -c 9000 /dev/urandom > $P/catalog", &["catalog"], 4),
    ("head -c 20000 /dev/zero | tr '\\0' x | dd of=$P/catalog bs=4096 seek=2 conv=notrunc", &["catalog"], 4),
    ("truncate -s 10000 $P/catalog", &["catalog"], 4),
    ("sql 'DROP TABLE links'", &["catalog"], 4),
    ("sql \"UPDATE links SET name = 7\"", &["catalog"], 4),
];

const STUBS: &[Case] = &[
    ("sql 'DELETE FROM links'", &["missing_backpointer"], 4),
    ("cp -a $T/a $T/copy; rm $T/a", &["missing_backpointer", "stale_backpointer"], 4),
    ("setfattr -x user.sis $T/a", &["lost_xattr"], 4),
    ("setfattr -x user.sis $T/a $T/b $T/sub/c", &["lost_xattr"], 4),
    ("setfattr -n user.sis -v junk $T/a", &["lost_xattr"], 4),
    (
        "x=$(getfattr -e hex -n user.sis $T/a | grep -o 0x.*); setfattr -n user.sis -v ${x:0:70}0000000000000000${x:86} $T/a",
        &["lost_xattr"],
        4,
    ),
    ("cp $S $T/spare; rm $S", &["missing_store_file", "damaged_file"], 4),
    ("cp $S $T/spare; rm -r $P/store", &["missing_store_file", "damaged_file"], 4),
    ("cp $S $T/spare; printf X | dd of=$S bs=1 seek=9 conv=notrunc", &["damaged_store_file", "damaged_file"], 4),
    ("cp $S $T/spare; truncate -s 5 $S", &["damaged_store_file", "damaged_file"], 4),
];

const CLONES: &[Case] = &[
    ("sql 'DELETE FROM links'", &["unrecorded_link"], 0),
    ("cp --reflink $T/a $T/copy", &["unrecorded_link"], 0),
    ("printf X | dd of=$T/a conv=notrunc; touch -r $T/b $T/a", &["rewritten_clone"], 0),
    ("rm $S", &["missing_store_file"], 4),
    ("printf X | dd of=$S bs=1 seek=9 conv=notrunc", &["damaged_store_file"], 4),
    ("truncate -s 5 $S", &["damaged_store_file"], 4),
    ("cp --reflink=never --preserve=all $S new; rm $S; cp --preserve=all new $S", &["unshared_clone"], 0),
];

fn upset(site: &Site<'_>, script: &str) -> Vec<u8> {
    site.ok("rm -rf d/v");
    let content = site.copies(1, &["a", "b", "sub/c"]);
    site.dedupe();
    site.ok(&format!("{SQL}; P=d/v/.sis T={} S={}; {script}", site.raw(), site.store_file(&content)));
    content
}

fn matrix(site: &Site<'_>, cases: &[Case]) {
    for &(script, kinds, exit) in cases {
        println!("{script}");
        let content = upset(site, script);
        let before = Snapshot::of(&site.path("d/v"));
        assert_eq!(site.check("", exit), kinds);
        before.assert_matches(&site.path("d/v"));
        assert_eq!(site.check("--repair", 0), kinds);
        site.assert_clean();
        let names = site.ok(&format!("cd {}; find . -name .sis -prune -o -type f -print", site.raw())).stdout;
        assert_eq!(site.store_files(), usize::from(!names.is_empty()));
        site.shown(|| {
            for name in names.lines().filter(|name| *name != "./a" || !kinds.contains(&"rewritten_clone")) {
                assert!(site.read(format!("d/v/{name}")) == content, "{name}");
            }
        });
    }
}

#[test]
fn a_stub_volume_is_checked_repaired_and_then_clean() {
    on(&[STUB], |site| matrix(site, &[ANY_METHOD, STUBS].concat()));
}

#[test]
fn a_clone_volume_is_checked_repaired_and_then_clean() {
    on(&[XFS], |site| matrix(site, &[ANY_METHOD, CLONES].concat()));
    on(&[BTRFS], |site| matrix(site, CLONES));
}

#[test]
fn what_cannot_be_healed_is_named_and_kept() {
    let forge = "x=$(getfattr -e hex -n user.sis $T/a | grep -o 0x.*); truncate -s 303000 $T/victim
                 setfattr -n user.sis -v ${x:0:70}0000000000000000${x:86} $T/victim; rm $T/a $T/b $T/sub/c";
    let cases = [
        (forge, "victim: it has a wrong signature"),
        ("mv $T/a $T/victim; printf X | dd of=$S conv=notrunc", "victim: its store file is damaged"),
        (
            "mv $T/a $T/victim; setfattr -x user.sis $T/victim $T/b $T/sub/c; rm $P/catalog",
            "victim: it seems to be a stub",
        ),
        ("mv $T/a $T/victim; printf X | dd of=$T/victim conv=notrunc", "victim: it is a stub that was written to"),
    ];
    on(&[STUB], |site| {
        for (script, message) in cases {
            upset(site, script);
            for command in ["check", "check --repair", "check --repair", "check"] {
                site.run(&format!("sis {command} d/v")).exits(4).says(message);
            }
            let merged = site.run(&site.dedupe_command());
            assert!(matches!(merged.code, Some(0 | 3)), "{merged:?}");
            site.as_user_sees("cat d/v/victim > /dev/null").exits(1);
            site.run("sis cp d/v/victim out").exits(1);
            site.run("sis expand d/v").exits(1).says("would be lost");
            assert_eq!(site.store_files(), 1, "{script}");
            site.ok("rm -r d/v/.sis/tree/*; sis check --repair d/v");
            assert_eq!(site.store_files(), 0);
        }
    });
}

#[test]
fn a_quick_check_hashes_nothing_visits_only_links_and_deletes_nothing() {
    on(&WITH_STORE, |site| {
        let content = upset(
            site,
            &format!(
                "{ORPHAN}; mkdir $T/plain; echo x > $T/plain/file; setfattr -n user.sis.signature -v 12345678 $P/store/*/$id"
            ),
        );
        let calls = trace::calls(site, &format!("statx,getdents64,{}", trace::READS), "sis check --quick d/v");
        assert!(calls.iter().any(|call| call.contains("/sub/c")));
        let is_work = |call: &&String| call.contains("plain") || call.contains("read") && call.contains("/store/");
        assert_eq!(calls.iter().find(is_work), None);

        site.ok(&format!("cd {}; rm a b; mv sub/c plain", site.raw()));
        assert_eq!(site.check("--quick --repair", 0), ["stale_backpointer"]);
        assert_eq!(site.store_files(), 2);
        site.ok(&format!("rm {}", site.store_file(&content)));
        assert_eq!(site.check("--quick", 4)[0], "missing_store_file");
    });
}

#[test]
fn no_store_file_is_deleted_unless_every_entry_could_be_read() {
    on(&[STUB], |site| {
        let content = site.copies(1, &["in/closed/a", "in/closed/b"]);
        site.ok("chown -R nobody: d/v");
        site.run_as_user(&format!("{}; chmod 0 d/v/.sis/tree/in/closed; rm d/v/.sis/catalog", site.dedupe_command()))
            .exits(0);
        for command in ["sis check --repair d/v", &site.dedupe_command(), "sis check --repair d/v"] {
            site.run_as_user(command).exits(3).says("closed: Permission denied");
        }
        site.run_as_user("sis expand d/v").exits(1).says("not every file could be read");
        site.run_as_user("chmod 700 d/v/.sis/tree/in/closed; sis expand d/v").exits(0);
        assert!(site.read("d/v/in/closed/a") == content);
    });
}

#[test]
fn an_old_catalog_that_was_put_back_costs_no_store_file() {
    on(&[STUB], |site| {
        let content = upset(site, "cp $P/catalog old; sis cp d/v/a d/v/new; cp old $P/catalog");
        site.as_user_sees("rm -r d/v/a d/v/b d/v/sub").exits(0);
        assert!(site.content("new") == content);
    });
}

#[test]
fn links_in_what_looks_like_another_volume_are_still_found() {
    on(&[STUB], |site| {
        let content = upset(site, "mkdir -p $T/in/.sis; cp $P/volume $T/in/.sis; mv $T/a $T/in/.sis; rm $T/b $T/sub/c");
        site.check("--repair", 0);
        assert!(site.content("in/.sis/a") == content);
    });
}

#[test]
fn a_volume_on_a_read_only_disk_can_be_checked_and_copied_from() {
    on(&[STUB, XFS], |site| {
        let content = upset(site, "mount -o remount,ro d");
        site.assert_clean();
        site.ok("sis stats d/v; sis cp d/v/a out");
        assert!(site.read("out") == content);
    });
}
