//! Rot beneath the file system, and contents fetched from elsewhere.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::common::noise;
use crate::site::*;

/// Flips a byte of a content in the disk's image, as a failing disk would.
pub fn rot(site: &Site<'_>, content: &[u8], offset: usize) {
    site.ok("umount d");
    let image = File::options().read(true).write(true).open(site.path("image")).unwrap();
    let (wanted, mut window) = (&content[offset / 4096 * 4096..][..4096], vec![0; 1 << 20]);
    let found = (0..).step_by(1 << 20).find_map(|start: u64| {
        image.read_exact_at(&mut window, start).unwrap();
        window.chunks(4096).position(|block| block == wanted).map(|at| start + 4096 * at as u64)
    });
    image.write_all_at(&[!content[offset]], found.unwrap() + offset as u64 % 4096).unwrap();
    site.ok("mount -o loop image d");
}

/// A volume with three links to a content that is written once, so that the disk has one copy of it.
/// The disk is replaced by one whose image is kept.
pub fn volume_of_one_copy(site: &Site<'_>) -> Vec<u8> {
    let content = noise(1, SIZE);
    site.write("source", &content);
    site.ok(&format!(
        "umount d; truncate -s 320M image; mkfs.{} -q image; mount -o loop image d; mkdir d/v",
        site.kind
    ));
    site.ok(&format!("{}; for n in a b edited; do sis cp source d/v/$n; done", site.dedupe_command()));
    content
}

#[test]
fn a_rotten_block_is_healed_in_every_clone_that_shares_it() {
    on(&[XFS, BTRFS], |site| {
        let content = volume_of_one_copy(site);
        site.ok("printf X | dd of=d/v/edited conv=notrunc; setcap cap_net_raw+ep d/v/a; chmod 4555 d/v/b");
        let (before, inode) = (site.snapshot(), site.inode("a"));
        rot(site, &content, 200_000);
        assert!(std::fs::read(site.path("d/v/edited")).map_or(true, |bytes| bytes[1..] != content[1..]));

        site.check("--quick", 0);
        for flags in ["", "--repair"] {
            site.run(&format!("sis check d/v {flags}"))
                .exits(4)
                .says("d/v/a: the clone's bytes are damaged")
                .says("d/v/b: ");
        }
        site.ok("mkdir elsewhere; mv source elsewhere/any-name");
        site.ok("sis check d/v --repair --from elsewhere").says("repaired: d/v/edited");
        site.assert_tree(&before);
        assert_eq!(site.inode("a"), inode);
        site.assert_clean();
        assert_eq!(site.ok("sis stats d/v --json").json()["links"], 2);
    });
}

#[test]
fn clones_are_healed_even_after_their_store_file_was_replaced() {
    on(&[XFS], |site| {
        let content = volume_of_one_copy(site);
        site.ok("touch -d 2001-01-01 d/v/*; sis check --repair d/v");
        rot(site, &content, 0);
        site.ok("sis cp source d/v/fresh");
        assert_eq!(site.check("", 4), ["damaged_file"]);
        site.check("--repair", 0);
        assert!(site.content("a") == content && site.content("edited") == content);
    });
}

#[test]
fn a_lost_store_file_comes_back_from_a_directory_another_volume_or_an_archive() {
    on(&[STUB], |site| {
        let content = volume_of_one_copy(site);
        site.ok("mkdir d/plain d/other d/wrong; cp source d/plain; cp source d/other/1; cp source d/other/2
                 sis dedupe-dir d/other --link stub --no-mount; sis backup d/plain x.sis
                 head -c 303000 /dev/urandom > d/wrong/source");
        for from in ["d/plain", "d/other", "x.sis"] {
            site.ok(&format!("rm {}", site.store_file(&content)));
            site.run("sis check d/v --repair --from d/wrong").exits(4).says("d/v/a: its store file is missing");
            site.ok(&format!("sis check d/v --repair --from {from}"));
            assert!(site.content("a") == content);
        }
    });
}
