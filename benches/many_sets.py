"""The section that searches an archive of 200 sets, beside one of a single set and beside restic."""

import random
import shutil
from pathlib import Path
from statistics import median

from machine import remove, shell, timed
from report import against
from results import spelled
from session import Session

FILES = 100_000
FILES_IN_A_DIRECTORY = 100
SETS = 200
CHANGES = [10, 100]
"""The files that change each night, anywhere in the tree."""
PATTERNS = ["report-041234.txt", "*-0412*"]
GROWTH_TARGET = 3
RESTIC_TARGET = 10
RUNS_OF_SIS = 5
"""For each run of the session: a search takes so little time that one would be mostly noise."""


def path_of(number: int) -> str:
    directory = number // FILES_IN_A_DIRECTORY
    return f"project-{directory // 25:02}/part-{directory % 25:02}/report-{number:06}.txt"


def make_tree(tree: Path, files: int) -> None:
    for number in range(files):
        path = tree / path_of(number)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"report {number}\n")


def make_archives(work: Path, files: int, changes: int, with_restic: bool) -> None:
    """Leaves `one` with the first set, and `all` and `restic` with every set."""
    tree, dice = work / "tree", random.Random(changes)
    remove(tree, work / "one", work / "all", work / "restic")
    make_tree(tree, files)
    if with_restic:
        shell('restic init -q -r "$WORK/restic"', WORK=work)
    for night in range(SETS):
        shell('sis backup -q "$WORK/tree" "$WORK/all/" 2>/dev/null', WORK=work)
        if with_restic:
            shell('restic backup -q -r "$WORK/restic" "$WORK/tree"', WORK=work)
        if night == 0:
            shutil.copytree(work / "all", work / "one")
        for number in dice.sample(range(files), changes):
            with (tree / path_of(number)).open("a") as file:
                file.write(f"night {night}\n")


def seconds(command: str, runs: int, work: Path, pattern: str) -> float:
    """The median, with the page cache warm."""
    return median(timed(f"{command} >/dev/null", WORK=work, PATTERN=pattern).seconds for _ in range(runs))


def row(session: Session, changes: int, pattern: str, with_restic: bool) -> list[str]:
    work, runs = session.work, RUNS_OF_SIS * session.runs
    one, many = (seconds(f'sis find "$WORK/{name}" "$PATTERN"', runs, work, pattern) for name in ["one", "all"])
    cells = [str(changes), f"`{pattern}`", spelled(one, "s"), spelled(many, "s")]
    cells.append(against(f"{many / one:.1f}×", many / one <= GROWTH_TARGET))
    if with_restic:
        restic = seconds('restic find -r "$WORK/restic" "$PATTERN"', 1, work, pattern)
        cells += [spelled(restic, "s"), against(f"{restic / many:,.0f}×", restic / many >= RESTIC_TARGET)]
    else:
        cells += ["", ""]
    session.note(", ".join(cells))
    return cells


def find(session: Session) -> None:
    """`find` over 200 sets of 100,000 files, beside one set and restic (slow: restic makes 400 backups)"""
    files, rows = FILES // session.shrink, []
    with_restic = any(tool.name == "restic" for tool in session.tools)
    for changes in CHANGES:
        make_archives(session.work, files, changes, with_restic)
        rows += [row(session, changes, pattern, with_restic) for pattern in PATTERNS]
    caption = f"`sis find` in directory archives of one set and of {SETS} sets of {files:,} files."
    head = [
        "files changed each night",
        "pattern",
        "1 set",
        f"{SETS} sets",
        f"ratio (target: at most {GROWTH_TARGET}×)",
        "`restic find`",
        f"sis is as fast (target: {RESTIC_TARGET}×)",
    ]
    session.table("Finding a file", caption, head, rows)
