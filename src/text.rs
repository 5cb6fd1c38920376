//! Names, sizes and causes as people and programs read them. Nothing here prints.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::fmt::Write;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use serde::ser::{Serialize, SerializeMap, Serializer};

/// Returns whether a character could make one name pass for another. Control characters can, and so can the marks that
/// reorder or break a line.
fn misleads(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Returns a name that is safe on a terminal: control characters and bytes that are not UTF-8 become `\xNN`.
pub fn shown(name: impl AsRef<OsStr>) -> String {
    escape(name.as_ref(), &['\\'])
}

/// As [`shown`], for text that is only read, and in which a backslash is common.
pub fn shown_as_text(text: &OsStr) -> String {
    escape(text, &[])
}

fn escape(name: &OsStr, backslashed: &[char]) -> String {
    let mut out = String::with_capacity(name.len());
    let escape_bytes = |out: &mut String, bytes: &[u8]| {
        for byte in bytes {
            let _ = write!(out, "\\x{byte:02x}");
        }
    };
    for chunk in name.as_bytes().utf8_chunks() {
        for c in chunk.valid().chars() {
            if misleads(c) {
                escape_bytes(&mut out, c.encode_utf8(&mut [0; 4]).as_bytes());
            } else if backslashed.contains(&c) {
                out.extend(['\\', c]);
            } else {
                out.push(c);
            }
        }
        escape_bytes(&mut out, chunk.invalid());
    }
    out
}

/// Quotes a name as one word of a shell command.
pub fn quoted(name: impl AsRef<OsStr>) -> String {
    let name = name.as_ref();
    match name.to_str() {
        Some(text) if !text.is_empty() && text.chars().all(|c| c.is_alphanumeric() || "_-./:@%+=,".contains(c)) => {
            text.to_owned()
        }
        Some(text) if !text.chars().any(misleads) => format!("'{}'", text.replace('\'', r"'\''")),
        _ => format!("$'{}'", escape(name, &['\\', '\''])),
    }
}

/// As [`quoted`], for a path that must not be taken for a flag.
pub fn operand(path: impl AsRef<Path>) -> String {
    let path = path.as_ref();
    let is_like_flag = matches!(path.as_os_str().as_encoded_bytes(), [b'-', _, ..]);
    if is_like_flag { quoted(Path::new(".").join(path)) } else { quoted(path) }
}

/// Formats a size in decimal units, to three digits.
pub fn bytes(size: u64) -> String {
    if size < 1000 {
        return format!("{size} B");
    }
    let mut value = size as f64 / 1000.0;
    let mut unit = 0;
    while value >= 999.5 {
        value /= 1000.0;
        unit += 1;
    }
    let decimals = usize::from(value < 99.95) + usize::from(value < 9.995);
    format!("{value:.decimals$} {}", ["kB", "MB", "GB", "TB", "PB", "EB"][unit])
}

/// Reads a number that is nothing but digits.
pub fn decimal<T: FromStr>(text: &[u8]) -> Option<T> {
    text.iter().all(u8::is_ascii_digit).then(|| str::from_utf8(text).ok()?.parse().ok())?
}

/// Reads a size such as `4096`, `64K` or `1MiB`. The units are binary.
pub fn parse_size(text: &str) -> Option<u64> {
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let unit = unit.to_ascii_uppercase();
    let unit = unit.strip_suffix("IB").or(unit.strip_suffix('B')).unwrap_or(&unit);
    let power = ["", "K", "M", "G", "T"].iter().position(|known| *known == unit);
    power.zip(digits.parse::<u64>().ok()).and_then(|(power, number)| number.checked_mul(1 << (10 * power)))
}

/// Reads a length of time such as `0`, `90m` or `7d`. A day has 24 hours.
pub fn parse_duration(text: &str) -> Result<Duration, &'static str> {
    let span = if text == "0" { "0s" } else { text }.parse::<jiff::Span>();
    let signed = span.and_then(|span| span.to_duration(jiff::SpanRelativeTo::days_are_24_hours()));
    signed.ok().and_then(|it| it.try_into().ok()).ok_or("it must be a time such as 0s, 90m, 48h or 7d")
}

/// Reads a rate such as `500` (KiB a second) or `2M`, as bytes a second.
pub fn parse_rate(text: &str) -> Result<u64, &'static str> {
    let rate = match text.parse::<u64>() {
        Ok(kibibytes) => kibibytes.checked_mul(1024),
        Err(_) => parse_size(text.strip_suffix("/s").unwrap_or(text))
            .filter(|_| text.contains(['k', 'K', 'm', 'M', 'g', 'G'])),
    };
    rate.ok_or("expected KiB a second, such as 500, or a whole number with K, M or G, such as 2M")
}

/// Reads a percentage, and rounds it up.
pub fn parse_percent(text: &str) -> Result<u8, &'static str> {
    let number = text.trim_end_matches('%').parse::<f64>().ok().filter(|number| (0.0..=100.0).contains(number));
    number.map(|number| number.ceil() as u8).ok_or("it must be a number from 0 to 100")
}

/// Formats a count with its noun, as in "1 file", "12,000 files" or "2 directories".
pub fn count(number: u64, noun: &str) -> String {
    let digits = indicatif::HumanCount(number);
    match noun.strip_suffix('y') {
        _ if number == 1 => format!("1 {noun}"),
        Some(stem) => format!("{digits} {stem}ies"),
        None => format!("{digits} {noun}s"),
    }
}

/// Reads an age such as `36h` or `1y6mo`. Months and years are those of the calendar before now.
pub fn parse_age(text: &str) -> Result<Duration, &'static str> {
    // To restic and borg `6m` is half a year, and taking it for six minutes would forget nearly everything.
    if text.split(|c: char| !c.is_ascii_alphabetic()).any(|unit| unit.eq_ignore_ascii_case("m")) {
        return Err("`m` could be months or minutes; write `mo` or `min`");
    }
    let now = jiff::ZonedDateTime::now();
    let since = text.parse::<jiff::Span>().and_then(|span| now.checked_sub(span));
    let age = since.ok().and_then(|since| Duration::try_from(now.duration_since(&since)).ok());
    age.filter(|age| !age.is_zero()).ok_or("it must be a time such as 36h, 30d, 8w or 1y6mo")
}

/// Formats bytes as lower-case hexadecimal.
pub fn hex(bytes: &[u8]) -> String {
    bytes
        .iter()
        .flat_map(|byte| [byte >> 4, byte & 15])
        .map(|digit| char::from(b"0123456789abcdef"[usize::from(digit)]))
        .collect()
}

/// Parses what [`hex`] makes of exactly `N` bytes.
pub fn unhex<const N: usize>(text: &str) -> Option<[u8; N]> {
    if text.len() != 2 * N || !text.bytes().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f')) {
        return None;
    }
    let mut out = [0; N];
    for (at, byte) in out.iter_mut().enumerate() {
        *byte = u8::from_str_radix(&text[2 * at..2 * at + 2], 16).ok()?;
    }
    Some(out)
}

/// Lists the first few names, and says how many more there are.
pub fn some(names: impl IntoIterator<Item = String>) -> String {
    const SHOWN: usize = 5;
    let mut names = names.into_iter();
    let first = Vec::from_iter(names.by_ref().take(SHOWN)).join(", ");
    match names.count() {
        0 => first,
        more => format!("{first} and {more} more"),
    }
}

/// Returns the words of a system error without its number.
pub fn cause(error: &io::Error) -> String {
    let text = error.to_string();
    text.split_once(" (os error").map_or(text.as_str(), |(words, _)| words).to_owned()
}

/// Returns what [`cause`] does, and adds advice if `path` lies in a mount whose program has ended.
pub fn cause_at(path: &Path, error: &io::Error) -> String {
    let words = cause(error);
    let is_dead = error.raw_os_error() == Some(libc::ENOTCONN);
    if !is_dead {
        return words;
    }
    let Some(mount) = crate::sys::mounts::holding(path) else { return words };
    let target = quoted(&mount.target);
    if mount.is_ours {
        format!("{words} (a mount whose filter was killed; `sis unmount {target}` clears it)")
    } else {
        format!("{words} (the program that served the mount at {target} has ended; mount it again)")
    }
}

/// Returns whether bytes have no control character that text would not have. Any encoding of eight bits passes.
pub fn is_text(bytes: &[u8]) -> bool {
    bytes.iter().all(|byte| !matches!(byte, 0..=6 | 0x0e..=0x19 | 0x1c..=0x1f))
}

/// Decodes bytes as UTF-8, and takes those that are not valid for Latin-1.
pub fn latin1_mended(bytes: &[u8]) -> Cow<'_, str> {
    std::str::from_utf8(bytes).map(Cow::Borrowed).unwrap_or_else(|_| {
        bytes
            .utf8_chunks()
            .flat_map(|it| it.valid().chars().chain(it.invalid().iter().copied().map(char::from)))
            .collect()
    })
}

/// A path in JSON, to be used with `#[serde(flatten)]`: `path`, and `path_hex` beside it if it is not UTF-8.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct JsonPath(pub PathBuf);

impl<P: AsRef<Path>> From<P> for JsonPath {
    fn from(path: P) -> Self {
        Self(path.as_ref().to_owned())
    }
}

impl Serialize for JsonPath {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        serialize_name(&mut map, "path", self.0.as_os_str())?;
        map.end()
    }
}

/// As [`JsonPath`], with the keys `archive` and `archive_hex`.
pub struct JsonArchive(pub PathBuf);

impl Serialize for JsonArchive {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        serialize_name(&mut map, "archive", self.0.as_os_str())?;
        map.end()
    }
}

/// Writes `key`, and `key_hex` with the exact bytes if `name` is not UTF-8.
pub fn serialize_name<M: SerializeMap>(map: &mut M, key: &str, name: &OsStr) -> Result<(), M::Error> {
    map.serialize_entry(key, &name.to_string_lossy())?;
    if name.to_str().is_none() {
        map.serialize_entry(&format!("{key}_hex"), &hex(name.as_bytes()))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_cannot_drive_the_terminal() {
        assert_eq!(shown(OsStr::from_bytes(b"a\x1b[2J\xff\\\xc3\xa9\n")), r"a\x1b[2J\xff\\é\x0a");
    }

    #[test]
    fn the_shell_reads_quoted_names_back() {
        for name in [&b"plain/a.b"[..], b"", b"it's $HOME", b"\xff\n'\\1", b"~*"] {
            let script = format!("printf %s {}", quoted(OsStr::from_bytes(name)));
            assert_eq!(std::process::Command::new("bash").args(["-c", &script]).output().unwrap().stdout, name);
        }
    }

    #[test]
    fn a_plain_rate_is_kibibytes() {
        assert_eq!(
            ["0", "500", "500K", "2m", "2MiB/s"].map(parse_rate),
            [0, 512_000, 512_000, 2 << 20, 2 << 20].map(Ok)
        );
        for text in ["", "-1", "1.5M", "M", "5B", "5/s", "5Mbit", "18446744073709551615"] {
            assert!(parse_rate(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_round_to_three_digits() {
        let sizes = [999, 1000, 99_949, 999_500, u64::MAX].map(bytes);
        assert_eq!(sizes, ["999 B", "1.00 kB", "99.9 kB", "1.00 MB", "18.4 EB"]);
    }
}
