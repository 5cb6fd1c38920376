//! How much of an archive's file data a check reads.

use std::collections::BTreeSet;
use std::str::FromStr;

use crate::archive::format::name::{Name, ObjectId};
use crate::archive::objects::Object;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Share {
    All,
    Nothing,
    /// At least this fraction of the bytes, in packs that are chosen by chance.
    Fraction(f64),
    /// Counted from 1. A pack is always in the same part, so all parts together are all packs.
    Part {
        number: u64,
        of: u64,
    },
}

impl FromStr for Share {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let fraction = || {
            let percent: f64 = text.strip_suffix('%')?.parse().ok()?;
            (percent > 0.0 && percent <= 100.0).then_some(Self::Fraction(percent / 100.0))
        };
        let part = || {
            let (number, of) = text.split_once('/')?;
            let (number, of) = (number.parse().ok()?, of.parse().ok()?);
            (1..=of).contains(&number).then_some(Self::Part { number, of })
        };
        fraction().or_else(part).ok_or("it must be a percentage such as 5%, or a part such as 3/7")
    }
}

impl Share {
    pub fn is_subset(self) -> bool {
        !matches!(self, Self::All | Self::Nothing)
    }

    /// The packs among these objects that are to be read.
    pub fn choose(self, objects: &[Object]) -> BTreeSet<ObjectId> {
        let pack = |object: &Object| if let Name::Pack(id) = object.name { Some((id, object.length)) } else { None };
        let mut packs = Vec::from_iter(objects.iter().filter_map(pack));
        match self {
            Self::All => {}
            Self::Nothing => packs.clear(),
            Self::Part { number, of } => {
                packs.retain(|(id, _)| u128::from_be_bytes(id.0) % u128::from(of) == u128::from(number - 1))
            }
            Self::Fraction(fraction) => {
                let mut wanted = packs.iter().map(|&(_, length)| length as f64).sum::<f64>() * fraction;
                packs.sort_by_cached_key(|_| ObjectId::random());
                packs.retain(|&(_, length)| {
                    let is_wanted = wanted > 0.0;
                    wanted -= length as f64;
                    is_wanted
                });
            }
        }
        packs.into_iter().map(|(id, _)| id).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packs() -> Vec<Object> {
        (0..100).map(|at| Object { name: Name::Pack(ObjectId([at; 16])), length: 10, tag: None }).collect()
    }

    #[test]
    fn the_parts_have_each_pack_once() {
        let parts = Vec::from_iter((1..=7).map(|number| Share::Part { number, of: 7 }.choose(&packs())));
        assert_eq!(parts.iter().map(BTreeSet::len).sum::<usize>(), 100);
        assert_eq!(BTreeSet::from_iter(parts.iter().flatten()).len(), 100);
        assert!(parts.iter().all(|part| !part.is_empty()));
    }

    #[test]
    fn a_percentage_is_rounded_up_to_whole_packs() {
        let count = |text: &str| text.parse::<Share>().unwrap().choose(&packs()).len();
        assert_eq!(["0.001%", "4.5%", "100%"].map(count), [1, 5, 100]);
        for text in ["", "5", "0%", "101%", "NaN%", "-1%", "0/3", "4/3", "1/0", "1/2/3"] {
            assert!(text.parse::<Share>().is_err(), "{text}");
        }
    }
}
