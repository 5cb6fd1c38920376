//! A mounted archive whose files are stored as deltas.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::common::noise;
use crate::live::Live;
use crate::need_root;

#[test]
fn deltas_are_rebuilt_for_reads_in_any_order() {
    need_root!();
    let live = Live::on_disk(64);
    live.write("disk/v/large", noise(1, 3_000_000));
    live.write("disk/v/small", noise(2, 20_000));
    live.ok(
        "for set in 1 2 3; do sed -i $set'~40s/$/+/' disk/v/*; sis backup disk/v x.sis; cp -a disk/v disk/$set; done",
    );
    assert!(live.ok("sis stats x.sis --json").json()["deltas"].as_u64().unwrap() >= 6);
    live.ok("mkdir disk/m; sis mount x.sis disk/m");
    let (expected, mounted) = (live.read("disk/3/large"), File::open(live.path("disk/m/3/large")).unwrap());
    for offset in [2_900_000, 17, 1_500_001] {
        let mut bytes = vec![0; 70_000];
        mounted.read_exact_at(&mut bytes, offset as u64).unwrap();
        assert!(bytes == expected[offset..][..bytes.len()], "at {offset}");
    }
    drop(mounted);
    (1..=3).rev().for_each(|set| live.assert_same(format!("disk/{set}"), format!("disk/m/{set}")));
    live.ok("sis unmount disk/m");
}
