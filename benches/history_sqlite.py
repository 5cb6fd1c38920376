"""An SQLite database of notes that changes a little each night, from a fixed seed."""

import sqlite3
from contextlib import closing
from pathlib import Path
from random import Random

DATABASE_NAME, DUMP_NAME = "notes.sqlite", "notes.sql"
ROWS = 400_000
UPDATED_SHARE, ADDED_SHARE = 0.005, 0.002
SCHEMA = "create table notes(id integer primary key, owner, edited, body); create index o on notes(owner)"


def long_lines(django: Path) -> list[str]:
    """Real text in many languages, from Django's translations."""
    lines: list[str] = []
    for translation in sorted(django.rglob("*.po")):
        lines += [line for line in translation.read_text(encoding="utf-8").splitlines() if len(line) > 40]
    return lines


class Notes:
    """The file is closed between nights, and is changed in place."""

    def __init__(self, directory: Path, django: Path, first_rows: int) -> None:
        self.path = directory / DATABASE_NAME
        self.lines = long_lines(django)
        self.first_rows = first_rows
        self.random = Random(1)
        self.night = 0

    def pass_night(self) -> None:
        self.night += 1
        with closing(sqlite3.connect(self.path)) as database:
            if self.night == 1:
                database.executescript(SCHEMA)
                self.add(database, self.first_rows)
            else:
                self.add(database, round(self.first_rows * ADDED_SHARE))
                self.update(database, round(self.first_rows * UPDATED_SHARE))
            database.commit()

    def add(self, database: sqlite3.Connection, count: int) -> None:
        for _ in range(count):
            owner, body = self.draw_note()
            database.execute("insert into notes(owner, edited, body) values(?, ?, ?)", (owner, self.night, body))

    def update(self, database: sqlite3.Connection, count: int) -> None:
        for _ in range(count):
            _, body = self.draw_note()
            row = self.random.randint(1, self.first_rows)
            database.execute("update notes set edited = ?, body = ? where id = ?", (self.night, body, row))

    def draw_note(self) -> tuple[str, str]:
        owner = self.random.randbytes(8).hex()
        body = " ".join(self.random.choices(self.lines, k=4))
        return owner, body


def write_dump(source: Path, destination: Path) -> None:
    """Writes the database of one directory into another, as SQL."""
    with (
        closing(sqlite3.connect(source / DATABASE_NAME)) as database,
        (destination / DUMP_NAME).open("w", encoding="utf-8") as dump,
    ):
        for statement in database.iterdump():
            print(statement, file=dump)
