//! The maps of sparse members, which list where the data goes. GNU tar has written them in four ways.

use std::ops::Range;

use super::header::{BLOCK, Field, Header};
use super::input::{Fault, Input};
use super::pax::{self, Record};
use crate::content::{Hole, data_ranges};
use crate::text::decimal;

const MAX_REGIONS: usize = 4 << 20;
/// Where a header of the old way has the size with the holes.
const REAL_SIZE: Field = 483..495;
const BAD: Fault = Fault::Malformed("a sparse file's map makes no sense");

/// A member's size with its holes, and the holes.
pub struct Layout {
    pub size: u64,
    pub holes: Vec<Hole>,
}

/// A map being read.
#[derive(Default)]
struct Map {
    holes: Vec<Hole>,
    regions: usize,
    /// Where the last data ends.
    end: u64,
    data: u64,
}

impl Map {
    fn add(&mut self, offset: Option<u64>, length: Option<u64>) -> Result<(), Fault> {
        self.regions += 1;
        if self.regions > MAX_REGIONS {
            return Err(Fault::PastLimit("4,194,304 regions in a sparse file"));
        }
        let (offset, length) = offset.zip(length).ok_or(BAD)?;
        if length > 0 {
            if offset < self.end {
                return Err(BAD);
            }
            if self.end < offset {
                self.holes.push(self.end..offset);
            }
            self.end = offset.checked_add(length).ok_or(BAD)?;
            self.data += length;
        }
        Ok(())
    }

    fn finish(mut self, size: Option<u64>, stored: u64) -> Result<Layout, Fault> {
        let size = size.filter(|size| (self.end..=i64::MAX as u64).contains(size) && self.data == stored).ok_or(BAD)?;
        if self.end < size {
            self.holes.push(self.end..size);
        }
        Ok(Layout { size, holes: self.holes })
    }
}

/// The layout of a regular member that takes up `stored` bytes. `input` is left at its first byte of data.
pub fn read(header: &Header, records: &[Record], stored: u64, input: &mut Input) -> Result<Layout, Fault> {
    let number = |key| pax::value(records, key).map(decimal::<u64>);
    let mut map = Map::default();
    if header.kind() == b'S' {
        read_blocks(header, input, &mut map)?;
        return map.finish(header.number(REAL_SIZE), stored);
    }
    let Some(size) = number("GNU.sparse.realsize").or(number("GNU.sparse.size")) else {
        return Ok(Layout { size: stored, holes: Vec::new() });
    };
    let mut taken = 0;
    match (number("GNU.sparse.major"), pax::value(records, "GNU.sparse.map")) {
        (Some(Some(1)), _) => taken = read_lines(input, stored, &mut map)?,
        (None | Some(Some(0)), Some(list)) => {
            let mut numbers = list.split(|&byte| byte == b',').map(decimal);
            while let Some(offset) = numbers.next() {
                map.add(offset, numbers.next().flatten())?;
            }
        }
        (None | Some(Some(0)), None) => {
            let all = |key: &'static [u8]| records.iter().filter(move |record| record.0 == key);
            for (offset, length) in all(b"GNU.sparse.offset").zip(all(b"GNU.sparse.numbytes")) {
                map.add(decimal(&offset.1), decimal(&length.1))?;
            }
        }
        (Some(_), _) => return Err(Fault::Malformed("a sparse file's map is of an unknown version")),
    }
    map.finish(size, stored - taken)
}

/// The old way: four regions in the header, and 21 in each block after it, each lot followed by a flag for "more".
fn read_blocks(header: &Header, input: &mut Input, map: &mut Map) -> Result<(), Fault> {
    let (mut block, mut regions) = (header.clone(), 386..482);
    loop {
        for at in regions.clone().step_by(24) {
            map.add(block.number(at..at + 12), block.number(at + 12..at + 24))?;
        }
        if block.0[regions.end] == 0 {
            return Ok(());
        }
        input.fill(&mut block.0)?;
        regions = 0..504;
    }
}

/// Version 1.0: a count and then pairs, a number to a line, in whole blocks before the data. Returns their length.
fn read_lines(input: &mut Input, stored: u64, map: &mut Map) -> Result<u64, Fault> {
    let (mut block, mut at, mut taken) = ([0; BLOCK], BLOCK, 0);
    let mut number = || {
        let mut digits = Vec::new();
        while digits.len() <= 20 {
            if at == BLOCK {
                at = 0;
                taken += BLOCK as u64;
                if taken > stored {
                    break;
                }
                input.fill(&mut block)?;
            }
            at += 1;
            match block[at - 1] {
                b'\n' => return decimal::<u64>(&digits).ok_or(BAD),
                digit => digits.push(digit),
            }
        }
        Err(BAD)
    };
    for _ in 0..number()? {
        map.add(Some(number()?), Some(number()?))?;
    }
    Ok(taken)
}

/// The holes that a tar can have: GNU tar reads each region as whole blocks, so they shrink to block boundaries.
pub fn aligned(holes: &[Hole], size: u64) -> Vec<Hole> {
    let down = |end: u64| if end == size { end } else { end - end % BLOCK as u64 };
    let shrunk = holes.iter().map(|hole| hole.start.next_multiple_of(BLOCK as u64)..down(hole.end));
    shrunk.filter(|hole| !hole.is_empty()).collect()
}

/// A map of version 1.0, in whole blocks.
pub fn format(holes: &[Hole], size: u64) -> Vec<u8> {
    let mut regions: Vec<Range<u64>> = data_ranges(holes, 0..size).collect();
    // GNU tar takes the file's length from the last region.
    if regions.last().is_none_or(|last| last.end < size) {
        regions.push(size..size);
    }
    let mut map = format!("{}\n", regions.len()).into_bytes();
    for region in regions {
        map.extend(format!("{}\n{}\n", region.start, region.end - region.start).bytes());
    }
    map.resize(map.len().next_multiple_of(BLOCK), 0);
    map
}
