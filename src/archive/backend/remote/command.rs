//! The command line of `ssh`. No path is ever on it, so no shell on the server sees one.

use std::process::Command;

use super::address::Address;
use super::timeout::Timeout;

const KEEP_ALIVE_SECONDS: u64 = 15;

/// What to start on the server.
#[derive(Debug, Clone, Copy)]
pub enum Service {
    /// A line for the user's shell there.
    Command(&'static str),
    Subsystem(&'static str),
}

pub fn ssh(address: &Address, service: Service, timeout: Timeout) -> Command {
    let mut command = program();
    // The first value of an option counts, so those in SIS_SSH win over these.
    let seconds = timeout.0.as_secs();
    command.args(["-T", "-x", "-a", "-oClearAllForwardings=yes", "-oPermitLocalCommand=no", "-oRemoteCommand=none"]);
    command.arg(format!("-oConnectTimeout={seconds}"));
    command.arg(format!("-oServerAliveInterval={KEEP_ALIVE_SECONDS}"));
    command.arg(format!("-oServerAliveCountMax={}", seconds / KEEP_ALIVE_SECONDS + 2));
    if let Some(port) = address.port {
        command.args(["-p", &port.to_string()]);
    }
    if let Some(user) = &address.user {
        command.args(["-l", user]);
    }
    match service {
        Service::Command(line) => command.args(["--", &address.host, line]),
        Service::Subsystem(name) => command.args(["-s", "--", &address.host, name]),
    };
    command
}

/// `ssh`, or what `SIS_SSH` says, which a shell reads.
fn program() -> Command {
    let Some(mut line) = std::env::var_os("SIS_SSH").filter(|line| !line.is_empty()) else {
        return Command::new("ssh");
    };
    line.push(r#" "$@""#);
    let mut shell = Command::new("/bin/sh");
    shell.arg("-c").arg(line).arg("SIS_SSH");
    shell
}
