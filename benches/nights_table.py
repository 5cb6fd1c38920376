"""What the play of one history measured, and its table."""

from dataclasses import dataclass, field

from histories import LONG_DATABASE
from machine import Cost
from report import against
from results import spelled

SAVING_TARGETS = {"source": 2.4, "venv": 2.2, "database": 10, "dump": 10, LONG_DATABASE: 8}
"""How many times less than restic the later nights are to add. A history that is not here has no target at all."""
FORGET_TARGET = 1.3
MEMORY_TARGET = 250e6


@dataclass
class Record:
    """Of one tool."""

    sizes: list[int] = field(default_factory=list)
    """Of the archive, after each night."""
    backups: list[Cost] = field(default_factory=list)
    restores: dict[int, Cost] = field(default_factory=dict)
    """By night."""


@dataclass(frozen=True)
class Upkeep:
    """Of sis alone, after the last night."""

    check: Cost
    forget: Cost
    size_after_forget: int
    fresh_size: int


@dataclass(frozen=True)
class NightsTable:
    history: str
    records: dict[str, Record]
    """By tool."""
    upkeep: Upkeep

    def head(self) -> list[str]:
        return ["", *self.records, "against the target" if self.history in SAVING_TARGETS else "sis in comparison"]

    def rows(self) -> list[list[str]]:
        records = self.records.items()
        last_night = len(self.records["sis"].sizes)
        later_backups = {tool: sum(cost.seconds for cost in record.backups[1:]) for tool, record in records}
        return [
            self.row("size after the first night", {tool: record.sizes[0] for tool, record in records}, "B"),
            self.row("size after the last night", {tool: record.sizes[-1] for tool, record in records}, "B"),
            self.added_row(),
            self.time_row("all later backups", later_backups),
            self.restore_row("restore of the last night", last_night),
            self.restore_row("restore of the first night", 1),
            self.row("`check`", {"sis": self.upkeep.check.seconds}, "s"),
            self.forget_row(),
            self.memory_row(),
        ]

    def row(self, title: str, values: dict[str, float], unit: str, verdict: str = "") -> list[str]:
        return [title, *(spelled(values[tool], unit) if tool in values else "" for tool in self.records), verdict]

    def judged(self, text: str, target: str, is_met: bool) -> str:
        return against(f"{text} (target: {target})", is_met) if self.history in SAVING_TARGETS else text

    def added_row(self) -> list[str]:
        added: dict[str, float] = {tool: record.sizes[-1] - record.sizes[0] for tool, record in self.records.items()}
        ratio, target = added["restic"] / added["sis"], SAVING_TARGETS.get(self.history, 0)
        verdict = self.judged(f"restic adds {ratio:.2f}× as much", f"at least {target}×", ratio >= target)
        return self.row("added by all later nights", added, "B", verdict)

    def time_row(self, title: str, seconds: dict[str, float]) -> list[str]:
        ratio = seconds["restic"] / seconds["sis"]
        return self.row(title, seconds, "s", self.judged(f"{ratio:.2f}× as fast as restic", "over 1×", ratio > 1))

    def restore_row(self, title: str, night: int) -> list[str]:
        return self.time_row(title, {tool: record.restores[night].seconds for tool, record in self.records.items()})

    def forget_row(self) -> list[str]:
        left = self.upkeep.size_after_forget
        ratio = left / self.upkeep.fresh_size
        verdict = self.judged(f"{ratio:.2f}× a fresh archive", f"at most {FORGET_TARGET}×", ratio <= FORGET_TARGET)
        return self.row("size after `forget --keep-last 1`", {"sis": left}, "B", verdict)

    def memory_row(self) -> list[str]:
        own = self.records["sis"]
        peaks = {
            "`backup`": max(cost.memory for cost in own.backups),
            "`restore`": max(cost.memory for cost in own.restores.values()),
            "`forget`": self.upkeep.forget.memory,
        }
        command = max(peaks, key=peaks.__getitem__)
        target = f"at most {spelled(MEMORY_TARGET, 'B')}"
        verdict = self.judged(f"highest in {command}", target, peaks[command] <= MEMORY_TARGET)
        return self.row("memory", {"sis": peaks[command]}, "B", verdict)
