//! Random trees, changed at random and rolled back: DEST equals the set, the dry run names what then happens, and all
//! outside the set's sources is untouched. `SIS_TREES` says how many.

use std::collections::BTreeSet;
use std::path::PathBuf;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::common::{Outcome, Scratch};
use crate::random_trees::{Change, apply, change, path};
use crate::support::setting;

const SOURCES: [&str; 2] = ["top/one", "top/two"];

fn apply_all(scratch: &Scratch, changes: &[(usize, PathBuf, Change)]) {
    // A change that makes no sense, such as moving what is not there, is no change.
    changes.iter().for_each(|(source, path, change)| _ = apply(&scratch.path(SOURCES[*source]), path, change));
}

/// The ctime shows any write, but that of a hard-linked file also moves when another of its names goes.
fn outside(scratch: &Scratch) -> String {
    scratch.ok("find top/other outside -printf '%p %i %s %m %T@ ' -links 1 -printf %C@ | sort").stdout
}

fn changes_in(outcome: &Outcome) -> BTreeSet<String> {
    outcome.json()["entries"].as_array().unwrap().iter().map(ToString::to_string).collect()
}

#[test]
fn a_rollback_gives_the_set_and_touches_nothing_else() {
    let cases = setting("SIS_TREES", 16) as u32 * 2;
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(2),
        failure_persistence: None,
        max_shrink_iters: 200,
        ..Config::default()
    };
    let changes = || vec((0..SOURCES.len(), path(), change()), 0..40);
    let cases = (changes(), changes(), vec(path(), 3), prop::sample::select(&[2, 1000][..]));
    let result = TestRunner::new(config).run(&cases, |(before, after, traps, batch)| {
        let scratch = Scratch::new();
        scratch
            .ok("mkdir -p top/{one,two,other/a} outside/a; echo mine | tee top/other/a/a outside/a/a outside/shared");
        apply_all(&scratch, &before);
        scratch.ok("sis backup top/one top/two x.sis; touch top/other/new");
        let expected = SOURCES.map(|source| scratch.snapshot(source));
        apply_all(&scratch, &after);
        for (trap, target) in traps.into_iter().zip(["outside", "outside/a", "top/other"]) {
            apply_all(&scratch, &[(0, trap.clone(), Change::Remove), (0, trap, Change::Symlink(scratch.path(target)))]);
        }
        scratch.ok("ln outside/shared top/two/linked; ln outside/shared outside/second");
        let (untouched, changed) = (outside(&scratch), scratch.snapshot("top"));

        let roll_back =
            |flag| scratch.ok(&format!("SIS_BATCH={batch} sis restore x.sis top --delete --overwrite --json {flag}"));
        let planned = roll_back("--dry-run");
        changed.assert_matches(&scratch.path("top"));
        let done = roll_back("-v");
        SOURCES.iter().zip(&expected).for_each(|(source, expected)| expected.assert_matches(&scratch.path(source)));
        assert_eq!(outside(&scratch), untouched);
        assert_eq!(changes_in(&planned), changes_in(&done));
        assert_eq!(changes_in(&roll_back("--dry-run")), BTreeSet::new());
        Ok(())
    });
    result.unwrap();
}
