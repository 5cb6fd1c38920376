//! Exclude lists, file lists, password files and job files, read as people save them: UTF-8 or UTF-16, with or without
//! a BOM, with any line ends.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::error::{Context, Result};
use crate::text::latin1_mended;

const MAX_LIST: u64 = 256 << 20;

/// The bytes of a file, or of standard input for `-`.
pub fn read(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let input: Box<dyn Read> =
        if path == Path::new("-") { Box::new(io::stdin()) } else { Box::new(File::open(path).context("read", path)?) };
    read_from(input, limit).context("read", path)
}

pub fn read_from(input: impl Read, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    input.take(limit + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit {
        return Err(io::Error::other(format!("it is longer than the limit of {} MiB", limit >> 20)));
    }
    Ok(bytes)
}

/// Units of `width` bytes as UTF-8, if they are UTF-16 or UTF-32.
fn from_wide(bytes: &[u8], width: usize, is_big_endian: bool) -> Option<Vec<u8>> {
    let join = |sum: u32, byte: &u8| sum << 8 | u32::from(*byte);
    let units = bytes
        .chunks(width)
        .map(|it| if is_big_endian { it.iter().fold(0, join) } else { it.iter().rev().fold(0, join) });
    let text: Option<String> = match width {
        2 => char::decode_utf16(units.map(|unit| unit as u16)).map(Result::ok).collect(),
        _ => units.map(char::from_u32).collect(),
    };
    text.filter(|_| bytes.len().is_multiple_of(width)).map(String::into_bytes)
}

/// Without its BOM, and in UTF-8 if the BOM says that it is something else.
pub fn without_bom(bytes: &[u8]) -> Vec<u8> {
    let decoded = match bytes {
        [0xef, 0xbb, 0xbf, rest @ ..] => Some(rest.to_vec()),
        [0xff, 0xfe, 0, 0, rest @ ..] => from_wide(rest, 4, false),
        [0, 0, 0xfe, 0xff, rest @ ..] => from_wide(rest, 4, true),
        [0xff, 0xfe, rest @ ..] => from_wide(rest, 2, false),
        [0xfe, 0xff, rest @ ..] => from_wide(rest, 2, true),
        _ => None,
    };
    decoded.unwrap_or_else(|| bytes.to_vec())
}

/// The text of a list that is in UTF-16 but has no BOM to say so. Such text has a zero in most units.
fn from_bare_utf16(bytes: &[u8]) -> Option<Vec<u8>> {
    if matches!(bytes, [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, 0, 0xfe, 0xff, ..]) {
        return None;
    }
    let has_zeros_from = |first| bytes.iter().skip(first).step_by(2).filter(|&&it| it == 0).count() * 3 > bytes.len();
    // One-letter names with a NUL after each look like little-endian text.
    let is_list_of_letters = || {
        !bytes.chunks(2).any(|unit| unit == b"\n\0")
            && !matches!(bytes, [b'/', ..] | [_, 0, b'/', ..])
            && Path::new(OsStr::from_bytes(&bytes[..1])).symlink_metadata().is_ok()
    };
    if has_zeros_from(1) && !is_list_of_letters() {
        from_wide(bytes, 2, false)
    } else if has_zeros_from(0) {
        from_wide(bytes, 2, true)
    } else {
        None
    }
}

/// As [`without_bom`], and in UTF-8 also if it is UTF-16 that has none.
pub fn decoded(bytes: &[u8]) -> Vec<u8> {
    from_bare_utf16(bytes).unwrap_or_else(|| without_bom(bytes))
}

/// The items of a list that are not empty. A list with NULs in it is separated by those, as `find -print0` writes.
fn items(bytes: &[u8]) -> Vec<Vec<u8>> {
    let text = decoded(bytes);
    let separators: &[u8] = if text.contains(&0) { b"\0" } else { b"\r\n" };
    let items = text
        .split(|byte| separators.contains(byte))
        .map(|item| item.strip_prefix("\u{feff}".as_bytes()).unwrap_or(item));
    items.filter(|item| !item.is_empty()).map(<[u8]>::to_vec).collect()
}

pub fn patterns(path: &Path) -> Result<Vec<String>> {
    let lines = items(&read(path, MAX_LIST)?);
    Ok(lines.iter().filter(|line| !line.starts_with(b"#")).map(|item| latin1_mended(item).into_owned()).collect())
}

/// Patterns from the command line. They are text, so bytes that are not UTF-8 are read as they are in names.
pub fn as_patterns(arguments: &[OsString]) -> Vec<String> {
    arguments.iter().map(|pattern| latin1_mended(pattern.as_encoded_bytes()).into_owned()).collect()
}

/// A line is first taken exactly as it is. Only if there is no such file can it be a comment, have space around it,
/// or be in Latin-1.
pub fn paths(path: &Path) -> Result<Vec<PathBuf>> {
    let interpret = |item: &Vec<u8>| {
        let trimmed = item.trim_ascii();
        let readings =
            [&item[..], trimmed, latin1_mended(trimmed).as_bytes()].map(|it| PathBuf::from(OsStr::from_bytes(it)));
        let is_remark = trimmed.is_empty() || trimmed.starts_with(b"#");
        readings.iter().find(|it| it.symlink_metadata().is_ok()).or((!is_remark).then_some(&readings[0])).cloned()
    };
    Ok(items(&read(path, MAX_LIST)?).iter().filter_map(interpret).collect())
}
