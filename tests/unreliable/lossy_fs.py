"""lossy_fs.py BACKING MOUNT FAULT LOSSES: shows BACKING at MOUNT, like a network mount that uploads a file on close.

While the file FAULT exists, the upload of a large file fails. Its writes and syncs succeed, but closing it takes it
back to what it was before them, so a new file ends up empty. If FAULT holds "reported", close answers ENOSPC. If it
holds "silent", close succeeds. Each file that was lost gets a line in the file LOSSES.

If FAULT holds "unreadable NAME START END" instead, a read that touches those bytes of a file with NAME in its path
answers EIO.
"""

import errno
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import fusepy  # type: ignore[import-not-found]

# Files up to this size are always uploaded, so that an archive's small records outlive the data that they describe.
LARGEST_SAFE_SIZE = 20_000

# What utimensat(2) takes in place of a time.
UTIME_NOW = (1 << 30) - 1
UTIME_OMIT = (1 << 30) - 2


class LossyFileSystem:
    """The operations that fusepy calls. Each gets the path of its file in the backing directory."""

    use_ns = True
    flag_utime_omit_ok = 1

    def __init__(self, backing: str, fault: Path, losses: Path) -> None:
        self.backing = backing
        self.fault = fault
        self.losses = losses
        # For each descriptor with writes that are not uploaded yet, the bytes that its file had before them.
        self.uploaded: dict[int, bytes] = {}

    def __call__(self, name: str, path: str, *arguments: object) -> object:
        operation: Callable[..., object] = getattr(self, name)
        return operation(self.backing + path, *arguments)

    def current_fault(self) -> list[str]:
        return self.fault.read_text().split() if self.fault.exists() else []

    def open(self, path: str, flags: int) -> int:
        # A writer's descriptor must be readable too, to remember what its writes replace.
        is_reader = flags & os.O_ACCMODE == os.O_RDONLY
        return os.open(path, os.O_RDONLY if is_reader else os.O_RDWR)

    def create(self, path: str, mode: int) -> int:
        return os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, mode)

    def read(self, path: str, size: int, offset: int, descriptor: int) -> bytes:
        match self.current_fault():
            case ["unreadable", name, start, end] if name in path and offset < int(end) and offset + size > int(start):
                raise OSError(errno.EIO, "the sector is unreadable")
        return os.pread(descriptor, size, offset)

    def write(self, path: str, data: bytes, offset: int, descriptor: int) -> int:
        if descriptor not in self.uploaded:
            self.uploaded[descriptor] = os.pread(descriptor, os.fstat(descriptor).st_size, 0)
        return os.pwrite(descriptor, data, offset)

    def fsync(self, path: str, data_only: int, descriptor: int) -> None:
        """Succeeds, and makes nothing safe."""

    def flush(self, path: str, descriptor: int) -> None:
        before = self.uploaded.pop(descriptor, None)
        is_failing = self.current_fault() in (["reported"], ["silent"])
        if before is None or not is_failing or os.fstat(descriptor).st_size <= LARGEST_SAFE_SIZE:
            return
        os.ftruncate(descriptor, 0)
        os.pwrite(descriptor, before, 0)
        with self.losses.open("a") as losses:
            print(path, file=losses)
        if self.current_fault() == ["reported"]:
            raise OSError(errno.ENOSPC, "the upload failed")

    def release(self, path: str, descriptor: int) -> None:
        self.uploaded.pop(descriptor, None)
        os.close(descriptor)

    # The operations from here on only pass the request through.

    def getattr(self, path: str, descriptor: int | None = None) -> dict[str, Any]:
        status = os.lstat(path)
        plain = ["st_mode", "st_ino", "st_nlink", "st_uid", "st_gid", "st_size", "st_blocks"]
        times = ["st_atime", "st_mtime", "st_ctime"]
        fields = {name: getattr(status, name) for name in plain}
        return fields | {name: getattr(status, f"{name}_ns") for name in times}

    def statfs(self, path: str) -> dict[str, Any]:
        usage = os.statvfs(path)
        names = ["f_bsize", "f_frsize", "f_blocks", "f_bfree", "f_bavail", "f_files", "f_ffree", "f_namemax"]
        return {name: getattr(usage, name) for name in names}

    def readdir(self, path: str, descriptor: int) -> list[str]:
        return [".", ".."] + os.listdir(path)

    def readlink(self, path: str) -> str:
        return os.readlink(path)

    def mkdir(self, path: str, mode: int) -> None:
        os.mkdir(path, mode)

    def rmdir(self, path: str) -> None:
        os.rmdir(path)

    def unlink(self, path: str) -> None:
        os.unlink(path)

    def symlink(self, path: str, target: str) -> None:
        os.symlink(target, path)

    def link(self, path: str, existing: str) -> None:
        os.link(self.backing + existing, path, follow_symlinks=False)

    def rename(self, path: str, new_name: str) -> None:
        os.rename(path, self.backing + new_name)

    def truncate(self, path: str, length: int, descriptor: int | None = None) -> None:
        os.truncate(path, length)

    def chmod(self, path: str, mode: int) -> None:
        os.chmod(path, mode)

    def chown(self, path: str, user: int, group: int) -> None:
        os.lchown(path, user, group)

    def utimens(self, path: str, times: tuple[int, int]) -> None:
        status = os.lstat(path)
        accessed = chosen_time(times[0], status.st_atime_ns)
        modified = chosen_time(times[1], status.st_mtime_ns)
        os.utime(path, ns=(accessed, modified), follow_symlinks=False)

    def listxattr(self, path: str) -> list[str]:
        return os.listxattr(path, follow_symlinks=False)

    def getxattr(self, path: str, name: str) -> bytes:
        return os.getxattr(path, name, follow_symlinks=False)

    def setxattr(self, path: str, name: str, value: bytes, flags: int) -> None:
        os.setxattr(path, name, value, flags, follow_symlinks=False)

    def removexattr(self, path: str, name: str) -> None:
        os.removexattr(path, name, follow_symlinks=False)


def chosen_time(requested: int, current: int) -> int:
    if requested == UTIME_OMIT:
        return current
    if requested == UTIME_NOW:
        return time.time_ns()
    return requested


def main() -> None:
    backing, mount, fault, losses = (os.path.abspath(argument) for argument in sys.argv[1:])
    # The kernel has applied the caller's umask already.
    os.umask(0)
    operations = LossyFileSystem(backing, Path(fault), Path(losses))
    fusepy.FUSE(operations, mount, foreground=True, nothreads=True, use_ino=True)


if __name__ == "__main__":
    main()
