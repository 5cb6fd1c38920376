"""File systems for millions of files: ext4 images whose files are small enough to lie in their inodes."""

import hashlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from machine import shell

FILE_SIZE = 96
FILES_PER_DIRECTORY = 100
FILES_PER_MOUNT = 500_000
"""Unmounting frees the kernel's inodes, which would otherwise fill the memory while an image is made."""


def format_image(image: Path, files: int) -> None:
    """The image is sparse. It offers a block for each file only because a restore looks for that much free space."""
    image.unlink(missing_ok=True)
    shell(
        'truncate -s $SIZE "$IMAGE"; mkfs.ext4 -q -b 4096 -I 256 -N $INODES -m 0 -O inline_data,^has_journal "$IMAGE"',
        IMAGE=image,
        SIZE=files * 5000 + 2**30,
        INODES=files + files // 10 + 1000,
    )


@contextmanager
def mounted(image: Path, mount: Path) -> Iterator[Path]:
    mount.mkdir()
    # Without noinit_itable, the kernel would zero the inode tables while commands are timed.
    shell('mount -o loop,noatime,noinit_itable "$IMAGE" "$MOUNT"', IMAGE=image, MOUNT=mount)
    try:
        yield mount
    finally:
        # After an interruption, a command that is still ending may hold the file system.
        shell('umount "$MOUNT" || umount --lazy "$MOUNT"; rmdir "$MOUNT"', MOUNT=mount)


def path_of(number: int) -> str:
    """Where a file lies in the tree."""
    directory = number // FILES_PER_DIRECTORY
    return f"{directory // 100}/{directory % 100}/file-{number}.txt"


def write_files(tree: Path, numbers: range) -> None:
    for number in numbers:
        path = f"{tree}/{path_of(number)}"
        if number % FILES_PER_DIRECTORY == 0:
            os.makedirs(os.path.dirname(path))
        content = hashlib.blake2b(b"%d" % number, digest_size=FILE_SIZE // 2).hexdigest()
        file = os.open(path, os.O_WRONLY | os.O_CREAT, 0o644)
        os.write(file, content.encode())
        os.close(file)


def source_image(inputs: Path, files: int) -> Path:
    """An image with that many distinct files below `tree`. It is made unless an earlier run has left it."""
    image = inputs / f"files-{files}.img"
    if not image.exists():
        print(f"Building {image}", file=sys.stderr)
        partial = image.with_suffix(".partial")
        format_image(partial, files)
        for first in range(0, files, FILES_PER_MOUNT):
            with mounted(partial, image.with_suffix(".mount")) as disk:
                write_files(disk / "tree", range(first, min(first + FILES_PER_MOUNT, files)))
        partial.rename(image)
    return image
