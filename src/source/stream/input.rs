//! Reads a stream. Its end counts only if the command succeeded and nobody has interrupted the backup.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::fd::AsFd;
use std::path::Path;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use super::Stream;
use super::producer::Producer;
use crate::error::{Context, Error, Result};
use crate::monitor::Monitor;
use crate::tree::identity::Landmark;
use crate::tree::{Device, Status};

/// How often a silent stream is looked after.
const TICK: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };
/// The most that any user may ask for. With it, the writer goes on while sis is busy.
const PIPE_SIZE: usize = 1 << 20;

pub struct Input<'a> {
    file: File,
    producer: Option<Producer>,
    monitor: &'a dyn Monitor,
}

impl<'a> Input<'a> {
    /// Starts the command, if there is one. `archive` is what the stream must not be.
    pub fn open(stream: &Stream, archive: Option<Landmark>, monitor: &'a dyn Monitor) -> Result<Self> {
        let (file, producer) = match &stream.command {
            Some(command) => {
                Producer::start(command, stream.patience).map(|(producer, output)| (output, Some(producer)))?
            }
            None => (standard_input(archive)?, None),
        };
        // It may be no pipe.
        let _ = rustix::pipe::fcntl_setpipe_size(&file, PIPE_SIZE);
        Ok(Self { file, producer, monitor })
    }

    /// Gives the next bytes and says how many. It fills the buffer unless the stream ends.
    pub fn read(&mut self, buffer: &mut [u8]) -> Result<usize> {
        let label = if self.producer.is_some() { "the command's output" } else { "standard input" };
        let mut filled = 0;
        while filled < buffer.len() {
            self.monitor.proceed()?;
            if !self.is_ready().context("read", label)? {
                self.producer.as_mut().map_or(Ok(()), |producer| producer.note_silence(self.monitor))?;
                continue;
            }
            match self.file.read(&mut buffer[filled..]) {
                Ok(0) => return self.end().map(|()| filled),
                Ok(length) => filled += length,
                Err(error) if matches!(error.kind(), io::ErrorKind::Interrupted | io::ErrorKind::WouldBlock) => {}
                Err(error) => return Err(error).context("read", label),
            }
            if let Some(producer) = &mut self.producer {
                producer.note_output();
            }
        }
        Ok(filled)
    }

    fn is_ready(&self) -> io::Result<bool> {
        match poll(&mut [PollFd::new(&self.file, PollFlags::IN)], Some(&TICK)) {
            Err(Errno::INTR) => Ok(false),
            other => Ok(other? > 0),
        }
    }

    /// Ctrl-C ends the whole pipeline, and the stream with it.
    fn end(&mut self) -> Result<()> {
        self.producer.as_mut().map_or(Ok(()), |producer| producer.wait(self.monitor))?;
        self.monitor.proceed()
    }
}

fn standard_input(archive: Option<Landmark>) -> Result<File> {
    let file = File::from(io::stdin().as_fd().try_clone_to_owned().context("read", "standard input")?);
    let status = Status::of(&file).context("read", "standard input")?;
    if file.is_terminal() {
        Err(Error::Usage("--stdin will not read from a terminal; pipe the data in, or use --stdin-from-command".into()))
    } else if status.file_type.is_file() && archive.is_some_and(|it| it.is(&status, || Path::new("-").into())) {
        Err(Error::Usage("the archive cannot be its own source".into()))
    } else if is_endless(&status) {
        Err(Error::Usage("standard input is a device that never ends; take a part of it with `head -c SIZE`".into()))
    } else {
        Ok(file)
    }
}

/// Whether it is `/dev/zero`, `full`, `random` or `urandom`.
fn is_endless(status: &Status) -> bool {
    status.file_type.is_char_device() && matches!(status.represents, Device { major: 1, minor: 5 | 7..=9 })
}
