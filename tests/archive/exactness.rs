//! What goes in comes back, in every field.

use crate::common::{Scratch, noise};
use crate::need_root;
use crate::support::with_tree;

fn round_trip(script: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.ok(&format!("mkdir src; cd src; {script}"));
    scratch.assert_round_trip();
    scratch
}

#[test]
fn an_empty_directory_comes_back_with_its_own_mode_and_time() {
    round_trip("chmod 2751 .; touch -d @1234567890.123456789 .");
}

#[test]
fn names_and_targets_are_bytes() {
    round_trip(
        r#"echo 1 > $'\xfe'; echo 2 > $'\xff'; mkdir $'d\x80'; echo 3 > $'d\x80/new\nline'; ln -s $'\xff/\xfe' link
        echo 4 > é; echo 5 > $'e\xcc\x81'; echo 6 > A; echo 7 > a; touch -- - --help ' ' '\' '*' ... $(printf %0255d 0)
        ln -s $(printf %04000d 0) long-target; ln -s /etc/passwd absolute; ln -s loop loop; ln -s ../.. up"#,
    );
}

#[test]
fn names_that_sort_differently_as_paths_and_as_bytes_keep_their_places() {
    round_trip("mkdir a a.b a-b 'a b' a0; for d in *; do echo $d > \"$d/f\"; done; touch a.a a! a~");
}

#[test]
fn times_before_1970_and_far_ahead_keep_their_nanoseconds() {
    round_trip(
        "touch -d @-1.000000001 just-before; touch -d @-2000000000.5 early; touch -d @0 epoch
        touch -d @14000000000.999999999 late; mkdir d; touch -d @-86400.25 d; ln -s d l; touch -h -d @-5.75 l",
    );
}

#[test]
fn directories_keep_their_mode_and_time_although_children_come_later() {
    round_trip("mkdir -p a/b/c; echo x > a/b/c/f; chmod 1777 a; chmod 710 a/b; touch -d @1000.5 a a/b a/b/c .");
}

#[test]
fn hard_links_stay_linked_and_equal_files_stay_apart() {
    round_trip(
        "mkdir d; echo same > a; ln a d/a2; ln a z; echo same > b; ln b d/b2; echo same > alone; touch e; ln e e2
        mkfifo p; ln p p2; ln -s a s; ln -P s s2; echo x > half; ln half ../outside",
    );
}

#[test]
fn equal_files_keep_their_own_metadata() {
    round_trip("seq 9000 | tee a b c; chmod 400 a; chmod 755 b; touch -d @5 c; setfattr -n user.k -v v c");
}

#[test]
fn xattrs_and_acls_are_kept() {
    round_trip(
        r"echo x > f; mkdir d; echo y > d/older-than-the-default; setfattr -n user.empty f
        setfattr -n user.binary -v 0x00ff0a00 f; setfattr -n $'user.\xff=\n' -v odd d; setfattr -n user.root -v r .
        setfacl -m u:1234:rw,g:99:r f; setfacl -d -m u:1234:rwx d; mkdir d/inherits; touch d/inherits/too",
    );
}

#[test]
fn owners_devices_and_set_id_bits_are_kept() {
    need_root!();
    round_trip(
        "echo x > f; chown 1234:4000000000 f; chmod 6755 f; mknod c c 1 3; mknod b b 259 70000; mkfifo -m 640 p
        ln -s f l; chown -h 7:8 l; setfattr -h -n trusted.on-link -v 1 l; mkdir -m 0 closed; echo y > closed/f
        chmod 0 closed/f; chown nobody: . closed",
    );
}

#[test]
fn a_capability_survives_the_change_of_owner() {
    need_root!();
    let scratch = round_trip("echo x > ping; chown 1234:1234 ping; setcap cap_net_raw+ep ping; cp -a ping twin");
    scratch.ok("getcap out/ping").says("cap_net_raw=ep");
}

#[test]
fn a_sparse_file_stays_sparse_and_a_dense_one_of_the_same_zeros_dense() {
    let scratch = round_trip(
        "truncate -s 3M sparse; head -c 3M /dev/zero > dense; truncate -s 3M half
        dd if=/dev/zero of=half bs=1M seek=1 count=1 conv=notrunc
        truncate -s 1M begins; echo x >> begins; echo x > ends; truncate -s 1000001 ends",
    );
    scratch.ok("test $(stat -c %b out/sparse) = 0; test $(stat -c %b out/dense) -ge 6144");
}

#[test]
fn a_terabyte_of_holes_costs_nothing() {
    let scratch = round_trip("echo start > huge; truncate -s 1T huge; echo end >> huge; cp --sparse=always huge twin");
    assert!(scratch.size("x.sis") < 200_000);
}

#[test]
fn sizes_around_the_borders_of_blocks_and_chunks_are_exact() {
    let scratch = Scratch::new();
    for power in [0, 9, 12, 16, 18, 19, 20, 21, 22] {
        for size in [(1 << power) - 1, 1 << power, (1 << power) + 1] {
            scratch.write(format!("src/{size}"), noise(power, size));
        }
    }
    scratch.write("src/repeats", noise(99, 1_500_000).repeat(12));
    scratch.assert_round_trip();
}

#[test]
fn a_path_longer_than_path_max_is_kept() {
    let scratch = round_trip(
        "n=$(printf %0200d 0); for i in {1..30}; do mkdir $n; cd -P $n; done; echo deep > f; ln f g; ln -s f l
        mkfifo p; setfattr -n user.k -v v f .",
    );
    scratch.ok("sis restore x.sis out; sis list x.sis --set 1 | wc -L | xargs test 6000 -lt");
}

#[test]
fn wide_and_deep_trees_need_few_descriptors() {
    let scratch = Scratch::new();
    for n in 0..600 {
        scratch.write(format!("src/wide/{n}/same"), "one content");
        scratch.write(format!("src/flat/{n}"), n.to_string());
    }
    (1..=400).for_each(|depth| scratch.write(format!("src/{}f", "d/".repeat(depth)), depth.to_string()));
    scratch.ok("ulimit -n 256; sis backup src x.sis; sis restore x.sis out; sis restore x.sis out; sis check x.sis");
    scratch.assert_same("src", "out");
    // With room for some of the directories to stay open.
    scratch.ok("ulimit -n 1024; sis restore x.sis roomy");
    scratch.assert_same("src", "roomy");
}

#[test]
fn a_tree_past_the_depth_limit_is_refused_by_name() {
    let scratch = with_tree();
    scratch.ok(&format!("mkdir -p src/{}", "d/".repeat(4200)));
    scratch.run("sis backup src x.sis").exits(3).says("4,096");
    scratch.ok("sis check x.sis; sis restore x.sis out; cmp src/copy.bin out/copy.bin");
}

#[test]
fn a_socket_is_skipped_with_a_note() {
    let scratch = with_tree();
    std::os::unix::net::UnixListener::bind(scratch.path("src/agent.sock")).unwrap();
    scratch.ok("sis backup src x.sis").says("socket");
    scratch.ok("sis restore x.sis out");
    assert_eq!(scratch.files("out"), "a.txt copy.bin docs/b.txt docs/deep/c.bin");
}

#[test]
fn a_directory_named_like_a_volume_is_user_data() {
    round_trip("mkdir -p .sis/store d/.sis; echo mine > .sis/marker; echo mine > .sis/store/f; touch d/.sis/volume");
}

#[test]
fn the_umask_changes_neither_what_is_restored_nor_who_may_read_the_archive() {
    let scratch = with_tree();
    scratch.ok("umask 0; sis backup src x.sis; sis backup src dir/; touch empty; sis backup src empty; umask 077; sis restore x.sis out");
    scratch.assert_same("src", "out");
    assert_eq!(scratch.ok("find x.sis dir empty -perm /077").stdout, "");
}

#[test]
fn every_level_restores_the_same_and_the_highest_is_smallest() {
    let scratch = with_tree();
    scratch.ok("seq 30000 | factor > src/text");
    for level in [1, 9, 19] {
        scratch.ok(&format!("sis backup src {level}.sis --level {level}"));
        scratch.assert_set(&format!("{level}.sis"), 1, &scratch.snapshot("src"));
    }
    assert!(scratch.size("19.sis") < scratch.size("1.sis"));
}
