//! `--limit-upload` and `--limit-download`

use crate::archive::backend::limit::{DOWNLOAD, UPLOAD};
use crate::text::parse_size;

#[derive(clap::Args)]
pub struct Limits {
    /// Write to archives no faster than this: KiB a second, or with a unit, as in 500K or 2M
    ///
    /// The limit is for all of the command's connections together, and holds for local archives too. 0 is no limit.
    #[arg(long, global = true, value_name = "RATE", value_parser = rate, display_order = 901)]
    limit_upload: Option<u64>,

    /// Read from archives no faster than this, given in the same way
    #[arg(long, global = true, value_name = "RATE", value_parser = rate, display_order = 902)]
    limit_download: Option<u64>,
}

impl Limits {
    pub fn apply(&self) {
        UPLOAD.set(self.limit_upload.unwrap_or(0));
        DOWNLOAD.set(self.limit_download.unwrap_or(0));
    }
}

/// In bytes a second.
fn rate(text: &str) -> Result<u64, &'static str> {
    let rate = match text.parse::<u64>() {
        Ok(kibibytes) => kibibytes.checked_mul(1024),
        Err(_) => parse_size(text.strip_suffix("/s").unwrap_or(text))
            .filter(|_| text.contains(['k', 'K', 'm', 'M', 'g', 'G'])),
    };
    rate.ok_or("expected KiB a second, such as 500, or a whole number with K, M or G, such as 2M")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plain_number_is_kibibytes() {
        assert_eq!(["0", "500", "500K", "2m", "2MiB/s"].map(rate), [0, 512_000, 512_000, 2 << 20, 2 << 20].map(Ok));
        for text in ["", "-1", "1.5M", "M", "5B", "5/s", "5Mbit", "18446744073709551615"] {
            assert!(rate(text).is_err(), "{text}");
        }
    }
}
