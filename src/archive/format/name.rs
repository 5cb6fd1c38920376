//! The names of an archive's objects.

use std::fmt;

use crate::text::{hex, unhex};

pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("Linux always has random bytes");
    bytes
}

/// The random part of an object's name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, bincode::Encode, bincode::Decode)]
pub struct ObjectId(pub [u8; 16]);

impl ObjectId {
    pub fn random() -> Self {
        Self(random())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Name {
    Config,
    SpareConfig,
    Pack(ObjectId),
    Index(ObjectId),
    Set(u64),
    SpareSet(u64),
    /// Says by its name that a set of this number was made.
    Receipt(u64),
    /// Holds the numbers of forgotten sets.
    Forgotten(ObjectId),
    /// Announces packs that will be deleted.
    Condemned(ObjectId),
    /// Says by its name that one writer wants this number.
    Claim(u64, [u8; 8]),
}

impl Name {
    /// `None` for anything that [`Display`](fmt::Display) would not have written.
    pub fn parse(text: &str) -> Option<Self> {
        let id = |text| unhex(text).map(ObjectId);
        let number =
            |text: &str| text.parse::<i64>().ok().filter(|n| *n > 0 && n.to_string() == text).map(|n| n as u64);
        match text.split_once('/') {
            None => (text == "config").then_some(Name::Config),
            Some(("spares", "config")) => Some(Name::SpareConfig),
            Some(("packs", rest)) => id(rest).map(Name::Pack),
            Some(("index", rest)) => id(rest).map(Name::Index),
            Some(("sets", rest)) => number(rest).map(Name::Set),
            Some(("spares", rest)) => number(rest).map(Name::SpareSet),
            Some(("receipts", rest)) => number(rest).map(Name::Receipt),
            Some(("forgotten", rest)) => id(rest).map(Name::Forgotten),
            Some(("condemned", rest)) => id(rest).map(Name::Condemned),
            Some(("claims", rest)) => {
                let (wanted, writer) = rest.split_once('-')?;
                Some(Name::Claim(if wanted == "0" { 0 } else { number(wanted)? }, unhex(writer)?))
            }
            Some(_) => None,
        }
    }

    /// The other object with the same body, for those that nothing else could rebuild.
    pub fn twin(self) -> Option<Self> {
        match self {
            Name::Config => Some(Name::SpareConfig),
            Name::SpareConfig => Some(Name::Config),
            Name::Set(number) => Some(Name::SpareSet(number)),
            Name::SpareSet(number) => Some(Name::Set(number)),
            _ => None,
        }
    }

    pub fn claimed_number(self) -> Option<u64> {
        if let Name::Claim(number, _) = self { Some(number) } else { None }
    }

    pub fn set_number(self) -> Option<u64> {
        match self {
            Name::Set(number) | Name::SpareSet(number) => Some(number),
            _ => None,
        }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Name::Config => f.write_str("config"),
            Name::SpareConfig => f.write_str("spares/config"),
            Name::Pack(id) => write!(f, "packs/{}", hex(&id.0)),
            Name::Index(id) => write!(f, "index/{}", hex(&id.0)),
            Name::Set(number) => write!(f, "sets/{number}"),
            Name::SpareSet(number) => write!(f, "spares/{number}"),
            Name::Receipt(number) => write!(f, "receipts/{number}"),
            Name::Forgotten(id) => write!(f, "forgotten/{}", hex(&id.0)),
            Name::Condemned(id) => write!(f, "condemned/{}", hex(&id.0)),
            Name::Claim(number, writer) => write!(f, "claims/{number}-{}", hex(writer)),
        }
    }
}
