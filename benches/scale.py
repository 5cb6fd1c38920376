"""The section that runs every archive command on a set of a million files, and on one of ten million."""

from dataclasses import dataclass
from pathlib import Path

from inode_disk import FILE_SIZE, format_image, mounted, path_of, source_image
from machine import Cost, drop_caches, remove, shell, size, timed
from report import against
from results import spelled
from session import Session
from tools import CHECK, SIS

CHANGED_FILES = 10
MEMORY_TARGET = 350e6
TIME_GROWTH_TARGET = 1.2
"""Beyond proportion: ten times the files may take twelve times as long."""
ONE_FILE_TARGET = 0.01
"""As a share of the time of a whole restore."""
EXTRAPOLATED_FILES = 100_000_000

RESTORE = "`restore`"
ONE_FILE = {"one file, warm cache": "", "one file, `--no-cache`": "--no-cache"}


@dataclass(frozen=True)
class Outcome:
    files: int
    costs: dict[str, Cost]
    freed: int
    """The bytes that `forget` took off the archive."""


def change_files(tree: Path, files: int) -> None:
    """Reverses a few contents, far apart. That is a change in every run, and leaves all contents distinct."""
    for number in range(0, files, files // CHANGED_FILES):
        with (tree / path_of(number)).open("r+b") as file:
            content = file.read()
            file.seek(0)
            file.write(content[::-1])


def run_commands(session: Session, tree: Path, files: int) -> Outcome:
    costs: dict[str, Cost] = {}
    archive = session.archive

    def measure(name: str, command: str, **variables: Path) -> None:
        # The smaller tree would fit in the page cache and the larger would not, so neither starts there.
        drop_caches()
        cost = timed(command, TREE=tree, ARCHIVE=archive, **variables)
        costs[name] = cost
        session.note(f"{files:,} files, {name}: {spelled(cost.seconds, 's')}, {spelled(cost.memory, 'B')}")

    measure("`backup`", SIS.backup)
    measure("unchanged `backup`", SIS.again)

    image = session.work / "restored.img"
    format_image(image, files)
    with mounted(image, session.work / "restored") as disk:
        measure(RESTORE, SIS.restore, DEST=disk / "out")
    remove(image)

    wanted, out = Path(path_of(files * 2 // 3)), session.work / "one"
    for name, option in ONE_FILE.items():
        measure(name, f'{SIS.restore} "$FILE" {option}', DEST=out, FILE=wanted)
        shell('cmp "$A" "$B"', A=tree / wanted, B=out / wanted)
        remove(out)

    measure("`check`", CHECK)
    measure("`diff` with the directory", 'sis diff "$ARCHIVE" latest "$TREE"')

    change_files(tree, files)
    measure(f"`backup` with {CHANGED_FILES} files changed", SIS.again)
    measure("`diff` of two sets", 'sis diff "$ARCHIVE" 1 3')
    before = size(archive)
    measure("`forget`", 'sis forget "$ARCHIVE" 1 2')
    return Outcome(files, costs, freed=before - size(archive))


def outcome_of(session: Session, files: int) -> Outcome:
    remove(session.archive, session.cache)
    with mounted(source_image(session.inputs, files), session.work / "source") as disk:
        return run_commands(session, disk / "tree", files)


def time_verdict(name: str, small: Outcome, large: Outcome) -> str:
    seconds = large.costs[name].seconds
    if name in ONE_FILE:
        share = seconds / large.costs[RESTORE].seconds
        return against(f"{share:.2%} of `restore` (target: under {ONE_FILE_TARGET:.0%})", share < ONE_FILE_TARGET)
    ratio = seconds / small.costs[name].seconds
    limit = TIME_GROWTH_TARGET * large.files / small.files
    return against(f"{ratio:.1f}× (target: at most {limit:.3g}×)", ratio <= limit)


def row(name: str, small: Outcome, large: Outcome) -> list[str]:
    before, after = small.costs[name], large.costs[name]
    growth = (after.memory - before.memory) / (large.files - small.files)
    extrapolated = after.memory + max(growth, 0) * (EXTRAPOLATED_FILES - large.files)
    peak = max(before.memory, after.memory)
    return [
        name,
        f"{spelled(before.seconds, 's')} and {spelled(after.seconds, 's')}",
        time_verdict(name, small, large),
        f"{spelled(before.memory, 'B')} and {spelled(after.memory, 'B')}",
        against(f"{peak / MEMORY_TARGET:.2f}×", peak <= MEMORY_TARGET),
        f"{growth:.1f} B",
        spelled(extrapolated, "B"),
    ]


def millions(session: Session) -> None:
    """every archive command on 1,000,000 and 10,000,000 files, one run (slow; needs 15 GB of disk)"""
    small, large = (outcome_of(session, files // session.shrink) for files in session.file_counts)
    caption = (
        f"One set of {small.files:,} and one of {large.files:,} distinct files of {FILE_SIZE} bytes.\n"
        f"`forget` freed {spelled(small.freed, 'B')} and {spelled(large.freed, 'B')}."
    )
    head = [
        "",
        "time",
        "against the target",
        "memory",
        f"against {spelled(MEMORY_TARGET, 'B')}",
        "for each further file",
        f"at that rate, {EXTRAPOLATED_FILES:,} files",
    ]
    session.table("Millions of files", caption, head, [row(name, small, large) for name in small.costs])
