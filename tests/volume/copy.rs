//! `sis cp`

use crate::common::{Scratch, noise, trace};
use crate::site::*;

const ODD_TREE: &str =
    "cd d/v/from; ln a hard; ln -s a symlink; mkfifo fifo; mknod null c 1 3; : > empty; truncate -s 1M holes
    setfattr -n user.k -v v a sub; chown 5:6 sub/b; chmod 4711 sub/b; chmod 555 sub; touch -d 1999-01-01 . sub";

#[test]
fn the_source_becomes_a_link_and_the_copy_another() {
    on(&WITH_STORE, |site| {
        site.dedupe();
        site.shown(|| {
            site.put(&["from/a"], &noise(1, 5_000_000));
            site.copies(2, &["from/sub/b"]);
            site.ok(ODD_TREE);
        });
        let (before, used) = (site.shown(|| site.snapshot_of("d/v/from")), site.disk.used());
        assert_eq!(site.ok("sis cp d/v/from d/v/to --json").json()["links"], 2);
        assert!(site.disk.used() < used + 500_000);
        assert_eq!(site.ok("sis stats d/v --json").json()["links"], 4);
        site.assert_clean();
        site.shown(|| {
            assert_same(&before, &site.snapshot_of("d/v/from"));
            site.ok("echo changed >> d/v/from/a; rm d/v/from/sub/b");
            assert_same(&before, &site.snapshot_of("d/v/to"));
        });
    });
}

#[test]
fn copying_a_link_reads_and_writes_none_of_its_bytes() {
    on(&WITH_STORE, |site| {
        let content = site.copies(1, &["a.data", "b.data"]);
        site.dedupe();
        let calls = trace::calls(site, &format!("{},{}", trace::READS, trace::WRITES), "sis cp d/v/a.data d/v/c.data");
        let is_data = |call: &&String| call.contains(".data") || call.contains("/store/") || call.contains("(deleted)");
        assert_eq!(calls.iter().find(is_data), None);
        assert!(site.content("c.data") == content);
    });
}

#[test]
fn a_tree_goes_into_and_out_of_a_volume_unchanged() {
    on(&ALL, |site| {
        site.copies(1, &["from/a", "from/sub/b"]);
        site.ok(&format!("({ODD_TREE}); mv d/v/from d/from"));
        site.dedupe();
        site.ok("sis cp d/from d/v; sis cp d/v/from d/back");
        site.assert_same("d/from", "d/back");
        assert_eq!(site.store_files(), usize::from(site.method != "hard"));
        site.assert_clean();
    });
}

#[test]
fn a_mounted_volume_shows_the_copy_at_once() {
    on(&[STUB], |site| {
        site.copies(1, &["a"]);
        site.ok("sis dedupe-dir d/v --link stub; cd d/v; test ! -e b; sis cp a b; cmp a b; sis cp b c 3<b; cmp a c");
        assert_eq!(site.ok("sis stats d/v --json").json()["links"], 3);
        site.ok("sis check d/v; sis unmount d/v");
    });
}

#[test]
fn a_partial_link_is_backed_up_copied_and_expanded_with_its_true_content() {
    on(&[STUB], |site| {
        let mut content = site.copies(1, &["a", "b"]);
        site.dedupe();
        site.ok("sis mount --foreground d/v & filter=$!; until mountpoint -q d/v; do sleep 0.02; done
                 exec 3<>d/v/a; printf XY >&3; truncate -s 100000 d/v/a; truncate -s 400000 d/v/a; sync d/v/a
                 kill -9 $filter; wait $filter || true; exec 3>&-; sis unmount d/v");
        content[..2].copy_from_slice(b"XY");
        content.truncate(100_000);
        content.resize(400_000, 0);
        assert!(site.read("d/v/.sis/tree/a") != content);
        site.ok("sis backup d/v x.sis; sis restore x.sis restored --link none");
        assert!(site.read("restored/a") == content);
        site.ok("sis cp d/v/a out; sis cp d/v/a d/v/copy; sis check d/v; sis expand d/v");
        assert!(site.read("out") == content && site.read("d/v/copy") == content && site.read("d/v/a") == content);
    });
}

#[test]
fn nothing_is_overwritten_and_no_volume_is_needed() {
    let scratch = Scratch::new();
    scratch.write("from/a", "one");
    scratch.write("b", "two");
    scratch.run("sis cp from/a b").exits(1).says("cannot create b: File exists");
    scratch.run("sis cp missing c").exits(1).says("missing: No such file");
    scratch.run("sis cp b nowhere/c").exits(1).says("nowhere: No such file");
    scratch.ok("sis cp from to; sis cp b to; cd from; sis cp . ../again").says("not as links");
    scratch.ok(
        "ln -s from link; sis cp link same; test -L same; sis cp link/ followed; test -f followed/a -a ! -L followed",
    );
    assert_eq!(scratch.ok("cat b to/a to/b again/a").stdout, "twoonetwoone");
}
