//! PAX records: `LENGTH KEY=VALUE\n`, where the length counts the whole record and a value may hold any byte.

use crate::text::decimal;
use crate::tree::Time;

/// A key and its value.
pub type Record = (Vec<u8>, Vec<u8>);

/// The most records that one member may have.
pub const MAX_RECORDS: usize = 1 << 20;

/// The next record, and what follows it.
pub fn split_record(bytes: &[u8]) -> Option<(Record, &[u8])> {
    let space = memchr::memchr(b' ', bytes)?;
    let (record, rest) = bytes.split_at_checked(decimal(&bytes[..space])?)?;
    let body = record.get(space + 1..)?.strip_suffix(b"\n")?;
    let equals = memchr::memchr(b'=', body)?;
    Some(((body[..equals].to_vec(), body[equals + 1..].to_vec()), rest))
}

pub fn push_record(out: &mut Vec<u8>, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
    let (key, value) = (key.as_ref(), value.as_ref());
    let digits = |number: usize| number.ilog10() as usize + 1;
    let rest = key.len() + value.len() + " =\n".len();
    let length = rest + digits(rest + digits(rest));
    for part in [length.to_string().as_bytes(), b" ", key, b"=", value, b"\n"] {
        out.extend_from_slice(part);
    }
}

/// The value that counts for `key`: the last one, unless it is empty, which takes the key back.
pub fn value<'a>(records: &'a [Record], key: &str) -> Option<&'a [u8]> {
    let (_, value) = records.iter().rfind(|(name, _)| name == key.as_bytes())?;
    (!value.is_empty()).then_some(value)
}

/// Seconds with a sign and a fraction. Digits past the ninth are dropped.
pub fn parse_time(text: &[u8]) -> Option<Time> {
    let (sign, text) = text.strip_prefix(b"-").map_or((1, text), |rest| (-1, rest));
    let (whole, fraction) = text.split_at(memchr::memchr(b'.', text).unwrap_or(text.len()));
    let fraction = fraction.get(1..).unwrap_or_default();
    if !fraction.iter().all(u8::is_ascii_digit) {
        return None;
    }
    let nine = fraction.iter().chain(std::iter::repeat(&b'0')).take(9);
    let nanos = nine.fold(i128::from(decimal::<u64>(whole)?), |sum, digit| sum * 10 + i128::from(digit - b'0'));
    Time::from_nanos(sign * nanos)
}

pub fn format_time(time: Time) -> String {
    let nanos = time.as_nanos();
    let sign = if nanos < 0 { "-" } else { "" };
    let text = format!("{sign}{}.{:09}", nanos.abs() / 1_000_000_000, nanos.abs() % 1_000_000_000);
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_records_length_counts_its_own_digits() {
        for length in 0..1100 {
            let (mut bytes, value) = (Vec::new(), b"\n=\0".repeat(400)[..length].to_vec());
            push_record(&mut bytes, "k", &value);
            assert_eq!(split_record(&bytes), Some(((b"k".to_vec(), value), &[][..])));
        }
        for bad in ["0 k=v\n", "7 k=v\n", "5 k=v\n", "6 kvv\n", "+7 k=v\n", "99999999999999999999999 k=v\n"] {
            assert_eq!(split_record(bad.as_bytes()), None, "{bad}");
        }
    }

    #[test]
    fn a_negative_times_fraction_counts_backwards() {
        for (text, seconds, nanos) in [("-1.25", -2, 750_000_000), ("-0.000000001", -1, 999_999_999), ("100", 100, 0)] {
            assert_eq!(parse_time(text.as_bytes()), Some(Time { seconds, nanos }));
            assert_eq!(format_time(Time { seconds, nanos }), text);
        }
        assert_eq!(parse_time(b"1.1234567899"), Some(Time { seconds: 1, nanos: 123_456_789 }));
        assert_eq!(parse_time(b"9223372036854775808"), None);
    }
}
