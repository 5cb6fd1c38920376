//! What can be wrong with an archive, or with what was asked of it.

use std::path::PathBuf;

use crate::text::shown;

/// Fields named `archive` are quoted for the shell.
#[derive(Debug, Clone, thiserror::Error)]
pub enum ArchiveError {
    #[error("there is no archive here; `sis backup` makes one")]
    Missing,
    #[error("there is no archive here, and none is to be made; is a disk not mounted?")]
    NotCreated,
    /// A server lacks a directory on the way to the archive. These are its words.
    #[error("{0}")]
    NoParent(String),
    #[error("not a sis archive: {0}")]
    NotAnArchive(&'static str),
    #[error("the archive has format version {version}, which is newer than this sis; upgrade sis")]
    NewerFormat { version: u32 },
    #[error("the archive uses features that are newer than this sis; upgrade sis")]
    NewerFeatures,
    #[error("the archive uses features that are newer than this sis, which can only read it; upgrade sis")]
    ReadOnlyFeatures,
    #[error("the archive is locked: another sis is writing to it; try again when that has ended, or add --wait 10m")]
    Busy,
    #[error("the archive is damaged: {what}; try: sis check --repair {archive}")]
    Damaged { what: String, archive: String },
    #[error("the archive is damaged or cut short: its config and the spare are both lost")]
    ConfigLost,
    /// The disk or the mount answers EIO, and nothing shows that the fault lies in the archive.
    #[error(
        "cannot read {object}: Input/output error; try again once the disk or the server answers. If nothing else \
         fails to read, copy all that does to another disk, and run `sis check --repair` on the copy"
    )]
    Unreadable { object: String },
    #[error("no longer there: its config has gone while this ran; is its disk or server still mounted?")]
    Vanished,
    #[error(
        "not enough space, so nothing was forgotten: a one-file archive is written anew beside the old one. Make room \
         for what remains, or move the archive to a larger disk and forget there"
    )]
    NoRoomToRewrite,
    #[error("too large: {0}")]
    TooLarge(String),
    #[error("no set was made: at {name}, its file list {how}")]
    BadList { name: String, how: &'static str },
    #[error("the archive has no sets")]
    NoSets,
    #[error("there is no set {set}; try: sis list {archive}")]
    NoSuchSet { set: String, archive: String },
    #[error("there is no set {directory}; to compare with that directory, try: sis diff {archive} latest {directory}")]
    DirectoryForSet { directory: String, archive: String },
    #[error("no set matches {flags}; try: sis list {archive}")]
    NoMatchingSet { flags: String, archive: String },
    #[error("an archive of format 1 cannot hold tags; first run: sis upgrade {archive}")]
    NoTagsInFormat1 { archive: String },
    #[error("no set that the rules apply to has the tag {tag}, so nothing was forgotten; try: sis list {archive}")]
    NoSuchTag { tag: String, archive: String },
    #[error(
        "the series of set {set} has no set with a tag to keep, so nothing was forgotten; add a rule such as \
         --keep-last 1, or choose the sets to judge with --host or --tag"
    )]
    SeriesWithoutTag { set: u64 },
    #[error("the name {name} is ambiguous: sets {numbers:?} have it; choose one by its number")]
    AmbiguousSet { name: String, numbers: Vec<u64> },
    #[error("set {set} has no {}; try: sis list {archive} --set {set}", shown(path))]
    NoSuchPath { path: PathBuf, set: u64, archive: String },
    /// As `NoSuchPath`, once the other sets have been searched.
    #[error("set {set} has no {}; {advice}", shown(path))]
    NotInThisSet { path: PathBuf, set: u64, advice: String },
    #[error("{} is in neither set {set} nor what that is compared with; paths are from the set's root", shown(path))]
    InNeitherTree { path: PathBuf, set: u64 },
    #[error("in set {set}, {} is {what}", shown(path))]
    NotAFile { path: PathBuf, set: u64, what: String },
    #[error(
        "nothing in set {set} matches --include, or all that does is excluded; `sis find {archive} PATTERN` searches all sets"
    )]
    NothingIncluded { set: u64, archive: String },
    #[error(
        "set {set} has no record of what its backup left out, as no import and no set of format 1 has, so --delete \
         could remove files that were never saved. Nothing was changed. With --force it deletes all that the set \
         lacks inside its sources; try that with --dry-run, and keep things with --exclude"
    )]
    NoOmissions { set: u64 },
    #[error(
        "DEST takes the place of the root of set {set}, but is its directory {part}, so --delete would remove all \
         that is there. Nothing was changed. To roll that directory back, write {root} {part} for DEST; if this is \
         meant, add --force"
    )]
    DestIsPart { set: u64, root: String, part: String },
    #[error("encryption needs a passphrase; give it with --password-file or SIS_PASSWORD")]
    NeedsPassphrase,
    #[error("a new passphrase is needed; give it with --new-password-file or SIS_NEW_PASSWORD")]
    NeedsNewPassphrase,
    #[error("not enough memory to derive the key from the passphrase, which takes {mebibytes} MiB")]
    NoMemoryForKey { mebibytes: u32 },
    #[error("its key is wrapped with Argon2 settings that are invalid, or past the limits of 512 MiB and 16 passes")]
    UnusableKey,
    #[error("wrong passphrase")]
    WrongPassphrase,
    #[error("wrong passphrase; if this archive has one of its own, give that with {flag}")]
    OtherPassphrase { flag: &'static str },
    #[error("an archive of format 1 has one passphrase; for more, first run: sis upgrade {archive}")]
    OneKeyInFormat1 { archive: String },
    #[error("the archive has 16 keys, which is the limit; to choose one to remove, try: sis key list {archive}")]
    TooManyKeys { archive: String },
    #[error("there is no key {id}; try: sis key list {archive}")]
    NoSuchKey { id: String, archive: String },
    #[error("that is the last key, and without it nobody could open the archive; `sis passphrase` changes it")]
    LastKey,
    #[error("key {id} is the one in use; to remove it, give the passphrase of a key that stays")]
    KeyInUse { id: String },
    #[error("key {id} has that passphrase already, so nothing was changed")]
    PassphraseInUse { id: String },
    #[error(
        "another sis has changed the keys meanwhile, so this change may not hold; run it again, and see: \
         sis key list {archive}"
    )]
    KeysChangedMeanwhile { archive: String },
    #[error(
        "the archive is not encrypted, and only a new one can be; \
         to use it as it is, leave out --encrypt, --password-file and SIS_PASSWORD, and their like"
    )]
    NotEncrypted,
    #[error("a passphrase is given, but the new archive is not encrypted without --encrypt; add that, or give none")]
    WouldBePlain,
    #[error("the archive is not encrypted, and the one to copy from is; to store its sets in the clear, add --decrypt")]
    WouldDecrypt,
    #[error(
        "a `sis forget` deleted data that this backup needed, or the server did not keep it, so no set was made; \
         run the backup again"
    )]
    Outrun,
    #[error(
        "the archive has format 1, in which writers could destroy each other's sets here, as the server has no \
         conditional writes (If-None-Match) and no lock; try: sis upgrade {archive}"
    )]
    CannotClaim { archive: String },
    #[error("another sis has made this archive anew in the meantime; no set was written, so run the command again")]
    MadeAnew,
    #[error("the server's listings do not show what was just written, so writers could replace each other's sets")]
    ListingsLag,
}
