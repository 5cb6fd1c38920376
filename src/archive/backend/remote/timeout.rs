//! How long a server may be silent before it is given up.

use std::io::{self, IsTerminal};
use std::time::Duration;

use crate::error::{Error, Result};
use crate::text::shown;

const VARIABLE: &str = "SIS_TIMEOUT";
const DEFAULT_SECONDS: u64 = 120;
const MOST_SECONDS: u64 = 24 * 60 * 60;
/// For a person to answer ssh's questions.
const TIME_TO_TYPE: Duration = Duration::from_secs(5 * 60);

/// The time for which no byte may move while a request waits.
#[derive(Debug, Clone, Copy)]
pub struct Timeout(pub Duration);

impl Timeout {
    pub fn from_environment() -> Result<Self> {
        let Some(text) = std::env::var_os(VARIABLE).filter(|text| !text.is_empty()) else {
            return Ok(Self(Duration::from_secs(DEFAULT_SECONDS)));
        };
        match text.to_str().and_then(|text| text.parse().ok()) {
            Some(seconds @ 1..=MOST_SECONDS) => Ok(Self(Duration::from_secs(seconds))),
            _ => Err(Error::Usage(format!(
                "{VARIABLE} is {}, and must be a number of seconds from 1 to {MOST_SECONDS}",
                shown(text)
            ))),
        }
    }

    /// For the server's first answer, before which ssh may ask for a password.
    pub fn for_login(self) -> Self {
        let is_attended = io::stdin().is_terminal() || io::stderr().is_terminal();
        if is_attended { Self(self.0 + TIME_TO_TYPE) } else { self }
    }

    /// What to say once it has passed.
    pub fn complaint(self) -> String {
        format!("the connection has stalled: nothing came for {} s ({VARIABLE} sets that time)", self.0.as_secs())
    }
}
