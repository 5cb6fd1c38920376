//! On a bucket bases come from the cache. Without one, a backup downloads no more than it would have uploaded.

use crate::common::noise;
use crate::nights::{assert_restore, back_up, deltas, edit};
use crate::place::{Backend, PASSPHRASE, Place};

const EMPTY_THE_CACHE: &str = "rm -rf $XDG_CACHE_HOME";

/// The bytes of packs that a script moves.
#[derive(Debug, Default)]
struct Traffic {
    down: usize,
    up: usize,
}

fn traffic(place: &Place, script: &str) -> Traffic {
    place.s3().take_served();
    place.ok(script);
    let mut traffic = Traffic::default();
    for served in place.s3().take_served() {
        if served.request.is("GET", "/packs/") {
            traffic.down += served.reply_length;
        } else if served.request.is("PUT", "/packs/") {
            let length = served.request.headers.iter().find_map(|line| line.strip_prefix("content-length: "));
            traffic.up += length.unwrap().parse::<usize>().unwrap();
        }
    }
    traffic
}

/// Set 1 has a large file, and twenty texts that share a block.
fn one_set(place: Place, options: &str) -> Place {
    place.write("src/large", noise(0, 2_200_000));
    for n in 1..=20 {
        place.write(format!("src/{n}.txt"), Vec::from_iter(noise(n, 20_000).iter().map(|byte| byte % 64 + b'\n')));
    }
    back_up(&place, 1, options);
    place
}

fn cached_files(place: &Place) -> Vec<String> {
    place.ok("find $XDG_CACHE_HOME/sis -mindepth 2 -type f").stdout.lines().map(str::to_owned).collect()
}

#[test]
fn with_a_warm_cache_no_base_is_downloaded() {
    let place = one_set(Place::new(Backend::S3), "");
    for set in 2..=4 {
        edit(&place, set, "*");
        let moved = traffic(&place, "sis backup src $A");
        assert!(moved.down == 0 && moved.up < 100_000, "{moved:?}");
    }
    place.ok(&format!("{EMPTY_THE_CACHE}; sis check $A"));
    place.assert_restores(4, "src");
}

#[test]
fn without_a_cache_no_more_is_downloaded_than_would_have_been_uploaded() {
    let place = one_set(Place::new(Backend::S3), "");
    let saved = place.save();
    place.write("unrelated", noise(99, 2_200_000));
    for change in ["echo more >> 7.txt", "sed -i '1~40s/$/+/' *", "cp ../unrelated large"] {
        place.ok(&format!("rm -r src; cp -a 1 src; cd src; {change}"));
        let whole = traffic(&place, "sis backup src $A --no-cache --no-delta");
        for backup in ["sis backup src $A --no-cache".into(), format!("{EMPTY_THE_CACHE}; sis backup src $A")] {
            place.put_back(&saved);
            let moved = traffic(&place, &backup);
            assert!(moved.down <= whole.down + whole.up, "{change}; {backup}: {moved:?}, and {whole:?} without deltas");
            assert!(!change.starts_with("sed") || moved.up < whole.up * 2 / 3, "{moved:?}, and {whole:?}");
            place.assert_restores(2, "src");
        }
        place.put_back(&saved);
    }
}

#[test]
fn a_damaged_cache_of_bases_costs_only_size() {
    let place = one_set(Place::new(Backend::S3), "");
    let harms: [fn(&mut Vec<u8>); 2] =
        [|bytes| bytes.iter_mut().step_by(500).for_each(|byte| *byte ^= 1), |bytes| bytes.truncate(bytes.len() / 2)];
    for (set, harm) in (2..).zip(harms) {
        for file in cached_files(&place) {
            let mut bytes = place.read(&file);
            harm(&mut bytes);
            place.write(file, bytes);
        }
        edit(&place, set, "*");
        let backup = place.ok(&format!("sis backup src $A; cp -a src {set}"));
        assert!(!backup.stderr.contains("warning"), "{backup:?}");
    }
    place.ok(&format!("{EMPTY_THE_CACHE}; sis check $A"));
    assert_restore(&place, 1..=3);
}

#[test]
fn a_cached_base_whose_pack_is_gone_is_not_relied_on() {
    let place = Place::new(Backend::S3);
    place.write("src/file", noise(1, 300_000));
    let base = back_up(&place, 1, "").remove(0);
    place.set_object(&base, None);
    edit(&place, 2, "file");
    place.ok(&format!("sis backup src $A; {EMPTY_THE_CACHE}"));
    place.assert_restores(2, "src");
}

#[test]
fn the_cached_bases_of_an_encrypted_archive_show_no_plaintext() {
    for (options, passphrase) in [("", None), ("--encrypt", Some(PASSPHRASE))] {
        let mut place = Place::new(Backend::S3);
        place.passphrase = passphrase;
        place.write("src/file", noise(1, 300_000));
        back_up(&place, 1, options);
        place.write("src/file", noise(1, 340_000));
        assert_eq!(traffic(&place, "sis backup src $A").down, 0);
        assert_eq!(deltas(&place), 1);
        let cache = Vec::from_iter(cached_files(&place).iter().flat_map(|file| place.read(file)));
        // One stretch of the base, and one of the delta.
        for offset in [100_000, 320_000] {
            let is_shown = memchr::memmem::find(&cache, &place.read("src/file")[offset..][..32]).is_some();
            assert_eq!(is_shown, passphrase.is_none(), "at {offset}");
        }
    }
}
