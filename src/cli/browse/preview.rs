//! The start of a file as lines that are safe on a terminal: as text, or else in hexadecimal.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use crate::text::{is_text, shown_as_text};

const TAB: usize = 4;

pub fn lines(start: &[u8], size: u64, width: usize) -> Vec<String> {
    let mut lines = if is_text(start) { text(start) } else { hexadecimal(start, width) };
    if size == 0 {
        lines.push("(empty)".into());
    } else if size > start.len() as u64 {
        lines.push("(the preview ends here; `sis cat` gives all of it)".into());
    }
    lines
}

fn text(bytes: &[u8]) -> Vec<String> {
    let line = |line: &[u8]| {
        let line = line.strip_suffix(b"\n").unwrap_or(line);
        let cells = line.strip_suffix(b"\r").unwrap_or(line).split(|&byte| byte == b'\t');
        Vec::from_iter(cells.map(|cell| shown_as_text(OsStr::from_bytes(cell)))).join(&" ".repeat(TAB))
    };
    bytes.split_inclusive(|&byte| byte == b'\n').map(line).collect()
}

fn hexadecimal(bytes: &[u8], width: usize) -> Vec<String> {
    let in_a_line = [16, 8].into_iter().find(|count| 7 + 4 * count <= width).unwrap_or(4);
    let line = |(number, part): (usize, &[u8])| {
        let digits = String::from_iter(part.iter().map(|byte| format!("{byte:02x} ")));
        let letters =
            String::from_iter(part.iter().map(|&byte| if (b' '..=b'~').contains(&byte) { byte.into() } else { '.' }));
        format!("{:04x}  {digits:1$} {letters}", number * in_a_line, 3 * in_a_line)
    };
    bytes.chunks(in_a_line).enumerate().map(line).collect()
}
