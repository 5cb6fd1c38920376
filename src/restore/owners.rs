//! The users and groups of a set, on a machine where their names may have other numbers.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::sync::Mutex;

use super::request::OwnersBy;
use crate::archive::Owners;
use crate::monitor::Monitor;
use crate::parallel::lock;
use crate::text::{shown, some};
use crate::tree::Meta;
use crate::tree::acl::Principal;

/// A user or group of the set that this machine does not have under the same name and number.
struct Stranger {
    name: OsString,
    /// What this machine has for that name, and for that number.
    local_number: Option<u32>,
    local_name: Option<OsString>,
}

pub struct OwnerMap {
    by: OwnersBy,
    strangers: BTreeMap<Principal, Stranger>,
    /// Those of them that some restored entry has.
    met: Mutex<BTreeSet<Principal>>,
}

impl OwnerMap {
    pub fn new(owners: &Owners, by: OwnersBy) -> Self {
        let users = owners.users.iter().map(|(&uid, name)| (Principal::User(uid), name));
        let groups = owners.groups.iter().map(|(&gid, name)| (Principal::Group(gid), name));
        let mut strangers: BTreeMap<_, _> =
            users.chain(groups).filter_map(|(who, name)| Some((who, Stranger::of(who, name)?))).collect();
        // A number that had no name stays, and may be the one that a name has here.
        let taken = strangers.iter().filter(|_| by == OwnersBy::Name).filter_map(|(who, stranger)| {
            let (who, names) = match who {
                Principal::User(_) => (Principal::User(stranger.local_number?), &owners.users),
                Principal::Group(_) => (Principal::Group(stranger.local_number?), &owners.groups),
            };
            let nameless =
                Stranger { name: "nameless".into(), local_number: None, local_name: Some(stranger.name.clone()) };
            (!names.contains_key(&number(who))).then_some((who, nameless))
        });
        strangers.extend(Vec::from_iter(taken));
        Self { by, strangers, met: Mutex::default() }
    }

    pub fn apply(&self, meta: &mut Meta) {
        if self.strangers.is_empty() || !meta.principals().any(|who| self.strangers.contains_key(&who)) {
            return;
        }
        lock(&self.met).extend(meta.principals().filter(|who| self.strangers.contains_key(who)));
        if self.by == OwnersBy::Name {
            meta.renumber(|who| self.strangers.get(&who).and_then(|it| it.local_number).unwrap_or(number(who)));
        }
    }

    /// Names those whose files have gone to someone else, or may yet.
    pub fn warn(&self, monitor: &dyn Monitor) {
        let met = lock(&self.met);
        let cases = some(met.iter().filter_map(|&who| self.strangers[&who].describe(who, self.by)));
        match self.by {
            _ if cases.is_empty() => {}
            OwnersBy::Number => monitor.warn(&format!(
                "owners are restored by number, and some have other names here: {cases}; --owners name goes by name"
            )),
            OwnersBy::Name => {
                monitor.warn(&format!("some owners keep their numbers, as this machine lacks their names: {cases}"))
            }
        }
    }
}

impl Stranger {
    fn of(who: Principal, name: &OsStr) -> Option<Self> {
        let local_number = match who {
            Principal::User(_) => uzers::get_user_by_name(name).map(|user| user.uid()),
            Principal::Group(_) => uzers::get_group_by_name(name).map(|group| group.gid()),
        };
        let local_name = || match who {
            Principal::User(uid) => uzers::get_user_by_uid(uid).map(|user| user.name().into()),
            Principal::Group(gid) => uzers::get_group_by_gid(gid).map(|group| group.name().into()),
        };
        (local_number != Some(number(who))).then(|| Self { name: name.into(), local_number, local_name: local_name() })
    }

    /// `None` if there is nothing to warn of.
    fn describe(&self, who: Principal, by: OwnersBy) -> Option<String> {
        let kind = if matches!(who, Principal::User(_)) { "user" } else { "group" };
        let (name, number) = (shown(&self.name), number(who));
        match (by, &self.local_name, self.local_number) {
            (OwnersBy::Name, _, Some(_)) | (OwnersBy::Number, None, None) => None,
            (_, Some(local), _) => Some(format!("{kind} {number} was {name} and is {}", shown(local))),
            (_, None, Some(local)) => Some(format!("{kind} {name} was {number} and is {local}")),
            (_, None, None) => Some(format!("{kind} {number} was {name}")),
        }
    }
}

fn number((Principal::User(number) | Principal::Group(number)): Principal) -> u32 {
    number
}
