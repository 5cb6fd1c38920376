"""Histories: a directory as it stood on each of several nights. They are kept as NAME/01, NAME/02 and so on."""

import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

from history_packages import DJANGO, LIBRARIES, install_each
from history_postgres import run_pgbench
from history_sqlite import ROWS, Notes, write_dump
from kept import kept
from machine import shell

LONG_DATABASE = "database-100"
"""Too large to keep, so it is generated while it is played."""
NIGHTS = {
    "source": len(DJANGO),
    "venv": len(LIBRARIES),
    "database": 10,
    "dump": 10,
    "postgres": 10,
    LONG_DATABASE: 100,
}


class Histories:
    def __init__(self, inputs: Path, shrink: int) -> None:
        self.directory = inputs / ("histories" if shrink == 1 else f"histories-shrunk-{shrink}")
        self.shrink = shrink

    def build(self, name: str) -> None:
        """Makes all that `play` needs, unless it is there. This may download packages."""
        self.stored("source" if name == LONG_DATABASE else name)

    def play(self, name: str, live: Path) -> Iterator[int]:
        """Brings `live` to each night in turn, and gives its number. A file that is unchanged is not touched."""
        if name == LONG_DATABASE:
            notes = self.new_notes(live)
            for _ in range(self.night_count(name)):
                notes.pass_night()
                yield notes.night
        else:
            for number, night in enumerate(self.stored(name), start=1):
                shell('rsync -rlc --inplace --delete "$NIGHT/" "$LIVE/"', NIGHT=night, LIVE=live)
                yield number

    def night_count(self, name: str) -> int:
        return max(NIGHTS[name] // self.shrink, 3)

    def stored(self, name: str) -> list[Path]:
        writers: dict[str, Callable[[list[Path]], None]] = {
            "source": lambda nights: install_each(nights, DJANGO),
            "venv": lambda nights: install_each(nights, LIBRARIES),
            "database": self.write_databases,
            "dump": self.write_dumps,
            "postgres": lambda nights: run_pgbench(nights, self.shrink),
        }

        def fill(history: Path) -> None:
            nights = [history / f"{number:02}" for number in range(1, self.night_count(name) + 1)]
            for night in nights:
                night.mkdir()
            writers[name](nights)

        return sorted(kept(self.directory / name, fill).iterdir())

    def new_notes(self, directory: Path) -> Notes:
        return Notes(directory, django=self.stored("source")[0], first_rows=ROWS // self.shrink)

    def write_databases(self, nights: list[Path]) -> None:
        """The database grows in the directory of the last night, and leaves a copy in each earlier one."""
        notes = self.new_notes(nights[-1])
        for night in nights[:-1]:
            notes.pass_night()
            shutil.copy(notes.path, night)
        notes.pass_night()

    def write_dumps(self, nights: list[Path]) -> None:
        for database, night in zip(self.stored("database"), nights, strict=True):
            write_dump(database, night)
