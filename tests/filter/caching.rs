//! What the kernel keeps of the mount: that it spares requests, and that it never shows anything stale.

use std::fs;
use std::io::Read;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::{Duration, UNIX_EPOCH};

use crate::common::noise;
use crate::live::{Live, SIZE, assert_same_bytes, eventually, original};
use crate::mapping::Mapping;
use crate::need_root;

const LOOK: &str = "ls -lR disk/v; test ! -e disk/v/missing";

fn cached_bytes(live: &Live, path: &str) -> u64 {
    live.ok(&format!("fincore -bno RES {path}")).stdout.trim().parse().unwrap()
}

#[test]
fn names_attributes_and_listings_are_known_without_the_filter() {
    need_root!();
    let mut live = Live::with_links();
    live.ok("mkdir -p disk/v/d/e; touch disk/v/d/e/f");
    let look = "find disk/v -printf '%p %s %T@\\n'; test ! -e disk/v/missing";
    // A command that changes nothing leaves the cache alone.
    let before = live.ok(&format!("({look}) >/dev/null; ({look}) >/dev/null; {look}")).stdout;
    live.ok("sis stats disk/v; sleep 2.5");
    let pid = live.filter().id();
    let stopped = live.run(&format!(
        "kill -STOP {pid}; timeout -s KILL 20 test -f disk/v/d/e/f; timeout -s KILL 20 ls disk/v/d
                                    timeout -s KILL 20 test ! -e disk/v/missing"
    ));
    live.ok(&format!("kill -CONT {pid}"));
    stopped.exits(0);
    assert_eq!(live.ok(look).stdout, before);
}

#[test]
fn what_a_command_changes_beneath_the_mount_shows_when_it_ends() {
    need_root!();
    let live = Live::with_links();
    live.ok("mkdir -p src/d; echo one > src/d/file; echo gone > src/d/gone; sis backup src x.sis
             echo two! > src/d/file; chmod 700 src/d; mv src/d/gone src/d/come; sis backup src x.sis");
    live.ok(&format!("{LOOK}; sleep 2.5; sis restore x.sis disk/v/missing --set 1"));
    live.ok("ls disk/v | grep missing; grep one disk/v/missing/d/file; test ! -e disk/v/missing/d/come; ls -lR disk/v");
    live.ok("sleep 2.5; sis restore x.sis disk/v/missing --set 2 --overwrite --delete");
    live.assert_same("src", "disk/v/missing");
}

#[test]
fn what_a_command_changes_shows_while_it_runs_and_after_it_is_killed() {
    need_root!();
    let live = Live::with_links();
    live.ok("mkdir src; echo one > src/missing; sis backup src x.sis");
    for (ending, name) in [("delay_enter=600000000", "running"), ("signal=KILL", "killed")] {
        live.ok(&format!("mkdir disk/v/{name}; ls disk/v/{name}; test ! -e disk/v/{name}/missing; sleep 2.5"));
        // The first sync comes before the links are made, and the second after.
        let inject = format!("-e syncfs -e inject=syncfs:{ending}:when=2");
        let restore = format!("exec strace -f -o /dev/null {inject} sis restore -q x.sis disk/v/{name} 2>/dev/null");
        let mut tracer = live.script(&restore).spawn().unwrap();
        if name == "killed" {
            assert!(!tracer.wait().unwrap().success());
        }
        let shows = format!("ls disk/v/{name} | grep missing; grep one disk/v/{name}/missing");
        eventually("the file shows", || live.run(&shows).code == Some(0));
        tracer.kill().unwrap();
        tracer.wait().unwrap();
    }
}

#[test]
fn a_content_is_cached_once_whichever_links_read_it() {
    need_root!();
    let live = Live::with_links();
    live.write("small", noise(5, 64 << 10));
    live.ok("sis cp small disk/v/s1; sis cp disk/v/s1 disk/v/s2; sync");
    for (size, links) in [(SIZE as u64, ["a", "b"]), (64 << 10, ["s1", "s2"])] {
        let store = live.store_files().into_iter().find(|file| file.metadata().unwrap().len() == size).unwrap();
        let mut had_pages = false;
        for link in [0, 0, 0, 1, 0, 1, 1, 1].map(|which| links[which]) {
            // While it is open, opening it again to ask about it does not count as another use.
            let mut file = fs::File::open(live.path(format!("disk/v/{link}"))).unwrap();
            file.read_to_end(&mut Vec::new()).unwrap();
            let own = cached_bytes(&live, &format!("disk/v/{link}"));
            let stored = cached_bytes(&live, &store.display().to_string());
            assert_eq!((own + stored).next_multiple_of(4096), size.next_multiple_of(4096), "{link}");
            had_pages |= own > 0;
            drop(file);
            // A command waits for the filter to do what is pending.
            live.ok("sis stats disk/v");
        }
        assert!(had_pages);
    }
}

#[test]
fn cached_pages_follow_writes_by_any_handle() {
    need_root!();
    let live = Live::with_links();
    live.write("disk/v/small", b"first");
    let mut expected = original();
    for round in 0..4_u8 {
        (0..3).for_each(|_| live.assert_holds("a", &expected));
        let reader = (round % 2 == 1).then(|| fs::File::open(live.path("disk/v/a")).unwrap());
        live.open("a").write_all_at(&[round], 7).unwrap();
        expected[7] = round;
        if let Some(reader) = reader {
            let mut bytes = vec![0; SIZE];
            reader.read_exact_at(&mut bytes, 0).unwrap();
            assert_same_bytes(&bytes, &expected, "the open link");
        }
        live.assert_holds("a", &expected);
        live.ok("cp disk/v/b disk/v/a");
        expected = original();

        live.open("small").write_all_at(&[round], 0).unwrap();
        (0..2).for_each(|_| live.assert_holds("small", &[&[round], &b"irst"[..]].concat()));
    }
}

#[test]
fn a_write_through_a_mapping_that_has_outlived_its_handle_shows() {
    need_root!();
    let live = Live::with_links();
    live.write("disk/v/small", b"first");
    let file = live.open("small");
    file.set_modified(UNIX_EPOCH + Duration::from_secs(1000)).unwrap();
    let mapping = Mapping::of(&file, 5);
    drop(file);
    live.assert_holds("small", b"first");
    assert_eq!(live.path("disk/v/small").metadata().unwrap().mtime(), 1000);
    mapping.write(0, b"F");
    live.assert_holds("small", b"First");
    drop(mapping);
    eventually("the mtime moves", || live.path("disk/v/small").metadata().unwrap().mtime() > 1000);
}

#[test]
fn a_directory_that_has_moved_lists_its_new_parent() {
    need_root!();
    let live = Live::with_links();
    let parent_of = |path: &str| {
        let mut names = rustix::fs::Dir::new(fs::File::open(live.path(path)).unwrap()).unwrap().map(Result::unwrap);
        let parent = names.find(|name| name.file_name() == c"..").unwrap().ino();
        // Only a listing that was read to its end is cached.
        names.for_each(drop);
        parent
    };
    live.ok("mkdir -p disk/v/from/moved disk/v/to");
    assert_eq!(parent_of("disk/v/from/moved"), live.path("disk/v/from").metadata().unwrap().ino());
    live.ok("mv disk/v/from/moved disk/v/to");
    eventually("`..` follows", || parent_of("disk/v/to/moved") == live.path("disk/v/to").metadata().unwrap().ino());
}
