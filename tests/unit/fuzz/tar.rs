//! Fuzzing of tar headers, PAX records, sparse maps and compressed streams. Whatever the reader takes must make a
//! sound tree, and must come back the same through the writer.

use std::io::{Cursor, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::content::data_ranges;
use crate::error::Result;
use crate::tarball::header::{self, Field, Header, padding};
use crate::tarball::pax::{Record, push_record};
use crate::tarball::{Body, Builder, Member, Reader, Writer, sparse};
use crate::tree::{FileData, Kind, TreeBuilder};
use crate::unit::fuzzer::{self, Dice};

/// A header with what follows it. Its size and checksum are set after mutation, unless the size was the victim.
#[derive(Clone)]
struct Part {
    header: Header,
    records: Vec<Record>,
    data: Vec<u8>,
    size: Option<i128>,
}

fn part(kind: u8, name: &str, link: &str, data: &[u8]) -> Part {
    let mut header = Header::new(kind);
    header.set_path(name.as_bytes());
    header.set_text(header::LINK, link.as_bytes());
    Part { header, records: Vec::new(), data: data.into(), size: None }
}

fn pax(kind: u8, records: &[(&str, &str)]) -> Part {
    let records = records.iter().map(|&(key, value)| (key.into(), value.into())).collect();
    Part { records, ..part(kind, "pax", "", b"") }
}

fn samples() -> Vec<Vec<Part>> {
    let file = |name| part(b'0', name, "", b"data");
    let mut old_sparse = part(b'S', "old", "", b"data");
    for (at, number) in [(386, 512), (398, 1), (410, 2048), (422, 3), (483, 4096)] {
        old_sparse.header.set_number(at..at + 12, number);
    }
    let map = [&b"2\n0\n1\n1024\n3\n"[..], &[0; 499], b"data"].concat();
    let acl = "user::rw-,user:nobody:r--:7,group::r--,group:8:rwx,mask::r--,other::---";
    vec![
        vec![
            part(b'5', "./d/", "", b""),
            file("./d/f"),
            part(b'1', "d/g", "d/f", b""),
            part(b'2', "l", "d", b""),
            file("d/f"),
        ],
        vec![
            part(b'V', "label", "", b""),
            part(b'L', "long", "", b"a/b/c\0"),
            part(b'K', "long", "", b"t\0"),
            part(b'2', "l", "", b""),
        ],
        vec![part(b'3', "char", "", b""), part(b'6', "fifo", "", b""), part(b'D', "d/", "", b"Yf\0\0"), old_sparse],
        vec![
            pax(b'g', &[("uid", "7"), ("mtime", "-1.5")]),
            pax(
                b'x',
                &[("path", "a/b"), ("size", "4"), ("gid", "4000000000"), ("uname", "someone"), ("linkpath", "t")],
            ),
            file("f"),
        ],
        vec![
            pax(
                b'x',
                &[
                    ("SCHILY.xattr.user.a%3Db", "\0\n"),
                    ("LIBARCHIVE.xattr.user.c%20", "AAEC/w"),
                    ("SCHILY.acl.access", acl),
                ],
            ),
            file("f"),
        ],
        vec![
            pax(b'x', &[("GNU.sparse.size", "9000"), ("GNU.sparse.offset", "512"), ("GNU.sparse.numbytes", "4")]),
            file("f"),
        ],
        vec![pax(b'x', &[("GNU.sparse.size", "9000"), ("GNU.sparse.map", "0,1,4096,3,9000,0")]), file("f")],
        vec![
            pax(b'x', &[("GNU.sparse.major", "1"), ("GNU.sparse.name", "real"), ("GNU.sparse.realsize", "5000")]),
            part(b'0', "f", "", &map),
        ],
    ]
}

fn mutate(parts: &mut Vec<Part>, samples: &[Vec<Part>], dice: &mut Dice) {
    const NUMBERS: [Field; 8] =
        [header::MODE, header::UID, header::MTIME, header::MAJOR, 386..398, 398..410, 410..422, 483..495];
    let at = dice.below(parts.len());
    let Part { header, records, data, size } = &mut parts[at];
    let signed = |dice: &mut Dice| i128::from(dice.edge()) * dice.pick(&[1, 1, -1]);
    match dice.below(12) {
        0 => header.0[156] = *dice.pick(b"\x0001234567DgKLMNSVxX"),
        1 => *size = Some(signed(dice)),
        2 => drop(header.set_number(dice.pick(&NUMBERS).clone(), signed(dice))),
        3 => {
            let field = dice.pick(&[0..8, 157..165, 257..270, 345..350, 380..512, 0..512]).clone();
            dice.mutate_in_place(&mut header.0[field]);
        }
        4 => {
            let other = dice.pick(samples);
            parts.insert(at, dice.pick(other).clone());
        }
        5 => {
            records.drain(..).for_each(|(key, value)| push_record(data, key, value));
            dice.mutate(data);
        }
        _ if records.is_empty() => {
            let front = data.len().min(16);
            dice.mutate_in_place(&mut data[..front]);
        }
        choice => {
            let at = dice.below(records.len());
            dice.mutate(if choice == 6 { &mut records[at].0 } else { &mut records[at].1 });
        }
    }
}

fn assemble(parts: Vec<Part>) -> Vec<u8> {
    let mut tar = Vec::new();
    for Part { mut header, records, mut data, size } in parts {
        records.into_iter().for_each(|(key, value)| push_record(&mut data, key, value));
        header.set_number(header::SIZE, size.unwrap_or(data.len() as i128));
        tar.extend([&header.seal()[..], &data, &vec![0; padding(data.len() as u64)]].concat());
    }
    [tar, vec![0; 1024]].concat()
}

/// A member, and its bytes that are not zero with their offsets.
type Read = (Member, Vec<(u64, u8)>);

fn read(tar: Vec<u8>) -> Result<Vec<Read>> {
    let mut reader = Reader::open(Cursor::new(tar), Path::new("fuzz"), &())?;
    let mut members = Vec::new();
    while let Some(member) = reader.next_member()? {
        let mut bytes = Vec::new();
        if let Body::Inode(Kind::File(file)) = &member.body {
            for offset in data_ranges(file.holes(), 0..file.size).flatten() {
                let mut byte = [0];
                reader.read_data(&mut byte)?;
                bytes.extend((byte != [0]).then_some((offset, byte[0])));
            }
        }
        members.push((member, bytes));
    }
    Ok(members)
}

fn write(members: &[Read]) -> Vec<u8> {
    let mut tar = Vec::new();
    let mut writer = Writer::new(&mut tar);
    for (member, bytes) in members {
        writer.begin(member).unwrap();
        bytes.iter().for_each(|&(offset, byte)| writer.data(offset, &[byte]).unwrap());
    }
    writer.finish().unwrap();
    tar
}

#[test]
fn a_mutated_tar_is_refused_or_makes_a_sound_tree_that_survives_export() {
    let samples = samples();
    samples.iter().for_each(|parts| drop(read(assemble(parts.clone())).unwrap()));
    fuzzer::run(3000, |dice| {
        let mut parts = dice.pick(&samples).clone();
        (0..=dice.below(3)).for_each(|_| mutate(&mut parts, &samples, dice));
        let Ok(mut members) = read(assemble(parts)) else { return false };
        let mut builder = Builder::new(1 << 20);
        if members
            .iter()
            .any(|(member, _)| builder.add(&member.path, member.body.clone(), member.meta.clone()).is_err())
        {
            return false;
        }
        let mut tree = TreeBuilder::default();
        builder.finish().for_each(|(depth, entry)| tree.push(depth, entry));
        let tree = tree.finish().unwrap();
        for id in tree.ids().skip(1) {
            let name = tree[id].name.as_bytes();
            assert!(!matches!(name, [] | b"." | b"..") && !name.contains(&0) && !name.contains(&b'/'));
            assert!(tree[tree.parent(id)].is_directory() && tree.find(&tree.path(id)) == Some(id));
        }
        for (member, _) in &mut members {
            if let Body::Inode(Kind::File(file)) = &mut member.body {
                *file = FileData::new(file.size, file.digest, sparse::aligned(file.holes(), file.size), Vec::new());
                // Export names members from the tree, where no file ends in a slash.
                member.path.push(b'x');
            }
        }
        assert_eq!(read(write(&members)).unwrap(), members);
        true
    });
}

#[test]
fn a_mutated_compressed_stream_is_refused_or_gives_the_same_members() {
    let tar = assemble(samples().concat());
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    let mut zstd = zstd::Encoder::new(Vec::new(), 3).unwrap();
    zstd.include_checksum(true).unwrap();
    gzip.write_all(&tar).and_then(|()| zstd.write_all(&tar)).unwrap();
    let streams = [gzip.finish().unwrap(), zstd.finish().unwrap(), liblzma::encode_all(&tar[..], 0).unwrap()];
    let expected = read(tar).unwrap();
    fuzzer::run(1000, |dice| {
        let mut bytes = [dice.pick(&streams).clone(), vec![0; dice.below(200)]].concat();
        dice.mutate(&mut bytes);
        read(bytes).map(|members| assert_eq!(members, expected)).is_ok()
    });
}
