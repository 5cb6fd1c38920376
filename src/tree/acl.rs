//! POSIX ACLs: as the xattr that Linux and a set hold, and as the text that a tar holds.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::Meta;
use super::meta::{ACCESS_ACL, DEFAULT_ACL, is_acl_alias};
use crate::text::decimal;

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const NO_ID: u32 = u32::MAX;
/// As many as fit in the largest xattr.
const MAX_RULES: usize = 8191;

const OWNER: u16 = 1;
const USER: u16 = 2;
const OWNING_GROUP: u16 = 4;
const GROUP: u16 = 8;
const MASK: u16 = 16;
const OTHER: u16 = 32;

/// The fields are in the order that the kernel wants rules sorted by.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Rule {
    tag: u16,
    id: u32,
    permissions: u16,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Acl(Vec<Rule>);

/// A user or a group, by its number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Principal {
    User(u32),
    Group(u32),
}

impl Rule {
    fn principal(&self) -> Option<Principal> {
        match self.tag {
            USER => Some(Principal::User(self.id)),
            GROUP => Some(Principal::Group(self.id)),
            _ => None,
        }
    }
}

fn is_acl(name: &[u8]) -> bool {
    name == ACCESS_ACL || name == DEFAULT_ACL
}

impl Meta {
    /// The owner, the group, and all that its ACLs name.
    pub fn principals(&self) -> impl Iterator<Item = Principal> + '_ {
        let acls = self.xattrs.iter().filter(|xattr| is_acl(&xattr.name)).filter_map(|it| Acl::from_xattr(&it.value));
        let named = acls.flat_map(|acl| acl.0).filter_map(|rule| rule.principal());
        [Principal::User(self.uid), Principal::Group(self.gid)].into_iter().chain(named)
    }

    /// Gives each of its [`principals`](Self::principals) another number.
    pub fn renumber(&mut self, number: impl Fn(Principal) -> u32) {
        self.uid = number(Principal::User(self.uid));
        self.gid = number(Principal::Group(self.gid));
        // XFS shows root each ACL under a second name, and setting that would bring the old numbers back.
        let mut xattrs = std::mem::take(&mut self.xattrs).into_vec();
        xattrs.retain(|xattr| !is_acl_alias(&xattr.name));
        for xattr in xattrs.iter_mut().filter(|xattr| is_acl(&xattr.name)) {
            if let Some(acl) = Acl::from_xattr(&xattr.value) {
                xattr.value = acl.renumbered(&number).to_xattr();
            }
        }
        self.xattrs = xattrs.into();
    }
}

impl Acl {
    /// Two rules that come to have one number become one, which allows what both did.
    fn renumbered(mut self, number: impl Fn(Principal) -> u32) -> Self {
        for rule in &mut self.0 {
            rule.id = rule.principal().map_or(rule.id, &number);
        }
        self.0.sort();
        self.0.dedup_by(|later, first| {
            let is_same = (later.tag, later.id) == (first.tag, first.id);
            if is_same {
                first.permissions &= later.permissions;
            }
            is_same
        });
        self
    }

    /// Reads GNU tar's lines or bsdtar's list. A rule for a name with no known number is dropped, and the name
    /// given to `unknown`.
    pub fn from_text(text: &[u8], mut unknown: impl FnMut(&[u8])) -> Option<Self> {
        let lines = text.split(|&byte| byte == b'\n').filter_map(|line| line.split(|&byte| byte == b'#').next());
        let items = lines.flat_map(|line| line.split(|&byte| byte == b',')).map(<[u8]>::trim_ascii);
        let mut rules = Vec::new();
        for (index, item) in items.filter(|item| !item.is_empty()).enumerate() {
            let item = item.strip_prefix(b"default:").unwrap_or(item);
            let fields: Vec<&[u8]> = item.splitn(4, |&byte| byte == b':').collect();
            let (kind, name, letters, number) = match fields[..] {
                _ if index == MAX_RULES => return None,
                [kind, letters] => (kind, &[][..], letters, None),
                [kind, name, letters] => (kind, name, letters, decimal(name)),
                [kind, name, letters, number] => (kind, name, letters, Some(decimal(number)?)),
                _ => return None,
            };
            let named = OsStr::from_bytes(name);
            let (tag, id) = match (kind, name.is_empty()) {
                (b"user" | b"u", true) => (OWNER, Some(NO_ID)),
                (b"user" | b"u", false) => (USER, number.or_else(|| Some(uzers::get_user_by_name(named)?.uid()))),
                (b"group" | b"g", true) => (OWNING_GROUP, Some(NO_ID)),
                (b"group" | b"g", false) => (GROUP, number.or_else(|| Some(uzers::get_group_by_name(named)?.gid()))),
                (b"mask" | b"m", true) => (MASK, Some(NO_ID)),
                (b"other" | b"o", true) => (OTHER, Some(NO_ID)),
                _ => return None,
            };
            let bit = |letter| [(b'r', 4), (b'w', 2), (b'x', 1), (b'-', 0)].into_iter().find(|pair| pair.0 == letter);
            let permissions = letters.iter().try_fold(0, |bits, &letter| Some(bits | bit(letter)?.1))?;
            match id {
                Some(id) => rules.push(Rule { tag, id, permissions }),
                None => unknown(name),
            }
        }
        rules.sort();
        Some(Self(rules))
    }

    /// With numbers for users and groups, which every reader takes.
    pub fn to_text(&self) -> String {
        let text = |rule: &Rule| {
            let kind = match rule.tag {
                OWNER | USER => "user",
                OWNING_GROUP | GROUP => "group",
                MASK => "mask",
                _ => "other",
            };
            let id = if matches!(rule.tag, USER | GROUP) { rule.id.to_string() } else { String::new() };
            let letter = |bit, letter| if rule.permissions & bit == 0 { '-' } else { letter };
            format!("{kind}:{id}:{}{}{}", letter(4, 'r'), letter(2, 'w'), letter(1, 'x'))
        };
        self.0.iter().map(text).collect::<Vec<_>>().join(",")
    }

    pub fn from_xattr(value: &[u8]) -> Option<Self> {
        let (rules, []) = value.strip_prefix(&VERSION)?.as_chunks::<8>() else { return None };
        let rule = |&[a, b, c, d, id @ ..]: &[u8; 8]| {
            let (tag, permissions) = (u16::from_le_bytes([a, b]), u16::from_le_bytes([c, d]));
            let known = tag.is_power_of_two() && tag <= OTHER && permissions <= 7;
            known.then_some(Rule { tag, id: u32::from_le_bytes(id), permissions })
        };
        rules.iter().map(rule).collect::<Option<_>>().map(Self)
    }

    pub fn to_xattr(&self) -> Vec<u8> {
        let mut value = VERSION.to_vec();
        for rule in &self.0 {
            value.extend(rule.tag.to_le_bytes());
            value.extend(rule.permissions.to_le_bytes());
            value.extend(rule.id.to_le_bytes());
        }
        value
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether it says more than a mode can. Linux stores no other access ACL.
    pub fn is_extended(&self) -> bool {
        self.0.iter().any(|rule| matches!(rule.tag, USER | GROUP | MASK))
    }

    /// The permission bits of a file with this access ACL.
    pub fn mode(&self) -> Option<u32> {
        let bits = |tag| self.0.iter().find(|rule| rule.tag == tag).map(|rule| u32::from(rule.permissions));
        Some(bits(OWNER)? << 6 | bits(MASK).or(bits(OWNING_GROUP))? << 3 | bits(OTHER)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_tars_spellings_give_one_acl() {
        let gnu = "user::rw-\nuser:root:rwx\t#effective:r--\ngroup::---\ngroup:77:r--\nmask::r--\nother::---\n";
        let bsd = "user::rw-,group::---,other::---,user:renamed:rwx:0,group:77:r--,mask::r--";
        for text in [gnu, bsd] {
            let acl = Acl::from_text(text.as_bytes(), |_| panic!("every name is known")).unwrap();
            assert_eq!(acl.to_text(), "user::rw-,user:0:rwx,group::---,group:77:r--,mask::r--,other::---");
            assert_eq!(acl.mode(), Some(0o640));
            assert_eq!(Acl::from_xattr(&acl.to_xattr()), Some(acl));
        }
    }
}
