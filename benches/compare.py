"""Compares two trees in every field that a set keeps, with nothing but Python's library."""

import errno
import hashlib
import os
import stat
import sys
from pathlib import Path

Facts = dict[Path, dict[str, object]]
"""For each entry of a tree, its fields by name."""


def data_ranges(path: Path) -> list[tuple[int, int]]:
    ranges: list[tuple[int, int]] = []
    with path.open("rb", buffering=0) as file:
        try:
            while True:
                start = file.seek(ranges[-1][1] if ranges else 0, os.SEEK_DATA)
                ranges.append((start, file.seek(start, os.SEEK_HOLE)))
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
    return ranges


def facts(top: Path) -> Facts:
    entries: Facts = {}
    first_names: dict[tuple[int, int], Path] = {}
    pending = [Path()]
    while pending:
        name = pending.pop()
        path = top / name
        status = path.lstat()
        xattrs = os.listxattr(path, follow_symlinks=False)
        entry = entries[name] = {
            "type and mode": stat.filemode(status.st_mode),
            "owner": (status.st_uid, status.st_gid),
            "mtime": status.st_mtime_ns,
            "device": status.st_rdev,
            "xattrs": {key: os.getxattr(path, key, follow_symlinks=False) for key in xattrs},
            "first name of the inode": first_names.setdefault((status.st_dev, status.st_ino), name),
        }
        if stat.S_ISDIR(status.st_mode):
            pending += sorted(name / child for child in os.listdir(path))
        elif stat.S_ISLNK(status.st_mode):
            entry["target"] = os.readlink(path)
        elif stat.S_ISREG(status.st_mode):
            with path.open("rb") as file:
                entry["content"] = hashlib.file_digest(file, "sha256").hexdigest()
            entry["data ranges"] = data_ranges(path)
    return entries


def require_facts(expected: Facts, restored: Path) -> None:
    """Ends the run if the tree differs from the one that the facts were taken of."""
    found = facts(restored)
    for name in sorted(expected.keys() | found.keys()):
        if expected.get(name) != found.get(name):
            sys.exit(f"{name} differs:\noriginal: {expected.get(name)}\n{restored}: {found.get(name)}")


def require_same(original: Path, restored: Path) -> int:
    """Ends the run if the trees differ. Returns the number of entries."""
    expected = facts(original)
    require_facts(expected, restored)
    return len(expected)
