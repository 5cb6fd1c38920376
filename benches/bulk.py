"""The section that makes a first backup of large files, each kind beside one peer."""

import time
from pathlib import Path
from statistics import median

from bulk_input import disk_image, random_files
from machine import describe_tree, remove, shell, size, timed, warm
from report import against
from results import Row, spelled
from session import Session
from tools import SIS, SQUASHFS, TAR_ZSTD, Tool


def race(session: Session, subject: str, tree: Path, peer: Tool, target: float) -> None:
    """`target` is how many times as fast as the peer sis is to be."""
    times: dict[Tool, list[float]] = {SIS: [], peer: []}
    synced: dict[Tool, list[float]] = {SIS: [], peer: []}
    sizes: dict[Tool, int] = {}
    turns = [SIS, peer]
    for _ in range(session.runs):
        for tool in turns:
            remove(session.archive, session.cache)
            warm(tree)
            times[tool].append(timed(tool.backup, TREE=tree, ARCHIVE=session.archive).seconds)
            start = time.perf_counter()
            shell('sync "$ARCHIVE"', ARCHIVE=session.archive)
            synced[tool].append(times[tool][-1] + time.perf_counter() - start)
            sizes[tool] = size(session.archive)
            session.note(f"{subject}, {tool.name}: {spelled(times[tool][-1], 's')}")
        # Neither gains by always going first.
        turns.reverse()

    own, other = median(times[SIS]), median(times[peer])
    speed = against(f"{other / own:.2f}× as fast (target: at least {target}×)", other / own >= target)
    own_synced, other_synced = median(synced[SIS]), median(synced[peer])
    synced_speed = against(f"{other_synced / own_synced:.2f}× as fast", other_synced >= own_synced)
    rows = [
        [Row.BACKUP.title, spelled(own, "s"), spelled(other, "s"), speed],
        ["until it is on the disk", spelled(own_synced, "s"), spelled(other_synced, "s"), synced_speed],
        [Row.SIZE.title, spelled(sizes[SIS], "B"), spelled(sizes[peer], "B"), ""],
    ]
    session.results.versions[peer.name] = peer.version()
    caption = f"{describe_tree(tree)}. The median of {session.runs} runs."
    session.table(f"Large files: {subject}", caption, ["", SIS.name, peer.name, "against the target"], rows)


def bulk(session: Session) -> None:
    """first backup of 400 large random files, and of a disk image (needs 7 GB of disk)"""
    assert session.images is not None
    race(session, "random data", random_files(session.inputs, session.shrink), TAR_ZSTD, target=1.1)
    race(session, "`images` as one ext4 image", disk_image(session.inputs, session.images), SQUASHFS, target=1.25)
