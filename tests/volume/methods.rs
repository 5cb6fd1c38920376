//! One suite for every link method.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::common::trace;
use crate::common::{Outcome, noise};
use crate::site::*;

#[test]
fn every_path_keeps_its_content_and_metadata_and_df_shows_the_saving() {
    on(&ALL, |site| {
        site.put(&["a/big", "b/big", "b/c/big", "top"], &noise(1, 4_000_001));
        site.put(&["a/small", "b/small"], &noise(2, 5000));
        site.put(&["a/empty", "b/empty"], b"");
        site.copies(3, &["alone"]);
        site.ok("cd d/v; ln -s a/big link; mkfifo fifo; setfattr -n user.k -v v . a; chown 7:8 . b; chmod 2750 . b");
        site.ok("cd d/v; touch -d '1999-01-01 00:00:00.5' . a b b/c");
        let (before, used) = (site.snapshot(), site.disk.used());
        let report = site.dedupe();
        assert_eq!((&report["files"], &report["merged"]), (&7.into(), &4.into()));
        let freed = report["freed_bytes"].as_u64().unwrap();
        assert!((12_000_000..12_100_000).contains(&freed), "{freed}");
        assert!(freed.abs_diff(used - site.disk.used()) < 600_000, "{freed} of {used}, {}", site.disk.used());
        site.assert_tree(&before);
        site.assert_clean();
        assert_eq!(site.ok("find d/v/.sis -path '*/tree' -prune -o -perm /077 -print").stdout, "");
    });
}

#[test]
fn clones_and_stubs_keep_their_inode_and_all_that_is_their_own() {
    on(&WITH_STORE, |site| {
        site.copies(1, &["plain", "setuid", "capable", "old", "linked", "acl"]);
        site.ok("cd d/v; chown 5:6 setuid; chmod 6755 setuid; setcap cap_net_raw+ep capable; touch -d 1960-01-01 old
                 setfattr -n user.note -v mine old; ln linked second-name; setfacl -m u:9:r acl");
        let (before, inodes) = (site.snapshot(), site.ok("cd d/v; ls -i").stdout);
        assert_eq!(site.dedupe()["merged"], 5);
        site.assert_tree(&before);
        assert_eq!(site.as_user_sees("cd d/v; ls -i").stdout, inodes);
    });
}

#[test]
fn writing_to_one_link_changes_no_other() {
    on(&WITH_STORE, |site| {
        let content = site.copies(1, &["a", "b", "c"]);
        site.dedupe();
        site.as_user_sees("printf XY | dd of=d/v/a bs=1 seek=5000 conv=notrunc; : > d/v/b").exits(0);
        let mut edited = content.clone();
        edited[5000..5002].copy_from_slice(b"XY");
        assert!(site.content("a") == edited && site.content("b").is_empty() && site.content("c") == content);
        assert!(site.read(site.store_file(&content)) == content);
        site.check("", 0);
    });
}

#[test]
fn hard_links_need_equal_metadata_and_the_report_says_what_mtimes_cost() {
    on(&[HARD], |site| {
        site.copies(1, &["a", "same", "mode", "owner", "xattr", "xattr-too", "mtime"]);
        site.ok("cd d/v; chmod 600 mode; chown 5 owner; setfattr -n user.k -v v xattr xattr-too; touch mtime");
        let before = site.snapshot();
        let report = site.dedupe();
        assert_eq!((&report["merged"], &report["freed_ignoring_mtime"]), (&2.into(), &303_104.into()));
        site.assert_tree(&before);
        let is_shared = |a, b| site.inode(a) == site.inode(b);
        assert!(is_shared("a", "same") && is_shared("xattr", "xattr-too") && !is_shared("a", "xattr"));
        assert_eq!(site.ok("sis dedupe-dir d/v --link hard --ignore-mtime --json").json()["merged"], 1);
        assert!(is_shared("a", "mtime") && !is_shared("a", "mode") && !is_shared("a", "owner"));
    });
}

#[test]
fn a_second_run_saves_nothing_and_opens_no_file() {
    on(&ALL, |site| {
        let mut content = site.copies(1, &["a.data", "b.data"]);
        content[0] ^= 1;
        site.put(&["same-middle.data"], &content);
        site.copies(2, &["same-size.data"]);
        site.put(&["tiny.data", "tiny-too.data"], b"tiny");
        site.dedupe();
        let calls = trace::calls(site, &format!("openat,openat2,{}", trace::READS), &site.dedupe_command());
        assert!(calls.iter().any(|call| call.contains("catalog")));
        assert_eq!(calls.iter().find(|call| call.contains(".data") || call.contains("/store/")), None);
        let report = site.dedupe();
        assert_eq!((&report["merged"], &report["freed_bytes"]), (&0.into(), &0.into()));
    });
}

#[test]
fn a_later_file_is_merged_with_a_link_and_with_a_file_that_was_alone() {
    on(&ALL, |site| {
        site.copies(1, &["a", "b"]);
        site.copies(2, &["alone"]);
        site.dedupe();
        site.shown(|| drop((site.copies(1, &["c"]), site.copies(2, &["company"]))));
        let before = site.snapshot();
        assert_eq!(site.dedupe()["merged"], 2);
        site.assert_tree(&before);
        assert_eq!(site.ok("sis stats d/v --json").json()["links"], 5);
    });
}

#[test]
fn runs_on_parts_of_a_volume_do_not_hide_files_from_each_other() {
    on(&[XFS, STUB], |site| {
        site.copies(1, &["left/twin", "right/twin"]);
        site.copies(2, &["left/other"]);
        site.copies(3, &["right/other"]);
        site.ok(&format!("{} --exclude '*'", site.dedupe_command()));
        for part in ["left", "right"] {
            assert_eq!(site.ok(&format!("sis dedupe-dir d/v/{part} --no-mount --json")).json()["files"], 2);
        }
        assert_eq!(site.dedupe()["merged"], 1);
    });
}

#[test]
fn files_with_equal_size_and_middle_are_told_apart() {
    on(&ALL, |site| {
        let variant = |at: usize| {
            let mut bytes = noise(1, SIZE);
            bytes[at] ^= 1;
            bytes
        };
        site.put(&["a"], &variant(0));
        site.put(&["b", "d"], &variant(SIZE - 1));
        site.put(&["c", "e", "f"], &variant(1));
        site.put(&["g"], &variant(2));
        let before = site.snapshot();
        assert_eq!(site.dedupe()["merged"], 3);
        site.assert_tree(&before);
        site.shown(|| site.put(&["h"], &variant(1)));
        assert_eq!(site.dedupe()["merged"], 1);
        assert!(site.content("h") == variant(1));
    });
}

#[test]
fn a_file_reached_twice_is_no_duplicate_of_itself() {
    on(&[XFS, BTRFS, HARD], |site| {
        site.copies(1, &["real/file"]);
        site.ok("cd d/v; ln -s real symlinked; ln real/file hard; mkdir bound; mount --bind real bound");
        let before = site.snapshot();
        assert_eq!(site.dedupe()["merged"], 0);
        site.assert_tree(&before);
    });
    on(&[STUB], |site| {
        site.copies(1, &["real/file"]);
        site.ok("cd d/v; ln -s real symlinked; ln real/file hard");
        assert_eq!((site.dedupe()["merged"].as_u64(), site.store_files()), (Some(0), 0));
    });
}

#[test]
fn sparse_files_are_judged_by_content() {
    on(&ALL, |site| {
        for (name, seed) in [("a", 1), ("b", 1), ("other", 2)] {
            let file = File::create(site.path("d/v").join(name)).unwrap();
            file.write_all_at(&noise(seed, 65_536), 3 << 30).unwrap();
            file.set_len(4 << 30).unwrap();
        }
        site.ok("cd d/v; truncate -s 4G holes holes-too; touch -d 2001-01-01 *");
        let before = site.snapshot();
        assert_eq!(site.dedupe()["freed_bytes"], 65_536);
        site.assert_tree(&before);
        site.assert_clean();
    });
}

#[test]
fn mount_points_are_not_crossed_but_subvolumes_are_merged() {
    on(&[BTRFS], |site| {
        site.ok(
            "cd d/v; btrfs -q subvolume create one; btrfs -q subvolume create two; mkdir tmp; mount -t tmpfs x tmp",
        );
        site.copies(1, &["one/file", "two/file", "file", "tmp/file"]);
        assert_eq!(site.inode("one/file"), site.inode("two/file"));
        site.ok(&site.dedupe_command()).says("Merged 2 duplicates").says("d/v/tmp: it is a mount point");
        assert_eq!(site.ok("sis stats d/v --json").json()["links"], 3);
        site.assert_clean();
        assert_eq!(site.dedupe()["merged"], 0);
    });
}

#[test]
fn odd_names_and_133_copies_are_all_merged_with_few_descriptors() {
    on(&ALL, |site| {
        let names: Vec<String> = (0..131).map(|n| format!("{n}/{}", "n".repeat(255))).collect();
        site.put(&names.iter().map(String::as_str).collect::<Vec<_>>(), &noise(1, 9000));
        site.ok(r#"cd d/v; c() { cp -p --reflink=never "$@"; }; c 0/n* $'\xff\n'; f=$(echo $PWD/0/n*)
                   for i in $(seq 20); do mkdir ${f##*/}; cd ${f##*/}; done; c $f deep"#);
        let before = site.snapshot();
        let report = site.ok(&format!("ulimit -n 64; {} --json", site.dedupe_command())).json();
        assert_eq!(report["merged"], 132);
        site.assert_tree(&before);
        site.assert_clean();
    });
}

#[test]
fn a_new_group_of_hard_links_starts_at_the_limit() {
    on(&[HARD], |site| {
        site.put(&["a", "b", "c", "d", "e"], b"content");
        site.ok("mkdir d/v/many");
        for n in 0..64_998 {
            std::fs::hard_link(site.path("d/v/a"), site.path(format!("d/v/many/{n}"))).unwrap();
        }
        assert_eq!(site.dedupe()["merged"], 3);
        assert_eq!(site.ok("cd d/v; stat -c %h a b c d e").stdout, "65000\n65000\n3\n3\n3\n");
        assert_eq!(site.dedupe()["merged"], 0);
    });
}

#[test]
fn a_dry_run_lists_the_largest_saving_first_and_changes_nothing() {
    on(&ALL, |site| {
        site.put(&["pair/1", "pair/2"], &noise(1, 100_000));
        site.put(&["trio/1", "trio/2", "trio/3"], &noise(2, 80_000));
        let before = crate::common::snapshot::Snapshot::of(&site.path("d/v"));
        let plan = site.ok(&format!("{} --dry-run --json", site.dedupe_command())).json();
        before.assert_matches(&site.path("d/v"));
        let firsts: Vec<_> =
            plan["groups"].as_array().unwrap().iter().map(|group| &group["files"][0]["path"]).collect();
        assert_eq!(firsts, ["d/v/trio/1", "d/v/pair/1"]);
        let real = site.dedupe();
        assert_eq!((&plan["merged"], &plan["freed_bytes"]), (&real["merged"], &real["freed_bytes"]));
        site.ok("sis dedupe-dir d/v --dry-run").says("Nothing new to merge");
    });
}

#[test]
fn blocks_that_were_shared_already_do_not_count_as_freed() {
    on(&[XFS, BTRFS], |site| {
        site.copies(1, &["a", "b"]);
        site.ok("cd d/v; cp --reflink a a2; cp --reflink b b2");
        assert_eq!(site.dedupe()["freed_bytes"], 303_104);
    });
}

#[test]
fn small_and_excluded_files_are_left_alone() {
    on(&[XFS], |site| {
        site.copies(1, &["a", "b", "c.tmp", "cache/d"]);
        site.put(&["small", "small-too"], &noise(2, 65_535));
        site.ok("sis dedupe-dir d/v --min-size 64K --exclude '*.tmp' --exclude cache/").says("Merged 1 duplicate ");
        site.run("sis dedupe-dir d/v --min-size 1Q").exits(2);
    });
}

#[test]
fn the_store_file_of_deleted_clones_goes_with_the_next_run() {
    on(&[XFS], |site| {
        site.copies(1, &["a", "b"]);
        site.copies(2, &["c", "d"]);
        site.dedupe();
        site.ok("cd d/v; rm a; echo edited > b; rm c; mv d moved");
        assert_eq!((site.dedupe()["store_files_removed"].as_u64(), site.store_files()), (Some(1), 1));
        site.assert_clean();
    });
}

#[test]
fn without_reflinks_the_default_explains_and_on_a_terminal_asks() {
    on(&[STUB], |site| {
        site.copies(1, &["a", "b"]);
        let outcome = site.run("sis dedupe-dir d/v").exits(1).says("would free up to 303 kB");
        outcome.says("sis dedupe-dir d/v --link stub").says("sis dedupe-dir d/v --link hard");
        let answering = |answer: &str| -> Outcome {
            site.run(&format!("echo {answer} | script -qec 'sis dedupe-dir d/v' /dev/null"))
        };
        answering("").exits(1).says("Type stub or hard");
        answering("yes").exits(2).says("yes is neither stub nor hard");
        let offer = site.run("sis dedupe-dir d/v --json").exits(1).json();
        assert!(offer["error"].as_str().unwrap().contains("--link stub") && offer["freed_bytes"] == 303_104, "{offer}");
        assert!(!site.path("d/v/.sis").exists());
        answering("stub").exits(0).says("is now a stub volume");
        site.ok(
            "mountpoint d/v; cmp d/v/a d/v/b; sis unmount d/v; grep -q 'sis mount' d/v/NOT-MOUNTED.txt; ! ls d/v/a",
        );
    });
}

#[test]
fn a_stub_costs_at_most_150_bytes() {
    on(&[STUB], |site| {
        site.put(&["first"], b"content");
        for n in 0..10_000 {
            site.write(format!("d/v/dir-{}/file-{n:05}.txt", n / 500), b"");
        }
        let used = site.disk.used();
        for n in 0..10_000 {
            site.write(format!("d/v/dir-{}/file-{n:05}.txt", n / 500), b"content");
        }
        assert_eq!(site.dedupe()["merged"], 10_000);
        let cost = (site.disk.used() - used) / 10_000;
        println!("a stub costs {cost} bytes");
        assert!(cost <= 150, "{cost}");
    });
}

#[test]
fn stats_gives_the_figures_of_the_paper() {
    on(&ALL, |site| {
        site.put(&["a", "b", "c"], &noise(1, 409_600));
        site.put(&["alone"], &noise(2, 4096));
        site.dedupe();
        let stats = site.ok("sis stats d/v --json").json();
        let figures = ["files", "links", "store_files", "logical_bytes", "saved_by_links"]
            .map(|key| stats[key].as_u64().unwrap());
        assert_eq!(figures, [4, 3, u64::from(site.method != "hard"), 1_232_896, 819_200]);
        site.ok("sis stats d/v").says("space saved   819 kB (66%)");
    });
}

#[test]
fn a_dry_run_shows_the_largest_groups_and_ends_with_its_summary() {
    on(&[STUB], |site| {
        site.ok(
            "cd d/v; for n in {1..12}; do seq ${n}000 | tee $n.a > $n.b; done; for n in {1..6}; do cp 12.a 12.$n; done",
        );
        let short = site.ok("sis dedupe-dir d/v --dry-run").says("and 3 others").says("from 2 smaller groups").stdout;
        assert!(short.contains("/11.a") && !short.contains("/1.a"), "{short}");
        let all = site.ok("sis dedupe-dir d/v --dry-run -v").says("/1.a").stdout;
        assert!(!all.contains("-v lists") && all.lines().count() == 12 + 30 + 1, "{all}");
        for text in [short, all] {
            assert!(text.lines().last().unwrap().starts_with("Scanned 30 files"), "{text}");
        }
        assert_eq!(site.ok("sis dedupe-dir d/v --dry-run --json").json()["groups"].as_array().unwrap().len(), 12);
        site.run("sis dedupe-dir d/v").exits(1).says("times as long").says("root's backups will not see");
    });
}
