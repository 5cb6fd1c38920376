"""OpenSSH's server on loopback, with an account, a home and keys of its own."""

import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from machine import shell
from proxy import LOOPBACK
from s3_server import free_port

USER = "benchmark"
SSHD = Path(__file__).resolve().parents[1] / "target/tools/bin/sshd"
"""`benches/run` puts it there."""
CIPHERS = "Ciphers aes128-gcm@openssh.com"


def ssh_command(directory: Path) -> str:
    """Logs in to the server of this directory, and reads none of the user's settings."""
    return f"ssh -F '{directory}/ssh_config'"


def configure(directory: Path, port: int) -> None:
    (directory / "home").mkdir(parents=True)
    shell('cd "$D"; for key in host_key key; do ssh-keygen -q -t ed25519 -N "" -f $key; done', D=directory)
    account = f"{USER}:*:{os.geteuid()}:{os.getegid()}::{directory}/home:/bin/sh"
    files = {
        "passwd": f"{account}\nsshd:*:65533:65533::/run/sshd:/bin/false",
        "group": f"{USER}:*:{os.getegid()}:",
        "known_hosts": f"benchmark {(directory / 'host_key.pub').read_text()}",
        "sshd_config": f"""
            ListenAddress {LOOPBACK}:{port}
            HostKey "{directory}/host_key"
            AuthorizedKeysFile "{directory}/key.pub"
            AuthenticationMethods publickey
            PidFile none
            StrictModes no
            UsePAM no
            DisableForwarding yes
            SetEnv "PATH={os.environ["PATH"]}"
            Subsystem sftp internal-sftp
            {CIPHERS}""",
        "ssh_config": f"""
            HostKeyAlias benchmark
            UserKnownHostsFile "{directory}/known_hosts"
            GlobalKnownHostsFile /dev/null
            UpdateHostKeys no
            IdentityFile "{directory}/key"
            IdentitiesOnly yes
            IdentityAgent none
            BatchMode yes
            {CIPHERS}""",
    }
    for name, text in files.items():
        (directory / name).write_text(f"{text}\n")


@contextmanager
def serving_ssh(directory: Path) -> Iterator[int]:
    """Gives the server's port. `nss_wrapper` shows it a list of users of our own, so no real home is read."""
    port = free_port()
    configure(directory, port)
    # The empty directory that sshd locks itself into. Its path is compiled in.
    Path("/run/sshd").mkdir(exist_ok=True)
    settings = {
        "LD_PRELOAD": "libnss_wrapper.so",
        "NSS_WRAPPER_PASSWD": str(directory / "passwd"),
        "NSS_WRAPPER_GROUP": str(directory / "group"),
    }
    command = [str(SSHD), "-D", "-f", str(directory / "sshd_config"), "-E", str(directory / "log")]
    with subprocess.Popen(command, env=settings) as server:
        try:
            shell(f"{ssh_command(directory)} -o ConnectionAttempts=30 -p {port} {USER}@{LOOPBACK} true")
            yield port
        finally:
            server.terminate()
