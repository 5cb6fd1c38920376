"""How each tool is run. A command finds its tree in $TREE, its archive in $ARCHIVE and its destination in $DEST."""

import re
import shutil
from dataclasses import dataclass

from machine import shell


@dataclass(frozen=True)
class Tool:
    name: str
    version_command: str
    prepare: str = "true"
    """Makes an empty archive, and is not timed."""
    backup: str = ""
    again: str = ""
    restore: str = ""
    smallest: str = ""
    dedupe: str = ""

    def is_installed(self) -> bool:
        return shutil.which(self.version_command.split()[0]) is not None

    def version(self) -> str:
        found = re.search(r"\d+(\.\d+)+", shell(f"{self.version_command} 2>&1 || true"))
        return found[0] if found else "of unknown version"


SIS = Tool(
    "sis",
    "sis --version",
    backup='sis backup "$TREE" "$ARCHIVE"',
    again='sis backup "$TREE" "$ARCHIVE"',
    restore='sis restore "$ARCHIVE" "$DEST"',
    smallest='sis backup --level 19 "$TREE" "$ARCHIVE"',
    dedupe='sis dedupe-dir "$TREE"',
)

CHECK = 'sis check "$ARCHIVE"'

TAR_ZSTD = Tool(
    "tar+zstd",
    "zstd --version",
    backup='tar --xattrs -c -C "$TREE" . | zstd -q -3 -T0 --long=27 -o "$ARCHIVE"',
    restore='mkdir "$DEST"; zstd -dc --long=27 "$ARCHIVE" | tar --xattrs -x -C "$DEST"',
)

SQUASHFS = Tool(
    "squashfs",
    "mksquashfs -version",
    backup='mksquashfs "$TREE" "$ARCHIVE" -comp zstd -Xcompression-level 3 -b 1M -quiet -no-progress',
    restore='unsquashfs -quiet -no-progress -d "$DEST" "$ARCHIVE"',
)

RESTIC = Tool(
    "restic",
    "restic version",
    prepare='restic -r "$ARCHIVE" init',
    backup='cd "$TREE"; restic -q -r "$ARCHIVE" backup .',
    again='cd "$TREE"; restic -q -r "$ARCHIVE" backup .',
    restore='restic -q -r "$ARCHIVE" restore latest --target "$DEST"',
)

BORG = Tool(
    "borg",
    "borg --version",
    prepare='borg init --encryption none "$ARCHIVE"',
    backup='cd "$TREE"; borg create --compression zstd,3 "$ARCHIVE::first" .',
    again='cd "$TREE"; borg create --compression zstd,3 "$ARCHIVE::second" .',
    restore='mkdir "$DEST"; cd "$DEST"; borg extract "$ARCHIVE::first"',
)

TOOLS = [
    SIS,
    TAR_ZSTD,
    SQUASHFS,
    Tool(
        "wimlib",
        "wimlib-imagex --version",
        backup='wimlib-imagex capture "$TREE" "$ARCHIVE" first --unix-data --compress=fast --quiet',
        again='wimlib-imagex append "$TREE" "$ARCHIVE" second --unix-data --update-of=first --quiet',
        restore='wimlib-imagex apply "$ARCHIVE" first "$DEST" --unix-data --quiet',
        smallest='wimlib-imagex capture "$TREE" "$ARCHIVE" first --unix-data --solid --quiet',
    ),
    RESTIC,
    Tool(
        "rustic",
        "rustic --version",
        prepare='rustic -r "$ARCHIVE" init',
        backup='cd "$TREE"; rustic --no-progress -r "$ARCHIVE" backup .',
        again='cd "$TREE"; rustic --no-progress -r "$ARCHIVE" backup .',
        restore='rustic --no-progress -r "$ARCHIVE" restore latest "$DEST"',
    ),
    BORG,
    Tool("jdupes", "jdupes --version", dedupe='jdupes -q -r -B "$TREE" >/dev/null'),
    Tool("fclones", "fclones --version", dedupe='fclones group --hidden --no-ignore "$TREE" | fclones dedupe'),
    # It exits with 22 when it finds nothing to merge.
    Tool(
        "duperemove",
        "duperemove --version",
        dedupe='duperemove -q -r -d --hashfile="$HOME/hashes" "$TREE" >/dev/null || test $? = 22',
    ),
]
