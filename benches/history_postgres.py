"""A PostgreSQL data directory under pgbench, copied each night while its server is stopped."""

import pwd
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

SCALE = 10
TRANSACTIONS = 5000
"""For each night after the first."""
USER = "nobody"


def find_programs() -> Path:
    """Debian keeps them off PATH, in a directory for each version."""
    servers = list(Path("/usr/lib/postgresql").glob("*/bin/postgres"))
    if not servers:
        sys.exit("The history `postgres` needs Debian's package postgresql.")
    return max(servers, key=lambda server: float(server.parent.parent.name)).parent


class Cluster:
    """Its server has no TCP port, and only its user and root can reach the directory with its socket."""

    def __init__(self, home: Path) -> None:
        self.home = home
        self.data = home / "data"
        self.programs = find_programs()
        shutil.chown(home, USER)
        self.run("initdb --auth trust --encoding UTF8 --no-locale --no-sync")
        # Without fsync the files are the same, and are made sooner.
        with (self.data / "postgresql.conf").open("a") as settings:
            settings.write(f"listen_addresses = ''\nunix_socket_directories = '{home}'\nfsync = off\n")

    def run(self, command: str) -> None:
        """No variable of the caller's is passed on, as it could name another server."""
        done = subprocess.run(
            shlex.split(command),
            env={"PATH": str(self.programs), "PGDATA": str(self.data), "PGHOST": str(self.home)},
            cwd=self.home,
            user=USER,
            group=pwd.getpwnam(USER).pw_gid,
            extra_groups=[],
            capture_output=True,
            text=True,
        )
        if done.returncode != 0:
            sys.exit(f"{command}\nended with {done.returncode}:\n{done.stdout}{done.stderr}")

    @contextmanager
    def serving(self) -> Iterator[None]:
        try:
            self.run("pg_ctl start --wait --log server.log")
            yield
        finally:
            if (self.data / "postmaster.pid").exists():
                self.run("pg_ctl stop --wait --mode fast")


def run_pgbench(nights: list[Path], shrink: int) -> None:
    # Not beside the nights: the server's user may not reach them, and the path of a socket must be short.
    with tempfile.TemporaryDirectory() as home:
        cluster = Cluster(Path(home))
        for number, night in enumerate(nights, start=1):
            if number == 1:
                options = f"--initialize --scale {max(SCALE // shrink, 1)}"
            else:
                options = f"--no-vacuum --random-seed {number} --transactions {max(TRANSACTIONS // shrink, 1)}"
            with cluster.serving():
                cluster.run(f"pgbench {options} postgres")
            shutil.copytree(cluster.data, night, dirs_exist_ok=True)
