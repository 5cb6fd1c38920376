//! What a client may do that is not trusted with the sets that are there. It has the key, so seals prove nothing, and
//! the server has not, so it goes by names and by what is in the clear.
//!
//! No object is deleted or changed, and none is added that takes effect on another: no record of forgotten sets, no
//! condemnation, no index object that can retire a pack, and no config or set that differs from its twin. What the
//! client's packs and index objects claim is for readers and `forget` to doubt.

use std::io;
use std::ops::Range;

use super::contract::{Abilities, Backend, RawObject, Tag, Verify};
use crate::archive::format::envelope::{self, State};
use crate::archive::format::name::Name;
use crate::archive::format::{self, INDEX_MAGIC};

/// The server cannot read which numbers are forgotten, so a new one may lie this far past the highest that it sees.
const LARGEST_LEAP: u64 = 10_000;

pub struct AppendOnly(Box<dyn Backend>);

fn refusal(what: impl std::fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::PermissionDenied, format!("the server is append-only, and {what}"))
}

fn require(is_allowed: bool, otherwise: impl std::fmt::Display) -> io::Result<()> {
    if is_allowed { Ok(()) } else { Err(refusal(otherwise)) }
}

/// A body that only parity makes whole could read one way here, and another way elsewhere.
fn sound_body(name: Name, object: &[u8]) -> io::Result<Vec<u8>> {
    let (body, state) = envelope::unwrap(&name.to_string(), object.to_vec());
    require(state == State::Sound, format_args!("takes no damaged {name}")).map(|()| body)
}

impl AppendOnly {
    pub fn new(inner: Box<dyn Backend>) -> Self {
        Self(inner)
    }

    fn names(&self, prefix: &str) -> io::Result<Vec<Name>> {
        Ok(self.0.list(prefix)?.iter().filter_map(|object| Name::parse(&object.name)).collect())
    }

    fn has(&self, name: Name) -> io::Result<bool> {
        match self.0.read(&name.to_string(), 0..0) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            other => other.map(|_| true),
        }
    }

    /// `None` unless it is there and can be read.
    fn body(&self, name: Name) -> io::Result<Option<Vec<u8>>> {
        let object = match self.0.read(&name.to_string(), 0..envelope::longest(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            other => other?,
        };
        let (body, state) = envelope::unwrap(&name.to_string(), object);
        Ok((state != State::Broken).then_some(body))
    }

    fn admit(&self, name: Name, object: &[u8]) -> io::Result<()> {
        // A reader would see only its start, which could be another object.
        require(object.len() as u64 <= envelope::longest(name), "takes no object that is longer than any may be")?;
        if name == Name::Config {
            return require(self.names("")?.iter().all(|it| it.claimed_number().is_some()), "keeps the config it has");
        }
        self.require_format_2()?;
        match name {
            Name::Pack(_) => Ok(()),
            Name::Index(_) => require(sound_body(name, object)?.starts_with(INDEX_MAGIC), "retires no pack"),
            Name::Set(number) => self.admit_number(number),
            Name::SpareSet(number) => self.admit_spare(name, Name::Set(number), object),
            Name::SpareConfig => self.admit_spare(name, Name::Config, object),
            Name::Receipt(number) => require(self.has(Name::Set(number))?, "takes no receipt without its set"),
            // So that no lost set is made to look like a number that was never used.
            Name::Claim(number, _) => {
                let is_claimed = self.names("claims/")?.iter().any(|it| it.claimed_number() == Some(number));
                require(is_claimed, "takes a claim only beside another")
            }
            Name::Config | Name::Forgotten(_) | Name::Condemned(_) => Err(refusal("forgets nothing")),
        }
    }

    /// The sis that wrote format 1 believes any index object and any pack.
    fn require_format_2(&self) -> io::Result<()> {
        let config = match self.body(Name::Config)? {
            None => self.body(Name::SpareConfig)?,
            found => found,
        };
        let version = config.and_then(|body| format::decode::<u32>(&body));
        require(version >= Some(2), "writes only to an archive of format 2; run `sis upgrade` on the server")
    }

    /// A set whose object is lost lives on in its spare, which a new object of that name would hide.
    fn admit_number(&self, number: u64) -> io::Result<()> {
        let mut highest = 0;
        for prefix in ["receipts/", "sets/", "spares/"] {
            let numbers = self.names(prefix)?.into_iter().filter_map(|name| match name {
                Name::Receipt(number) => Some(number),
                other => other.set_number(),
            });
            highest = numbers.fold(highest, u64::max);
        }
        // An honest client meets this when another has been faster, and takes the next number.
        if number <= highest {
            return Err(io::ErrorKind::AlreadyExists.into());
        }
        require(
            number - highest <= LARGEST_LEAP,
            "takes no number so far past its newest set; make one backup with a key that may do more",
        )
    }

    fn admit_spare(&self, spare: Name, twin: Name, object: &[u8]) -> io::Result<()> {
        let is_same = self.body(twin)? == Some(sound_body(spare, object)?);
        require(is_same, format_args!("takes no {spare} that differs from {twin}"))
    }
}

impl Backend for AppendOnly {
    fn list(&self, prefix: &str) -> io::Result<Vec<RawObject>> {
        self.0.list(prefix)
    }

    fn read(&self, name: &str, range: Range<u64>) -> io::Result<Vec<u8>> {
        self.0.read(name, range)
    }

    fn create(&self, name: &str, bytes: &[u8], verify: Verify) -> io::Result<Tag> {
        let known = Name::parse(name).ok_or_else(|| refusal("takes no object of an unknown kind"))?;
        if self.has(known)? {
            return Err(io::ErrorKind::AlreadyExists.into());
        }
        self.admit(known, bytes)?;
        self.0.create(name, bytes, verify)
    }

    /// Writers use this for names that cannot be in use, too.
    fn replace(&self, name: &str, bytes: &[u8], verify: Verify) -> io::Result<Tag> {
        match self.create(name, bytes, verify) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Err(refusal("replaces nothing")),
            other => other,
        }
    }

    fn delete(&self, names: &[String]) -> io::Result<()> {
        require(names.is_empty(), "deletes nothing")
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync()
    }

    fn abilities(&self) -> Abilities {
        self.0.abilities()
    }

    fn free_space(&self) -> Option<u64> {
        self.0.free_space()
    }
}
