"""A bucket of many sets of photos, and the photos. Both are kept between runs."""

import hashlib
import platform
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path
from random import Random

from bucket_tools import BucketTool
from machine import remove, shell
from proxy import LOOPBACK
from s3_server import serving

PHOTO_SIZE = 50_000
FIRST_PHOTOS = 500
FURTHER_PHOTOS = 3
"""Added by each set after the first."""


@dataclass(frozen=True)
class FilledBucket:
    server_directory: Path
    tree: Path
    """The source of the last set, untouched since."""


def photo_path(number: int) -> Path:
    return Path(f"album-{number // 100}/photo-{number}.jpg")


def write_photos(tree: Path, numbers: range) -> None:
    for number in numbers:
        path = tree / photo_path(number)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(Random(number).randbytes(PHOTO_SIZE))


def fill(bucket: FilledBucket, tool: BucketTool, sets: int, minio: Path) -> None:
    with serving(minio, bucket.server_directory) as port:
        url = f"http://{LOOPBACK}:{port}"
        write_photos(bucket.tree, range(FIRST_PHOTOS))
        shell(tool.script(tool.first_backup), URL=url, TREE=bucket.tree)
        for earlier in range(sets - 1):
            first = FIRST_PHOTOS + earlier * FURTHER_PHOTOS
            write_photos(bucket.tree, range(first, first + FURTHER_PHOTOS))
            shell(tool.script(tool.backup), URL=url, TREE=bucket.tree)


def origin(tool: BucketTool, directory: Path) -> str:
    """What a kept bucket depends on. A backup finds its parent set by host and path."""
    program = Path(shutil.which(tool.name) or sys.exit(f"{tool.name} is not on PATH."))
    digest = hashlib.sha256(program.read_bytes()).hexdigest()
    return f"{digest} {platform.node()} {directory} {PHOTO_SIZE} {FIRST_PHOTOS} {FURTHER_PHOTOS}\n"


def filled_bucket(inputs: Path, tool: BucketTool, sets: int, minio: Path) -> FilledBucket:
    """It is filled by the very program that is measured, unless an earlier run has done that."""
    directory = inputs / f"bucket-{tool.name}-{sets}"
    bucket = FilledBucket(directory / "server", directory / "photos")
    record, wanted = directory / "origin", origin(tool, directory)
    if not record.exists() or record.read_text() != wanted:
        print(f"Building {directory}", file=sys.stderr)
        remove(directory)
        fill(bucket, tool, sets, minio)
        record.write_text(wanted)
    return bucket
