//! A backup that is to refuse sources whose disks seem to be missing, as a job's is.

use std::fs;
use std::path::{Path, PathBuf};

use super::archives::spare_the_users_cache;
use crate::archive::{Location, Unlock};
use crate::backup::{Request, backup};
use crate::error::{Error, Result};
use crate::source::directory::Sources;

/// Returns the number of the new set of `x.sis`.
fn back_up(top: &Path, sources: &[&str]) -> Result<u64> {
    spare_the_users_cache();
    let sources = Sources { named: sources.iter().map(|name| top.join(name)).collect(), ..Sources::default() };
    let request = Request { sources, refuse_empty: true, ..Request::default() };
    Ok(backup(&request, &Location::new(top.join("x.sis")), &Unlock::default(), &())?.added.set.number)
}

/// The paths that the error names, and the set in which they had data.
#[track_caller]
fn refusal(top: &Path, sources: &[&str]) -> (Vec<PathBuf>, Option<u64>) {
    let outcome = back_up(top, sources);
    let Err(Error::EmptySource { paths, had_data_in }) = outcome else { panic!("{outcome:?}") };
    (paths.iter().map(|path| path.strip_prefix(top.canonicalize().unwrap()).unwrap().into()).collect(), had_data_in)
}

#[test]
fn sources_without_files_make_no_set_and_empty_ones_no_archive() {
    let scratch = tempfile::tempdir().unwrap();
    let top = scratch.path();
    ["a", "b"].iter().for_each(|name| fs::create_dir(top.join(name)).unwrap());
    assert_eq!(refusal(top, &["a", "b"]), (vec!["a".into(), "b".into()], None));
    assert!(!top.join("x.sis").exists());
    fs::create_dir(top.join("a/inner")).unwrap();
    assert_eq!(refusal(top, &["a"]), (vec!["a".into()], None));
    fs::write(top.join("a/inner/file"), "data").unwrap();
    assert_eq!(back_up(top, &["a", "b"]).unwrap(), 1);
}

#[test]
fn one_of_several_sources_that_has_lost_its_data_fails_every_time_until_it_is_back() {
    let scratch = tempfile::tempdir().unwrap();
    let (top, sources) = (scratch.path(), ["a", "b", "c"]);
    for name in sources {
        fs::create_dir(top.join(name)).unwrap();
        fs::write(top.join(name).join("file"), name).unwrap();
    }
    for (set, name) in (1..).zip(sources) {
        assert_eq!(back_up(top, &sources).unwrap(), set);
        fs::remove_file(top.join(name).join("file")).unwrap();
        assert_eq!(refusal(top, &sources), (vec![name.into()], Some(set)));
        fs::write(top.join(name).join("NOT_MOUNTED"), "").unwrap();
        assert_eq!(refusal(top, &sources), (vec![name.into()], Some(set)));
        fs::write(top.join(name).join("file"), name).unwrap();
    }
}
