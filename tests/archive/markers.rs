//! Leaving files out by a marker in their directory, and by their size.

use crate::common::Scratch;
use crate::support::with_tree;

const TAG: &str = "Signature: 8a477f597d28d172789f06886806bc55\n# A cache.\n";

/// The files of the set that a backup with these arguments makes.
#[track_caller]
fn saved(scratch: &Scratch, arguments: &str) -> String {
    scratch.ok(&format!("rm -rf out x.sis; sis backup {arguments} x.sis; sis restore x.sis out"));
    scratch.files("out")
}

#[test]
fn of_a_cache_only_the_tag_is_saved() {
    let scratch = with_tree();
    scratch.write("src/docs/CACHEDIR.TAG", TAG);
    assert_eq!(saved(&scratch, "src"), "a.txt copy.bin docs/CACHEDIR.TAG docs/b.txt docs/deep/c.bin");
    assert_eq!(saved(&scratch, "src --exclude-caches"), "a.txt copy.bin docs/CACHEDIR.TAG");
    assert!(!scratch.exists("out/docs/deep"));
    let told = scratch.ok("sis backup -v src x.sis --exclude-caches");
    assert_eq!(told.says("excluded  docs (has CACHEDIR.TAG; only that is saved)").stderr, "");
}

#[test]
fn what_only_has_the_name_of_a_tag_leaves_nothing_out_and_gets_a_warning() {
    let scratch = Scratch::new();
    scratch.write("real", TAG);
    scratch.ok("mkdir src; cd src; mkdir fifo link directory empty short wrong; for d in *; do echo x > $d/data; done
        mkfifo fifo/CACHEDIR.TAG; ln -s ../../real link/CACHEDIR.TAG; mkdir directory/CACHEDIR.TAG
        touch empty/CACHEDIR.TAG; head -c 42 ../real > short/CACHEDIR.TAG; tr 8 9 < ../real > wrong/CACHEDIR.TAG");
    let warned = scratch.ok("timeout 60 sis backup -q src x.sis --exclude-caches; sis restore -q x.sis out").stderr;
    scratch.assert_same("src", "out");
    assert_eq!(warned.matches("CACHEDIR.TAG does not count as a marker").count(), 6, "{warned}");
    assert_eq!(warned.matches("it is not a regular file").count(), 3, "{warned}");
}

#[test]
fn any_entry_of_the_name_is_a_marker_unless_a_header_is_asked_for() {
    let scratch = Scratch::new();
    scratch.ok("mkdir src; cd src; mkdir a b c d e; for d in *; do echo x > $d/data; done
        touch a/.skip; ln -s absent b/.skip; mkdir c/.skip; touch c/.skip/inside
        echo 'no:backup' > d/.note; echo 'yes' > e/.note");
    assert_eq!(
        saved(&scratch, "src --exclude-if-present .skip --exclude-if-present .note:no:back"),
        "a/.skip b/.skip c/.skip/inside d/.note e/.note e/data"
    );
    let json = scratch.ok("sis backup -v --json src x.sis --exclude-if-present .skip").json();
    let excluded = json["entries"].as_array().unwrap().iter().find(|entry| entry["path"] == "a").unwrap();
    assert_eq!((&excluded["reason"], &excluded["marker"]), (&"marker".into(), &".skip".into()));
}

#[test]
fn a_named_source_is_saved_inside_a_marked_directory_and_its_own_marker_gets_a_warning() {
    let scratch = with_tree();
    scratch.ok("touch src/docs/.skip src/docs/deep/beside; echo src/docs/b.txt > list");
    let flag = "--exclude-if-present .skip";
    assert_eq!(
        saved(&scratch, &format!("src src/docs/deep/c.bin {flag}")),
        "a.txt copy.bin docs/.skip docs/deep/c.bin"
    );
    assert_eq!(saved(&scratch, &format!("src/docs/deep src/docs/b.txt {flag}")), "b.txt deep/beside deep/c.bin");
    assert_eq!(saved(&scratch, &format!("src/a.txt --files-from list {flag}")), "a.txt");
    assert_eq!(saved(&scratch, &format!("src/docs {flag}")), ".skip");
    scratch.ok(&format!("sis backup -q src/docs x.sis {flag}")).says("docs has .skip in it, so nothing else");
    scratch.ok(&format!("sis backup -v src/docs x.sis {flag}")).says("excluded  . (has .skip");
}

#[test]
fn files_above_the_size_are_left_out_under_every_name_unless_they_are_named() {
    let scratch = Scratch::new();
    scratch.ok("mkdir -p src/d; cd src; truncate -s 1024 at; truncate -s 1025 d/above; ln d/above twin; ln -s at link");
    assert_eq!(saved(&scratch, "src --exclude-larger-than 1k"), "at link");
    assert_eq!(saved(&scratch, "src --exclude-larger-than 0"), "link");
    assert_eq!(saved(&scratch, "src src/twin --exclude-larger-than 1K"), "at link twin");
    scratch.ok("sis backup -v src x.sis --exclude-larger-than 1K").says("excluded  d/above (larger than 1,024 bytes)");
}

#[test]
fn a_hard_link_into_a_cache_is_saved_under_its_other_name_in_batches_too() {
    let scratch = with_tree();
    scratch.write("src/docs/CACHEDIR.TAG", TAG);
    scratch.ok("ln src/docs/b.txt src/z; SIS_BATCH=3 sis backup src x.sis --exclude-caches; sis restore x.sis out");
    assert_eq!(scratch.files("out"), "a.txt copy.bin docs/CACHEDIR.TAG z");
    assert_eq!(scratch.read("out/z"), b"beta\n");
}

#[test]
fn a_bad_marker_or_size_is_refused_and_makes_no_archive() {
    let scratch = with_tree();
    for name in ["''", "a/b", "..", ":header"] {
        scratch.run(&format!("sis backup src x.sis --exclude-if-present {name}")).exits(2).says("one file name");
    }
    for size in ["''", "1.5G", "big", "99999999999T"] {
        scratch.run(&format!("sis backup src x.sis --exclude-larger-than {size}")).exits(2).says("such as 500M");
    }
    assert!(!scratch.exists("x.sis"));
}

#[test]
fn in_a_shared_directory_one_users_marker_hides_nobodys_files() {
    crate::need_root!();
    let scratch = Scratch::new();
    scratch.ok("mkdir -m 1777 src; touch src/mine src/.nobackup; chown 12345 src/.nobackup");
    scratch
        .ok("sis backup src x.sis --exclude-if-present .nobackup; sis restore x.sis out; test -e out/mine")
        .says("share the directory");
}

#[test]
fn listed_sources_that_a_marker_above_them_drops_are_named() {
    let scratch = Scratch::new();
    scratch.ok("mkdir src; touch src/{a,.nobackup} b; printf 'src/a\\nb\\n' > list");
    scratch.ok("sis backup --files-from list x.sis --exclude-if-present .nobackup").says("src/a are not saved");
}
