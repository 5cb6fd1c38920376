"""The size of each archive by night, as a chart. It has no background, and its colours suit a light or a dark one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from histories import NIGHTS
from results import Results, spelled

COLUMNS = 3
PANEL_WIDTH, PANEL_HEIGHT = 290, 190
PLOT_WIDTH, PLOT_HEIGHT = 180, 125
MARGIN, LINE = 12, 14
GREY = "#737d88"
COLOURS = {"borg": "#2a9161", "restic": "#c9651a", "sis": "#2f7fe8"}
"""In the order of drawing, so that no peer hides sis."""
STROKES = {
    "borg": 'stroke-width="1.5" stroke-dasharray="5 3"',
    "restic": 'stroke-width="1.5"',
    "sis": 'stroke-width="3"',
}


@dataclass(frozen=True)
class Panel:
    history: str
    sizes: dict[str, list[int]]
    """By tool, after each night."""
    left: int
    top: int

    @property
    def nights(self) -> int:
        return len(self.sizes["sis"])

    def x(self, night: int) -> float:
        return round(self.left + PLOT_WIDTH * (night - 1) / (self.nights - 1), 1)

    def y(self, size: int) -> float:
        largest = max(max(sizes) for sizes in self.sizes.values())
        return round(self.top + PLOT_HEIGHT * (1 - size / largest), 1)

    def axes(self) -> Iterator[str]:
        right, bottom = self.x(self.nights), self.y(0)
        yield f'<text x="{self.left}" y="{self.top - LINE}" font-weight="bold">{self.history}</text>'
        yield f'<path d="M{self.left} {self.top}V{bottom}H{right}" fill="none" stroke="{GREY}"/>'
        yield f'<text x="{self.left - 4}" y="{bottom}" text-anchor="end">0</text>'
        yield f'<text x="{self.left}" y="{bottom + LINE}">night 1</text>'
        yield f'<text x="{right}" y="{bottom + LINE}" text-anchor="end">{self.nights}</text>'

    def lines(self) -> Iterator[str]:
        for tool, colour in COLOURS.items():
            if tool in self.sizes:
                points = " ".join(f"{self.x(night)},{self.y(size)}" for night, size in enumerate(self.sizes[tool], 1))
                yield f'<polyline points="{points}" fill="none" stroke="{colour}" {STROKES[tool]}/>'

    def labels(self) -> Iterator[str]:
        """Each stands at the end of its line, or lower if the one above is in its way."""
        x, highest_free = self.x(self.nights) + 6, 0.0
        for tool, sizes in sorted(self.sizes.items(), key=lambda item: item[1][-1], reverse=True):
            y = max(self.y(sizes[-1]) + 4, highest_free)
            highest_free = y + LINE
            yield f'<text x="{x}" y="{y:.1f}" fill="{COLOURS[tool]}">{tool} {spelled(sizes[-1], "B")}</text>'


def nights_chart(results: Results) -> str:
    histories = [history for history in NIGHTS if history in results.nights]
    shapes = [f'<text x="{MARGIN}" y="{MARGIN + 6}" font-size="14">Size of the archive after each night</text>']
    for number, history in enumerate(histories):
        row, column = divmod(number, COLUMNS)
        left, top = 2 * MARGIN + column * PANEL_WIDTH, 5 * MARGIN + row * PANEL_HEIGHT
        panel = Panel(history, results.nights[history], left, top)
        shapes += [*panel.axes(), *panel.lines(), *panel.labels()]
    width = 2 * MARGIN + PANEL_WIDTH * min(len(histories), COLUMNS)
    height = 2 * MARGIN + PANEL_HEIGHT * math.ceil(len(histories) / COLUMNS)
    style = f'font-family="sans-serif" font-size="12" fill="{GREY}"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" {style}>'
    return "\n".join([head, *shapes, "</svg>\n"])
