"""The sections that run on each corpus, most of them with sis beside its peers."""

from pathlib import Path
from statistics import median

from compare import require_same
from machine import drop_caches, new_disk, remove, shell, size, timed, used, warm
from results import Row, spelled
from session import Session
from tools import SIS


def backup(session: Session, tree: Path) -> None:
    """first and unchanged backup, restore, size and memory"""
    archive = session.archive
    for tool in session.turns(lambda tool: tool.backup):
        warm(tree)
        first = timed(tool.backup, TREE=tree, ARCHIVE=archive)
        first_size = size(archive)
        session.sample(tree, Row.BACKUP, tool, first.seconds)
        session.sample(tree, Row.BACKUP_MEMORY, tool, first.memory)
        session.sample(tree, Row.SIZE, tool, first_size)
        if tool.again:
            session.sample(tree, Row.AGAIN, tool, timed(tool.again, TREE=tree, ARCHIVE=archive).seconds)
            session.sample(tree, Row.GROWTH, tool, size(archive) - first_size)
        warm(archive)
        with new_disk(session.work, "tmpfs") as disk:
            restore = timed(tool.restore, ARCHIVE=archive, DEST=disk / "out")
        session.sample(tree, Row.RESTORE, tool, restore.seconds)
        session.sample(tree, Row.RESTORE_MEMORY, tool, restore.memory)


def identical(session: Session, tree: Path) -> None:
    """a restored corpus equals the original in every field"""
    remove(session.archive)
    with new_disk(session.work, "tmpfs") as disk:
        shell(f"{SIS.backup}; {SIS.restore}", TREE=tree, ARCHIVE=session.archive, DEST=disk / "out")
        entries = require_same(tree, disk / "out")
    session.fact("Archives", f"`{tree.name}` restored and compared", f"all {entries:,} entries identical", "identical")


def cold(session: Session, tree: Path) -> None:
    """first backup with an empty page cache"""
    for tool in session.turns(lambda tool: tool.backup):
        drop_caches()
        session.sample(tree, Row.COLD, tool, timed(tool.backup, TREE=tree, ARCHIVE=session.archive).seconds)


def ext4(session: Session, tree: Path) -> None:
    """restore to a new ext4, until all is on disk"""
    for tool in session.turns(lambda tool: tool.restore):
        shell(tool.backup, TREE=tree, ARCHIVE=session.archive)
        with new_disk(session.work, "ext4") as disk:
            cost = timed(f'{tool.restore}; sync -f "$DEST"', ARCHIVE=session.archive, DEST=disk / "out")
        session.sample(tree, Row.EXT4, tool, cost.seconds)


def highest(session: Session, tree: Path) -> None:
    """size at the highest level, one run (slow)"""
    for tool in session.turns(lambda tool: tool.smallest, runs=1):
        warm(tree)
        session.sample(tree, Row.SMALLEST_TIME, tool, timed(tool.smallest, TREE=tree, ARCHIVE=session.archive).seconds)
        session.sample(tree, Row.SMALLEST, tool, size(session.archive))


def encryption(session: Session, tree: Path) -> None:
    """what --encrypt adds to a first backup"""

    def seconds(command: str) -> float:
        remove(session.archive)
        return timed(command, TREE=tree, ARCHIVE=session.archive).seconds

    warm(tree)
    pairs = [(seconds(SIS.backup), seconds(f"SIS_PASSWORD=x {SIS.backup} --encrypt")) for _ in range(session.runs)]
    plain, encrypted = (median(times) for times in zip(*pairs, strict=True))
    value = f"{encrypted / plain - 1:+.0%} ({spelled(encrypted, 's')} against {spelled(plain, 's')})"
    session.fact("Archives", f"first backup of `{tree.name}` with `--encrypt`", value, "under +10%")


def dedupe(session: Session, tree: Path) -> None:
    """deduplication in place on a new XFS, twice"""
    for tool in session.turns(lambda tool: tool.dedupe):
        with new_disk(session.work, "xfs") as disk:
            empty, copy = used(disk), disk / "tree"
            shell('cp -a --reflink=never "$TREE" "$DEST"', TREE=tree, DEST=copy)
            warm(copy)
            full = used(disk)
            session.sample(tree, Row.DEDUPE, tool, timed(tool.dedupe, TREE=copy).seconds)
            session.sample(tree, Row.SAVING, tool, 100 * (full - used(disk)) / (full - empty))
            warm(copy)
            session.sample(tree, Row.DEDUPE_AGAIN, tool, timed(tool.dedupe, TREE=copy).seconds)


SECTIONS = [backup, identical, encryption, dedupe, cold, ext4, highest]
