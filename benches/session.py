"""One run of the benchmark: its settings, and the record of what it has measured."""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from machine import describe_tree, remove, shell
from results import Results, Row, Table, spelled
from tools import Tool


@dataclass
class Session:
    work: Path
    """An empty directory on the disk that is measured."""
    inputs: Path
    """Where input that is slow to make is kept between runs."""
    tools: list[Tool]
    runs: int
    shrink: int
    file_counts: list[int]
    histories: list[str]
    images: Path | None
    """The corpus of that name, if the section `bulk`, `link` or `lazy` is to run."""
    routes: list[str]
    """Those that the section `link` measures."""
    released_sis: Path | None
    minio: Path | None
    results: Results
    results_path: Path
    started: set[tuple[str, Row, str]] = field(default_factory=set)

    @property
    def archive(self) -> Path:
        return self.work / "archive"

    @property
    def cache(self) -> Path:
        """Every tool's XDG_CACHE_HOME."""
        return self.work / "home/.cache"

    def turns(self, has_command: Callable[[Tool], str], runs: int | None = None) -> Iterator[Tool]:
        """The tools take turns, so that a slow minute of the machine falls on all. Each starts with nothing cached."""
        for _ in range(runs or self.runs):
            for tool in filter(has_command, self.tools):
                remove(self.archive, self.work / "home")
                (self.work / "home").mkdir()
                shell(tool.prepare, ARCHIVE=self.archive)
                self.results.versions[tool.name] = tool.version()
                yield tool

    def sample(self, corpus: Path, row: Row, tool: Tool, value: float) -> None:
        """The first sample of a run replaces those of earlier runs."""
        by_tool = self.results.samples.setdefault(corpus.name, {}).setdefault(row.title, {})
        if (corpus.name, row, tool.name) not in self.started:
            self.started.add((corpus.name, row, tool.name))
            by_tool[tool.name] = []
            self.results.corpora[corpus.name] = describe_tree(corpus)
        by_tool[tool.name].append(round(value, 3))
        self.note(f"{corpus.name}, {tool.name}, {row.title}: {spelled(value, row.unit)}")

    def fact(self, heading: str, subject: str, value: str, target: str = "") -> None:
        self.results.facts.setdefault(heading, {})[subject] = [value, target]
        self.note(f"{subject}: {value}")

    def table(self, heading: str, caption: str, head: list[str], rows: list[list[str]]) -> None:
        """Replaces the whole table of an earlier run."""
        self.results.tables[heading] = Table(caption=caption, head=head, rows=rows)
        self.results.save(self.results_path)

    def note(self, line: str) -> None:
        print(line, file=sys.stderr)
        self.results.save(self.results_path)
