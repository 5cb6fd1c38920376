"""Running and timing commands, and the file systems that they run on."""

import os
import platform
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path


@dataclass(frozen=True)
class Cost:
    seconds: float
    memory: int
    """The peak resident size, in bytes, of the largest process."""


def shell(command: str, **variables: Path | int | str) -> str:
    """Runs a command with `variables` in its environment, and returns what it printed. A failure ends the run."""
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    done = subprocess.run(
        ["bash", "-eo", "pipefail", "-c", command],
        env=environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    if done.returncode != 0:
        sys.exit(f"{command}\nended with {done.returncode}:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return done.stdout.strip()


def timed(command: str, **variables: Path | int | str) -> Cost:
    # What earlier commands left unwritten must not be charged to this one.
    os.sync()
    with tempfile.NamedTemporaryFile("r") as report:
        script = shlex.join(["/usr/bin/time", "-f%M", "-o", report.name, "bash", "-eo", "pipefail", "-c", command])
        start = time.perf_counter()
        shell(script, **variables)
        return Cost(time.perf_counter() - start, int(report.read()) * 1024)


def remove(*paths: Path) -> None:
    subprocess.run(["rm", "-rf", "--one-file-system", *paths], check=True)


def size(path: Path) -> int:
    """The bytes in a file, or in all files below a directory."""
    return sum(int(line) for line in shell('find "$P" -type f -printf "%s\\n"', P=path).split())


@cache
def describe_tree(tree: Path) -> str:
    files = len(shell('find "$P" -type f -printf .', P=tree))
    return f"{files:,} {'file' if files == 1 else 'files'}, {size(tree) / 1e6:,.0f} MB"


def warm(tree: Path) -> None:
    shell('find "$P" -type f -exec cat {} + >/dev/null', P=tree)


def drop_caches() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


def used(mount: Path) -> int:
    os.sync()
    usage = os.statvfs(mount)
    return (usage.f_blocks - usage.f_bfree) * usage.f_frsize


@contextmanager
def new_disk(work: Path, kind: str) -> Iterator[Path]:
    """An empty tmpfs, or an ext4 or xfs on a loop device."""
    mount, image = work / kind, work / f"{kind}.img"
    mount.mkdir()
    if kind == "tmpfs":
        shell('mount -t tmpfs -o size=75%,nr_inodes=0 tmpfs "$M"', M=mount)
    else:
        eager = "-E lazy_itable_init=0,lazy_journal_init=0" if kind == "ext4" else ""
        shell(f'truncate -s 16G "$I"; mkfs.{kind} -q {eager} "$I"; mount -o loop "$I" "$M"; rm "$I"', I=image, M=mount)
    try:
        yield mount
    finally:
        shell('umount "$M"; rmdir "$M"', M=mount)


def describe(work: Path) -> str:
    processor = shell("LC_ALL=C lscpu | sed -n 's/^Model name: *//p'").splitlines()[0]
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    kernel = ".".join(platform.release().split(".")[:2])
    disk = shell('findmnt -n -o FSTYPE -T "$P"', P=work)
    return f"{len(os.sched_getaffinity(0))} cores of {processor}, {memory:.0f} GiB, Linux {kernel}, archives on {disk}"
