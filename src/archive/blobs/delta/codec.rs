//! A delta's bytes: the code runs of its joined bases and of its blob, then a zstd frame with the bases as its prefix.

use std::borrow::Cow;

use zstd::zstd_safe::{CCtx, CParameter, DCtx, SafeResult, compress_bound};

use crate::archive::format::{self, CodeRun, x86};

/// Below this level zstd misses too much of a long prefix.
const LEAST_LEVEL: i32 = 3;
/// Up to this level zstd's own tables are so small that they would keep only the end of a prefix.
const LAST_SMALL_LEVEL: i32 = 6;

/// A blob, and for a part of a program its offset there.
#[derive(Clone, Copy)]
pub struct Side<'a> {
    pub bytes: &'a [u8],
    pub code_offset: Option<u64>,
}

/// `None` if zstd fails, as it does without memory.
pub fn encode(bases: &[Side], blob: Side, level: i32) -> Option<Vec<u8>> {
    let base_runs = runs(bases);
    let own_runs = runs(&[blob]);
    // zstd is quicker if the blob directly follows its prefix.
    let mut joined = Vec::from_iter(bases.iter().chain([&blob]).map(|side| side.bytes)).concat();
    let prefix_length = joined.len() - blob.bytes.len();
    let (prefix, own) = joined.split_at_mut(prefix_length);
    x86::encode(prefix, &base_runs);
    x86::encode(own, &own_runs);
    let mut frame = Vec::with_capacity(compress_bound(own.len()));
    compress(prefix, own, level.max(LEAST_LEVEL), &mut frame)?.ok()?;
    Some([format::encoded(&(base_runs, own_runs)), frame].concat())
}

fn runs(sides: &[Side]) -> Vec<CodeRun> {
    x86::runs(sides.iter().map(|side| (side.bytes.len() as u32, side.code_offset)))
}

fn compress(prefix: &[u8], bytes: &[u8], level: i32, frame: &mut Vec<u8>) -> Option<SafeResult> {
    let mut zstd = CCtx::try_create()?;
    let window = (prefix.len() + bytes.len()).next_power_of_two().ilog2().max(12);
    let mut parameters =
        vec![CParameter::CompressionLevel(level), CParameter::ContentSizeFlag(false), CParameter::WindowLog(window)];
    if level <= LAST_SMALL_LEVEL {
        parameters.push(CParameter::HashLog(window.min(18).max(window - 3)));
        parameters.push(CParameter::ChainLog(window.min(17)));
    }
    for parameter in parameters {
        zstd.set_parameter(parameter).ok()?;
    }
    zstd.ref_prefix(prefix).ok()?;
    Some(zstd.compress2(frame, bytes))
}

/// The blob, if the delta gives exactly `length` bytes. It is not hashed here.
pub fn decode(delta: &[u8], bases: &[&[u8]], length: u32) -> Option<Vec<u8>> {
    let ((base_runs, own_runs), frame) = format::split_first::<(Vec<CodeRun>, Vec<CodeRun>)>(delta)?;
    let mut prefix = if let [only] = bases { Cow::Borrowed(*only) } else { Cow::Owned(bases.concat()) };
    if !base_runs.is_empty() {
        x86::encode(prefix.to_mut(), &base_runs);
    }
    let (mut zstd, mut blob) = (DCtx::try_create()?, Vec::with_capacity(length as usize));
    zstd.ref_prefix(&prefix).ok()?;
    zstd.decompress(&mut blob, frame).ok().filter(|&decoded| decoded == length as usize)?;
    x86::decode(&mut blob, &own_runs);
    Some(blob)
}
