//! Backups of volumes.

use crate::common::{noise, trace};
use crate::heal::{rot, volume_of_one_copy};
use crate::site::*;

/// Small, chunked and sparse links, a hard link, and a plain file.
pub fn fill(site: &Site<'_>) {
    site.put(&["a.small", "sub/b.small", "sub/c.small"], &noise(1, 9000));
    site.put(&["a.large", "sub/b.large"], &noise(2, 9_000_000));
    site.put(&["alone"], b"alone");
    site.put(&["empty"], b"");
    site.ok("cd d/v; for n in 1 2; do truncate -s 8M sparse$n; echo x >> sparse$n; done; truncate -s 1M holes
             ln a.small sub/hard; ln -s alone symlink; setfattr -n user.k -v v . a.small; chmod 750 .; touch -d 1999-01-01 . sub");
}

#[test]
fn the_users_tree_is_saved_mounted_or_not_from_outside_and_inside() {
    on(&WITH_STORE, |site| {
        fill(site);
        let (whole, part) = (site.snapshot(), site.snapshot_of("d/v/sub"));
        site.dedupe();
        let round_trips = || {
            let trip = |sources: &str| {
                site.ok(&format!("rm -rf x.sis out; sis backup {sources} x.sis; sis restore x.sis out --link none"))
            };
            trip("d/v");
            whole.assert_matches(&site.path("out"));
            trip("d --one-file-system");
            whole.assert_matches(&site.path("out/v"));
            trip("d/v/sub");
            part.assert_matches(&site.path("out"));
            trip("d/v/sub/b.large");
            assert!(site.read("out/b.large") == noise(2, 9_000_000));
            site.write("beside", "");
            trip("d/v/sub beside");
            part.assert_matches(&site.path("out/d/v/sub"));
        };
        round_trips();
        if site.method == "stub" {
            site.shown(round_trips);
            site.ok("rm -r out; sis backup d/v/.sis/tree/sub y.sis; sis restore y.sis out");
            part.assert_matches(&site.path("out"));
        }
        site.run("sis backup d/v/.sis/store z.sis").exits(1).says("private");
    });
}

#[test]
fn each_content_is_read_once_and_not_at_all_if_the_archive_has_it() {
    on(&WITH_STORE, |site| {
        fill(site);
        site.dedupe();
        let check = |sis: &str| {
            site.ok("rm -f x.sis");
            let calls = trace::calls(site, trace::READS, &format!("{sis} backup d/v x.sis"));
            let is_data = |call: &&String| [".small", ".large", "/store/"].iter().any(|part| call.contains(part));
            let length = |call: &String| call.rsplit("= ").next().unwrap().parse::<u64>().unwrap_or(0);
            let read: u64 = calls.iter().filter(is_data).map(length).sum();
            assert!(read < 9_100_000, "{read}");
            // Another root has no earlier set to take over from.
            let report = site.ok(&format!("{sis} backup d/v/sub x.sis --exclude '*.large' --json")).json();
            assert_eq!((&report["files"], &report["read_files"]), (&3.into(), &0.into()));
        };
        // In small batches the links of a content lie apart, and the catalog is not held in memory.
        for sis in ["sis", "env SIS_BATCH=2 sis"] {
            check(sis);
            site.shown(|| check(sis));
        }
    });
}

#[test]
fn a_volume_that_is_mounted_only_elsewhere_is_saved_whole() {
    on(&[STUB], |site| {
        site.copies(1, &["a", "b"]);
        let before = site.snapshot();
        site.ok("sis dedupe-dir d/v --link stub; mkdir d/bound; mount --bind d/v d/bound; umount d/v");
        site.ok("sis backup d/v x.sis; sis restore x.sis out --link none");
        before.assert_matches(&site.path("out"));
    });
}

#[test]
fn an_edited_link_is_saved_as_edited() {
    on(&WITH_STORE, |site| {
        site.copies(1, &["a", "b"]);
        site.dedupe();
        site.as_user_sees("printf X | dd of=d/v/b conv=notrunc; touch -r d/v/a d/v/b").exits(0);
        site.ok("sis backup d/v x.sis; sis restore x.sis out --link none");
        site.snapshot().assert_matches(&site.path("out"));
    });
}

#[test]
fn a_damaged_link_is_named_and_never_saved() {
    on(&[XFS, STUB], |site| {
        let content = volume_of_one_copy(site);
        site.ok("sleep 0.05; sis check --repair d/v");
        rot(site, &content, 5);
        site.run("sis backup d/v x.sis").exits(3).says("d/v/a: it is a link whose bytes are damaged");
        assert!(!site.ok("sis list x.sis --set 1").stdout.contains("edited"));
    });
    on(&[STUB], |site| {
        site.copies(1, &["a", "b"]);
        site.dedupe();
        site.ok("setfattr -x user.sis d/v/.sis/tree/a; echo x > d/v/stray; cp -a d/v/.sis/tree/b d/escaped");
        let outcome = site.run("sis backup d x.sis").exits(3).says("d/v/a: it is a stub that lost");
        outcome.says("stray: it lies beside the tree").says("escaped looks like a stub outside its volume");
    });
}

#[test]
fn a_stub_has_its_true_size_and_can_be_the_tag_of_a_cache() {
    on(&[STUB], |site| {
        let tag = [b"Signature: 8a477f597d28d172789f06886806bc55\n", &noise(1, 9000)[..]].concat();
        site.put(&["a/CACHEDIR.TAG", "b/CACHEDIR.TAG"], &tag);
        site.put(&["a/junk", "b/junk", "kept"], b"small");
        let large = site.copies(2, &["large", "twin"]);
        site.dedupe();
        assert!([tag, large].iter().all(|content| site.path(site.store_file(content)).exists()));
        site.ok("sis backup d/v x.sis --exclude-caches --exclude-larger-than 100K; sis restore x.sis out --link none");
        let files = site.ok("cd out; find . -type f | LC_ALL=C sort").stdout;
        assert_eq!(files, "./a/CACHEDIR.TAG\n./b/CACHEDIR.TAG\n./kept\n");

        let locked = site.run("flock -o d/v/.sis sis backup d/v x.sis --wait 100ms").exits(1);
        locked.says("waiting up to 0.1 s").says("the volume is locked");
    });
}
