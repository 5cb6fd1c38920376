//! The checksums and parity around every object: `body | descriptor | parity | descriptor`, in whole sectors.
//! The parity is longer than [`HARMLESS_RUN`], so no such run reaches both descriptors. No key is needed here.

use super::name::Name;
use std::ops::Range;

use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

pub const SECTOR: usize = 512;
/// The longest run of damage that any parity at all makes harmless.
pub const HARMLESS_RUN: usize = 4096;
/// No body is longer: the limit on a decoded object, and room for what it gains when it does not compress.
pub const MAX_BODY: usize = 260 << 20;
/// The longest object, which has 100% parity.
pub const MAX_OBJECT: u64 = 2 * MAX_BODY as u64 + (1 << 20);

/// How much of an object is read. A record has at most a sixteenth of a pack's bytes, so an eighth leaves room to spare.
pub fn longest(name: Name) -> u64 {
    if matches!(name, Name::Pack(_)) { MAX_OBJECT } else { MAX_OBJECT / 8 }
}
/// The longest descriptor.
pub const MAX_DESCRIPTOR: usize = (HEADER + (2 * MAX_SHARDS + 1) * 8).next_multiple_of(SECTOR);

const MAGIC: &[u8; 8] = b"sis-obj\x01";
const NAME: usize = 48;
const HEADER: usize = MAGIC.len() + NAME + 16;
/// So that each percent is two whole shards, the fewest that mend a run across the border of two.
const MAX_SHARDS: usize = 200;
/// Parity is computed over this many bytes of each shard at a time, which keeps the work in the CPU's cache.
const STRIPE: usize = 2048;

pub fn checksum(bytes: &[u8]) -> [u8; 8] {
    std::array::from_fn({
        let hash = blake3::hash(bytes);
        move |at| hash.as_bytes()[at]
    })
}

/// The sizes of an object's parts, all of which follow from these two.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Shape {
    body: usize,
    percent: u8,
}

impl Shape {
    fn padded(self) -> usize {
        self.body.max(1).next_multiple_of(SECTOR)
    }

    fn shard(self) -> usize {
        self.padded().div_ceil(MAX_SHARDS).next_multiple_of(SECTOR)
    }

    fn data_shards(self) -> usize {
        self.padded().div_ceil(self.shard())
    }

    fn parity_shards(self) -> usize {
        let asked = (self.data_shards() * usize::from(self.percent)).div_ceil(100);
        if asked == 0 { 0 } else { asked.max(HARMLESS_RUN.div_ceil(self.shard()) + 1) }
    }

    fn shards(self) -> usize {
        self.data_shards() + self.parity_shards()
    }

    fn descriptor(self) -> usize {
        (HEADER + (self.shards() + 1) * 8).next_multiple_of(SECTOR)
    }

    /// Where a shard lies. The last data shard may be short, and counts as if filled with zeros.
    fn place(self, shard: usize) -> Range<usize> {
        match shard.checked_sub(self.data_shards()) {
            None => shard * self.shard()..((shard + 1) * self.shard()).min(self.padded()),
            Some(parity) => {
                let start = self.padded() + self.descriptor() + parity * self.shard();
                start..start + self.shard()
            }
        }
    }

    fn descriptor_offsets(self) -> impl Iterator<Item = usize> {
        [self.padded()].into_iter().chain((self.percent > 0).then(|| self.place(self.shards()).start))
    }

    fn total(self) -> usize {
        self.descriptor_offsets().last().unwrap_or(0) + self.descriptor()
    }

    /// One stripe of a shard. Where the shard is short, it is filled up in `spare`.
    fn stripe<'a>(self, object: &'a [u8], shard: usize, stripe: &Range<usize>, spare: &'a mut Vec<u8>) -> &'a [u8] {
        let bytes = &object[self.place(shard)];
        if let Some(whole) = bytes.get(stripe.clone()) {
            return whole;
        }
        spare.clear();
        spare.extend_from_slice(bytes.get(stripe.start..).unwrap_or_default());
        spare.resize(stripe.len(), 0);
        spare
    }

    fn stripes(self) -> impl Iterator<Item = Range<usize>> {
        (0..self.shard()).step_by(STRIPE).map(move |start| start..(start + STRIPE).min(self.shard()))
    }
}

/// Says what object it belongs to, and has a checksum for each shard.
pub struct Descriptor<'a> {
    pub name: &'a str,
    shape: Shape,
    bytes: &'a [u8],
}

impl<'a> Descriptor<'a> {
    /// The sound descriptor that `bytes` start with.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (name, numbers) = bytes.strip_prefix(MAGIC)?.split_first_chunk::<NAME>()?;
        let number = |at| Some(u64::from_le_bytes(*numbers.get(at..)?.first_chunk()?));
        let body = usize::try_from(number(0)?).ok().filter(|&body| body <= MAX_BODY)?;
        let shape = Shape { body, percent: u8::try_from(number(8)?).ok().filter(|&percent| percent <= 100)? };
        let bytes = bytes.get(..shape.descriptor())?;
        let (covered, sum) = bytes.split_last_chunk::<8>()?;
        let name = std::str::from_utf8(name).ok()?.trim_end_matches('\0');
        (checksum(covered) == *sum).then_some(Self { name, shape, bytes })
    }

    pub fn belongs_at(&self, offset: usize) -> bool {
        self.shape.descriptor_offsets().any(|own| own == offset)
    }

    pub fn length(&self) -> usize {
        self.bytes.len()
    }

    pub fn object_length(&self) -> usize {
        self.shape.total()
    }

    fn vouches_for(&self, object: &[u8], shard: usize) -> bool {
        checksum(&object[self.shape.place(shard)]) == self.bytes[HEADER + shard * 8..][..8]
    }
}

/// Whether these bytes have the mark of an object, sound or not.
pub fn has_mark(bytes: &[u8]) -> bool {
    bytes.chunks(SECTOR).any(|sector| sector.starts_with(MAGIC))
}

/// Turns a body of at most [`MAX_BODY`] bytes into its object, in place. Equal arguments give equal bytes.
pub fn wrap(name: &str, object: &mut Vec<u8>, percent: u8) {
    let shape = Shape { body: object.len(), percent };
    object.reserve_exact(shape.total() - shape.body);
    object.resize(shape.total(), 0);
    if percent > 0 {
        encode(shape, object).expect("a shape has a supported number of even shards");
    }
    let mut descriptor = [MAGIC, name.as_bytes()].concat();
    descriptor.resize(MAGIC.len() + NAME, 0);
    descriptor.extend([shape.body as u64, percent.into()].into_iter().flat_map(u64::to_le_bytes));
    descriptor.extend((0..shape.shards()).flat_map(|shard| checksum(&object[shape.place(shard)])));
    descriptor.resize(shape.descriptor() - 8, 0);
    descriptor.extend(checksum(&descriptor));
    for offset in shape.descriptor_offsets() {
        object[offset..][..descriptor.len()].copy_from_slice(&descriptor);
    }
}

fn encode(shape: Shape, object: &mut [u8]) -> Result<(), reed_solomon_simd::Error> {
    let mut encoder = ReedSolomonEncoder::new(shape.data_shards(), shape.parity_shards(), SECTOR)?;
    let mut spare = Vec::new();
    for stripe in shape.stripes() {
        encoder.reset(shape.data_shards(), shape.parity_shards(), stripe.len())?;
        for shard in 0..shape.data_shards() {
            encoder.add_original_shard(shape.stripe(object, shard, &stripe, &mut spare))?;
        }
        for (shard, parity) in (shape.data_shards()..).zip(encoder.encode()?.recovery_iter()) {
            object[shape.place(shard)][stripe.clone()].copy_from_slice(parity);
        }
    }
    Ok(())
}

fn decode(shape: Shape, object: &mut [u8], sound: &[bool]) -> Result<(), reed_solomon_simd::Error> {
    let mut decoder = ReedSolomonDecoder::new(shape.data_shards(), shape.parity_shards(), SECTOR)?;
    let mut spare = Vec::new();
    for stripe in shape.stripes() {
        decoder.reset(shape.data_shards(), shape.parity_shards(), stripe.len())?;
        for shard in (0..shape.shards()).filter(|&shard| sound[shard]) {
            let part = shape.stripe(object, shard, &stripe, &mut spare);
            match shard.checked_sub(shape.data_shards()) {
                None => decoder.add_original_shard(shard, part)?,
                Some(parity) => decoder.add_recovery_shard(parity, part)?,
            }
        }
        for (shard, restored) in decoder.decode()?.restored_original_iter() {
            let place = &mut object[shape.place(shard)];
            place.iter_mut().skip(stripe.start).zip(restored).for_each(|(byte, restored)| *byte = *restored);
        }
    }
    Ok(())
}

/// How an object was found.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum State {
    Sound,
    /// Damaged, but the body is whole again, and wrapping it with this much parity gives the object as it was.
    Mendable {
        percent: u8,
    },
    /// The body is what is left of it.
    Broken,
}

/// The body of an object, read through as much damage as its parity allows.
pub fn unwrap(name: &str, mut object: Vec<u8>) -> (Vec<u8>, State) {
    let found = (0..object.len())
        .step_by(SECTOR)
        .rev()
        .find_map(|offset| Descriptor::parse(&object[offset..]).filter(|it| it.name == name && it.belongs_at(offset)));
    let Some((shape, bytes)) = found.map(|descriptor| (descriptor.shape, descriptor.bytes.to_vec())) else {
        return (object, State::Broken);
    };
    let descriptor = Descriptor { name, shape, bytes: &bytes };
    let length = object.len();
    object.resize(shape.total(), 0);
    let sound: Vec<bool> = (0..shape.shards()).map(|shard| descriptor.vouches_for(&object, shard)).collect();
    let framed = length == shape.total() && shape.descriptor_offsets().all(|at| object[at..].starts_with(&bytes));
    let lost: Vec<usize> = (0..shape.data_shards()).filter(|&shard| !sound[shard]).collect();
    let state = if framed && !sound.contains(&false) {
        State::Sound
    } else if lost.is_empty()
        || decode(shape, &mut object, &sound).is_ok()
            && lost.iter().all(|&shard| descriptor.vouches_for(&object, shard))
    {
        State::Mendable { percent: shape.percent }
    } else {
        State::Broken
    };
    object.truncate(shape.body);
    (object, state)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn noise(length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        blake3::Hasher::new().finalize_xof().fill(&mut bytes);
        bytes
    }

    fn wrap(name: &str, mut body: Vec<u8>, percent: u8) -> Vec<u8> {
        super::wrap(name, &mut body, percent);
        body
    }

    #[test]
    fn any_run_of_4_kib_is_harmless() {
        for length in [0, 1, 513, 131_073, 700_001] {
            let body = noise(length);
            let object = wrap("config", body.clone(), 1);
            assert_eq!(unwrap("config", object.clone()), (body.clone(), State::Sound));
            let tail = object.len().saturating_sub(20_000);
            for start in (0..tail).step_by(99_991).chain((tail..object.len()).step_by(509)) {
                let mut damaged = object.clone();
                damaged.iter_mut().skip(start).take(HARMLESS_RUN).for_each(|byte| *byte = !*byte);
                assert!(
                    unwrap("config", damaged) == (body.clone(), State::Mendable { percent: 1 }),
                    "{length} {start}"
                );
            }
        }
    }

    #[test]
    fn more_parity_mends_more_and_none_only_detects() {
        let damage = |percent| {
            let mut object = wrap("config", noise(1 << 20), percent);
            object[5000..105_000].fill(0);
            unwrap("config", object).1
        };
        assert_eq!([0, 1, 10].map(damage), [State::Broken, State::Broken, State::Mendable { percent: 10 }]);
    }

    #[test]
    fn an_object_under_another_name_is_broken() {
        assert_eq!(unwrap("sets/2", wrap("sets/1", noise(9), 1)).1, State::Broken);
    }

    #[test]
    fn the_limits_hold_for_the_largest_shape() {
        let shape = Shape { body: MAX_BODY, percent: 100 };
        assert!(shape.total() as u64 <= MAX_OBJECT && shape.descriptor() <= MAX_DESCRIPTOR);
    }
}
