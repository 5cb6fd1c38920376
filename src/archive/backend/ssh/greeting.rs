//! The line that each side starts with. It has the same form in every version of the protocol.

use std::io::{self, BufRead, Read};

pub const VERSION: u32 = 1;
/// How much a login script may print before the server starts.
const LONGEST_BANNER: usize = 64 << 10;

#[derive(Debug, Clone, Copy)]
pub enum Side {
    Client,
    Server,
}

impl Side {
    fn words(self) -> &'static str {
        match self {
            Side::Client => "sis client, protocol ",
            Side::Server => "sis server, protocol ",
        }
    }

    pub fn greeting(self) -> Vec<u8> {
        format!("{}{VERSION}\n", self.words()).into_bytes()
    }

    /// Reads up to the end of this side's greeting, and gives `skip` what comes before it.
    pub fn hear(self, input: &mut impl BufRead, mut skip: impl FnMut(&[u8])) -> io::Result<Heard> {
        let mut input = input.take(LONGEST_BANNER as u64);
        loop {
            let mut line = Vec::new();
            if input.read_until(b'\n', &mut line)? == 0 {
                return Ok(if input.limit() == 0 { Heard::SomethingElse } else { Heard::End });
            } else if let Some(version) = self.version_in(&line) {
                return Ok(Heard::Version(version));
            }
            skip(&line);
        }
    }

    /// A banner need not end its last line.
    fn version_in(self, line: &[u8]) -> Option<u32> {
        String::from_utf8_lossy(line).strip_suffix('\n')?.rsplit_once(self.words())?.1.parse().ok()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Heard {
    Version(u32),
    /// Too much of it.
    SomethingElse,
    End,
}
