//! A tar imports to what the program that wrote it extracts.

use crate::common::{Scratch, noise};
use crate::craft::Tar;
use crate::trees;

/// For each of `flags`, has `program` write and extract a tar of `src`, and compares that with the imported set.
fn imports_as_extracted(scratch: &Scratch, program: &str, flags: &[&str]) {
    for (case, flags) in flags.iter().enumerate() {
        println!("{program} {flags}");
        scratch.ok(&format!("LC_ALL=C.UTF-8 {program} -cf t.tar {flags} -C src ."));
        trees::extract(scratch, program, &format!("theirs{case}"));
        let imported = scratch.ok(&format!("sis import t.tar x.sis; sis restore x.sis ours{case}"));
        assert!(imported.stderr.lines().all(|line| line.starts_with("note: made a new archive")), "{imported:?}");
        if program == "bsdtar" {
            // It leaves the time of the directory that it extracts into as it is.
            scratch.ok(&format!("touch -r ours{case} theirs{case}"));
        }
        scratch.assert_same(format!("theirs{case}"), format!("ours{case}"));
    }
}

fn tree(build: fn(&Scratch)) -> Scratch {
    let scratch = Scratch::new();
    build(&scratch);
    scratch
}

#[test]
fn v7_imports_as_extracted() {
    for program in ["tar", "bsdtar"] {
        imports_as_extracted(&tree(trees::plain), program, &["--format=v7"]);
    }
}

#[test]
fn ustar_imports_as_extracted() {
    for program in ["tar", "bsdtar"] {
        imports_as_extracted(&tree(trees::ustar), program, &["--format=ustar"]);
    }
}

#[test]
fn gnu_tars_own_formats_import_as_extracted() {
    let flags = ["-S --format=gnu", "-S --format=oldgnu", "-S --label=monday", "-S --listed-incremental=snapshot"];
    imports_as_extracted(&tree(trees::gnu), "tar", &flags);
}

#[test]
fn bsdtars_gnu_format_imports_as_extracted() {
    let scratch = tree(trees::gnu);
    // It would write the holes out, and has no way to write these times.
    scratch.ok("rm src/{huge,old,new}");
    imports_as_extracted(&scratch, "bsdtar", &["--format=gnutar"]);
}

#[test]
fn gnu_tars_pax_imports_as_extracted_with_each_sparse_version() {
    let flags = [
        "--posix --acls --xattrs --sparse-version=0.0",
        "--posix --acls --xattrs --sparse-version=0.1 --label=monday",
        "--posix --acls --xattrs --xattrs-include='user.*' --xattrs-include='security.*' --sparse-version=1.0",
    ];
    let scratch = tree(trees::pax);
    scratch.ok("cd src; setfattr -n 'user.a=b%3D c' -v 1 marked; touch -d '1969-12-31 23:59:58.25' old");
    imports_as_extracted(&scratch, "tar", &flags);
    scratch.assert_same("src", "ours2");
}

#[test]
fn bsdtars_pax_imports_as_extracted() {
    let scratch = tree(trees::pax);
    imports_as_extracted(&scratch, "bsdtar", &["--format=pax", "--format=paxr"]);
    scratch.assert_same("src", "ours0");
}

#[test]
fn bsdtars_escaped_xattr_names_come_back_as_they_were() {
    let scratch = Scratch::new();
    scratch.ok("mkdir src; touch src/f; setfattr -n 'user.a=b% é' -v 0x00ff src/f
        bsdtar --format=pax -cf - -C src . | sis import - x.sis; sis restore x.sis out");
    scratch.assert_same("src", "out");
}

#[test]
fn compressed_tars_import_from_files_and_pipes() {
    let scratch = Scratch::new();
    scratch.write("src/a", noise(1, 100_000));
    scratch.ok("tar --posix -cf t.tar -C src .");
    let mut commands = vec!["cat t.tar | sis import - x.sis".to_owned()];
    for program in ["gzip", "xz", "zstd"] {
        commands.extend([
            format!("{program} < t.tar > packed; sis import packed x.sis"),
            format!("(head -c 5000 t.tar | {program}; tail -c +5001 t.tar | {program}) | sis import - x.sis"),
            format!("bsdtar --format=pax --{program} -cf - -C src . | sis import - x.sis"),
        ]);
    }
    commands.push("pzstd -q < t.tar | sis import - x.sis".into());
    for (case, command) in commands.iter().enumerate() {
        scratch.ok(&format!("{command}; sis restore x.sis out{case}"));
        scratch.assert_same("src", format!("out{case}"));
    }
}

#[test]
fn a_plain_tar_whose_first_name_looks_compressed_is_plain() {
    let scratch = Scratch::new();
    scratch.write("t.tar", Tar::default().file("BZh9", "text").end());
    assert_eq!(scratch.ok("sis import -q t.tar x.sis; sis restore -q x.sis out; cat out/BZh9").stdout, "text");
}

#[test]
fn a_later_member_replaces_an_earlier_one_but_not_its_other_names() {
    let scratch = Scratch::new();
    scratch.ok("mkdir -p src/d src/was-directory; cd src; echo old > a; ln a b; echo kept > d/f; ln -s a was-link
        tar --posix -cf ../t.tar . ./d/f; rm a was-link; rmdir was-directory; echo new | tee a was-link was-directory
        chmod 700 d; tar --posix -rf ../t.tar --no-recursion . ./a ./was-link ./was-directory ./d
        cd ..; sis import t.tar x.sis; sis restore x.sis out");
    scratch.assert_same("src", "out");
}

#[test]
fn absolute_names_lose_their_slash_and_unlisted_parents_are_made() {
    let scratch = Scratch::new();
    scratch.write("t.tar", Tar::default().file("/top//sub/./f", "text").hard_link("g", "/top/sub/f").end());
    scratch.ok("sis import t.tar x.sis").says("leading /");
    let restored = scratch.ok("sis restore -q x.sis out; stat -c %a out/top/sub; stat -c %h out/g; cat out/top/sub/f");
    assert_eq!(restored.stdout, "755\n2\ntext");
}

#[test]
fn global_records_hold_until_a_member_or_a_later_header_overrides_them() {
    let scratch = Scratch::new();
    let tar = Tar::default().records(b'g', &[("mtime", "5"), ("comment", "as git archive writes")]).file("a", "");
    let tar = tar.pax(&[("mtime", "6")]).file("b", "").file("c", "").records(b'g', &[("mtime", "")]).file("d", "");
    scratch.write("t.tar", tar.end());
    let times = scratch.ok("sis import -q t.tar x.sis; sis restore -q x.sis out; stat -c %Y out/*");
    assert_eq!(times.stdout, "5\n6\n5\n0\n");
}

#[test]
fn a_symlink_from_another_system_gets_the_mode_that_linux_gives_it() {
    let scratch = Scratch::new();
    scratch.write("t.tar", Tar::default().symlink("link", "target").end());
    scratch.ok("sis import t.tar x.sis; sis list x.sis --set 1").says("lrwxrwxrwx");
}

#[test]
fn an_empty_tar_gives_an_empty_set() {
    let listed =
        Scratch::new().ok("tar -cf - -T /dev/null | sis import -q - x.sis; sis restore -q x.sis out; ls -A out");
    assert_eq!(listed.stdout, "");
}

#[test]
fn a_tar_of_what_is_backed_up_stores_no_content_again() {
    let scratch = Scratch::new();
    scratch.write("src/large", noise(1, 5_000_000));
    scratch.write("src/small", noise(2, 500_000));
    scratch.ok("truncate -s 20M src/large; sis backup src x.sis");
    let before = scratch.read("x.sis").len();
    scratch.ok("tar -cf - -C src . | sis import - x.sis");
    assert!(scratch.read("x.sis").len() < before + 100_000);
}

#[test]
fn an_acl_rule_for_an_unknown_name_is_dropped_with_a_warning() {
    let scratch = Scratch::new();
    let acl = "user::rw-\nuser:no-such-user:rwx\ngroup::---\nmask::rwx\nother::---\n";
    scratch.write("t.tar", Tar::default().pax(&[("SCHILY.acl.access", acl)]).file("f", "").end());
    scratch.ok("sis import t.tar x.sis").says("no-such-user");
    // Without the rest of the ACL, the mask's bits would go to the owning group.
    scratch.ok("sis restore x.sis out; getfacl out/f").says("group::---");
}
