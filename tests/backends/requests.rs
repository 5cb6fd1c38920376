//! How many requests a command makes, and that this does not grow with the number of sets.

use std::collections::BTreeSet;

use crate::common::noise;
use crate::common::s3::{Action, Served};
use crate::common::tmux::Tmux;
use crate::place::{Backend, Place};

/// Each set adds a photo to the sixty that the first one has.
fn add_sets(place: &Place, sets: std::ops::Range<u64>) {
    for photo in if sets.start == 1 { 0..60 } else { 0..0 } {
        place.write(format!("src/old/{photo}.jpg"), noise(1000 + photo, 50_000));
    }
    for set in sets {
        place.write(format!("src/new/{set}.jpg"), noise(set, 50_000));
        place.ok("sis backup src $A");
    }
}

fn served(place: &Place, script: &str) -> Vec<Served> {
    place.s3().take_served();
    place.ok(script);
    place.s3().take_served()
}

fn count(served: &[Served], method: &str, part: &str) -> usize {
    served.iter().filter(|it| it.request.method == method && it.request.target.contains(part)).count()
}

#[test]
fn with_a_warm_cache_the_number_of_sets_costs_no_request() {
    let place = Place::new(Backend::S3);
    let measure = || {
        let one_file = served(&place, "rm -rf out; sis restore $A out old/7.jpg; cmp src/old/7.jpg out/old/7.jpg");
        assert!(one_file.iter().map(|it| it.reply_length).sum::<usize>() < 1_500_000);
        [served(&place, "sis list $A").len(), served(&place, "sis backup src $A").len(), one_file.len()]
    };
    add_sets(&place, 1..3);
    let few @ [list, backup, one_file] = measure();
    assert!(list <= 10 && backup <= 25 && one_file <= 12, "{few:?}");
    add_sets(&place, 3..24);
    assert_eq!(measure(), few);
}

#[test]
fn browsing_fetches_no_file_data_until_a_file_is_previewed() {
    let place = Place::new(Backend::S3);
    add_sets(&place, 1..4);
    let archive = place.ok("echo $A").stdout;
    let tmux = Tmux::start(&place, 100, 24);
    let fetched = |step: &dyn Fn() -> String| {
        place.s3().take_served();
        step();
        let served = place.s3().take_served();
        assert!(served.iter().all(|it| ["GET", "HEAD"].contains(&it.request.method.as_str())));
        served.iter().filter(|it| it.request.target.contains("/packs/")).map(|it| it.reply_length).sum::<usize>()
    };
    let command = format!("AWS_ENDPOINT_URL={} sis browse --no-cache {}", place.s3().endpoint(), archive.trim());
    assert_eq!(fetched(&|| tmux.enter(&command).shows("3 sets")), 0);
    assert!(fetched(&|| tmux.press(&["Enter", "Down", "Enter"]).shows("150 kB, +50.0 kB since set 2")) < 30_000);
    assert!((50_000..100_000).contains(&fetched(&|| tmux.press(&["End", "Enter"]).shows("0000  "))));
}

#[test]
fn without_a_cache_nothing_is_fetched_twice() {
    let place = Place::new(Backend::S3);
    add_sets(&place, 1..7);
    for command in ["backup src $A", "restore $A out", "stats $A", "check --quick $A", "forget $A 1 2 3 --grace 0"] {
        let (mut seen, mut written) = (BTreeSet::new(), BTreeSet::new());
        for Served { request, .. } in served(&place, &format!("sis {command} --no-cache")) {
            let range = request.headers.iter().find(|header| header.starts_with("range")).cloned();
            let is_read = request.method == "GET" && !request.target.contains("list-type");
            // What was written is read back, and a check reads the config once more after it has opened the archive.
            if !is_read {
                written.insert(request.target);
            } else if !written.contains(&request.target) && !request.target.ends_with("/config") {
                assert!(seen.insert((request.target.clone(), range)), "{command}: {}", request.target);
            }
        }
    }
}

#[test]
fn forget_merges_the_index_and_deletes_in_batches() {
    let place = Place::new(Backend::S3);
    add_sets(&place, 1..13);
    assert_eq!(place.s3().keys("xx/index/").len(), 12);
    let forget = served(&place, "sis forget $A --keep-last 1 --grace 0");
    assert!(count(&forget, "POST", "?delete") + count(&forget, "DELETE", "") <= 8, "{forget:#?}");
    assert!(place.s3().keys("xx/index/").len() <= 2);
    assert_eq!(place.s3().keys("xx/receipts/"), ["12"]);
    place.ok("sis check $A");
    place.assert_restores(12, "src");
}

#[test]
fn a_server_that_cannot_delete_in_batches_deletes_one_by_one() {
    let place = Place::new(Backend::S3);
    add_sets(&place, 1..4);
    place.s3().set_rule(|it| if it.method == "POST" { Action::Refuse(501, "NotImplemented") } else { Action::Pass });
    place.ok("sis forget $A 1 2 --grace 0; sis check $A");
    assert_eq!(place.s3().keys("xx/sets/"), ["3"]);
}

#[test]
fn the_small_blocks_of_a_pack_come_down_together() {
    let place = Place::new(Backend::S3);
    (0..400).for_each(|photo| place.write(format!("src/{photo}.jpg"), noise(photo, 50_000)));
    place.ok("sis backup src $A");
    let packs = place.s3().keys("xx/packs/").len();
    assert!(count(&served(&place, "sis restore $A out"), "GET", "/packs/") <= 2 * packs);
    place.assert_same("src", "out");
}
