"""The section that measures `sis restore --lazy` against a plain restore."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

from alone import write_large_file
from compare import facts, require_facts
from link import BITS_A_SECOND, ROUND_TRIP, SIS_S3
from machine import new_disk, remove, shell, timed
from proxy import Link, listening
from report import against
from results import spelled
from s3_server import serving
from session import Session

RESTORE = 'sis restore -q "$ARCHIVE" "$DEST"'
LAZY = 'sis restore -q --lazy "$ARCHIVE" "$DEST" 2>/dev/null'
PROGRAM = """chroot "$DEST/$IMAGE" /bin/bash -c 'ls -l /etc' >/dev/null"""
FINISH = 'sis mount -q --finish "$DEST"'
TAIL = 'tail -c 1000000 "$DEST/large" | cmp - "$EXPECTED"'
MEGABYTE = 10**6

Row = list[str]


@contextmanager
def places(session: Session, name: str) -> Iterator[dict[str, tuple[str, str]]]:
    """For each place of an archive, the settings with which it is written and those with which it is read."""
    local = f'export SIS_PASSWORD=x ARCHIVE="{session.work / name}/"'
    if session.minio is None:
        session.note("The section `lazy` leaves out the bucket: neither minio nor micromamba is on PATH.")
        yield {"a local disk": (local, local)}
        return
    with (
        serving(session.minio, session.work / f"{name}-server") as port,
        listening(Link(port, BITS_A_SECOND / 8)) as shaped,
    ):
        shaped.round_trip = ROUND_TRIP
        direct, slow = (f"export SIS_PASSWORD=x; PORT={through}; {SIS_S3}" for through in (port, shaped.port))
        yield {"a bucket": (direct, slow), "a local disk": (local, local)}


@contextmanager
def destination(session: Session, disk: Path) -> Iterator[Path]:
    """A path to restore to, with nothing in sis's cache. Whatever is mounted there in the end is unmounted."""
    remove(session.cache)
    try:
        yield disk / "out"
    finally:
        shell('if mountpoint -q "$DEST"; then sis unmount -q "$DEST"; fi', DEST=disk / "out")


def row(subject: str, seconds: float, other: float, most: float) -> Row:
    ratio = against(f"{seconds / other:.2f}× (target: at most {most:g}×)", seconds <= most * other)
    return [subject, spelled(seconds, "s"), spelled(other, "s"), ratio]


def images_rows(session: Session, tree: Path, place: str, settings: str) -> list[Row]:
    image, expected = min(path.name for path in tree.iterdir()), facts(tree)
    plain, started, filled = [], [], []
    for _ in range(session.runs):
        with new_disk(session.work, "ext4") as disk, destination(session, disk) as dest:
            plain.append(timed(f"{settings}; {RESTORE}", DEST=dest).seconds)
        with new_disk(session.work, "ext4") as disk, destination(session, disk) as dest:
            # One command, as the fill would go on between two.
            clock = '; echo "$EPOCHREALTIME"'
            steps = f"sync{clock}; {LAZY}; {PROGRAM}{clock}; {FINISH}{clock}"
            start, ran, ended = map(float, shell(f"{settings}; {steps}", DEST=dest, IMAGE=image).split())
            started.append(ran - start)
            filled.append(ended - start)
            require_facts(expected, dest)
        session.note(
            f"{place}: restored in {plain[-1]:.1f} s, ran after {started[-1]:.1f} s, full in {filled[-1]:.1f} s"
        )
    first = row(
        f"`images` from {place}: until a program has run; a plain restore", median(started), median(plain), 0.25
    )
    if place != "a bucket":
        first[-1] = f"{median(started) / median(plain):.2f}×"
    return [first, row(f"`images` from {place}: the whole fill; a plain restore", median(filled), median(plain), 1.3)]


def until_the_end_is_read(session: Session, length: int) -> dict[str, float]:
    """For each place of the archive, the median time to the last megabyte of a file of this length."""
    source, tail, times = session.work / "source", session.work / "tail", {}
    source.mkdir()
    write_large_file(source / "large", length, random_share=1 / 16)
    shell('tail -c "$N" "$FROM" > "$TO"', N=MEGABYTE, FROM=source / "large", TO=tail)
    with places(session, f"large-{length}") as all_places:
        for writing, _ in all_places.values():
            shell(f'{writing}; sis backup -q --encrypt "$TREE" "$ARCHIVE" 2>/dev/null', TREE=source)
        remove(source)
        for place, (_, reading) in all_places.items():
            samples = []
            for _ in range(max(session.runs, 5)):
                with destination(session, session.work) as dest:
                    samples.append(timed(f"{reading}; {LAZY}; {TAIL}", DEST=dest, EXPECTED=tail).seconds)
                remove(dest)
            times[place] = median(samples)
            session.note(f"{place}: the end of {spelled(length, 'B')} after {spelled(times[place], 's')}")
    return times


def lazy(session: Session) -> None:
    """restore --lazy of `images` and of a 20 GB file, from a slow bucket and from the disk (needs 25 GB of disk)"""
    tree = session.images
    if tree is None:
        sys.exit("The section `lazy` needs the corpus `images`.")
    rows = []
    with places(session, "images") as all_places:
        for place, (writing, reading) in all_places.items():
            shell(f'{writing}; sis backup -q --encrypt "$TREE" "$ARCHIVE" 2>/dev/null', TREE=tree)
            rows += images_rows(session, tree, place, reading)
    lengths = [max(length * MEGABYTE // session.shrink, MEGABYTE) for length in (20_000, 200)]
    large, small = (until_the_end_is_read(session, length) for length in lengths)
    sizes = [spelled(length, "B") for length in lengths]
    for place, seconds in large.items():
        rows.append(
            row(f"the last megabyte of a file of {sizes[0]} from {place}; of {sizes[1]}", seconds, small[place], 2)
        )
    caption = (
        f"The archives are encrypted. The bucket's round trip is {ROUND_TRIP * 1000:.0f} ms, "
        f"and its link carries {BITS_A_SECOND / 1e6:.0f} Mbit/s."
    )
    session.table("Restoring at once", caption, ["measured; compared with", "time", "compared with", "ratio"], rows)
