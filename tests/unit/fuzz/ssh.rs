//! The frames of `ssh://`, from a client to the server and from a server to the client.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, BufReader, Cursor, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use crate::archive::backend::remote::{Child, Timeout};
use crate::archive::backend::ssh::frames::{self, HEARTBEAT, Inbox, LONGEST_PAYLOAD, MORE, PIECE, START};
use crate::archive::backend::ssh::greeting::Side;
use crate::archive::backend::ssh::messages::{Answer, Call, Cause, Failure, Intent, Listed, Reply, Request};
use crate::archive::backend::ssh::{Connection, Policy, SshBackend, serve};
use crate::archive::backend::{Access, Backend, Verify};
use crate::archive::format::{self, Encode, name::Name};
use crate::unit::fuzzer::{self, Dice};

const TIMEOUT: Timeout = Timeout(Duration::from_secs(60));
const PACK: &str = "packs/000102030405060708090a0b0c0d0e0f";

/// Changes one frame, mostly in its head and with a right checksum, or changes their order.
fn spoil(dice: &mut Dice, frames: &mut Vec<Vec<u8>>) {
    let at = dice.below(frames.len());
    match dice.below(10) {
        0 => dice.mutate(&mut frames[at]),
        1 => dice.mutate_in_place(&mut frames[at][..9]),
        2 => frames[at] = frames::frame(*dice.pick(&[HEARTBEAT, START, MORE]), &[&frames[at][9..]]),
        3 => frames.insert(dice.below(frames.len()), frames[at].clone()),
        4 => drop(frames.remove(at)),
        _ => {
            let (head, rest) = frames[at][9..].split_at((frames[at].len() - 9).min(80));
            let mut head = head.to_vec();
            dice.mutate(&mut head);
            frames[at] = frames::frame(frames[at][0], &[&head, rest]);
        }
    }
}

fn frames_of(head: &impl Encode, payload: &[u8]) -> Vec<Vec<u8>> {
    frames::cut(head, payload).collect()
}

/// Serves `root` to a client that opens `root/a`, and on the answer sends `frames`. Gives the answers to those.
fn converse(root: &Path, intent: Intent, frames: Vec<Vec<u8>>) -> (io::Result<()>, Vec<Answer>) {
    let ((input, mut to_server), (from_server, output)) = (io::pipe().unwrap(), io::pipe().unwrap());
    let open = Request::Open { path: root.join("a").as_os_str().as_bytes().into(), intent };
    let policy = Policy { root: root.into(), append_only: false };
    let server = std::thread::spawn(move || serve(policy, TIMEOUT, input, output));
    to_server.write_all(&[Side::Client.greeting(), frames_of(&(0u64, open), &[]).concat()].concat()).unwrap();
    let mut from_server = BufReader::new(from_server);
    Side::Server.hear(&mut from_server, |_| panic!("a banner")).unwrap();
    let mut inbox = Inbox::<_, Answer, ()>::new(from_server);
    let mut next = || inbox.next(|_, _| Ok(())).unwrap().map(|message| message.head);
    assert!(matches!(next(), Some((0, Ok(Reply::Opened { .. })))));
    // The server may stop reading.
    let client = std::thread::spawn(move || drop(to_server.write_all(&frames.concat())));
    let answers = std::iter::from_fn(next).collect();
    client.join().unwrap();
    (server.join().unwrap(), answers)
}

fn put(name: &str) -> Request {
    Request::Put { name: name.into(), replaces: true, reads_back: false }
}

/// In memory, where there is such a place, as each case syncs several times.
fn scratch() -> tempfile::TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

fn files_below(top: &Path, directory: &Path, found: &mut BTreeSet<String>) {
    for path in fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            files_below(top, &path, found);
        } else {
            found.insert(path.strip_prefix(top).unwrap().to_string_lossy().into());
        }
    }
}

#[test]
fn a_client_makes_the_server_write_nothing_but_objects_of_its_archive() {
    let requests = [
        (put(PACK), vec![7; 2 * PIECE + 1]),
        (put("sets/1"), vec![8; 9]),
        (Request::Read { name: PACK.into(), start: 1, end: 1 << 20 }, vec![]),
        (Request::List { prefix: "packs/".into() }, vec![]),
        (Request::Delete { names: vec!["sets/2".into(), "config".into()] }, vec![]),
        (Request::FreeSpace, vec![]),
    ];
    fuzzer::run(600, |dice| {
        let top = scratch();
        let root = top.path().canonicalize().unwrap().join("root");
        fs::create_dir(&root).unwrap();
        let calls = (1u64..).zip(&requests);
        let mut frames = Vec::from_iter(calls.flat_map(|(id, (request, payload))| frames_of(&(id, request), payload)));
        spoil(dice, &mut frames);
        let (ended, _) = converse(&root, Intent::Add, frames);
        let mut files = BTreeSet::new();
        files_below(top.path(), top.path(), &mut files);
        for file in files {
            assert!(file.strip_prefix("root/a/").is_some_and(|it| it == "lock" || Name::parse(it).is_some()), "{file}");
        }
        ended.inspect_err(|error| assert!(error.to_string().starts_with("the client sent"), "{error}")).is_ok()
    });
}

#[test]
fn the_server_refuses_names_that_are_no_objects_and_changes_from_a_reader() {
    let top = scratch();
    let root = top.path().canonicalize().unwrap();
    let other = root.join("other");
    fs::create_dir(root.join("a")).unwrap();
    File::create(&other).unwrap();
    let assert_refused = |intent, request: Request| {
        let (_, answers) = converse(&root, intent, frames_of(&(1u64, &request), &[]));
        assert!(matches!(answers[..], [(1, Err(Failure { cause: Cause::Denied, .. }))]), "{request:?}: {answers:?}");
    };
    for name in ["../other", other.to_str().unwrap(), "lock", "sets/../lock", "sets/01"] {
        assert_refused(Intent::Write, put(name));
        assert_refused(Intent::Write, Request::Read { name: name.into(), start: 0, end: 1 });
        assert_refused(Intent::Write, Request::Delete { names: vec![name.into()] });
    }
    assert_refused(Intent::Read, Request::List { prefix: "../".into() });
    assert_refused(Intent::Read, Request::Read { name: PACK.into(), start: 0, end: LONGEST_PAYLOAD + 1 });
    assert_refused(Intent::Read, put("sets/1"));
    assert_refused(Intent::Read, Request::Delete { names: vec!["sets/1".into()] });
    assert!(other.exists());
}

/// A back end whose server opens the archive, answers one request with the frames that it is given, and ends.
fn answered_with(frames: Vec<Vec<u8>>) -> SshBackend {
    let ((input, to_server), (from_server, mut output)) = (io::pipe().unwrap(), io::pipe().unwrap());
    std::thread::spawn(move || -> io::Result<()> {
        let mut input = BufReader::new(input);
        Side::Client.hear(&mut input, |_| ())?;
        output.write_all(&Side::Server.greeting())?;
        let mut inbox = Inbox::<_, Call, ()>::new(input);
        let opened: Answer = (1, Ok(Reply::Opened { has_lock: false }));
        for reply in [frames_of(&opened, &[]), frames] {
            inbox.next(|_, _| Ok(()))?;
            output.write_all(&reply.concat())?;
        }
        Ok(())
    });
    let (child, ..) = Child::spawn("true", Command::new("true")).unwrap();
    let connection = Connection::new(child, to_server, from_server, TIMEOUT);
    SshBackend::open(connection, Path::new("/a"), Access::Read, Duration::ZERO).unwrap()
}

#[test]
fn a_server_gives_the_client_what_it_asked_for_or_an_error() {
    const LENGTH: usize = 2 * PIECE + 1;
    let listing = [PACK, "packs/other"].map(|name| format::encoded(&Listed { name: name.into(), length: 5, tag: 6 }));
    let replies =
        [(Reply::Bytes, vec![7; LENGTH]), (Reply::Listing, listing.concat()), (Reply::Stored { tag: 1 }, vec![])];
    fuzzer::run(600, |dice| {
        let asked = dice.below(replies.len());
        let cause = *dice.pick(&[Cause::NotFound, Cause::Exists, Cause::DiskFull]);
        let mut frames = match (dice.below(4), &replies[asked]) {
            (0, _) => frames_of(&(2u64, Err::<Reply, _>(Failure { cause, text: "no\x1b[2J way".into() })), &[]),
            (_, (reply, payload)) => frames_of(&(2u64, Ok::<_, Failure>(reply)), payload),
        };
        spoil(dice, &mut frames);
        let backend = answered_with(frames);
        let result = match replies[asked].0 {
            Reply::Bytes => backend.read(PACK, 0..LENGTH as u64).map(|bytes| assert!(bytes.len() <= LENGTH)),
            Reply::Listing => {
                backend.list("packs/").map(|all| assert!(all.iter().all(|it| it.name.starts_with("packs/"))))
            }
            _ => backend.replace(PACK, b"", Verify::Length).map(drop),
        };
        if let Err(error) = &result {
            assert!(!error.to_string().contains(char::is_control), "{error:?}");
            assert!(error.kind() != io::ErrorKind::AlreadyExists, "{error:?}");
            assert!(error.kind() != io::ErrorKind::NotFound || asked == 0, "{error:?}");
        }
        result.is_ok()
    });
}

#[test]
fn no_room_is_made_for_a_message_that_is_too_long_or_beside_another() {
    let start = |length: u64| frames::frame(START, &[&format::encoded(&(length, 0u8)), &[0; PIECE]]);
    for (frames, admitted, cause) in [
        (start(LONGEST_PAYLOAD + 1), 0, "too long"),
        ([start(1 << 20), start(1 << 20)].concat(), 1, "two long messages"),
    ] {
        let mut count = 0;
        let admit = |_: &u8, _| {
            count += 1;
            Ok(())
        };
        let error = Inbox::new(Cursor::new(frames)).next(admit).err().unwrap();
        assert!(error.to_string().contains(cause) && count == admitted, "{error}");
    }
}
