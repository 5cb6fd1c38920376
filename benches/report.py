"""The results as Markdown tables and as a chart."""

from collections.abc import Iterable, Iterator

from results import Results, Row, spelled
from tools import SIS, TOOLS

CHARTED = [Row.BACKUP, Row.AGAIN, Row.RESTORE, Row.SIZE, Row.DEDUPE]
USUAL_PEERS = {Row.BACKUP: "restic", Row.DEDUPE: "jdupes", Row.DEDUPE_AGAIN: "jdupes"}
"""Compared with even where another peer is faster."""
PANEL_WIDTH, LABEL_WIDTH, BAR_WIDTH, LINE = 420, 90, 250, 18


def table(head: list[str], rows: Iterable[list[str]]) -> str:
    return "\n".join("| " + " | ".join(cells) + " |" for cells in [head, ["---"] * len(head), *rows])


def against(text: str, is_met: bool) -> str:
    """Marks a figure that misses its target."""
    return text if is_met else f"behind: {text}"


def verdict(row: Row, medians: dict[str, float]) -> str:
    peers = {name: value for name, value in medians.items() if name != SIS.name}
    if SIS.name not in medians or not peers:
        return ""
    own = medians[SIS.name]
    if row.unit == "%":
        best = max(peers, key=peers.__getitem__)
        return f"{own - peers[best]:+.1f} points against {best}"
    best = min(peers, key=peers.__getitem__)
    if row.unit == "s":
        text = f"{peers[best] / own:.2f}× as fast as {best}"
        if (usual := USUAL_PEERS.get(row, best)) in peers.keys() - {best}:
            text += f", {peers[usual] / own:.2f}× {usual}"
    else:
        text = f"{own / max(peers[best], 1):.2f}× that of {best}"
    return against(text, own <= peers[best] * 1.005)


def comparison(results: Results, corpus: str, rows: list[Row]) -> Iterator[str]:
    measured = {row: medians for row in rows if (medians := results.medians(corpus, row))}
    names = [tool.name for tool in TOOLS if any(tool.name in medians for medians in measured.values())]
    lines = [
        [row.title, *(spelled(found[name], row.unit) if name in found else "" for name in names), verdict(row, found)]
        for row, found in measured.items()
    ]
    if lines:
        yield table(["", *names, "sis against the best peer"], lines)


def markdown(results: Results) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in results.versions.items())
    parts = [f"Machine: {results.machine}.", f"Versions: {versions}."]
    in_place = [Row.DEDUPE, Row.DEDUPE_AGAIN, Row.SAVING]
    for corpus in results.samples:
        parts.append(f"### `{corpus}`: {results.corpora[corpus]}")
        parts += comparison(results, corpus, [row for row in Row if row not in in_place])
        parts += comparison(results, corpus, in_place)
    for heading, facts in results.facts.items():
        parts += [f"### {heading}", table(["", "sis", "target"], ([name, *cells] for name, cells in facts.items()))]
    for heading, own in results.tables.items():
        parts += [f"### {heading}", own["caption"], table(own["head"], own["rows"])]
    return "\n\n".join(parts) + "\n"


def panel(title: str, unit: str, medians: dict[str, float], left: int, top: int) -> Iterator[str]:
    yield f'<text x="{left}" y="{top}" font-weight="bold">{title}</text>'
    for line, (name, value) in enumerate(sorted(medians.items(), key=lambda item: item[1]), start=1):
        x, y = left + LABEL_WIDTH, top + line * LINE
        width = max(1, round(BAR_WIDTH * value / max(medians.values())))
        colour = "#0b6bcb" if name == SIS.name else "#b4bcc4"
        yield f'<text x="{x - 6}" y="{y}" text-anchor="end">{name}</text>'
        yield f'<rect x="{x}" y="{y - 11}" width="{width}" height="13" fill="{colour}"/>'
        yield f'<text x="{x + width + 6}" y="{y}">{spelled(value, unit)}</text>'


def chart(results: Results) -> str:
    """A column of panels for each corpus. In every panel, shorter is better."""
    shapes: list[str] = []
    top = 24
    for row in CHARTED:
        panels = {corpus: results.medians(corpus, row) for corpus in results.samples}
        for column, (corpus, medians) in enumerate(panels.items()):
            if medians:
                shapes += panel(f"{corpus}: {row.title}", row.unit, medians, 12 + column * PANEL_WIDTH, top)
        if any(panels.values()):
            top += LINE * (2 + max(len(medians) for medians in panels.values()))
    size = f'width="{12 + PANEL_WIDTH * len(results.samples)}" height="{top - LINE}"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">'
    return "\n".join([head, f'<rect {size} fill="white"/>', *shapes, "</svg>\n"])
