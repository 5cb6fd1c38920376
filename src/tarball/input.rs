//! The bytes of a tar, decompressed if their first ones say so. Nothing seeks, so a pipe does as well as a file.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use flate2::bufread::GzDecoder;
use liblzma::bufread::XzDecoder;

use super::header::{BLOCK, Header};
use crate::content::is_zero;
use crate::error::TarError;

const BUFFER: usize = 128 << 10;
/// Twice what `xz -9` needs. zstd's decoder has a limit of 128 MiB by itself.
const XZ_MEMORY: u64 = 130 << 20;
const OTHER_COMPRESSORS: [(&[u8], &str); 5] = [
    (b"BZh", "bzip2"),
    (b"LZIP", "lzip"),
    (b"\x04\x22\x4d\x18", "lz4"),
    (b"\x1f\x9d", "compress"),
    (b"\x5d\0\0", "lzma"),
];

/// Why reading stopped. The reader adds which tar, and where in it.
#[derive(Debug)]
pub enum Fault {
    Io(io::Error),
    Tar(TarError),
    Malformed(&'static str),
    PastLimit(&'static str),
}

type Raw<'a> = Box<dyn BufRead + 'a>;

#[derive(Clone, Copy)]
enum Codec {
    Gzip,
    Xz,
    Zstd,
}

/// One compressed stream. A file may have many, and zeros after them: bsdtar pads what it writes to a pipe.
enum Stream<'a> {
    Gzip(Box<GzDecoder<Raw<'a>>>),
    Xz(XzDecoder<Raw<'a>>),
    Zstd(zstd::stream::read::Decoder<'static, Raw<'a>>),
}

impl<'a> Stream<'a> {
    fn start(codec: Codec, raw: Raw<'a>) -> io::Result<Self> {
        Ok(match codec {
            Codec::Gzip => Self::Gzip(Box::new(GzDecoder::new(raw))),
            Codec::Xz => {
                Self::Xz(XzDecoder::new_stream(raw, liblzma::stream::Stream::new_stream_decoder(XZ_MEMORY, 0)?))
            }
            Codec::Zstd => Self::Zstd(zstd::stream::read::Decoder::with_buffer(raw)?.single_frame()),
        })
    }

    /// The stream after this one, which has ended.
    fn next(self) -> io::Result<Option<Self>> {
        let (codec, mut raw) = match self {
            Self::Gzip(decoder) => (Codec::Gzip, decoder.into_inner()),
            Self::Xz(decoder) => (Codec::Xz, decoder.into_inner()),
            Self::Zstd(decoder) => (Codec::Zstd, decoder.finish()),
        };
        loop {
            let ahead = raw.fill_buf()?;
            match ahead.iter().take_while(|&&byte| byte == 0).count() {
                0 if ahead.is_empty() => return Ok(None),
                0 => return Self::start(codec, raw).map(Some),
                zeros => raw.consume(zeros),
            }
        }
    }
}

struct Decoded<'a>(Option<Stream<'a>>);

impl Read for Decoded<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let length = match &mut self.0 {
                Some(Stream::Gzip(decoder)) => decoder.read(buffer)?,
                Some(Stream::Xz(decoder)) => decoder.read(buffer)?,
                Some(Stream::Zstd(decoder)) => decoder.read(buffer)?,
                None => return Ok(0),
            };
            if length > 0 || buffer.is_empty() {
                return Ok(length);
            }
            self.0 = self.0.take().map(Stream::next).transpose()?.flatten();
        }
    }
}

pub struct Input<'a> {
    bytes: Raw<'a>,
    position: u64,
}

impl<'a> Input<'a> {
    pub fn open(mut source: impl Read + 'a) -> Result<Self, Fault> {
        let mut start = Vec::new();
        source.by_ref().take(BLOCK as u64).read_to_end(&mut start).map_err(Fault::Io)?;
        // A plain tar starts with a name, which may look like anything.
        let is_plain = start[..].try_into().is_ok_and(|block| Header(block).is_sound());
        let codec = match start[..] {
            _ if crate::archive::is_archive_start(&start) => return Err(Fault::Tar(TarError::IsAnArchive)),
            _ if is_plain => None,
            [0x1f, 0x8b, ..] => Some(Codec::Gzip),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Codec::Xz),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Codec::Zstd),
            _ if start.len() == BLOCK && is_zero(&start) => None,
            _ => {
                let other = OTHER_COMPRESSORS.iter().find(|(magic, _)| start.starts_with(magic));
                return Err(Fault::Tar(other.map_or(TarError::NotATar, |(_, name)| TarError::OtherCompression(name))));
            }
        };
        let mut bytes: Raw = Box::new(BufReader::with_capacity(BUFFER, Cursor::new(start).chain(source)));
        if let Some(codec) = codec {
            let first = Stream::start(codec, bytes).map_err(Fault::Io)?;
            bytes = Box::new(BufReader::with_capacity(BUFFER, Decoded(Some(first))));
        }
        Ok(Self { bytes, position: 0 })
    }

    /// How many bytes of the tar have been read.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// Reads some bytes; none only at the end.
    fn read(&mut self, buffer: &mut [u8]) -> Result<usize, Fault> {
        loop {
            return match self.bytes.read(buffer) {
                Ok(length) => {
                    self.position += length as u64;
                    Ok(length)
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) if error.raw_os_error().is_some() => Err(Fault::Io(error)),
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(self.truncated()),
                Err(error) => Err(Fault::Tar(TarError::Undecodable(error.to_string()))),
            };
        }
    }

    fn truncated(&self) -> Fault {
        Fault::Tar(TarError::Truncated(self.position))
    }

    pub fn fill(&mut self, mut buffer: &mut [u8]) -> Result<(), Fault> {
        while !buffer.is_empty() {
            match self.read(buffer)? {
                0 => return Err(self.truncated()),
                length => buffer = &mut buffer[length..],
            }
        }
        Ok(())
    }

    pub fn skip_to(&mut self, position: u64) -> Result<(), Fault> {
        let mut buffer = [0; BLOCK];
        while self.position < position {
            self.fill(&mut buffer[..(position - self.position).min(BLOCK as u64) as usize])?;
        }
        Ok(())
    }

    /// Reads on to the end, where a compressed stream has its checksum. Returns the first place that is not zero.
    pub fn drain(&mut self) -> Result<Option<u64>, Fault> {
        let (mut buffer, mut first) = (vec![0; BUFFER], None);
        loop {
            let start = self.position;
            match self.read(&mut buffer)? {
                0 => return Ok(first),
                length => {
                    first = first.or_else(|| Some(start + buffer[..length].iter().position(|&byte| byte != 0)? as u64))
                }
            }
        }
    }
}
