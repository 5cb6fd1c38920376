//! The machines that a page logs in to. They are one set of namespaces, in which `/etc`, `/srv`, `/media` and the host
//! name can change and nobody outside sees it. Each has its own `/etc/sis` and homes; the rest they share.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::common::sshd::{Sshd, USER};
use crate::common::{NOBODY, Outcome, Scratch};
use crate::repository;

/// Set for the process that [`play_apart`] starts.
const APART: &str = "SIS_DOC_APART";

/// Copies of other tests' mounts would keep their disks busy. The repository may lie in what is covered.
const COVER: &str = r#"
for point in $(findmnt -rno TARGET | tac); do
    if [[ $point == "${PWD%/*/work}"/sis-* ]]; then umount --lazy --no-mtab --internal-only -c "$point" || true; fi
done
cd "$REPOSITORY"
mount -t tmpfs tmpfs /srv; mkdir /srv/{upper,work}
mount -t overlay -o lowerdir=/etc,upperdir=/srv/upper,workdir=/srv/work overlay /etc
mkdir -p /etc/sis; rm -f /etc/fstab
mount -t tmpfs tmpfs /srv; mount -t tmpfs tmpfs /media
mkdir -p "$REPOSITORY"; mount --no-canonicalize --rbind . "$REPOSITORY"
"#;

/// Whether this is the process that [`play_apart`] starts.
pub fn is_apart() -> bool {
    let namespace = |process: &str, kind: &str| fs::read_link(format!("/proc/{process}/ns/{kind}")).unwrap();
    let parent = std::os::unix::process::parent_id().to_string();
    std::env::var_os(APART).is_some()
        && ["mnt", "uts"].iter().all(|kind| namespace("self", kind) != namespace(&parent, kind))
}

/// Runs the calling test again, for one page and in new namespaces.
pub fn play_apart(page: &Path) -> Result<(), String> {
    let mut test = Command::new("unshare");
    test.args(["--mount", "--uts", "--ipc"]).arg(std::env::current_exe().unwrap());
    test.args(["--exact", std::thread::current().name().unwrap()]).stderr(Stdio::inherit());
    let outcome = Outcome::of(test.env(APART, "1").env("SIS_DOC", page.file_name().unwrap()));
    if outcome.code == Some(0) && outcome.stdout.contains(" 1 passed") { Ok(()) } else { Err(outcome.stdout) }
}

/// Hides what the real machine has in the places that a page may use.
pub fn cover(scratch: &Scratch) {
    assert!(is_apart());
    Outcome::of(scratch.script(COVER).env("REPOSITORY", repository(""))).exits(0);
}

/// The script with which root makes the page's shell that of `user` on `host`. All users but root are one.
///
/// Like the timer, that shell has no credentials in its variables. Its S3 endpoint stays on loopback.
pub fn login(user: &str, host: &str) -> String {
    assert!(is_apart());
    let owner = if user == "root" { 0 } else { NOBODY };
    format!(
        r#"export HOME=${{state%/*}}/{host}/{user} PATH=$PATH:/usr/sbin AWS_EC2_METADATA_DISABLED=true
        printf 'unset XDG_CACHE_HOME AWS_ACCESS_KEY_ID AWS_SECRET_ACCESS_KEY\n' >"$state.unset"
        install -d -o {owner} -g {owner} ~; cd
        mkdir -p ../etc-sis; mount --bind ../etc-sis /etc/sis
        hostname {host}
        chown {owner} "$state" "$state.output""#
    )
}

/// The script that leads every `ssh://` to `sshd`, which lets in the keys that the present user does. The client offers
/// the key in the home of whoever connects.
pub fn serve_ssh(sshd: &Sshd) -> String {
    let (keys, config, port) = (sshd.path("authorized_keys"), sshd.path("ssh_config"), sshd.port);
    format!(
        r#"ln -sf ~/.ssh/authorized_keys {}
        export SIS_SSH='ssh -F {} -oHostName=127.0.0.1 -p {port} -l {USER} -oIdentityFile="$HOME/.ssh/id_ed25519"'"#,
        keys.display(),
        config.display()
    )
}
