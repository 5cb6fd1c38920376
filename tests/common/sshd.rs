//! OpenSSH's server on loopback, with an account, a home and keys that exist for one test only.
//!
//! The test listens, and gives each connection to an `sshd -i`. So no server outlives its client, and no port is
//! raced for. `nss_wrapper` shows that `sshd` a list of users of our own, and so the real home is never read.

use std::collections::HashMap;
use std::fs;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;

use rustix::process::{Pid, Signal, getegid, geteuid, kill_process};

use super::{Outcome, needs};

/// The one account. It has the user id of the test.
pub const USER: &str = "tester";

/// The cheapest choices that every OpenSSH has.
const ALGORITHMS: &str = "KexAlgorithms curve25519-sha256\nCiphers aes128-gcm@openssh.com";

/// The open connections, each under the id of its `sshd`.
type Connections = Mutex<HashMap<u32, TcpStream>>;

pub struct Sshd {
    top: tempfile::TempDir,
    pub port: u16,
    keys: AtomicUsize,
    ssh: String,
    connections: Arc<Connections>,
}

impl Sshd {
    /// `None` if the test cannot run, which has then been said.
    pub fn start() -> Option<Self> {
        if !needs::have_programs(&["sshd", "ssh", "ssh-keygen"]) {
            return None;
        }
        if geteuid().is_root() {
            // The empty directory that root's sshd locks itself into. Its path is compiled in.
            fs::create_dir_all("/run/sshd").unwrap();
        }
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let top = tempfile::Builder::new().prefix("sis-sshd-").tempdir().unwrap();
        let port = listener.local_addr().unwrap().port();
        let mut sshd = Self { top, port, keys: AtomicUsize::new(0), ssh: String::new(), connections: Arc::default() };
        sshd.make_account();
        sshd.configure();
        sshd.ssh = sshd.add_key("");
        let (top, connections) = (sshd.top.path().to_owned(), sshd.connections.clone());
        thread::spawn(move || {
            for client in listener.incoming().map_while(Result::ok) {
                let (top, connections) = (top.clone(), connections.clone());
                thread::spawn(move || serve(&top, client, &connections));
            }
        });
        Some(sshd)
    }

    /// One of `home`, `bin` (first on the far end's PATH, with the `sis` under test), `known_hosts`,
    /// `sshd_config` (read anew for each connection) and `log`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.top.path().join(name)
    }

    /// The value for `SIS_SSH` that logs in with a key that may do anything.
    pub fn ssh(&self) -> &str {
        &self.ssh
    }

    pub fn attach<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command.env("SIS_SSH", self.ssh())
    }

    /// As in `ssh://tester@127.0.0.1:4711`, for the scheme `ssh` or `sftp`. An absolute path follows.
    pub fn url(&self, scheme: &str) -> String {
        format!("{scheme}://{USER}@127.0.0.1:{}", self.port)
    }

    /// Adds a key with these options of `authorized_keys`, such as `restrict,command="sis serve /srv"`. Returns the
    /// value for `SIS_SSH` that logs in with it.
    pub fn add_key(&self, options: &str) -> String {
        let name = format!("key{}", self.keys.fetch_add(1, Ordering::Relaxed));
        let earlier = fs::read_to_string(self.path("authorized_keys")).unwrap_or_default();
        self.write("authorized_keys", &format!("{earlier}{options} {}", self.make_key(&name)));
        format!("ssh -F {} -i {}", self.path("ssh_config").display(), self.path(&name).display())
    }

    /// Ends each open connection, with no word to either side.
    pub fn cut_connections(&self) {
        for connection in self.connections.lock().unwrap().values() {
            let _ = connection.shutdown(Shutdown::Both);
        }
    }

    /// Kills what serves each open connection: the command, or the SFTP server.
    pub fn kill_far_ends(&self) {
        for &sshd in self.connections.lock().unwrap().keys() {
            let _ = kill_process(Pid::from_raw(last_descendant(sshd as i32)).unwrap(), Signal::KILL);
        }
    }

    /// Returns the public half, as a line.
    fn make_key(&self, name: &str) -> String {
        let mut keygen = Command::new("ssh-keygen");
        Outcome::of(keygen.args(["-q", "-t", "ed25519", "-N", "", "-C", name, "-f"]).arg(self.path(name))).exits(0);
        fs::read_to_string(self.path(&format!("{name}.pub"))).unwrap()
    }

    fn make_account(&self) {
        let (top, user, group) = (self.top.path().display(), geteuid().as_raw(), getegid().as_raw());
        let account = format!("{USER}:*:{user}:{group}::{top}/home:/bin/sh");
        self.write("passwd", &format!("{account}\nsshd:*:65533:65533::/run/sshd:/bin/false\n"));
        self.write("group", &format!("{USER}:*:{group}:\n"));
        fs::create_dir(self.path("home")).unwrap();
        fs::create_dir(self.path("bin")).unwrap();
        // Not a link, through which a test that writes another `sis` here would destroy the one under test.
        self.write("sis", &format!("#!/bin/sh\nexec '{}' \"$@\"\n", env!("CARGO_BIN_EXE_sis")));
        // A child copies, for the reason in `Scratch::new`.
        Outcome::of(Command::new("install").arg(self.path("sis")).arg(self.path("bin"))).exits(0);
    }

    fn configure(&self) {
        let top = self.top.path().display();
        self.write("known_hosts", &format!("sis-test {}", self.make_key("host_key")));
        let server = format!(
            "HostKey {top}/host_key
            AuthorizedKeysFile {top}/authorized_keys
            AuthenticationMethods publickey
            StrictModes no
            UsePAM no
            DisableForwarding yes
            SetEnv PATH={top}/bin:/usr/bin:/bin
            Subsystem sftp internal-sftp
            {ALGORITHMS}\n"
        );
        self.write("sshd_config", &server);
        let client = format!(
            "HostKeyAlias sis-test
            UserKnownHostsFile {top}/known_hosts
            GlobalKnownHostsFile /dev/null
            StrictHostKeyChecking yes
            UpdateHostKeys no
            IdentitiesOnly yes
            IdentityAgent none
            BatchMode yes
            {ALGORITHMS}\n"
        );
        self.write("ssh_config", &client);
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.path(name), text).unwrap();
    }
}

impl Drop for Sshd {
    fn drop(&mut self) {
        if thread::panicking() {
            let log = fs::read_to_string(self.path("log")).unwrap_or_default();
            eprintln!("The last lines of sshd's log, newest first: {:#?}", Vec::from_iter(log.lines().rev().take(8)));
        }
    }
}

fn serve(top: &Path, client: TcpStream, connections: &Connections) -> std::io::Result<()> {
    client.set_nodelay(true)?;
    let log = fs::File::options().append(true).create(true).open(top.join("log"))?;
    let mut sshd = Command::new(needs::find_program("sshd").unwrap());
    sshd.arg("-i").arg("-f").arg(top.join("sshd_config")).arg("-E").arg(top.join("log"));
    sshd.env_clear().env("LD_PRELOAD", "libnss_wrapper.so");
    sshd.env("NSS_WRAPPER_PASSWD", top.join("passwd")).env("NSS_WRAPPER_GROUP", top.join("group"));
    sshd.stdin(OwnedFd::from(client.try_clone()?)).stdout(OwnedFd::from(client.try_clone()?)).stderr(log);
    let mut child = sshd.spawn()?;
    connections.lock().unwrap().insert(child.id(), client);
    child.wait()?;
    connections.lock().unwrap().remove(&child.id());
    Ok(())
}

/// The process at the end of the line that starts with this one.
fn last_descendant(id: i32) -> i32 {
    let children = fs::read_to_string(format!("/proc/{id}/task/{id}/children")).unwrap_or_default();
    children.split_whitespace().last().map_or(id, |child| last_descendant(child.parse().unwrap()))
}
