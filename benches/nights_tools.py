"""How each tool saves and restores one night of a history. A command finds the night's number in $NIGHT."""

from dataclasses import dataclass

from tools import BORG, RESTIC, SIS, Tool


@dataclass(frozen=True)
class NightlyTool:
    tool: Tool
    backup: str
    restore: str

    @property
    def name(self) -> str:
        return self.tool.name


NIGHTLY_SIS = NightlyTool(SIS, backup=SIS.backup, restore=f'{SIS.restore} --set "$NIGHT"')
NIGHTLY_RESTIC = NightlyTool(
    RESTIC,
    backup=f'{RESTIC.backup} --tag "$NIGHT"',
    restore=f'{RESTIC.restore} --tag "$NIGHT"',
)
NIGHTLY_BORG = NightlyTool(
    BORG,
    backup='cd "$TREE"; borg create --compression zstd,3 "$ARCHIVE::$NIGHT" .',
    restore='mkdir "$DEST"; cd "$DEST"; borg extract "$ARCHIVE::$NIGHT"',
)

FORGET = 'sis forget "$ARCHIVE" --keep-last 1'
