"""What was measured. It is kept in a file, so that sections and tools can be run apart and reported together."""

import json
from dataclasses import asdict, dataclass, field
from enum import Enum
from pathlib import Path
from statistics import median
from typing import Self, TypedDict


class Row(Enum):
    """Something that is measured for several tools, with its unit."""

    BACKUP = "first backup", "s"
    COLD = "first backup, cold cache", "s"
    AGAIN = "unchanged backup", "s"
    RESTORE = "restore to tmpfs", "s"
    EXT4 = "restore to ext4, with sync", "s"
    SIZE = "size", "B"
    GROWTH = "added by an unchanged backup", "B"
    SMALLEST = "size at the highest level", "B"
    SMALLEST_TIME = "backup at the highest level", "s"
    BACKUP_MEMORY = "memory of backup", "B"
    RESTORE_MEMORY = "memory of restore", "B"
    DEDUPE = "deduplicate in place", "s"
    DEDUPE_AGAIN = "deduplicate again", "s"
    SAVING = "space freed", "%"

    def __init__(self, title: str, unit: str) -> None:
        self.title = title
        self.unit = unit


def spelled(value: float, unit: str) -> str:
    """A figure to three digits, with sizes in decimal units."""
    for larger in ["kB", "MB", "GB"] if unit == "B" else []:
        if value >= 999.5:
            value, unit = value / 1000, larger
    decimals = 0 if value >= 99.95 or unit == "B" else 1 if value >= 9.995 else 2 if value >= 0.1 or unit != "s" else 3
    return f"{value:.{decimals}f}{'' if unit in '%×' else ' '}{unit}"


class Table(TypedDict):
    caption: str
    head: list[str]
    rows: list[list[str]]


@dataclass
class Results:
    machine: str = ""
    versions: dict[str, str] = field(default_factory=dict)
    corpora: dict[str, str] = field(default_factory=dict)
    samples: dict[str, dict[str, dict[str, list[float]]]] = field(default_factory=dict)
    """By corpus, row and tool."""
    facts: dict[str, dict[str, list[str]]] = field(default_factory=dict)
    """Figures of sis alone, by heading and subject: the value and its target."""
    tables: dict[str, Table] = field(default_factory=dict)
    """Those that a section lays out by itself, by heading."""
    nights: dict[str, dict[str, list[int]]] = field(default_factory=dict)
    """The size of the archive after each night, by history and tool."""

    @classmethod
    def load(cls, path: Path) -> Self:
        return cls(**json.loads(path.read_text())) if path.exists() else cls()

    def save(self, path: Path) -> None:
        path.write_text(json.dumps(asdict(self), indent=1, ensure_ascii=False) + "\n")

    def medians(self, corpus: str, row: Row) -> dict[str, float]:
        return {tool: median(values) for tool, values in self.samples.get(corpus, {}).get(row.title, {}).items()}
