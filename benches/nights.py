"""The section that backs up each night of a history with sis, restic and borg."""

from pathlib import Path

from compare import Facts, facts, require_facts
from histories import Histories
from machine import Cost, describe_tree, new_disk, remove, shell, size, timed, warm
from nights_table import NightsTable, Record, Upkeep
from nights_tools import FORGET, NIGHTLY_BORG, NIGHTLY_RESTIC, NIGHTLY_SIS, NightlyTool
from results import spelled
from session import Session
from tools import CHECK, SIS


class Play:
    """One live directory, and an archive of it for each tool."""

    def __init__(self, session: Session, history: str, tools: list[NightlyTool]) -> None:
        self.session = session
        self.history = history
        self.tools = tools
        self.directory = session.work / history
        self.live = self.directory / "live"
        self.records = {tool.name: Record() for tool in tools}
        self.live.mkdir(parents=True)
        for tool in tools:
            shell(tool.tool.prepare, ARCHIVE=self.archive(tool))

    def archive(self, tool: NightlyTool) -> Path:
        return self.directory / tool.name

    def back_up(self, night: int) -> None:
        # Another tool goes first each night.
        first = night % len(self.tools)
        for tool in self.tools[first:] + self.tools[:first]:
            # borg drops what it has read from the page cache.
            warm(self.live)
            cost = timed(tool.backup, TREE=self.live, ARCHIVE=self.archive(tool), NIGHT=night)
            stored = size(self.archive(tool))
            self.records[tool.name].backups.append(cost)
            self.records[tool.name].sizes.append(stored)
            figures = f"{spelled(cost.seconds, 's')}, {spelled(stored, 'B')}"
            self.session.note(f"{self.history}, night {night}, {tool.name}: {figures}")

    def restore(self, tool: NightlyTool, night: int, original: Facts) -> Cost:
        warm(self.archive(tool))
        with new_disk(self.session.work, "tmpfs") as disk:
            cost = timed(tool.restore, ARCHIVE=self.archive(tool), DEST=disk / "out", NIGHT=night)
            if tool is NIGHTLY_SIS:
                require_facts(original, disk / "out")
        return cost

    def check_and_forget(self, last_night: int, original: Facts) -> Upkeep:
        archive, fresh = self.archive(NIGHTLY_SIS), self.directory / "fresh"
        check = timed(CHECK, ARCHIVE=archive)
        forget = timed(FORGET, ARCHIVE=archive)
        # A small archive counts only if the night that is kept still restores.
        self.restore(NIGHTLY_SIS, last_night, original)
        shell(SIS.backup, TREE=self.live, ARCHIVE=fresh)
        return Upkeep(check, forget, size_after_forget=size(archive), fresh_size=size(fresh))


def measure_history(session: Session, history: str, tools: list[NightlyTool]) -> None:
    histories = Histories(session.inputs, session.shrink)
    last_night = histories.night_count(history)
    play = Play(session, history, tools)
    originals: dict[int, Facts] = {}
    for night in histories.play(history, play.live):
        play.back_up(night)
        if night in (1, last_night):
            originals[night] = facts(play.live)
    for night, original in originals.items():
        for tool in tools:
            play.records[tool.name].restores[night] = play.restore(tool, night, original)
    table = NightsTable(history, play.records, play.check_and_forget(last_night, originals[last_night]))

    session.results.nights[history] = {tool: record.sizes for tool, record in play.records.items()}
    caption = f"{last_night} nights. The last has {describe_tree(play.live)}."
    session.table(f"Night after night: `{history}`", caption, table.head(), table.rows())
    remove(play.directory, session.cache)


def nights(session: Session) -> None:
    """a backup of each night of a history, beside restic and borg, one run (slow; needs 20 GB of disk)"""
    tools = [NIGHTLY_SIS, NIGHTLY_RESTIC]
    if NIGHTLY_BORG.tool in session.tools:
        tools.append(NIGHTLY_BORG)
    for tool in tools:
        session.results.versions[tool.name] = tool.tool.version()
    for history in session.histories:
        measure_history(session, history, tools)
