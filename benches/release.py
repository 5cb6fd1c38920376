"""The section that runs sis beside its last release, on each corpus."""

import os
import subprocess
from collections import defaultdict
from pathlib import Path
from statistics import median

from machine import describe_tree, new_disk, remove, shell, size, timed, warm
from report import against
from results import Row, spelled
from session import Session
from tools import CHECK, SIS

RELEASE_COMMIT = "15e26d9"
SIZE_TARGET = 1.03
UNITS = {row.title: row.unit for row in [Row.SIZE, Row.BACKUP, Row.AGAIN, Row.RESTORE]} | {"check": "s"}


def build_release(inputs: Path) -> Path:
    """From the history of this repository, unless an earlier run has built it."""
    root = inputs / f"sis-{RELEASE_COMMIT}"
    program, source = root / "bin/sis", root / "source"
    if not program.exists():
        source.mkdir(parents=True, exist_ok=True)
        repository = Path(__file__).resolve().parent.parent
        shell(f'git -C "$FROM" archive {RELEASE_COMMIT} | tar -x -C "$TO"', FROM=repository, TO=source)
        subprocess.run(["cargo", "install", "--locked", "--path", source, "--root", root], check=True)
        remove(source)
    return program


def run_commands(session: Session, tree: Path, search_path: str) -> dict[str, float]:
    """One run of each command, by the first `sis` on that path."""
    archive = session.archive

    def seconds(command: str, **variables: Path) -> float:
        return timed(command, PATH=search_path, TREE=tree, ARCHIVE=archive, **variables).seconds

    remove(archive, session.cache)
    warm(tree)
    values = {Row.BACKUP.title: seconds(SIS.backup)}
    values[Row.SIZE.title] = size(archive)
    values[Row.AGAIN.title] = seconds(SIS.again)
    warm(archive)
    with new_disk(session.work, "tmpfs") as disk:
        values[Row.RESTORE.title] = seconds(SIS.restore, DEST=disk / "out")
    values["check"] = seconds(CHECK)
    return values


def row(title: str, own: list[float], released: list[float]) -> list[str]:
    unit, ratio = UNITS[title], median(own) / median(released)

    def cell(values: list[float]) -> str:
        spread = f" ({spelled(min(values), unit)} to {spelled(max(values), unit)})" if unit == "s" else ""
        return spelled(median(values), unit) + spread

    if unit == "s":
        verdict = against(f"{1 / ratio:.2f}× as fast", ratio <= 1)
    else:
        verdict = against(f"{ratio - 1:+.1%} (target: at most {SIZE_TARGET - 1:+.0%})", ratio <= SIZE_TARGET)
    return [title, cell(own), cell(released), verdict]


def release(session: Session, tree: Path) -> None:
    """size, and the time of backup, restore and check, beside the released sis"""
    assert session.released_sis is not None
    directory = session.work / "released"
    directory.mkdir()
    (directory / "sis").symlink_to(session.released_sis)
    turns = [("sis", os.environ["PATH"]), ("released sis", f"{directory}:{os.environ['PATH']}")]
    samples: dict[tuple[str, str], list[float]] = defaultdict(list)
    for _ in range(session.runs):
        for name, search_path in turns:
            for title, value in run_commands(session, tree, search_path).items():
                samples[title, name].append(value)
                session.note(f"{tree.name}, {name}, {title}: {spelled(value, UNITS[title])}")
        # Neither gains by always going first.
        turns.reverse()

    caption = f"{describe_tree(tree)}. The median of {session.runs} runs, and in brackets the fastest and the slowest."
    rows = [row(title, samples[title, "sis"], samples[title, "released sis"]) for title in UNITS]
    session.table(
        f"`{tree.name}` beside the released sis", caption, ["", "sis", "released sis", "against the target"], rows
    )
