//! A server process on loopback, with a directory of its own. Both go when the test program ends, however it ends.

use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddrV4, TcpStream, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::Duration;

use rustix::net::{self, AddressFamily, SocketFlags, SocketType};

/// Runs its arguments until our end of its stdin closes, and then removes the directory. For each line that it reads
/// it kills the server, answers with a line, and starts it again. The file `ended` tells that the server gave up.
const KEEPER: &str = r#"
    trap '' INT TERM HUP PIPE
    while true; do
        ("$@" & echo $! >pid; wait $!; : >ended) >>log 2>&1 &
        read -r request
        until [[ -s pid ]]; do sleep 0.01; done
        [[ -e ended ]] || kill -KILL "$(<pid)"
        wait
        [[ $request ]] || break
        rm pid ended
        echo
    done
    rm -rf "$PWD"
"#;

pub struct Daemon {
    keeper: Child,
    pub directory: PathBuf,
}

impl Daemon {
    /// Starts a command line in `directory`, which it then owns, with no variables but PATH and these.
    pub fn start(directory: tempfile::TempDir, words: &[&str], variables: &[(&str, &str)]) -> Self {
        let directory = directory.keep();
        let mut keeper = Command::new("bash");
        keeper.args(["-c", KEEPER, "keeper"]).args(words).current_dir(&directory);
        keeper.env_clear().env("PATH", std::env::var_os("PATH").unwrap()).env("HOME", &directory);
        keeper.envs(variables.iter().copied()).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        Self { keeper: keeper.spawn().unwrap(), directory }
    }

    /// Returns once the server is dead. It is then starting again.
    pub fn kill_and_restart(&mut self) {
        self.keeper.stdin.as_ref().unwrap().write_all(b"again\n").unwrap();
        self.keeper.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    }

    /// Panics with the server's log if it ends first, or takes minutes.
    pub fn wait_until(&self, mut is_ready: impl FnMut(&Path) -> bool) {
        for _ in 0..2400 {
            if self.directory.join("ended").exists() {
                break;
            }
            if is_ready(&self.directory) {
                return;
            }
            thread::sleep(Duration::from_millis(100));
        }
        panic!("the server did not start:\n{}", fs::read_to_string(self.directory.join("log")).unwrap_or_default());
    }

    pub fn wait_for_port(&self, port: u16) {
        self.wait_until(|_| TcpStream::connect(("127.0.0.1", port)).is_ok());
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        // This closes its stdin first.
        let _ = self.keeper.wait();
    }
}

/// A port for a server that cannot choose its own. It lies below those that the kernel hands out, and the same number
/// stays bound for UDP while this program runs, so that no other test takes it before the server does.
pub fn reserve_port() -> u16 {
    let reserve = |port: &u16| {
        let Ok(reservation) = UdpSocket::bind(("127.0.0.1", *port)) else { return false };
        std::mem::forget(reservation);
        // Bound but not listening, so that a copy in a child that is just starting does not keep the server out.
        let probe = net::socket_with(AddressFamily::INET, SocketType::STREAM, SocketFlags::CLOEXEC, None).unwrap();
        net::sockopt::set_socket_reuseaddr(&probe, true).unwrap();
        net::bind(&probe, &SocketAddrV4::new(Ipv4Addr::LOCALHOST, *port)).is_ok()
    };
    (21000..32000).find(reserve).expect("a free port")
}
