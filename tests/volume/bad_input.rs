//! What must be refused, or survived, when a volume is made.

use crate::site::*;

#[test]
fn a_file_with_a_hard_link_outside_is_not_made_a_stub_or_replaced() {
    on(&[STUB, HARD], |site| {
        let content = site.copies(1, &["a", "b", "shared"]);
        site.ok("ln d/v/shared d/outside");
        site.run(&site.dedupe_command()).exits(3).says("shared: it has a hard link outside");
        assert!(site.read("d/outside") == content);
        site.ok(&format!("test d/outside -ef {}/shared", site.raw()));
    });
}

#[test]
fn a_forged_xattr_takes_no_file_its_bytes() {
    on(&[STUB, XFS], |site| {
        site.copies(1, &["a", "b"]);
        let own = site.copies(2, &["garbage"]);
        site.ok("setfattr -n user.sis -v junk d/v/garbage");
        site.dedupe();
        site.ok(&format!(
            "cd {}; cp garbage forged; getfattr -d a | sed 's/file: a/file: forged/' | setfattr --restore=-",
            site.raw()
        ));
        if site.method == "stub" {
            site.run(&site.dedupe_command()).exits(3).says("forged: it already has a user.sis xattr");
            assert_eq!(site.check("", 0), ["stray_xattr"]);
        }
        assert!(site.content("forged") == own && site.content("garbage") == own);
        site.check("--repair", 0);
        site.ok("sis expand d/v");
        assert!(site.content("forged") == own && site.content("garbage") == own);
    });
}

#[test]
fn a_volume_inside_another_is_left_to_itself() {
    on(&[XFS], |site| {
        site.copies(1, &["inner/a", "inner/b", "c", "d"]);
        site.ok("sis dedupe-dir d/v/inner");
        site.ok("sis dedupe-dir d/v").says("d/v/inner: it is a volume of its own").says("Merged 1 duplicate");
        site.assert_clean();
        site.ok("sis check d/v/inner; sis expand d/v; sis check d/v/inner");
    });
    on(&[STUB], |site| {
        site.copies(1, &["inner/a", "inner/b"]);
        site.ok("sis dedupe-dir d/v/inner --link stub --no-mount");
        site.run(&site.dedupe_command()).exits(1).says("inner: it is a stub volume");
        assert!(!site.path("d/v/.sis").exists());
    });
}

#[test]
fn a_directory_named_sis_that_is_no_volume_is_user_data() {
    on(&WITH_STORE, |site| {
        site.copies(1, &["deep/.sis/a", "deep/.sis/volume", "NOT-MOUNTED.txt", ".sis/mine"]);
        site.run(&site.dedupe_command()).exits(1).says("user data and in the way");
        site.run("sis expand d/v").exits(1).says("not a sis volume");
        site.ok("mv d/v/.sis d/v/renamed");
        let before = site.snapshot();
        assert_eq!(site.dedupe()["merged"], 3);
        site.assert_tree(&before);
        site.ok("sis expand d/v");
        site.assert_tree(&before);
    });
}

#[test]
fn a_strangers_marker_in_a_shared_directory_diverts_nobody() {
    on(&[STUB], |site| {
        site.ok("chmod 1777 d/v; mkdir d/v/mine; echo real > d/v/mine/file");
        site.run_as_user(
            r"cd d/v; mkdir -p .sis/tree/mine; printf 'sis volume\nformat 1\nmethod stub\nstate ready\n' > .sis/volume",
        )
        .exits(0);
        site.ok("sis backup d/v/mine x.sis; sis restore x.sis d/v/out; grep -q real d/v/out/file");
    });
}

#[test]
fn a_method_that_cannot_work_is_refused_with_the_cause() {
    on(&[STUB], |site| {
        site.copies(1, &["a", "b"]);
        site.run("sis dedupe-dir d/v --link clone").exits(1).says("cannot share blocks");
        site.run("sis dedupe-dir d/v --link hard --watch").exits(2).says("--watch is for clone and stub");
        site.run("sis dedupe-dir d/nothing").exits(1).says("No such file");
        site.run("sis dedupe-dir d/v/a").exits(1).says("Not a directory");
        site.ok("mkdir d/ram; mount -t ramfs x d/ram; cp d/v/* d/ram");
        site.run("sis dedupe-dir d/ram --link stub").exits(1).says("no user xattrs");
        site.ok("test ! -e d/v/.sis -a ! -e d/ram/.sis");
        site.dedupe();
        site.run("sis dedupe-dir d/v --link hard").exits(1).says("first run `sis expand d/v`");
        site.run("sis dedupe-dir d/v/.sis/store").exits(1).says("private");
        site.ok("sed -i 's/format 1/format 2/' d/v/.sis/volume");
        site.run("sis check d/v --repair").exits(1).says("needs a newer sis");
    });
}

#[test]
fn a_stub_volume_is_not_made_while_its_directories_are_held() {
    on(&[STUB], |site| {
        site.copies(1, &["sub dir/a", "b"]);
        let dedupe = site.dedupe_command();
        let refused = |script: String, cause| drop(site.run(&script).exits(1).says(cause).says("sub dir"));
        refused(
            format!("top=$PWD; cd 'd/v/sub dir'; (cd $top && {dedupe}) || exit"),
            "the working directory of process",
        );
        refused(format!("exec 3<'d/v/sub dir'; {dedupe} 3<&- || exit"), "open in process");
        site.ok("mkdir d/elsewhere; mount --bind 'd/v/sub dir' d/elsewhere");
        refused(dedupe.clone(), "bind-mounted at");
        site.ok("umount d/elsewhere; mount -t tmpfs x 'd/v/sub dir'");
        refused(dedupe, "something is mounted on it");
        site.ok("umount 'd/v/sub dir'; test ! -e d/v/.sis");
        assert_eq!(site.dedupe()["merged"], 1);
    });
}

#[test]
fn a_moved_volume_works_as_before() {
    on(&ALL, |site| {
        site.copies(1, &["a", "b"]);
        let before = site.snapshot();
        site.ok(&format!("mv d/v d/first; {}; mv d/first d/v", site.dedupe_command().replace("d/v", "d/first")));
        site.assert_clean();
        site.assert_tree(&before);
    });
}

#[test]
fn a_copied_volume_keeps_every_content_however_it_was_copied() {
    on(&[STUB, XFS], |site| {
        let contents = [site.copies(1, &["a", "sub/b", "c"]), site.copies(2, &["d", "e"])];
        site.dedupe();
        site.as_user_sees("cd d/v; mv sub renamed; mv c f; mv d c").exits(0);
        site.ok("mv d/v d/original");
        for copy in ["cp -a", "cp -r", "rsync -a", "rsync -aX", "rsync -aXS"] {
            println!("{copy}");
            site.ok(&format!("rm -rf d/v out; mkdir d/v; {copy} d/original/. d/v"));
            assert_eq!(site.check("", 4)[0], "catalog");
            // Before any repair, a file is either copied right or named.
            let copied = site.run("sis cp d/v out");
            match std::fs::read(site.path("out/a")) {
                Ok(bytes) => assert!(bytes == contents[0]),
                Err(_) => drop(copied.exits(3).says("left out: d/v/a:")),
            }
            site.dedupe();
            site.assert_clean();
            site.as_user_sees("rm d/v/a d/v/e").exits(0);
            assert!(site.content("renamed/b") == contents[0] && site.content("c") == contents[1]);
            let allocated = site.ok(&format!("stat -c %b {}/f", site.raw())).stdout;
            assert!(site.method == "clone" || allocated == "0\n", "{allocated}");
        }
    });
}

#[test]
fn a_copy_without_xattrs_is_never_healed_by_a_guess() {
    on(&[STUB], |site| {
        let content = site.copies(1, &["written", "moved", "stays"]);
        site.dedupe();
        site.ok("sis mount --foreground d/v & filter=$!; until mountpoint -q d/v; do sleep 0.02; done
                 exec 3<>d/v/written; printf XY >&3; sync d/v/written; kill -9 $filter; wait $filter || true; exec 3>&-
                 sis unmount d/v; mv d/v d/original; cd d/original/.sis/tree; mv moved unknown-to-the-catalog");
        for copy in ["cp -r", "rsync -a"] {
            site.ok(&format!("rm -rf d/v; mkdir d/v; {copy} d/original/. d/v"));
            for flags in ["", "--repair", "--repair"] {
                let outcome = site.run(&format!("sis check d/v {flags}")).exits(4);
                outcome
                    .says("written: it is a partly written link")
                    .says("unknown-to-the-catalog: it seems to be a stub");
            }
            site.as_user_sees("cat d/v/written || cat d/v/unknown*").exits(1);
            assert!(site.content("stays") == content);
        }
    });
}

#[test]
fn what_lies_beside_a_hidden_tree_is_itself_and_is_named() {
    on(&[STUB], |site| {
        site.copies(1, &["log/a", "log/b"]);
        site.dedupe();
        // As if a program made the directory again after a kill in the middle of the move.
        site.ok(
            "mkdir d/v/log; echo new > d/v/log/new; rm d/v/NOT-MOUNTED.txt; sed -i s/ready/moving-in/ d/v/.sis/volume",
        );
        site.check("--repair", 0);
        assert_eq!(site.check("", 0), ["stray_file"]);
        site.ok("sis backup d/v/log x.sis; sis restore x.sis out; sis cp d/v/log copy; test -e out/new -a -e copy/new");
        site.run("sis cp d/v whole").exits(3).says("log: it lies beside the tree");
    });
}

#[test]
fn a_lost_marker_is_named_by_every_command_and_written_again() {
    on(&[STUB, XFS], |site| {
        site.copies(1, &["a", "b"]);
        let before = site.snapshot();
        site.dedupe();
        for damage in ["rm", ": >", "echo junk >"] {
            site.ok(&format!("{damage} d/v/.sis/volume"));
            for command in [&site.dedupe_command(), "sis expand d/v", "sis stats d/v"] {
                site.run(command).exits(1).says("`sis check --repair d/v` writes it again");
            }
            if site.method == "stub" {
                site.run("sis backup d/v x.sis").exits(3).says("lost its marker");
            }
            assert_eq!([site.check("", 4), site.check("--repair", 0)], [["marker"]; 2]);
            site.assert_tree(&before);
        }
    });
}

#[test]
fn a_hard_volume_can_become_another_kind() {
    on(&[HARD], |site| {
        site.copies(1, &["a", "b", "c"]);
        site.ok("touch d/v/c; sis dedupe-dir d/v --link hard");
        site.run("sis dedupe-dir d/v --link clone").exits(1).says("cannot share blocks");
        site.ok("sis stats d/v; sis dedupe-dir d/v --link stub --no-mount").says("Merged 1 duplicate as stub links");
    });
}

#[test]
fn two_commands_at_once_take_turns() {
    on(&[XFS, STUB], |site| {
        site.copies(1, &["a", "b"]);
        site.dedupe();
        site.shown(|| (2..20).for_each(|seed| drop(site.copies(seed, &[&format!("{seed}/x"), &format!("{seed}/y")]))));
        let before = site.snapshot();
        site.ok(&format!(
            "{0} & one=$!; sis check --repair d/v & two=$!; {0}; wait $one; wait $two",
            site.dedupe_command()
        ));
        site.assert_tree(&before);
        site.assert_clean();
    });
}

#[test]
fn a_part_of_a_volume_or_a_closed_one_is_not_called_a_bad_archive() {
    on(&[XFS], |site| {
        site.copies(1, &["sub/a", "sub/b"]);
        site.dedupe();
        for command in ["check", "stats"] {
            site.run(&format!("sis {command} d/v/sub")).exits(1).says("give its top directory, d/v");
            site.run_as_user(&format!("sis {command} d/v")).exits(1).says("Permission denied");
        }
    });
}
