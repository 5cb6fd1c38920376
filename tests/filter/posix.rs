//! Other people's tests of a file system: `pjdfstest` and `fsx`.

use std::collections::BTreeSet;
use std::os::unix::fs::FileExt;

use rustix::fs::{AtFlags, CWD, OFlags, RenameFlags};

use crate::live::Live;
use crate::need_root;

const PJDFSTEST: &str = r#"
[features]
posix_fallocate = {}
rename_ctime = {}
utime_now = {}
utimensat = {}
[settings]
naptime = 0.02
allow_remount = false
expected_failures = []
[dummy_auth]
entries = [["daemon", "daemon"], ["bin", "bin"]]
"#;

/// It skips itself where `pathconf` knows no limit, as on any FUSE mount. A test below does its work.
const SKIPPED: &str = "link::link_count_max";

const FSX: &str = "
[weights]
close_open = 1
invalidate = 1
fsync = 0.1
fdatasync = 0.1
posix_fallocate = 1
punch_hole = 1
sendfile = 1
posix_fadvise = 1
copy_file_range = 1
";

#[test]
fn pjdfstest_passes_on_the_mount_all_that_it_passes_on_ext4() {
    need_root!();
    let live = Live::with_links();
    live.write("pjdfstest.toml", PJDFSTEST);
    let passed = |directory: &str| {
        let outcome = live.run(&format!("mkdir {directory}; pjdfstest -c pjdfstest.toml -s $PWD -p $PWD/{directory}"));
        let names = outcome.stdout.lines().filter_map(|line| Some(line.strip_suffix(" ok")?.trim().to_owned()));
        (names.collect::<BTreeSet<_>>(), outcome)
    };
    let ((native, natively), (mounted, outcome)) = std::thread::scope(|scope| {
        let native = scope.spawn(|| passed("disk/native"));
        let mounted = passed("disk/v/tests");
        (native.join().unwrap(), mounted)
    });
    assert!(native.len() > 300, "{}{}", natively.stdout, natively.stderr);
    let missing: Vec<_> = native.difference(&mounted).filter(|name| *name != SKIPPED).collect();
    assert!(missing.is_empty(), "{}{}\n{missing:?}", outcome.stdout, outcome.stderr);
}

#[test]
fn a_file_takes_as_many_names_as_on_ext4() {
    need_root!();
    let live = Live::with_links();
    let tree = std::fs::File::open(live.beneath("tree")).unwrap();
    (2..65_000).for_each(|name| rustix::fs::linkat(&tree, "a", &tree, name.to_string(), AtFlags::empty()).unwrap());
    live.ok("ln disk/v/a disk/v/last; stat -c %h disk/v/a").says("65000");
    live.run("ln disk/v/a disk/v/beyond").exits(1).says("Too many links");
}

#[test]
fn fsx_passes_on_the_mount() {
    need_root!();
    let live = Live::with_links();
    live.write("fsx.toml", FSX);
    live.ok("fsx -f fsx.toml -N 5000 -S 1 -P . disk/v/new; fsx -f fsx.toml -N 5000 -S 2 -P . disk/v/a");
    live.ok("cmp disk/v/b original");
}

#[test]
fn files_work_without_a_name_and_at_any_depth() {
    need_root!();
    let live = Live::with_links();
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    let file = std::fs::File::from(rustix::fs::open(live.path("disk/v"), flags, 0o600.into()).unwrap());
    file.write_all_at(b"nameless", 0).unwrap();
    rustix::fs::linkat(&file, "", CWD, live.path("disk/v/named"), AtFlags::EMPTY_PATH).unwrap();
    rustix::fs::renameat_with(CWD, live.path("disk/v/named"), CWD, live.path("disk/v/a"), RenameFlags::EXCHANGE)
        .unwrap();
    live.assert_holds("a", b"nameless");
    live.ok("cmp disk/v/named original; exec 3< disk/v/b; rm disk/v/b; chmod 600 /dev/fd/3; cmp /dev/fd/3 original");
    live.ok("top=$PWD; cd disk/v; name=$(printf %0250d 0); for _ in $(seq 20); do mkdir $name; cd -P $name; done
             cp $top/disk/v/c deep; cmp deep $top/original; cd $top; rm -r disk/v/$name");
}

#[test]
fn the_filter_needs_no_descriptor_for_a_file_that_is_not_open() {
    need_root!();
    let mut live = Live::with_links();
    live.unmount();
    live.ok("(ulimit -n 64; sis mount disk/v); cd disk/v; mkdir d; seq -f d/%g 1000 | xargs mkdir; touch d/{1..1000}/f
             cp -al d e; rm -r e; test $(find d -type f | wc -l) = 1000; cd ..; sis unmount v");
}
