//! Xattrs and ACLs as PAX records, in the spellings of GNU tar and of bsdtar.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::pax::{self, Record};
use crate::text::shown;
use crate::tree::acl::Acl;
use crate::tree::meta::{ACCESS_ACL, DEFAULT_ACL, LINK_XATTR};
use crate::tree::{Meta, Xattr};

/// The value as it is. Both programs write and read this.
const RAW: &[u8] = b"SCHILY.xattr.";
/// The value in base 64, and the name as in a URL. bsdtar writes this as well.
const ENCODED: &[u8] = b"LIBARCHIVE.xattr.";
const ACLS: [(&str, &[u8]); 2] = [("SCHILY.acl.access", ACCESS_ACL), ("SCHILY.acl.default", DEFAULT_ACL)];
const MAX_NAME: usize = 255;
const MAX_VALUE: usize = 64 << 10;

/// Gives `meta` the xattrs in `records`. What Linux could not hold is described to `dropped`.
pub fn read(records: &[Record], meta: &mut Meta, mut dropped: impl FnMut(String)) -> Result<(), &'static str> {
    let with = |prefix| records.iter().filter_map(move |(key, value)| Some((key.strip_prefix(prefix)?, value)));
    let encoded: HashSet<&[u8]> = with(ENCODED).map(|(name, _)| name).collect();
    let mut found = BTreeMap::new();
    if let Some(label) = pax::value(records, "RHT.security.selinux") {
        found.insert(b"security.selinux".to_vec(), [label, b"\0"].concat());
    }
    for (name, value) in with(RAW).filter(|(name, _)| !encoded.contains(name)) {
        found.insert(unescape(name, |byte| b"%=".contains(&byte)), value.clone());
    }
    for (name, value) in with(ENCODED) {
        found.insert(unescape(name, |_| true), base64(value).ok_or("an xattr is not in base 64")?);
    }
    for (key, name) in ACLS {
        // The xattr has numbers, where the text may have only names.
        let Some(text) = pax::value(records, key).filter(|_| !found.contains_key(name)) else { continue };
        let unknown = |who: &[u8]| dropped(format!("its ACL's rule for {}, who is unknown here", shown_bytes(who)));
        let acl = Acl::from_text(text, unknown).ok_or("an ACL makes no sense")?;
        // Where there is a mask, bsdtar's header has the owning group's bits, and Linux shows the mask's.
        if let Some(mode) = acl.mode().filter(|_| name == ACCESS_ACL) {
            meta.mode = meta.mode & !0o777 | mode;
        }
        let is_stored = if name == ACCESS_ACL { acl.is_extended() } else { !acl.is_empty() };
        if is_stored {
            found.insert(name.to_vec(), acl.to_xattr());
        }
    }
    if pax::value(records, "SCHILY.acl.ace").is_some() {
        dropped("its NFSv4 ACL".into());
    }
    found.retain(|name, value| {
        let fits = (1..=MAX_NAME).contains(&name.len()) && !name.contains(&0) && value.len() <= MAX_VALUE;
        if !fits {
            dropped(format!("its xattr {}, which Linux cannot hold", shown_bytes(name)));
        }
        fits
    });
    meta.xattrs = found.into_iter().map(|(name, value)| Xattr { name, value }).collect();
    Ok(())
}

pub fn write(xattrs: &[Xattr], records: &mut Vec<u8>) {
    for Xattr { name, value } in xattrs.iter().filter(|xattr| xattr.name != LINK_XATTR) {
        let acl_key = ACLS.iter().find(|(_, acl)| acl == name).map(|(key, _)| key);
        match acl_key.and_then(|key| Some((key, Acl::from_xattr(value)?))) {
            Some((key, acl)) => pax::push_record(records, key, acl.to_text()),
            None => pax::push_record(records, [RAW, &escape(name)].concat(), value),
        }
    }
}

fn shown_bytes(name: &[u8]) -> String {
    shown(OsStr::from_bytes(&name[..name.len().min(MAX_NAME)]))
}

/// bsdtar takes these names as they are, so nothing is escaped that GNU tar can do without.
fn escape(name: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    for (at, &byte) in name.iter().enumerate() {
        match byte {
            b'=' => out.extend(b"%3D"),
            b'%' if escaped(&name[at..]).is_some_and(|byte| b"%=".contains(&byte)) => out.extend(b"%25"),
            _ => out.push(byte),
        }
    }
    out
}

/// The byte that a leading `%XX` stands for.
fn escaped(text: &[u8]) -> Option<u8> {
    let [b'%', high, low, ..] = *text else { return None };
    Some((char::from(high).to_digit(16)? << 4 | char::from(low).to_digit(16)?) as u8)
}

fn unescape(mut name: &[u8], is_escaped: impl Fn(u8) -> bool) -> Vec<u8> {
    let mut out = Vec::new();
    while let Some(&first) = name.first() {
        let (byte, length) = escaped(name).filter(|&byte| is_escaped(byte)).map_or((first, 1), |byte| (byte, 3));
        out.push(byte);
        name = &name[length..];
    }
    out
}

fn base64(text: &[u8]) -> Option<Vec<u8>> {
    const DIGITS: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    let (mut out, mut bits, mut count) = (Vec::new(), 0, 0);
    for &digit in text.iter().take_while(|&&digit| digit != b'=') {
        bits = bits << 6 | memchr::memchr(digit, DIGITS)?;
        count += 6;
        if count >= 8 {
            count -= 8;
            out.push((bits >> count) as u8);
        }
    }
    Some(out)
}
