//! Reading, copying and deleting links.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt};

use rustix::fs::{SeekFrom, copy_file_range, seek};

use crate::common::noise;
use crate::common::snapshot::Snapshot;
use crate::live::{Live, SIZE, assert_same_bytes, eventually, original};
use crate::need_root;

/// The bytes that the filter has read, from files and from the kernel.
fn read_by_filter(live: &mut Live) -> usize {
    let counts = fs::read_to_string(format!("/proc/{}/io", live.filter().id())).unwrap();
    counts.lines().find_map(|line| line.strip_prefix("rchar: ")).unwrap().parse().unwrap()
}

#[test]
fn the_mount_shows_the_tree_as_it_was_with_its_inode_numbers() {
    need_root!();
    let mut live = Live::on_disk(64);
    live.write("disk/v/d/a", original());
    live.ok("cd disk/v; cp d/a b; ln b d/hard; ln -s b soft; mkfifo fifo; mknod null c 1 3; : > $'\\xff\\n'
             truncate -s 5M sparse; cat b >> sparse; truncate -s 9M sparse; cp sparse sparse2
             chown 7:8 b; chmod 4751 b; setfattr -n user.x -v 1 b; setfacl -m u:9:r d/a; touch -d 1960-01-01 d/a d
             mkdir many; cd many; seq -f 'a-long-name-to-fill-several-replies-%g' 2000 | xargs touch");
    let inodes = |live: &Live| live.ok("cd disk/v; find . -mindepth 1 -printf '%i %n %p\\n' | sort").stdout;
    let (before, numbers) = (Snapshot::of(&live.path("disk/v")), inodes(&live));
    live.deduplicate();
    live.mount("");
    assert!(["b", "d/a", "sparse"].iter().all(|name| live.is_link(name)));
    before.assert_matches(&live.path("disk/v"));
    assert_eq!(inodes(&live), numbers);
    for entry in fs::read_dir(live.path("disk/v")).unwrap().map(Result::unwrap) {
        assert_eq!(entry.ino(), entry.metadata().unwrap().ino());
    }
    let blocks = |name| fs::metadata(live.path("disk/v").join(name)).unwrap().blocks() * 512;
    assert!([blocks("b"), blocks("sparse")].iter().all(|bytes| (SIZE as u64..2 * SIZE as u64).contains(bytes)));
}

#[test]
fn reading_a_link_puts_nothing_in_its_own_page_cache() {
    need_root!();
    let live = Live::with_links();
    let mut file = File::open(live.path("disk/v/a")).unwrap();
    assert_eq!(file.read_to_end(&mut Vec::new()).unwrap(), SIZE);
    let cached =
        |path: &str| live.ok(&format!("fincore --bytes --noheadings --output RES {path}")).stdout.trim().to_owned();
    assert_eq!(cached("disk/v/a"), "0");
    assert_eq!(cached(live.beneath("tree/a").to_str().unwrap()), "0");
    assert_eq!(cached(live.store_files()[0].to_str().unwrap()), SIZE.next_multiple_of(4096).to_string());
}

#[test]
fn the_kernel_reads_plain_files_and_read_only_links_by_itself() {
    need_root!();
    let mut live = Live::with_links();
    let passes_through = |live: &mut Live, name: &str, expected: &[u8]| {
        let before = read_by_filter(live);
        // Larger reads are spliced, which is not counted.
        let (mut file, mut piece) = (File::open(live.path("disk/v").join(name)).unwrap(), [0; 4096]);
        for expected in expected.chunks(piece.len()) {
            file.read_exact(&mut piece[..expected.len()]).unwrap();
            assert_same_bytes(&piece[..expected.len()], expected, name);
        }
        read_by_filter(live) - before < SIZE
    };
    assert!(!passes_through(&mut live, "a", &original()));
    // Passthrough came with Linux 6.9, and can be configured out.
    let supported = passes_through(&mut live, "plain", &noise(2, SIZE));
    let symbols = fs::read_to_string("/proc/kallsyms").unwrap();
    assert_eq!(supported, symbols.contains("fuse_passthrough_open"));
    live.unmount();
    live.mount("--read-only");
    assert_eq!(passes_through(&mut live, "a", &original()), supported);
}

#[test]
fn a_read_only_mount_refuses_writes_even_if_it_is_remounted() {
    need_root!();
    let mut live = Live::with_links();
    live.unmount();
    live.mount("--read-only");
    for change in ["echo x >> a", "rm a", "touch new", "chmod 0 a"] {
        live.run(&format!("cd disk/v; {change}")).exits(1).says("Read-only file system");
    }
    live.run("mount -i -o remount,rw disk/v; exec 3< disk/v/a; echo x >> disk/v/a")
        .exits(1)
        .says("Read-only file system");
    live.assert_holds("b", &original());
}

#[test]
fn user_sis_can_be_neither_seen_nor_changed() {
    need_root!();
    let live = Live::with_links();
    let names = live.ok("setfattr -n user.sister -v 1 disk/v/a; getfattr -m - disk/v disk/v/a").stdout;
    assert_eq!(names.lines().filter(|line| line.starts_with("user.")).collect::<Vec<_>>(), ["user.sister"]);
    live.run("getfattr -n user.sis disk/v/a").exits(1).says("No such attribute");
    live.run("setfattr -x user.sis disk/v/a").exits(1).says("No such attribute");
    for name in ["a", "plain"] {
        live.run(&format!("setfattr -n user.sis -v 1 disk/v/{name}")).exits(1).says("not permitted");
    }
    live.run("ls disk/v/.sis").exits(2);
    live.assert_holds("a", &original());
}

#[test]
fn cp_of_a_link_makes_a_link() {
    need_root!();
    let mut live = Live::with_links();
    live.ok("cd disk/v; cp a new; cp a plain; mkdir d; cp -a a b d; cp -r d e");
    live.unmount();
    live.mount("");
    for name in ["new", "plain", "d/a", "e/b"] {
        assert!(live.is_link(name), "{name}");
        live.assert_holds(name, &original());
    }
    live.ok("cd disk/v; rm -r a b c d e plain; sis check .; cmp new ../../original");
}

#[test]
fn a_huge_sparse_link_copied_whole_or_a_run_at_a_time_gives_a_link() {
    need_root!();
    let mut live = Live::on_disk(64);
    for name in ["a", "b"] {
        let file = File::create(live.path("disk/v").join(name)).unwrap();
        (1..50).for_each(|run| file.write_all_at(&noise(run, 5000), run * (100 << 20)).unwrap());
        file.set_len(5 << 30).unwrap();
    }
    let before = Snapshot::of(&live.path("disk/v/a"));
    live.deduplicate();
    live.mount("");
    let source = live.open("a");
    let [runs, whole] = ["runs", "whole"].map(|name| File::create(live.path("disk/v").join(name)).unwrap());
    while copy_file_range(&source, None, &whole, None, usize::MAX >> 2).unwrap() > 0 {}
    let mut end = 0;
    while let Ok(mut start) = seek(&source, SeekFrom::Data(end)) {
        end = seek(&source, SeekFrom::Hole(start)).unwrap();
        let (mut to, length) = (start, (end - start) as usize);
        assert_eq!(copy_file_range(&source, Some(&mut start), &runs, Some(&mut to), length), Ok(length));
    }
    runs.set_len(5 << 30).unwrap();
    for copy in [runs, whole] {
        copy.set_modified(source.metadata().unwrap().modified().unwrap()).unwrap();
    }
    drop(source);
    live.unmount();
    live.mount("");
    for name in ["runs", "whole"] {
        assert!(live.is_link(name), "{name}");
        before.assert_matches(&live.path("disk/v").join(name));
    }
}

#[test]
fn copying_part_of_a_link_copies_only_that_part() {
    need_root!();
    let live = Live::with_links();
    for (from, to, length) in [(0, 0, 1000), (5, 5, 70_000), (5, 0, 1000), (0, 9, SIZE)] {
        let target = File::create(live.path("disk/v/part")).unwrap();
        let (mut read, mut written) = (from as u64, to as u64);
        let copied = copy_file_range(live.open("a"), Some(&mut read), &target, Some(&mut written), length);
        live.assert_holds("part", &[&vec![0; to], &original()[from..from + copied.unwrap()]].concat());
    }
}

#[test]
fn the_store_file_goes_with_its_last_link_once_that_is_closed() {
    need_root!();
    let live = Live::with_links();
    let mut open = File::open(live.path("disk/v/c")).unwrap();
    live.ok("cd disk/v; ln a a2; rm a; mv plain b; rm c; sis stats .; cmp a2 ../../original; rm a2; sis stats .");
    assert_eq!(live.store_files().len(), 1);
    let mut bytes = Vec::new();
    open.read_to_end(&mut bytes).unwrap();
    assert_same_bytes(&bytes, &original(), "the deleted link");
    drop(open);
    eventually("the store file goes", || live.store_files().is_empty());
}

#[test]
fn a_file_of_zeros_on_the_inode_of_a_former_link_is_not_taken_for_a_damaged_one() {
    need_root!();
    let live = Live::with_links();
    live.ok(&format!(
        "cd disk/v; : > a; truncate -s {SIZE} a; rm b; sleep 0.1; truncate -s {SIZE} new; fallocate -p -l 1M c"
    ));
    for _ in 0..2 {
        ["a", "new", "c"].iter().for_each(|name| live.assert_holds(name, &[0; SIZE]));
        live.ok("sis check --repair disk/v");
    }
    assert_eq!(live.log(), "");
    live.ok("sis backup original x.sis; sis backup disk/v x.sis 2> warnings; test ! -s warnings; sis expand disk/v");
    assert_eq!(live.ok("getfattr -R disk/v").stdout, "");
}

#[test]
fn a_new_file_of_zeros_is_no_suspect_when_a_store_file_of_its_size_loses_its_links() {
    need_root!();
    let live = Live::with_links();
    live.ok(&format!("cd disk/v; truncate -s {SIZE} sparse; head -c {SIZE} /dev/zero | tee dense > twin; sis stats ."));
    ["a", "b", "c"].iter().for_each(|name| fs::remove_file(live.beneath("tree").join(name)).unwrap());
    eventually("the store file goes", || live.run("sis check --repair disk/v").code == Some(0));
    assert!(live.store_files().is_empty());
    eventually("they are merged", || live.run("sis dedupe-dir disk/v").code == Some(0) && live.is_link("dense"));
    ["sparse", "dense"].iter().for_each(|name| live.assert_holds(name, &[0; SIZE]));
}

#[test]
fn a_stub_that_was_copied_beneath_the_mount_neither_takes_nor_loses_the_store_file() {
    need_root!();
    let mut live = Live::with_links();
    live.ok("rm disk/v/b disk/v/c");
    live.unmount();
    live.ok("cd disk/v/.sis/tree; cp -a a deleted; cp -a a kept");
    live.mount("");
    live.ok("cd disk/v; rm deleted; sis stats .; cmp a ../../original; cmp kept a; rm a; sis stats .");
    live.assert_holds("kept", &original());
    assert!(live.log().contains("kept: it is a link with no backpointer"));
}

#[test]
fn the_catalog_follows_links_to_their_new_names() {
    need_root!();
    let mut live = Live::with_links();
    live.ok("cd disk/v; mkdir d; mv a d/moved; mv d e; ln b linked; rm b");
    let (from, to) = (live.path("disk/v/plain"), live.path("disk/v/c"));
    rustix::fs::renameat_with(rustix::fs::CWD, from, rustix::fs::CWD, to, rustix::fs::RenameFlags::EXCHANGE).unwrap();
    live.unmount();
    // A copy without xattrs has only the catalog's paths to tell its stubs by.
    live.ok("cp -r disk/v disk/w; sis check --repair disk/w; sis expand disk/w");
    live.ok("for name in e/moved linked plain; do cmp disk/w/$name original; done");
}
