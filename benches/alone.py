"""The sections that measure sis alone, on input that they make from a fixed seed."""

from pathlib import Path
from random import Random
from statistics import median

from machine import Cost, new_disk, remove, shell, size, timed, warm
from results import spelled
from session import Session
from tools import CHECK, SIS


def write_large_file(path: Path, length: int, random_share: float) -> None:
    """Every 64 KiB begins with new random bytes, so that no chunk occurs twice."""
    random = Random(1)
    fresh = int(65536 * random_share)
    filler = random.randbytes(65536 - fresh)
    with path.open("wb") as file:
        while file.tell() < length:
            file.write(random.randbytes(fresh) + filler)
        file.truncate(length)


def write_small_files(tree: Path, count: int) -> None:
    """A hundred files to a directory, each of 300 to 1,300 bytes. Every content occurs twice."""
    for number in range(count):
        directory = tree / str(number // 10_000) / str(number // 100 % 100)
        if number % 100 == 0:
            directory.mkdir(parents=True)
        content = number % (count // 2)
        (directory / f"file-{number}.txt").write_text(Random(content).randbytes(150 + content % 500).hex())


def insertion(session: Session) -> None:
    """one byte inserted into a 1 GiB file"""
    length, file, archive = 2**30 // session.shrink, session.work / "large", session.archive
    write_large_file(file, length, random_share=1)
    shell(SIS.backup, TREE=file, ARCHIVE=archive)
    before = size(archive)
    shell(
        '{ head -c $AT "$F"; printf x; tail -c +$((AT + 1)) "$F"; } >"$F.new"; mv "$F.new" "$F"', F=file, AT=length // 3
    )
    shell(SIS.backup, TREE=file, ARCHIVE=archive)
    subject = f"added by one byte inserted into {spelled(length, 'B')} of random data"
    session.fact("Archives", subject, spelled(size(archive) - before, "B"), "under 5 MB")


def cost_of_dedupe(session: Session, count: int) -> Cost:
    """The median run."""
    costs = []
    for _ in range(session.runs):
        with new_disk(session.work, "xfs") as disk:
            write_small_files(disk / "tree", count)
            warm(disk / "tree")
            costs.append(timed(SIS.dedupe, TREE=disk / "tree"))
    return sorted(costs, key=lambda cost: cost.seconds)[len(costs) // 2]


def files(session: Session) -> None:
    """dedupe-dir of 100,000 against 1,000,000 files (slow)"""
    few, many = 100_000 // session.shrink, 1_000_000 // session.shrink
    before, after = cost_of_dedupe(session, few), cost_of_dedupe(session, many)
    subject = f"`dedupe-dir` of {few:,} and of {many:,} files"
    times = f"{spelled(before.seconds, 's')} and {spelled(after.seconds, 's')}"
    session.fact("Scale", f"{subject}: time", f"{times}: {after.seconds / before.seconds:.1f}×", "at most 12×")
    memory = f"{spelled(before.memory, 'B')} and {spelled(after.memory, 'B')}"
    each = (after.memory - before.memory) / (many - few)
    session.fact("Scale", f"{subject}: memory", f"{memory}: {each:.0f} B for each further file", "at most 500 MB")


def large(session: Session) -> None:
    """memory for a 1 GB against a 20 GB file, one run (slow; needs 25 GB of disk)"""
    lengths = [10**9 // session.shrink, 20 * 10**9 // session.shrink]
    file, out = session.work / "large", session.work / "out"
    peaks: dict[str, list[str]] = {}
    for length in lengths:
        write_large_file(file, length, random_share=1 / 16)
        for name, command in {"backup": SIS.backup, "check": CHECK, "restore": SIS.restore}.items():
            cost = timed(command, TREE=file, ARCHIVE=session.archive, DEST=out)
            peaks.setdefault(name, []).append(spelled(cost.memory, "B"))
            remove(file)
        remove(out, session.archive)
    sizes = " and of ".join(spelled(length, "B") for length in lengths)
    for name, values in peaks.items():
        session.fact("Scale", f"`{name}` of a file of {sizes}: memory", " and ".join(values), "the same")


def sets(session: Session) -> None:
    """listing 1,000 sets, and adding one"""
    count, tree = 1000 // session.shrink, session.work / "tree"
    write_small_files(tree, 100)
    backup = f'date +%N >"$TREE/changed"; {SIS.backup}'
    shell(f"for _ in $(seq {count}); do {backup}; done", TREE=tree, ARCHIVE=session.archive)
    for subject, command in {"listing": 'sis list "$ARCHIVE"', "adding one to": backup}.items():
        seconds = median(timed(command, TREE=tree, ARCHIVE=session.archive).seconds for _ in range(session.runs))
        session.fact("Scale", f"{subject} {count:,} sets", spelled(seconds, "s"), "under 1 s")


def live(session: Session) -> None:
    """the filter and the groveler on a mounted volume"""
    (session.work / "live").mkdir()
    lines = shell('"$SCRIPT" "$WORK"', SCRIPT=Path(__file__).with_name("live.sh"), WORK=session.work / "live")
    for line in lines.splitlines():
        session.fact("Live volumes", *line.split("\t"))


SECTIONS = [insertion, sets, live, files, large]
