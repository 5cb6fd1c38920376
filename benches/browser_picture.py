"""Draws docs/browse.svg from two real screens of `sis browse`. Needs sis, tmux, faketime and rsync on the PATH.

Usage: browser_picture.py RELEASES, where that is the corpus which `benches/make-corpus DIR releases` builds.
"""

import re
import sys
import tempfile
import time
from collections.abc import Iterator
from html import escape
from pathlib import Path

from machine import shell

COLUMNS, ROWS = 96, 15
CELL_WIDTH, CELL_HEIGHT, MARGIN = 8.44, 18, 12
DARK, LIGHT, FAINT = "#1d2126", "#d8dee6", "#8a94a0"
BOLD, DIM, REVERSED = 1, 2, 7
ENDS = {0: {BOLD, DIM, REVERSED}, 22: {BOLD, DIM}, 27: {REVERSED}}
"""The attributes that each of these codes turns off."""
DAYS = [1, 8, 15, 18, 21, 23, 25, 26, 27, 28]
KEYS = [["Enter", "Enter", "s", "Down", "Space"], ["/", "site.conf", "Enter", "Enter", "Down"]]
"""What leads to each screen."""


def make_archive(releases: Path, work: Path) -> None:
    for day, release in zip(DAYS, sorted(releases.iterdir())[-len(DAYS) :], strict=True):
        script = """
            rsync -rlpc --delete --exclude /site.conf "$RELEASE/" "$WORK/app"
            echo "$SETTINGS" | cmp -s - "$WORK/app/site.conf" || echo "$SETTINGS" >"$WORK/app/site.conf"
            find "$WORK/app" -newermt 2026-12-29 -exec touch -h -d "2026-12-$DAY 01:12" {} +
            faketime "2026-12-$DAY 03:00" sis backup -q "$WORK/app" "$WORK/backups/" --host web --as-path /srv/app"""
        settings = f"# The shop's web site\nlisten = 127.0.0.1:8000\nworkers = {4 * (1 + day // 8)}\ndebug = off"
        shell(script, RELEASE=release, WORK=work, DAY=day, SETTINGS=settings)


def screens(work: Path) -> list[str]:
    """Each with its escape codes."""
    tmux, captured = 'LC_ALL=C.UTF-8 tmux -f /dev/null -S "$WORK/tmux"', []
    shell(f'{tmux} new-session -d -x {COLUMNS} -y {ROWS} -c "$WORK" sis browse backups', WORK=work)
    try:
        for keys in KEYS:
            for key in keys:
                time.sleep(0.5)
                shell(f'{tmux} send-keys "$KEY"', WORK=work, KEY=key)
            time.sleep(0.5)
            captured.append(shell(f"{tmux} capture-pane -e -N -p", WORK=work))
    finally:
        shell(f"{tmux} kill-server", WORK=work)
    return captured


def runs(screen: str) -> Iterator[tuple[int, int, str, set[int]]]:
    """Each stretch of text with its row, its column and its attributes."""
    attributes: set[int] = set()
    for row, line in enumerate(screen.split("\n")):
        column = 0
        for codes, text in re.findall(r"\x1b\[([\d;]*)m|([^\x1b]+)", line):
            if text:
                yield row, column, text, attributes
                column += len(text)
            for code in map(int, filter(None, codes.split(";"))):
                attributes = attributes - ENDS[code] if code in ENDS else attributes | {code}


def drawn(screen: str, top: float) -> Iterator[str]:
    yield f'<rect y="{top}" width="100%" height="{ROWS * CELL_HEIGHT + 2 * MARGIN}" rx="6" fill="{DARK}"/>'
    for row, column, text, attributes in runs(screen):
        x, y = MARGIN + column * CELL_WIDTH, top + MARGIN + row * CELL_HEIGHT
        if REVERSED in attributes:
            yield f'<rect x="{x:g}" y="{y}" width="{len(text) * CELL_WIDTH:g}" height="{CELL_HEIGHT}" fill="{LIGHT}"/>'
        colour = DARK if REVERSED in attributes else FAINT if DIM in attributes else LIGHT
        weight = ' font-weight="bold"' if BOLD in attributes else ""
        if words := text.rstrip():
            place = f'x="{x:g}" y="{y + 14}" textLength="{len(words) * CELL_WIDTH:g}"'
            yield f'<text {place} fill="{colour}"{weight} xml:space="preserve">{escape(words)}</text>'


def main() -> None:
    with tempfile.TemporaryDirectory() as work:
        make_archive(Path(sys.argv[1]), Path(work))
        captured = screens(Path(work))
    step = ROWS * CELL_HEIGHT + 3 * MARGIN
    size = f'width="{COLUMNS * CELL_WIDTH + 2 * MARGIN:g}" height="{len(captured) * step - MARGIN}"'
    lines = [f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="DejaVu Sans Mono,monospace" font-size="14">']
    for number, screen in enumerate(captured):
        lines += drawn(screen, number * step)
    (Path(__file__).resolve().parent.parent / "docs/browse.svg").write_text("\n".join([*lines, "</svg>\n"]))


if __name__ == "__main__":
    main()
