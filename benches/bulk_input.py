"""Large files: random ones that stand for photos and videos, and a disk image. Both are kept between runs."""

from pathlib import Path
from random import Random

from kept import kept
from machine import shell, size

RANDOM_FILES = 400
SMALLEST, LARGEST = 2_000_000, 7_000_000


def random_files(inputs: Path, shrink: int) -> Path:
    count = max(RANDOM_FILES // shrink, 1)

    def fill(directory: Path) -> None:
        random = Random(1)
        for number in range(count):
            (directory / f"file-{number}").write_bytes(random.randbytes(random.randint(SMALLEST, LARGEST)))

    return kept(inputs / f"random-{count}", fill)


def disk_image(inputs: Path, tree: Path) -> Path:
    """A directory with one file: an ext4 that holds the tree, and has some room to spare."""
    megabytes = round(size(tree) * 1.3 / 1e6) + 30

    def fill(directory: Path) -> None:
        shell(
            'truncate -s "$LENGTH" "$IMAGE"; mke2fs -q -t ext4 -b 4096 -d "$TREE" "$IMAGE"',
            LENGTH=f"{megabytes}MB",
            IMAGE=directory / "disk.img",
            TREE=tree,
        )

    return kept(inputs / f"ext4-{tree.name}-{megabytes}", fill)
