//! Archives that a later sis has made.

use super::archives::{add_set, create, root};
use crate::archive::format::name::Name;
use crate::archive::format::{Settings, VERSION};
use crate::archive::objects::Config;
use crate::archive::{Access, Archive, Location, Unlock};

#[test]
fn a_newer_format_is_refused_or_only_read_as_its_flags_say() {
    type Change = fn(&mut Settings);
    let cases: [(Change, Option<&str>, Option<&str>); 4] = [
        (|it| it.version = 3, Some("format version 3"), Some("format version 3")),
        (|it| it.required = 4, Some("upgrade sis"), Some("upgrade sis")),
        (|it| it.read_only = 4, None, Some("can only read")),
        (|it| it.ignorable = 4, None, None),
    ];
    for (change, reading, writing) in cases {
        let scratch = tempfile::tempdir().unwrap();
        let path = scratch.path().join("a.sis");
        let (archive, mut config) = (create(&path, VERSION), Config::plain(1));
        add_set(&archive, |_| vec![root()]);
        change(&mut config.settings);
        for name in [Name::Config, Name::SpareConfig] {
            config.put(&archive.blobs.objects, name).unwrap();
        }
        drop(archive);
        let before = std::fs::read(&path).unwrap();
        for (access, expected) in [(Access::Read, reading), (Access::Write, writing)] {
            let error =
                Archive::open(&Location::new(&path), access, &Unlock::default(), &()).err().map(|it| it.to_string());
            assert_eq!(error.is_some(), expected.is_some(), "{error:?}");
            assert!(error.unwrap_or_default().contains(expected.unwrap_or_default()));
        }
        assert!(std::fs::read(&path).unwrap() == before);
    }
}
