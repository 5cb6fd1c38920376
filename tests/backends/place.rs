//! An archive in any back end, and its objects as something other than sis would reach them.

use std::collections::BTreeMap;
use std::fs;
use std::ops::{Deref, Range};
use std::process::Command;

use crate::common::object_stores::Bucket;
use crate::common::s3::S3;
use crate::common::sshd::Sshd;
use crate::common::{Outcome, Scratch, needs};

pub const PASSPHRASE: &str = "correct horse";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Backend {
    File,
    Directory,
    /// moto, behind a proxy that the test controls.
    S3,
    Minio,
    Garage,
    Ssh,
    Sftp,
    Rclone,
}

impl Backend {
    /// Whether the objects are the files in `x/`.
    pub fn is_directory(self) -> bool {
        matches!(self, Self::Directory | Self::Ssh | Self::Sftp | Self::Rclone)
    }

    pub fn is_bucket(self) -> bool {
        matches!(self, Self::S3 | Self::Minio | Self::Garage)
    }

    /// Whether its server is installed. If not, says that the test does not run.
    pub fn can_run(self) -> bool {
        needs::have_programs(match self {
            Self::File | Self::Directory | Self::S3 => &[],
            Self::Minio => &["minio", "curl"],
            Self::Garage => &["garage", "curl"],
            Self::Ssh | Self::Sftp => &["sshd", "ssh", "ssh-keygen"],
            Self::Rclone => &["rclone"],
        })
    }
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

/// Makes a test for each real server of each function named, or for those servers that follow it in brackets.
#[macro_export]
macro_rules! on_servers {
    (@one $test:ident, ssh) => { $crate::on_servers!(@test $test, ssh, Ssh, all()); };
    (@one $test:ident, sftp) => { $crate::on_servers!(@test $test, sftp, Sftp, all()); };
    (@one $test:ident, rclone) => { $crate::on_servers!(@test $test, rclone, Rclone, all()); };
    (@one $test:ident, minio) => { $crate::on_servers!(@test $test, minio, Minio, feature = "s3"); };
    (@one $test:ident, garage) => { $crate::on_servers!(@test $test, garage, Garage, feature = "s3"); };
    (@test $test:ident, $name:ident, $backend:ident, $condition:meta) => {
        #[test]
        #[cfg($condition)]
        fn $name() {
            if $crate::place::Backend::$backend.can_run() {
                super::$test($crate::place::Backend::$backend);
            }
        }
    };
    (@module $test:ident) => { $crate::on_servers!(@module $test [ssh, sftp, rclone, minio, garage]); };
    (@module $test:ident [$($server:ident),*]) => {
        mod $test {
            $($crate::on_servers!(@one $test, $server);)*
        }
    };
    ($($test:ident $([$($server:ident),*])?),* $(,)?) => {
        $($crate::on_servers!(@module $test $([$($server),*])?);)*
    };
}

/// A scratch directory whose scripts know the archive as `$A`.
pub struct Place {
    scratch: Scratch,
    pub backend: Backend,
    s3: Option<S3>,
    pub bucket: Option<Bucket>,
    pub sshd: Option<Sshd>,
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
        let bucket = match backend {
            Backend::Minio => Bucket::on_minio(),
            Backend::Garage => Bucket::on_garage(),
            _ => None,
        };
        let s3 = (backend == Backend::S3).then(S3::start);
        let sshd = matches!(backend, Backend::Ssh | Backend::Sftp).then(|| Sshd::start().unwrap());
        let scratch = Scratch::new();
        scratch.write("../rclone.conf", "[here]\ntype = local\n");
        Self { scratch, backend, s3, bucket, sshd, passphrase: None }
    }

    /// The address of the archive `name` by way of `backend`. The archive of the place itself is `x`.
    pub fn address(&self, backend: Backend, name: &str) -> String {
        let path = self.path(name).display().to_string();
        match backend {
            Backend::File => format!("{name}.sis"),
            Backend::Directory => format!("{name}/"),
            Backend::S3 => format!("s3://backups/x{name}"),
            Backend::Minio | Backend::Garage => format!("{}/x{name}", self.bucket.as_ref().unwrap().url()),
            Backend::Ssh => self.sshd.as_ref().unwrap().url("ssh") + &path,
            Backend::Sftp => self.sshd.as_ref().unwrap().url("sftp") + &path,
            Backend::Rclone => format!("rclone:here:{path}"),
        }
    }

    pub fn s3(&self) -> &S3 {
        self.s3.as_ref().unwrap()
    }

    pub fn script(&self, script: &str) -> Command {
        let mut command = self.scratch.script(script);
        command.env("A", self.address(self.backend, "x")).env("RCLONE_CONFIG", self.path("../rclone.conf"));
        // Large pages nearly halve the time that it takes to derive a key.
        command.env("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1");
        if let Some(s3) = &self.s3 {
            s3.attach(&mut command);
        }
        if let Some(bucket) = &self.bucket {
            bucket.attach(&mut command);
        }
        if let Some(sshd) = &self.sshd {
            sshd.attach(&mut command);
        }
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
            _ if self.backend.is_directory() => {
                let names = self.ok("find x -type f -printf '%P\\n'").stdout;
                names.lines().map(|name| (name.to_owned(), self.read(format!("x/{name}")))).collect()
            }
            _ => {
                let keys = self.bucket.as_ref().map_or_else(|| self.s3().keys("xx/"), |bucket| bucket.keys("xx/"));
                keys.into_iter().map(|name| (name.clone(), self.call("GET", &name, &[]))).collect()
            }
        }
    }

    fn call(&self, method: &str, object: &str, body: &[u8]) -> Vec<u8> {
        let key = format!("/xx/{object}");
        match &self.bucket {
            Some(bucket) => bucket.call(method, &key, body),
            None => self.s3().call(method, &key, body),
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
            (backend, Some(bytes)) if backend.is_bucket() => drop(self.call("PUT", name, bytes)),
            (backend, None) if backend.is_bucket() => drop(self.call("DELETE", name, &[])),
            (_, Some(bytes)) => self.write(format!("x/{name}"), bytes),
            (_, None) => fs::remove_file(self.path(format!("x/{name}"))).unwrap(),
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
        match &self.bucket {
            Some(bucket) => bucket.lengths("xx/").values().sum(),
            None => self.save().values().map(Vec::len).sum(),
        }
    }
}
