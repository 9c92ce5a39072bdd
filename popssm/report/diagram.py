"""Drawing a life cycle. All positions are in inches from the top left corner."""

import textwrap
from collections import Counter
from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

from popssm.analysis.diagram import Graph, Link, graph
from popssm.report import style
from popssm.report.document import Section
from popssm.steps.cycle import LifeCycle

if TYPE_CHECKING:
    from popssm.model import Model

Point = tuple[float, float]

_SIZE = 8.5  # of type, in points
_LETTER = 0.075  # inches that a letter of that size may take
_LINE, _ROW, _BOX, _TOP, _MARGIN = 0.17, 0.5, 0.25, 0.95, 0.2
_LONGEST_NAME, _LONGEST_LABEL = 18, 16  # past these a name is cut, and a label becomes a note
_MOST_BOXES = 400  # in a diagram that is drawn unasked
_DASHES = (0, (3.5, 2.2))


def diagram(cycle: LifeCycle) -> Figure:
    found = graph(cycle)
    notes: dict[str, str] = {}
    for link in (link for links in found.links for link in links):
        if len(link.label) > _LONGEST_LABEL:
            notes.setdefault(link.label, f"[{len(notes) + 1}]")
    box = 0.2 + _LETTER * max(4, *(min(len(stage), _LONGEST_NAME) for stage in found.stages))
    longest = max((len(notes.get(x.label, x.label)) for xs in found.links for x in xs), default=0)
    gap = max(0.95, 0.55 + _LETTER * longest)
    span = box + len(found.links) * (box + gap)
    width = max(span + 2 * _MARGIN, style.WIDTH / 2)
    columns = [(width - span + box) / 2 + i * (box + gap) for i in range(len(found.alive))]
    rows = {stage: _TOP + i * _ROW for i, stage in enumerate(found.stages)}
    remarks = [f"{mark} {label}" for label, mark in notes.items()]
    if cycle.sites:
        remarks.append(f"One of the {len(cycle.sites):,} sites is shown.")
    room = int((width - 2 * _MARGIN) / _LETTER)
    lines = [
        x
        for text in remarks
        for x in textwrap.wrap(text, room, max_lines=4, subsequent_indent="\xa0" * 5)
    ]
    bottom = _TOP + (len(rows) - 0.3) * _ROW
    height = bottom + _LINE * (len(lines) + 1) + _MARGIN

    figure = style.Plot(figsize=(width, height), layout="none", facecolor="white")
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(height, 0))
    axes.set_axis_off()
    _headings(axes, cycle, columns, int((box + gap) / _LETTER) - 2)
    _boxes(axes, found, columns, rows, box)
    for left, links in zip(columns, found.links, strict=False):
        _arrows(axes, links, left + box / 2, left + box / 2 + gap, rows, notes)
    for position, (text, dashes) in enumerate([("stochastic", _DASHES), ("deterministic", "-")]):
        x = _MARGIN + 1.4 * position
        colour = style.INK if position else style.BLUE
        axes.add_line(Line2D([x, x + 0.4], [bottom] * 2, linestyle=dashes, lw=1.1, color=colour))
        _write(axes, (x + 0.47, bottom), text, ha="left")
    for position, line in enumerate(lines, 1):
        _write(axes, (_MARGIN, bottom + 0.06 + position * _LINE), line, 2 * room, ha="left")
    return figure


def _write(axes: Axes, at: Point, text: str, most: int = 200, **look: Any) -> None:
    look = {"ha": "center", "va": "center_baseline", "size": _SIZE, "color": style.INK} | look
    axes.text(*at, style.plain(text, most), **look)


def _headings(axes: Axes, cycle: LifeCycle, columns: list[float], room: int) -> None:
    for x, text in {columns[-1]: "year t + 1", columns[0]: "year t"}.items():
        _write(axes, (x, 0.6), text, style="italic")
    for left, right, process in zip(columns, columns[1:], cycle.processes, strict=False):
        x = (left + right) / 2
        _write(axes, (x, 0.22), type(process).__name__, room, weight="bold")
        if process.name:
            _write(axes, (x, 0.22 + _LINE), process.name, room)


def _boxes(
    axes: Axes, found: Graph, columns: list[float], rows: dict[str, float], box: float
) -> None:
    for x, alive in zip(columns, found.alive, strict=True):
        census = x in (columns[0], columns[-1])
        for stage in (stage for stage in rows if stage in alive):
            corner = x - box / 2, rows[stage] - _BOX / 2
            edge, face = (style.INK, style.FAINT) if census else (style.GREY, "white")
            shape = "round,pad=0,rounding_size=0.07"
            axes.add_artist(
                FancyBboxPatch(corner, box, _BOX, boxstyle=shape, ec=edge, fc=face, lw=0.8)
            )
            _write(axes, (x, rows[stage]), stage, _LONGEST_NAME)


def _arrows(
    axes: Axes,
    links: list[Link],
    left: float,
    right: float,
    rows: dict[str, float],
    notes: dict[str, str],
) -> None:
    # Where young join their parents' own stage, or both stay and breed, two arrows share a path.
    paths = Counter((link.source, link.target) for link in links)
    placed: list[tuple[float, float, float]] = []
    for link in sorted(links, key=lambda link: link.source != link.target):
        y = rows[link.target]
        start = (left + 0.3, y - 0.24) if link.source is None else (left, rows[link.source])
        bend = 0.0 if link.idle or paths[link.source, link.target] == 1 else -0.4 / (right - left)
        end = right, y + max(-0.07, min(0.07, (start[1] - y) / 8)) - 0.06 * bool(bend)
        colour = style.GREY if link.idle else style.BLUE if link.stochastic else style.INK
        look: dict[str, Any] = {"color": colour, "connectionstyle": f"arc3,rad={bend}", "lw": 1.1}
        dashes = _DASHES if link.stochastic else "-"
        axes.add_artist(
            FancyArrowPatch(start, end, arrowstyle="-", linestyle=dashes, shrinkB=6, **look)
        )
        look["lw"] = 0
        axes.add_artist(FancyArrowPatch(start, end, arrowstyle="-|>", mutation_scale=11, **look))
        if text := notes.get(link.label, link.label):
            x, y = _free_place(start, end, _LETTER * len(text), placed)
            ground = {"boxstyle": "square,pad=0.12", "fc": "white", "lw": 0}
            if link.source is None:
                x, y = start[0] + _LETTER * len(text) / 2 - 0.2, start[1] - 0.04
            _write(axes, (x, y - 0.22 * bool(bend)), text, bbox=ground, size=_SIZE - 0.5)


def _free_place(
    start: Point, end: Point, width: float, placed: list[tuple[float, float, float]]
) -> Point:
    """A point along an arrow at which its label hides no other, if there is one."""

    def clashes(point: Point) -> int:
        x, y = point
        outside = x - width / 2 < start[0] + 0.03 or x + width / 2 > end[0] - 0.1
        near = (abs(x - a) < (width + w) / 2 + 0.04 and abs(y - b) < _LINE for a, b, w in placed)
        return outside + 2 * sum(near)

    steep = abs(end[1] - start[1]) > 1.5 * _ROW  # its middle may lie on another stage's line
    shares = [0.38, 0.62, 0.26, 0.74, 0.5] if steep else [0.47, 0.35, 0.6, 0.25, 0.72]
    points = [
        (start[0] + s * (end[0] - start[0]), start[1] + s * (end[1] - start[1])) for s in shares
    ]
    point = min(points, key=clashes)
    placed.append((*point, width))
    return point


def life_cycle(model: "Model") -> Section:
    """A model's diagram, if it is small enough to read, and its description."""
    section = Section("Model")
    if 0 < len(model.stages) * (len(model.processes) + 1) <= _MOST_BOXES:
        section.figure(
            diagram(model._cycle), caption="The life cycle, from one census to the next."
        )
    return section.code(repr(model), language="python")
