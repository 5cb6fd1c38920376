//! Whatever happens to the cache costs only time. `SIS_BATCH` is small here, so that the index is one that is saved.

use crate::common::{Outcome, noise};
use crate::need_root;
use crate::place::{Backend, PASSPHRASE, Place};

mod directory {
    #[test]
    fn a_harmed_cache_costs_only_time() {
        super::a_harmed_cache_costs_only_time(super::Backend::Directory);
    }

    #[test]
    fn another_archive_in_the_same_place_is_seen_as_it_is() {
        super::another_archive_in_the_same_place_is_seen_as_it_is(super::Backend::Directory);
    }
}

#[cfg(feature = "s3")]
mod s3 {
    #[test]
    fn a_harmed_cache_costs_only_time() {
        super::a_harmed_cache_costs_only_time(super::Backend::S3);
    }

    #[test]
    fn another_archive_in_the_same_place_is_seen_as_it_is() {
        super::another_archive_in_the_same_place_is_seen_as_it_is(super::Backend::S3);
    }
}

/// Runs a script that must succeed without a warning. `$C` is the cache.
#[track_caller]
fn quietly(place: &Place, script: &str) -> Outcome {
    let outcome = place.ok(&format!("export SIS_BATCH=8; C=$XDG_CACHE_HOME/sis; {script}"));
    assert!(!outcome.stderr.contains("warning"), "{}", outcome.stderr);
    outcome
}

fn write_tree(place: &Place, tree: &str, seed: u64) {
    (0..60).for_each(|file| place.write(format!("{tree}/secret-name-{file}"), noise(seed + file, 300)));
}

fn with_warm_cache(place: Place, flags: &str) -> Place {
    write_tree(&place, "src", 0);
    quietly(&place, &format!("sis backup src $A {flags}; sis backup src $A"));
    assert!(!cached_files(&place).is_empty());
    place
}

fn cached_files(place: &Place) -> Vec<String> {
    let found = quietly(place, "find $C -mindepth 2 -type f").stdout;
    found.lines().map(str::to_owned).collect()
}

fn a_harmed_cache_costs_only_time(backend: Backend) {
    let place = with_warm_cache(Place::new(backend), "");
    let harms: [fn(&mut Vec<u8>); 5] = [
        |bytes| bytes[0] ^= 1,
        |bytes| bytes.iter_mut().take(2000).skip(1000).for_each(|byte| *byte = 0),
        |bytes| bytes.iter_mut().rev().take(20).for_each(|byte| *byte = !*byte),
        |bytes| bytes.truncate(bytes.len() / 2),
        Vec::clear,
    ];
    for (round, harm) in harms.into_iter().enumerate() {
        let harm_all = || {
            quietly(&place, "sis list $A --set latest");
            for file in cached_files(&place) {
                let mut bytes = place.read(&file);
                if !bytes.is_empty() {
                    harm(&mut bytes);
                }
                place.write(file, bytes);
            }
        };
        harm_all();
        assert_eq!(quietly(&place, "sis backup src $A --rehash --json").json()["new_bytes"], 0);
        harm_all();
        quietly(&place, &format!("sis forget $A {} --grace 0", round + 1));
        harm_all();
        quietly(&place, "rm -rf out; sis restore $A out; sis check $A");
        place.assert_same("src", "out");
    }
    quietly(&place, "rm -r $C out; sis restore $A out; rm -r $C; touch $C; sis backup src $A; sis check $A");
    place.assert_same("src", "out");
}

pub fn another_archive_in_the_same_place_is_seen_as_it_is(backend: Backend) {
    let place = with_warm_cache(Place::new(backend), "");
    let older = place.save();
    write_tree(&place, "first", 100);
    write_tree(&place, "other", 200);
    quietly(&place, "sis backup first $A; sis list $A; sis restore $A warm");

    // The older copy goes on by another machine, so that `sets/3` is another set of the same length.
    place.put_back(&older);
    quietly(&place, "sis backup other $A --no-cache; sis restore $A out --set 3");
    place.assert_same("other", "out");
    assert_eq!(quietly(&place, "sis backup first $A --json").json()["new_bytes"], 60 * 300);
    quietly(&place, "sis check $A");

    place.put_back(&Default::default());
    place.ok("rm -rf x");
    quietly(&place, "sis backup first $A --no-cache; rm -r out; sis restore $A out");
    place.assert_same("first", "out");
    assert_eq!(place.sets(), [1]);
}

#[test]
fn the_saved_index_spares_reading_the_index_and_a_check_does_not_use_it() {
    let place = with_warm_cache(Place::new(Backend::Directory), "");
    let reads_index = |command: &str| {
        let log = quietly(&place, &format!("SIS_LOG=debug sis {command}")).stderr;
        log.lines().any(|line| line.contains(" read name=index/"))
    };
    assert!(!reads_index("list $A --set 1"));
    assert!(reads_index("list $A --set 1 --no-cache") && reads_index("check --quick $A"));
}

#[test]
#[cfg(feature = "s3")]
fn check_and_forget_see_the_loss_of_a_list_that_the_cache_has() {
    let place = with_warm_cache(Place::new(Backend::S3), "");
    // A server whose disk rots goes on listing the same tags.
    place.s3().set_rule(|request| {
        if request.is("GET", "/xx/packs/") {
            request.target = "/backups/xx/config".into();
        }
        crate::common::s3::Action::Pass
    });
    quietly(&place, "sis list $A --set 2");
    place.run("sis check --quick $A").exits(4);
    place.run("sis forget $A --keep-last 1").exits(4);
    assert_eq!(place.sets(), [1, 2]);
}

#[test]
#[cfg(feature = "s3")]
fn the_cache_is_private_and_shows_nothing_of_an_encrypted_archive() {
    let mut place = Place::new(Backend::S3);
    place.passphrase = Some(PASSPHRASE);
    let place = with_warm_cache(place, "--encrypt");
    let secrets = [b"secret-name".to_vec(), blake3::hash(&noise(0, 300)).as_bytes()[..8].to_vec()];
    for file in cached_files(&place) {
        let bytes = place.read(&file);
        assert!(secrets.iter().all(|secret| memchr::memmem::find(&bytes, secret).is_none()), "{file}");
        assert!(memchr::memmem::find(&bytes, b"\x28\xb5\x2f\xfd").is_none(), "{file} has a zstd frame in the clear");
    }
    assert_eq!(quietly(&place, "find $C -perm /077").stdout, "");
}

#[test]
#[cfg(feature = "s3")]
fn the_cache_keeps_to_its_limit_and_no_cache_leaves_it_alone() {
    let place = with_warm_cache(Place::new(Backend::S3), "");
    let size = || cached_files(&place).iter().map(|file| place.read(file).len()).sum::<usize>();
    assert!(size() > 3000);
    quietly(&place, "SIS_CACHE_BYTES=3000 sis backup src $A");
    assert!((1..=3000).contains(&size()), "{}", size());
    quietly(&place, "rm -r $C; sis backup src $A --no-cache; sis restore --no-cache $A out; test ! -e $C");
}

#[test]
#[cfg(feature = "s3")]
fn commands_that_share_a_cache_while_it_is_deleted_all_succeed() {
    let place = with_warm_cache(Place::new(Backend::S3), "");
    write_tree(&place, "more", 100);
    quietly(
        &place,
        "for round in 1 2 3; do
           sis restore $A a$round --set 1 & a=$!; sis restore $A b$round --set 2 & b=$!; sis backup more $A & c=$!
           sleep 0.$round; rm -rf $C || true; wait $a; wait $b; wait $c
           diff -r src a$round; diff -r src b$round
         done; sis check $A",
    );
}

#[test]
fn a_cache_and_a_temporary_directory_that_are_full_or_read_only_stop_nothing() {
    need_root!();
    let place = with_warm_cache(Place::new(Backend::Directory), "");
    let work = "ln -f src/secret-name-{1..30} linked; sis restore $A out --overwrite; diff -r src out; sis backup src $A; sis check $A";
    let script = format!(
        "mkdir small linked; mount -t tmpfs -o size=8k none small; export XDG_CACHE_HOME=$PWD/small TMPDIR=$PWD/small
         {work}; head -c 8k /dev/zero > small/full; {work}; mount -o remount,ro small; {work}; sis forget $A 1"
    );
    place.write("script", script);
    quietly(&place, "unshare --mount bash -e script");
}

#[test]
fn root_leaves_no_file_in_the_cache_of_another_user() {
    need_root!();
    let place = with_warm_cache(Place::new(Backend::Directory), "");
    let script = "mkdir theirs; chown nobody theirs; XDG_CACHE_HOME=$PWD/theirs sis restore $A out; ls -A theirs";
    assert!(!quietly(&place, script).stdout.lines().any(|name| name == "sis"));
}
