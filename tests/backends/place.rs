//! An archive in any of the three back ends, and its objects as something other than sis would reach them.

use std::collections::BTreeMap;
use std::fs;
use std::ops::{Deref, Range};
use std::process::Command;

use crate::common::s3::S3;
use crate::common::{Outcome, Scratch};

pub const PASSPHRASE: &str = "correct horse";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Backend {
    File,
    Directory,
    S3,
}

/// Makes a test for each local back end of each function named, which takes the back end.
#[macro_export]
macro_rules! on_local_backends {
    ($($test:ident $({ $more:item })?),* $(,)?) => {$(
        mod $test {
            #[test]
            fn file() {
                super::$test($crate::place::Backend::File);
            }
            #[test]
            fn directory() {
                super::$test($crate::place::Backend::Directory);
            }
            $($more)?
        }
    )*};
}

/// The same, and one for S3.
#[macro_export]
macro_rules! on_every_backend {
    ($($test:ident),* $(,)?) => {
        $crate::on_local_backends!($($test {
            #[test]
            #[cfg(feature = "s3")]
            fn s3() {
                super::$test($crate::place::Backend::S3);
            }
        }),*);
    };
}

/// A scratch directory whose scripts know the archive as `$A`.
pub struct Place {
    scratch: Scratch,
    pub backend: Backend,
    s3: Option<S3>,
    /// Given to scripts as `SIS_PASSWORD`.
    pub passphrase: Option<&'static str>,
}

impl Deref for Place {
    type Target = Scratch;

    fn deref(&self) -> &Scratch {
        &self.scratch
    }
}

impl Place {
    pub fn new(backend: Backend) -> Self {
        Self { scratch: Scratch::new(), backend, s3: (backend == Backend::S3).then(S3::start), passphrase: None }
    }

    pub fn s3(&self) -> &S3 {
        self.s3.as_ref().unwrap()
    }

    pub fn script(&self, script: &str) -> Command {
        let mut command = self.scratch.script(script);
        match self.backend {
            Backend::File => command.env("A", "x.sis"),
            Backend::Directory => command.env("A", "x/"),
            Backend::S3 => self.s3().attach(&mut command).env("A", "s3://backups/xx"),
        };
        command.envs(self.passphrase.map(|passphrase| ("SIS_PASSWORD", passphrase)));
        command
    }

    pub fn run(&self, script: &str) -> Outcome {
        Outcome::of(&mut self.script(script))
    }

    #[track_caller]
    pub fn ok(&self, script: &str) -> Outcome {
        self.run(script).exits(0)
    }

    /// The numbers of the sets.
    #[track_caller]
    pub fn sets(&self) -> Vec<u64> {
        self.ok("sis list $A --json").set_numbers()
    }

    #[track_caller]
    pub fn assert_restores(&self, set: u64, tree: &str) -> Outcome {
        let restored = self.ok(&format!("rm -rf restored; sis restore $A restored --set {set}"));
        self.assert_same(tree, "restored");
        restored
    }

    /// Each object of the one-file back end with the place of its bytes. Of two with one name, the later counts.
    pub fn members(&self) -> BTreeMap<String, Range<usize>> {
        let bytes = self.read("x.sis");
        let member = |entry: tar::Entry<'_, &[u8]>| {
            let start = entry.raw_file_position() as usize;
            (entry.path().unwrap().display().to_string(), start..start + entry.size() as usize)
        };
        tar::Archive::new(&bytes[..]).entries().unwrap().map(Result::unwrap).map(member).collect()
    }

    pub fn objects(&self) -> BTreeMap<String, Vec<u8>> {
        match self.backend {
            Backend::File => {
                let bytes = self.read("x.sis");
                self.members().into_iter().map(|(name, range)| (name, bytes[range].to_vec())).collect()
            }
            Backend::Directory => {
                let names = self.ok("find x -type f -printf '%P\\n'").stdout;
                names.lines().map(|name| (name.to_owned(), self.read(format!("x/{name}")))).collect()
            }
            Backend::S3 => {
                let get = |name: String| (name.clone(), self.s3().call("GET", &format!("/xx/{name}"), &[]));
                self.s3().keys("xx/").into_iter().map(get).collect()
            }
        }
    }

    /// Changes an object, or with `None` removes it. In the one-file back end what follows it moves up.
    pub fn set_object(&self, name: &str, bytes: Option<&[u8]>) {
        match (self.backend, bytes) {
            (Backend::File, _) => {
                let (mut file, Range { start, end }) = (self.read("x.sis"), self.members()[name].clone());
                let range = if bytes.is_some() { start..end } else { start - 512..end.next_multiple_of(512) };
                file.splice(range, bytes.unwrap_or_default().iter().copied());
                self.write("x.sis", file);
            }
            (Backend::Directory, Some(bytes)) => self.write(format!("x/{name}"), bytes),
            (Backend::Directory, None) => fs::remove_file(self.path(format!("x/{name}"))).unwrap(),
            (Backend::S3, Some(bytes)) => drop(self.s3().call("PUT", &format!("/xx/{name}"), bytes)),
            (Backend::S3, None) => drop(self.s3().call("DELETE", &format!("/xx/{name}"), &[])),
        }
    }

    /// Every byte that the back end holds, to search or to put back.
    pub fn save(&self) -> BTreeMap<String, Vec<u8>> {
        if self.backend == Backend::File {
            BTreeMap::from([("x.sis".into(), self.read("x.sis"))])
        } else {
            self.objects()
        }
    }

    pub fn put_back(&self, saved: &BTreeMap<String, Vec<u8>>) {
        if self.backend == Backend::File {
            return self.write("x.sis", &saved["x.sis"]);
        }
        let now = self.objects();
        for name in now.keys().chain(saved.keys()).filter(|&name| now.get(name) != saved.get(name)) {
            self.set_object(name, saved.get(name).map(Vec::as_slice));
        }
    }

    pub fn size(&self) -> usize {
        self.save().values().map(Vec::len).sum()
    }
}
