//! Restoring into volumes.

use crate::backup::fill;
use crate::common::disk::Disk;
use crate::common::snapshot::Snapshot;
use crate::common::{noise, trace};
use crate::site::*;

/// Saves a plain tree in the directory archive `x/`, and removes it.
fn saved(site: &Site<'_>) -> Snapshot {
    fill(site);
    let snapshot = site.snapshot();
    site.ok("sis backup d/v x/; rm -r d/v");
    snapshot
}

fn restore_command(site: &Site<'_>) -> String {
    format!("sis restore x d/v --link {} --no-mount", site.method)
}

#[test]
fn every_content_goes_to_the_store_of_a_new_volume() {
    on(&WITH_STORE, |site| {
        let before = saved(site);
        let used = site.disk.used();
        let summary = site.ok(&format!("{} --json", restore_command(site))).json();
        assert_eq!((&summary["links"], &summary["relinked_files"], site.store_files()), (&8.into(), &0.into(), 4));
        assert!(site.disk.used().saturating_sub(used) < 10_000_000);
        site.assert_tree(&before);
        site.assert_clean();
        assert_eq!(site.ok("find d/v/.sis -path '*/tree' -prune -o -perm /077 -print").stdout, "");
        assert_eq!(site.ok("sis restore x d/v --json").json()["files"], 0);
        assert_eq!(site.dedupe()["merged"], 0);
    });
}

#[test]
fn contents_that_the_volume_holds_are_linked_and_no_pack_of_file_data_is_read() {
    on(&WITH_STORE, |site| {
        let before = saved(site);
        site.ok(&restore_command(site));
        let used = site.disk.used();
        let calls = trace::calls(site, &format!("{},{}", trace::READS, trace::WRITES), "sis restore x d/v/again");
        let length = |call: &&String| call.rsplit("= ").next().unwrap().parse::<u64>().unwrap_or(0);
        let from_packs: u64 = calls.iter().filter(|call| call.contains("/packs/")).map(|call| length(&call)).sum();
        assert!(from_packs < 5000, "only the file list is in {from_packs} bytes");
        assert_eq!(
            calls.iter().find(|call| call.contains("write") && (call.contains("/again") || call.contains("/store"))),
            None
        );
        assert!(site.disk.used() < used + 400_000);
        site.shown(|| before.assert_matches(&site.path("d/v/again")));
        site.assert_clean();

        site.ok("find x/packs -type f -size +100k -delete");
        site.ok("sis restore x d/v/deep/er/third").says("Re-linked, not read from the archive: 9 files");
        site.shown(|| before.assert_matches(&site.path("d/v/deep/er/third")));
    });
}

#[test]
fn a_missing_or_unsound_store_file_is_written_again() {
    on(&WITH_STORE, |site| {
        let before = saved(site);
        site.ok(&restore_command(site));
        let (small, large) = (site.store_file(&noise(1, 9000)), site.store_file(&noise(2, 9_000_000)));
        for dest in if site.method == "stub" { &["d/v", "d/v/again"][..] } else { &["d/v/again"] } {
            site.ok(&format!("rm {small}; printf X | dd of={large} bs=1 seek=77 conv=notrunc; sis restore x {dest}"));
            assert!(site.read(&small) == noise(1, 9000) && site.read(&large) == noise(2, 9_000_000));
        }
        site.shown(|| before.assert_matches(&site.path("d/v/again")));
        site.check("", 0);
    });
}

#[test]
fn a_content_that_the_archive_has_lost_is_named_by_its_files() {
    on(&[STUB], |site| {
        saved(site);
        site.ok("find x/packs -type f -size +100k -delete");
        site.run(&restore_command(site)).exits(4).says("d/v/sub/b.large: the archive is damaged");
        site.ok("test ! -e d/v/.sis/tree/a.large; sis check d/v");
    });
}

#[test]
fn a_set_of_a_volume_becomes_a_volume_of_the_method_that_works() {
    on(&[STUB, XFS], |site| {
        fill(site);
        let before = site.snapshot();
        site.dedupe();
        let _others = [("ext4", 64), ("xfs", 320)].map(|(kind, size)| Disk::mount(site, kind, kind, size));
        site.ok("sis backup d/v x.sis; mkdir xfs/used; touch xfs/used/mine");
        let method = |arguments: &str| {
            site.ok(&format!("sis restore x.sis {arguments} --json")).json()["method"].as_str().map(String::from)
        };
        assert_eq!(method("xfs/v").as_deref(), Some("clone"));
        assert_eq!(method("ext4/v").as_deref(), (site.method == "stub").then_some("stub"));
        assert_eq!(method("xfs/stubs --link stub").as_deref(), Some("stub"));
        assert_eq!([method("xfs/part sub"), method("xfs/used"), method("xfs/plain --link none")], [None, None, None]);
        for dest in ["xfs/v", "ext4/v", "xfs/stubs", "xfs/plain"] {
            assert_same(&before, &site.snapshot_of(dest));
        }
        site.ok(
            "test ! -e xfs/part/.sis -a ! -e xfs/used/.sis; sis unmount xfs/stubs; test $(stat -c %a xfs/stubs) = 750",
        );
    });
}

#[test]
fn without_reflinks_copies_are_plain_and_the_summary_says_what_stubs_would_save() {
    on(&[STUB], |site| {
        let before = saved(site);
        site.run("sis restore x d/v --link clone").exits(1).says("cannot share blocks");
        site.ok("test ! -e d/v; sis restore x d/v --link stub --dry-run; test ! -e d/v");
        site.ok("sis restore x d/v").says("--link stub would save 9.02 MB");
        before.assert_matches(&site.path("d/v"));
    });
}

#[test]
fn overwriting_links_in_a_mounted_volume_shows_at_once_and_frees_their_store_file() {
    on(&[STUB, XFS], |site| {
        site.copies(1, &["a", "b"]);
        site.ok("sis backup d/v x.sis");
        let before = site.snapshot();
        site.copies(2, &["a", "b"]);
        site.ok(&format!("sis dedupe-dir d/v --link {}; cat d/v/a > /dev/null", site.method));
        site.run("sis restore x.sis d/v").exits(3).says("its content differs");
        site.ok("sis restore x.sis d/v --overwrite");
        assert_same(&before, &site.snapshot_of("d/v"));
        assert_eq!(site.ok("sis stats d/v --json").json()["store_files"], 1);
        site.assert_clean();
    });
}

#[test]
fn a_sparse_and_a_dense_file_of_one_content_keep_their_holes() {
    on(&WITH_STORE, |site| {
        site.ok("cd d/v; truncate -s 1M sparse; echo x >> sparse; cp --reflink=never --sparse=never sparse dense");
        let before = site.snapshot();
        site.ok(&format!("sis backup d/v x/; rm -r d/v; {}", restore_command(site)));
        site.assert_tree(&before);
    });
}

#[test]
fn no_entry_reaches_a_volumes_own_files_and_no_xattr_makes_a_link() {
    on(&[STUB, XFS], |site| {
        site.copies(1, &["secret", "secret-too"]);
        site.dedupe();
        site.ok(&format!(
            "mkdir -p evil/.sis evil/v/.sis; echo x | tee evil/.sis/volume evil/v/.sis/volume; truncate -s {SIZE} evil/forged
             getfattr -d {}/secret | sed 's/file: .*/file: evil\\/forged/' | setfattr --restore=-; sis backup evil x.sis",
            site.raw()
        ));
        let marker = site.read("d/v/.sis/volume");
        site.run("sis restore x.sis d/v --overwrite").exits(3).says("nothing is restored into that");
        site.run("sis restore x.sis d v --overwrite").exits(3);
        site.run("sis restore x.sis d/v/.sis/store").exits(1).says("private");
        site.run(&format!("sis restore x.sis d/new --link {}", site.method)).exits(1).says("user data and in the way");
        assert_eq!(site.read("d/v/.sis/volume"), marker);
        assert!(site.content("forged") == [0; SIZE]);
        site.assert_clean();
    });
}

#[test]
fn another_users_volume_is_not_joined() {
    on(&[XFS, STUB], |site| {
        site.write("tree/file", noise(1, SIZE));
        site.ok("sis backup tree x.sis; chown nobody: d/v");
        site.run_as_user(&site.dedupe_command()).exits(0);
        let outcome = site.run("sis restore x.sis d/v/in");
        if site.method == "stub" {
            outcome.exits(1).says("only its owner")
        } else {
            outcome.exits(0)
        };
        assert_eq!(site.store_files(), 0);
    });
}

#[test]
fn a_full_disk_stops_a_restore_and_the_next_one_finishes_it() {
    on(&[STUB], |site| {
        let before = saved(site);
        let full = "strace -f -qq -o ../trace -e trace=pwrite64 -e inject=pwrite64:error=ENOSPC:when=60+";
        site.run(&format!("{} {full} {}", one_core(), restore_command(site))).exits(1).says("No space left");
        site.ok(&restore_command(site));
        site.assert_tree(&before);
        site.check("", 0);
    });
}

#[test]
fn a_store_file_that_an_earlier_batch_wrote_does_not_count_as_one_that_was_there() {
    on(&WITH_STORE, |site| {
        let before = saved(site);
        let summary = site.ok(&format!("SIS_BATCH=1 {} --json", restore_command(site))).json();
        assert_eq!((&summary["links"], &summary["relinked_files"], site.store_files()), (&8.into(), &0.into(), 4));
        site.assert_tree(&before);
        assert_eq!(site.ok("SIS_BATCH=1 sis restore x d/v/again --json").json()["relinked_files"], 9);
        site.assert_clean();
    });
}

#[test]
fn a_rollback_keeps_the_volume_and_frees_the_store_files_of_what_it_deletes() {
    on(&WITH_STORE, |site| {
        let before = saved(site);
        site.ok(&restore_command(site));
        site.write("more/new/content", noise(77, 100_000));
        site.ok("sis backup more y.sis; sis restore y.sis d/v/extra");
        assert_eq!(site.store_files(), 5);
        assert_eq!(site.ok("sis restore x d/v --delete --overwrite --json").json()["deleted"], 3);
        assert_eq!(site.store_files(), 4);
        site.assert_tree(&before);
        site.assert_clean();
    });
}

#[test]
fn a_volume_below_dest_that_the_set_lacks_keeps_its_own_files() {
    on(&WITH_STORE, |site| {
        site.ok("mkdir empty; sis backup empty y.sis");
        saved(site);
        site.ok(&restore_command(site));
        let private = site.ok("find d/v/.sis").stdout;
        site.ok("sis restore y.sis d --delete");
        assert_eq!(site.ok("find d/v/.sis").stdout, private);
    });
}
