//! The replies of an SFTP server. A small one keeps files in memory, and one of its replies is changed.

use std::collections::{BTreeMap, HashSet};
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use super::super::fuzzer::{self, Dice};
use crate::archive::backend::sftp::{Client, Ending, Server, Session, SftpBackend};
use crate::archive::backend::{Backend, Verify};

/// About as many as [`exercise`] asks for.
const REPLIES: usize = 100;

fn string(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

fn take<'a>(rest: &mut &'a [u8], length: usize) -> &'a [u8] {
    rest.split_off(..length).unwrap()
}

fn take_number(rest: &mut &[u8], length: usize) -> usize {
    take(rest, length).iter().fold(0, |number, &byte| number << 8 | usize::from(byte))
}

fn take_string(rest: &mut &[u8]) -> Vec<u8> {
    let length = take_number(rest, 4);
    take(rest, length).to_vec()
}

fn attributes(size: usize, mode: u32) -> Vec<u8> {
    [&0xd_u32.to_be_bytes()[..], &(size as u64).to_be_bytes(), &mode.to_be_bytes(), &[1; 8]].concat()
}

/// A handle is a path.
#[derive(Default)]
struct Model {
    files: BTreeMap<Vec<u8>, Vec<u8>>,
    listed: HashSet<Vec<u8>>,
}

impl Model {
    /// The type of the reply, and what follows its id.
    fn answer(&mut self, kind: u8, mut rest: &[u8]) -> (u8, Vec<u8>) {
        let status = |code: u32| (101, [&code.to_be_bytes()[..], &string(b"words"), &string(b"en")].concat());
        let rest = &mut rest;
        let path = take_string(rest);
        let is_directory = !path.starts_with(b"/a/packs/") || path.ends_with(b"/");
        match (kind, self.files.get_mut(&path)) {
            (3, found) if found.is_some() || is_directory => (102, string(&path)),
            (3, _) if take_number(rest, 4) > 1 => {
                self.files.insert(path.clone(), Vec::new());
                (102, string(&path))
            }
            (5, Some(file)) => match (take_number(rest, 8), take_number(rest, 4)) {
                (start, _) if start >= file.len() => status(1),
                (start, length) => (103, string(&file[start..file.len().min(start + length)])),
            },
            (6, Some(file)) => {
                file.truncate(take_number(rest, 8));
                file.extend(take_string(rest));
                status(0)
            }
            (11, _) => {
                self.listed.remove(&path);
                (102, string(&path))
            }
            (12, _) if self.listed.insert(path.clone()) => {
                let entry = |(name, file): (&Vec<u8>, &Vec<u8>)| {
                    [string(&name[b"/a/packs/".len()..]), string(b"-rw"), attributes(file.len(), 0o100_600)].concat()
                };
                let count = (self.files.len() as u32).to_be_bytes();
                (104, count.into_iter().chain(self.files.iter().flat_map(entry)).collect())
            }
            (12, _) => status(1),
            (13 | 18, Some(_)) => {
                let file = self.files.remove(&path).unwrap();
                if kind == 18 {
                    self.files.insert(take_string(rest), file);
                }
                status(0)
            }
            (17, Some(file)) => (105, attributes(file.len(), 0o100_600)),
            (17, None) if is_directory => (105, attributes(0, 0o040_700)),
            (200, _) if path.starts_with(b"statvfs") => (201, [0, 0, 0, 0, 0, 0, 1, 0].repeat(11)),
            (4 | 14 | 200, _) => status(0),
            _ => status(2),
        }
    }
}

/// Changes the reply with this number, if there is one.
fn serve(mut stream: &UnixStream, victim: usize, dice: &mut Dice) -> io::Result<()> {
    let mut model = Model::default();
    for number in 0.. {
        let mut length = [0; 4];
        stream.read_exact(&mut length)?;
        let mut request = vec![0; u32::from_be_bytes(length) as usize];
        stream.read_exact(&mut request)?;
        let mut reply = if number == 0 {
            let extensions = ["fsync@openssh.com", "1", "statvfs@openssh.com", "2"].map(|it| string(it.as_bytes()));
            [vec![2, 0, 0, 0, 3], extensions.concat()].concat()
        } else {
            let (kind, body) = model.answer(request[0], &request[5..]);
            [&[kind], &request[1..5], &body].concat()
        };
        if number == victim && dice.below(8) == 0 {
            // After a wrong length nothing more is sent, or the client would rightly wait for the rest.
            let mut framed = string(&reply);
            dice.mutate_in_place(&mut framed[..4]);
            return stream.write_all(&framed);
        } else if number == victim {
            // Most of what has a structure is at the start.
            let tail = reply.split_off(reply.len().min(120));
            dice.mutate(&mut reply);
            reply.extend(tail);
        }
        stream.write_all(&string(&reply))?;
    }
    Ok(())
}

/// Says whether every answer was the right one.
fn exercise(stream: &UnixStream, server: Server) -> io::Result<bool> {
    let explain = |ending: &Ending| {
        assert!(!matches!(ending, Ending::Stalled), "the client waits for a reply that is not due");
        format!("{ending:?}")
    };
    let session = Session::start(stream.try_clone()?, stream.try_clone()?, Duration::from_secs(60), Box::new(explain))?;
    let backend = SftpBackend::new(Client::new(session, server), b"/a", b"");
    let (name, bytes) = ("packs/1", Vec::from_iter((0..70_000).map(|at| (at % 251) as u8)));
    backend.look()?;
    backend.create(name, b"old", Verify::Length)?;
    backend.replace(name, &bytes, Verify::Bytes)?;
    let (listed, whole, part) = (backend.list("packs/")?, backend.read(name, 0..1 << 30)?, backend.read(name, 5..9)?);
    assert!(part.len() <= 4);
    backend.free_space();
    backend.delete(&[name.to_owned()])?;
    Ok(listed.len() == 1 && listed[0].length == 70_000 && whole == bytes && part == [5, 6, 7, 8])
}

fn case(victim: usize, server: Server, dice: &mut Dice) -> io::Result<bool> {
    let (near, far) = UnixStream::pair()?;
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let _ = serve(&far, victim, dice);
            far.shutdown(Shutdown::Both)
        });
        let outcome = std::panic::catch_unwind(|| exercise(&near, server));
        near.shutdown(Shutdown::Both)?;
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

#[test]
fn replies_of_an_sftp_server() {
    for server in [Server::Remote, Server::Rclone] {
        assert!(case(usize::MAX, server, &mut Dice(0)).unwrap());
    }
    fuzzer::run(600, |dice| {
        let (victim, server) = (dice.below(REPLIES), *dice.pick(&[Server::Remote, Server::Rclone]));
        case(victim, server, dice).unwrap_or(false)
    });
}
