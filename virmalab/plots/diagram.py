"""A model as its two-slice influence diagram, in three steps: what is drawn, where it goes, and the drawing.

The layout follows Sugiyama, Tagawa and Toda (1981), so it needs no Graphviz. One unit of the axes is one point
at the figure's natural size, and y grows downwards.
"""

import math
import random
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from graphlib import TopologicalSorter
from itertools import groupby, pairwise
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.colors import to_rgb
from matplotlib.font_manager import FontProperties
from matplotlib.patches import FancyBboxPatch, PathPatch, Polygon, Rectangle
from matplotlib.path import Path
from matplotlib.text import Text
from matplotlib.textpath import text_to_path

from virmalab.errors import TooLargeError
from virmalab.language.syntax import Call, Name, Syntax, parse, walk
from virmalab.network.nodes import Mentions, Network, Node
from virmalab.network.scope import Entry, Namespace
from virmalab.plots.style import COLOURS, GREY, axes

MAX_NODES = 200
MAX_ARCS = 1_000
_LONGEST_CAPTION = 24
_CROWDED_ARCS = 50
_BELIEF_FUNCTIONS = ("expected", "risk", "residual_life")
_STATE_KINDS = ("context", "component", "level")
"""The nodes that are carried from one slice to the next."""
_FAILURE = "(failure)"
"""The parentheses keep it apart from a node that a user calls `failure`."""
_SPACE_BY_BOX, _SPACE_BY_DUMMY = 9.0, 4.5
_ROW_WIDTH = 560.0
_ORDERING_WORK = 4_000
_SWEEPS, _RELAXATIONS = 6, 30
_NAME_SIZE, _CAPTION_SIZE = 9.0, 7.0
_HEIGHT, _CAPTIONED_HEIGHT = 19.0, 28.0
_MARGIN, _TITLES_WIDTH, _KEY_HEIGHT, _ARROWHEAD = 12.0, 84.0, 22.0, 6.0
_LEAST_WIDTH = 430.0
_INK = "#222222"


def plot_diagram(network: Network, names: Namespace, *, ax: Axes | None) -> Axes:
    diagram = diagram_of(network, names)
    if len(diagram.boxes) > MAX_NODES or len(diagram.arcs) > MAX_ARCS:
        raise TooLargeError(
            f"a diagram of {len(diagram.boxes):,} nodes and {len(diagram.arcs):,} arcs is over the limit, "
            f"{MAX_NODES} and {MAX_ARCS:,}; identical nodes declared with `copies` are drawn once"
        )
    return _draw(diagram, ax)


# What is drawn.


class Band(IntEnum):
    """The horizontal parts of the diagram, from the top."""

    DEGRADATION = 0
    DIAGNOSIS = 1
    MAINTENANCE = 2
    EVALUATION = 3
    NEXT_SLICE = 4


class Box(NamedTuple):
    """A node as the model declares it, in this slice or the next. A family of copies is one box."""

    name: str
    kind: str
    """What the model declares it as, or `failure`."""
    group: Band
    caption: str = ""
    is_next: bool = False

    @property
    def band(self) -> Band:
        return Band.NEXT_SLICE if self.is_next else self.group


ArcKind = Literal["reads", "carries", "sets"]
"""Within a slice; into the next one; and the effect of an action."""


class Arc(NamedTuple):
    source: Box
    target: Box
    kind: ArcKind


class InfluenceDiagram(NamedTuple):
    boxes: list[Box]
    arcs: list[Arc]
    omits_self_arcs: bool
    """In a crowded diagram, the arc from each component to itself is said once instead of drawn."""


_GROUPS = {"inspection": Band.DIAGNOSIS, "action": Band.MAINTENANCE, "indicator": Band.EVALUATION}
_NamedArc = tuple[str, str, ArcKind]


def diagram_of(network: Network, names: Namespace) -> InfluenceDiagram:
    """The boxes of one slice, and those of the next that an arc reaches from it: the others would be repeats."""
    entries = {entry.keys[1]: entry for entry in names.entries.values() if entry.kind != "parameter"}

    def declared(name: str) -> str:
        return name if name == _FAILURE else names.entries[name].keys[1]

    named_arcs = sorted({(declared(a), declared(b), kind) for a, b, kind in _named_arcs(network, names)})
    groups = _groups(entries, [arc for arc in named_arcs if arc[2] == "reads"])
    boxes = {name: Box(name, entry.kind, groups[name], _caption(entry)) for name, entry in entries.items()}
    if network.failure is not None:
        boxes[_FAILURE] = Box("failure", "failure", Band.EVALUATION)
    self_arcs = {(name, name, "carries") for name, entry in entries.items() if entry.kind in _STATE_KINDS}
    omits_self_arcs = bool(self_arcs) and len(named_arcs) > _CROWDED_ARCS
    named_arcs = [arc for arc in named_arcs if not (omits_self_arcs and arc in self_arcs)]
    reached = {target for _, target, kind in named_arcs if kind != "reads"}
    later = {
        name: box._replace(is_next=True, caption=_copies(entries.get(name)))
        for name, box in boxes.items()
        if name in reached
    }
    arcs = [Arc(boxes[a], (boxes if kind == "reads" else later)[b], kind) for a, b, kind in named_arcs]
    return InfluenceDiagram([*boxes.values(), *later.values()], arcs, omits_self_arcs)


def _named_arcs(network: Network, names: Namespace) -> Iterator[_NamedArc]:
    """The source, target and kind of each arc, with every copy under its own name."""
    readers = {name: network.mentions["indicator", name] for name in network.indicators}
    if network.failure is not None:
        readers[_FAILURE] = network.mentions["failure",]
    for name, node in network.nodes.items():
        if node.role in _STATE_KINDS:
            effects = network.mentions.get(("effects", name), Mentions())
            yield from ((read, name, "carries") for read in {name} | node.reads)
            yield from ((read, name, "carries") for read in effects.reads | effects.reads_previous)
        elif _belief_calls(names.entries[name]):
            readers[name] = _informed_by(network, names, node)
        else:
            readers[name] = Mentions(node.reads, node.reads_previous)
    for name, mentions in readers.items():
        yield from ((read, name, "reads") for read in mentions.reads)
        yield from ((read, name, "carries") for read in mentions.reads_previous)
    for action, targets in network.targets.items():
        yield from ((action, target, "sets") for target in targets)


def _belief_calls(entry: Entry) -> list[Call]:
    written = walk(parse(getattr(entry.body, "when", "true")))
    return [part for part in written if isinstance(part, Call) and part.function in _BELIEF_FUNCTIONS]


def _informed_by(network: Network, names: Namespace, node: Node) -> Mentions:
    """What a node that follows a belief is drawn as reading: the inspections, not the state that they are about."""
    entry = names.entries[node.name]

    def named(roots: Iterable[Syntax]) -> Counter[str]:
        return Counter(part.text for root in roots for part in walk(root) if isinstance(part, Name))

    inside = named(_belief_calls(entry))
    everywhere = named(map(parse, [entry.body.when, getattr(entry.body, "of", "true")]))
    believed = {
        member for name in inside if inside[name] >= everywhere[name] for member in names.members(name, None)
    }
    direct = node.reads - believed
    inspections = frozenset(name for name, other in network.nodes.items() if other.role == "inspection")
    if node.role == "inspection":
        return Mentions(direct, node.reads_previous | inspections)
    earlier = {name for name in inspections if node.name not in _ancestors(network, name)}
    return Mentions(direct | earlier, node.reads_previous)


def _ancestors(network: Network, name: str) -> set[str]:
    """The nodes that a node reads within its slice, directly or not."""
    ancestors, pending = set[str](), [name]
    while pending:
        node = network.nodes.get(pending.pop())
        if node is not None and node.role not in _STATE_KINDS:
            pending += node.reads - ancestors
            ancestors |= node.reads
    return ancestors


def _groups(entries: dict[str, Entry], named_arcs: list[_NamedArc]) -> dict[str, Band]:
    """A variable joins the last group that it reads. One that reads no node joins the first that reads it."""
    groups = {name: _GROUPS.get(entry.kind, Band.DEGRADATION) for name, entry in entries.items()}
    parents: dict[str, list[str]] = {name: [] for name in entries}
    children: dict[str, list[str]] = {name: [] for name in entries}
    for source, target, _ in named_arcs:
        parents.get(target, []).append(source)
        children[source].append(target)
    variables = [
        name for name in TopologicalSorter(parents).static_order() if entries[name].kind == "variable"
    ]
    for name in variables:
        groups[name] = max((groups[parent] for parent in parents[name]), default=Band.DEGRADATION)
    for name in variables:
        if not parents[name]:
            readers = (groups.get(target, Band.EVALUATION) for target in children[name])
            groups[name] = min(readers, default=Band.DEGRADATION)
    return groups


def _copies(entry: Entry | None) -> str:
    return f"×{entry.copy[1]:,}" if entry and entry.copy else ""


def _caption(entry: Entry) -> str:
    """The number of copies, and a `when` that is short enough to be read there."""
    when = " ".join(getattr(entry.body, "when", "true").split())
    is_shown = when != "true" and len(when) <= _LONGEST_CAPTION
    return ", ".join(filter(None, [_copies(entry), when if is_shown else ""]))


# Where it goes.


@dataclass(eq=False)
class Vertex:
    """A place in a row: a box, or a dummy where arcs pass between boxes.

    Arcs of one kind that leave one box share their dummies, and fork just above their targets. Other arcs never
    share one, so every arc can be followed.
    """

    row: int
    box: Box | None = None
    width: float = 0.0
    x: float = 0.0
    above: list["Vertex"] = field(default_factory=list)
    below: list["Vertex"] = field(default_factory=list)

    @property
    def half_span(self) -> float:
        """Half its width, with the space kept free beside it."""
        return self.width / 2 + (_SPACE_BY_BOX if self.box else _SPACE_BY_DUMMY)


@dataclass(frozen=True)
class Segment:
    """The part of one or more arcs that lies between two rows."""

    upper: Vertex
    lower: Vertex
    source: Box
    kind: ArcKind
    upwards: bool


@dataclass(frozen=True)
class DiagramLayout:
    rows: list[list[Vertex]]
    segments: list[Segment]


def lay_out(diagram: InfluenceDiagram, widths: Mapping[Box, float]) -> DiagramLayout:
    """Sugiyama's layered layout, from top to bottom, in points: rows, dummies, order within rows, then x."""
    boxes_by_row = _assign_rows(diagram, widths)
    rows = [[Vertex(row, box, widths[box]) for box in boxes] for row, boxes in enumerate(boxes_by_row)]
    segments = _route(diagram.arcs, rows)
    _order_rows(rows)
    _assign_x(rows)
    return DiagramLayout(rows, segments)


def _assign_rows(diagram: InfluenceDiagram, widths: Mapping[Box, float]) -> list[list[Box]]:
    """Band after band, each node below what it reads. A row that would be too wide is split."""
    widest = max(_ROW_WIDTH, 140 * math.sqrt(len(diagram.boxes)))
    rows: list[list[Box]] = []
    for band in Band:
        depths = _depths([box for box in diagram.boxes if box.band == band], diagram.arcs)
        for _, level in groupby(sorted(depths, key=depths.__getitem__), key=depths.__getitem__):
            boxes = list(level)
            count = math.ceil(sum(widths[box] + 2 * _SPACE_BY_BOX for box in boxes) / widest)
            size = math.ceil(len(boxes) / count)
            rows += [boxes[start : start + size] for start in range(0, len(boxes), size)]
    return rows


def _depths(boxes: list[Box], arcs: list[Arc]) -> dict[Box, int]:
    """The row of each box within its band: the longest path to it, or lower if that shortens its arcs."""
    parents: dict[Box, list[Box]] = {box: [] for box in boxes}
    children: dict[Box, list[Box]] = {box: [] for box in boxes}
    for source, target, _ in arcs:
        if source in parents and target in parents:
            parents[target].append(source)
            children[source].append(target)
    order, depths = list(TopologicalSorter(parents).static_order()), dict.fromkeys(boxes, 0)
    for box in order:
        depths[box] = max((depths[parent] + 1 for parent in parents[box]), default=0)
    for box in reversed(order):
        if box.kind not in _STATE_KINDS and len(children[box]) >= max(len(parents[box]), 1):
            depths[box] = min(depths[child] for child in children[box]) - 1
    return depths


def _route(arcs: list[Arc], rows: list[list[Vertex]]) -> list[Segment]:
    """Cut the arcs into segments between adjacent rows, adding dummies to the rows that they cross."""
    vertices = {vertex.box: vertex for row in rows for vertex in row}
    dummies: dict[tuple[Box, ArcKind, int], Vertex] = {}
    segments: dict[Segment, None] = {}
    for source, target, kind in arcs:
        start, end = vertices[source], vertices[target]
        upwards = end.row < start.row
        path = [start]
        for row in range(start.row, end.row, -1 if upwards else 1)[1:]:
            if (source, kind, row) not in dummies:
                dummies[source, kind, row] = Vertex(row)
                rows[row].append(dummies[source, kind, row])
            path.append(dummies[source, kind, row])
        for upper, lower in pairwise([*path, end][:: -1 if upwards else 1]):
            segments[Segment(upper, lower, source, kind, upwards)] = None
    for segment in segments:
        segment.upper.below.append(segment.lower)
        segment.lower.above.append(segment.upper)
    return list(segments)


def _order_rows(rows: list[list[Vertex]]) -> None:
    """Reduce crossings, keeping the best of several starts: the order of the model file, then random ones."""
    shuffler, best, fewest = random.Random(0), [list(row) for row in rows], math.inf
    for _ in range(max(1, min(30, _ORDERING_WORK // sum(map(len, rows)) // 2))):
        for row in rows:
            _space_evenly(row)
        for sweep in range(_SWEEPS):
            _sweep(rows, downwards=sweep % 2 == 0)
            if (count := _count_crossings(rows)) < fewest:
                best, fewest = [list(row) for row in rows], count
        if not fewest:
            break
        for row in rows:
            shuffler.shuffle(row)
    rows[:] = best


def _space_evenly(row: list[Vertex]) -> None:
    for position, vertex in enumerate(row):
        vertex.x = (position + 0.5) / len(row)


def _sweep(rows: list[list[Vertex]], *, downwards: bool) -> None:
    """Sort each row by the barycentres of its neighbours, then swap adjacent vertices where that helps."""

    def barycentre(vertex: Vertex) -> float:
        others = (vertex.above if downwards else vertex.below) or [vertex]
        return sum(other.x for other in others) / len(others)

    for row in rows if downwards else reversed(rows):
        row.sort(key=barycentre)
        _space_evenly(row)
    for row in [*rows, *reversed(rows)]:
        for place in range(len(row) - 1):
            left, right = row[place : place + 2]
            if _crossed(right, left) < _crossed(left, right):
                row[place : place + 2] = right, left
                left.x, right.x = right.x, left.x


def _crossed(left: Vertex, right: Vertex) -> int:
    """How many segments of two vertices cross, if they stand in this order."""
    sides = ((left.above, right.above), (left.below, right.below))
    return sum(a.x > b.x for of_left, of_right in sides for a in of_left for b in of_right)


def _count_crossings(rows: list[list[Vertex]]) -> int:
    count = 0
    for row in rows:
        ends = np.array([(vertex.x, other.x) for vertex in row for other in vertex.below]).reshape(-1, 2)
        count += int(((ends[:, None, 0] < ends[:, 0]) & (ends[:, None, 1] > ends[:, 1])).sum())
    return count


def _assign_x(rows: list[list[Vertex]]) -> None:
    """Put each row as near to its neighbours as its order allows, within a width that a page can show.

    With x = offset + shift, where the offsets pack the row tightly, no two vertices overlap if the shifts do not
    decrease along the row. So the best shifts are the isotonic regression of the targets less the offsets.
    """
    from scipy.optimize import isotonic_regression

    half_spans = [np.array([vertex.half_span for vertex in row]) for row in rows]
    offsets = [2 * halves.cumsum() - halves for halves in half_spans]
    spans = [2 * halves.sum() for halves in half_spans]
    for row, row_offsets, span in zip(rows, offsets, spans, strict=True):
        for vertex, offset in zip(row, row_offsets, strict=True):
            vertex.x = offset - span / 2
    half = max(1.15 * max(spans), _ROW_WIDTH * 0.7) / 2
    for relaxation in range(_RELAXATIONS):
        slack = half * 0.8**relaxation
        for number in [*range(len(rows)), *reversed(range(len(rows)))]:
            targets, weights = zip(*(_target(vertex, slack) for vertex in rows[number]), strict=True)
            shifts = isotonic_regression(np.array(targets) - offsets[number], weights=weights).x
            for vertex, offset, shift in zip(rows[number], offsets[number], shifts, strict=True):
                vertex.x = offset + min(max(shift, -half), half - spans[number])


def _target(vertex: Vertex, slack: float) -> tuple[float, float]:
    """The weighted mean x of a vertex's neighbours, and the total weight.

    Between dummies the weight is greater, so that long arcs run straight. As `slack` falls, the neighbours
    that are nearly in line pull hardest, which trades many small bends for one.
    """
    pulls = [
        (other.x, (1 if vertex.box or other.box else 4) / (slack + abs(other.x - vertex.x)))
        for other in (*vertex.above, *vertex.below)
    ]
    total = sum(pull for _, pull in pulls)
    return (sum(x * pull for x, pull in pulls) / total, total) if pulls else (0.0, 1e-5)


# The drawing.

_BAND_COLOURS = dict(zip(Band, (COLOURS[0], COLOURS[2], COLOURS[3], COLOURS[4], GREY), strict=True))
_LINES: dict[ArcKind, dict[str, Any]] = {
    "reads": {"linewidth": 0.9},
    "carries": {"linewidth": 0.9, "linestyle": (0, (4, 2))},
    "sets": {"linewidth": 2.0},
}
_MEANINGS: dict[ArcKind, str] = {
    "reads": "is read by",
    "carries": "bears on the next slice",
    "sets": "effect of an action",
}

Point = tuple[float, float]


class _Label(Text):
    """Text that grows and shrinks with the drawing, so that it fits its box on axes of any size."""

    def __init__(self, at: Point, text: str, size: float, **style: Any) -> None:
        style = {"ha": "center", "va": "center_baseline", "color": _INK, "zorder": 4, **style}
        super().__init__(*at, text, fontsize=size, parse_math=False, usetex=False, in_layout=False, **style)
        self._natural_size = size

    def draw(self, renderer: RendererBase) -> None:
        (left, _), (right, _) = self.get_transform().transform([(0, 0), (1, 0)])
        self.set_fontsize(self._natural_size * (right - left) / renderer.points_to_pixels(1.0))
        super().draw(renderer)


class _RowExtent(NamedTuple):
    band: Band
    top: float
    bottom: float

    @property
    def middle(self) -> float:
        return (self.top + self.bottom) / 2


def _draw(diagram: InfluenceDiagram, ax: Axes | None) -> Axes:
    arrivals = Counter(arc.target for arc in diagram.arcs)
    layout = lay_out(diagram, {box: max(_width(box), 16 + 6 * arrivals[box]) for box in diagram.boxes})
    rows, vertices = _row_extents(layout), [vertex for row in layout.rows for vertex in row]
    # A network of variables alone has no degradation or diagnosis to tell apart.
    is_grouped = any(box.kind not in ("variable", "indicator", "failure") for box in diagram.boxes)
    has_slices = rows[-1].band == Band.NEXT_SLICE or diagram.omits_self_arcs
    titles = _TITLES_WIDTH if is_grouped or has_slices else 0
    left = min(vertex.x - vertex.half_span for vertex in vertices) - _MARGIN - titles
    right = max(vertex.x + vertex.half_span for vertex in vertices) + _MARGIN
    spare = max((_LEAST_WIDTH + 180 * diagram.omits_self_arcs) * has_slices - (right - left), 0) / 2
    left, right, bottom = left - spare, right + spare, rows[-1].bottom + _MARGIN + _KEY_HEIGHT * has_slices
    ax = axes(ax, size=((right - left) / 72 + 0.1, bottom / 72 + 0.1))
    ax.set(xlim=(left, right), ylim=(bottom, 0), aspect="equal")
    ax.set_axis_off()
    if is_grouped or has_slices:
        _draw_bands(ax, rows, left, right, is_grouped=is_grouped)
    _draw_arcs(ax, layout, rows)
    for vertex in vertices:
        if vertex.box:
            _draw_box(ax, vertex.box, (vertex.x, rows[vertex.row].middle), vertex.width)
    if has_slices:
        _draw_key(ax, diagram, (left + 6, bottom - _KEY_HEIGHT / 2))
    return ax


def _text_width(text: str, size: float) -> float:
    return text_to_path.get_text_width_height_descent(text, FontProperties(size=size), ismath=False)[0]


def _width(box: Box) -> float:
    text = max(_text_width(box.name, _NAME_SIZE), _text_width(box.caption or " ", _CAPTION_SIZE))
    return max(text + (22 if box.kind in ("indicator", "failure") else 16), 36)


def _height(box: Box) -> float:
    return _CAPTIONED_HEIGHT if box.caption else _HEIGHT


def _row_extents(layout: DiagramLayout) -> list[_RowExtent]:
    """The further the arcs between two rows must go sideways, the more room they are given."""
    rows: list[_RowExtent] = []
    for vertices in layout.rows:
        boxes = [vertex.box for vertex in vertices if vertex.box]
        sideways = max((abs(vertex.x - other.x) for vertex in vertices for other in vertex.above), default=0)
        top = rows[-1].bottom + min(26 + sideways / 8, 70) if rows else _MARGIN
        rows.append(_RowExtent(boxes[0].band, top, top + max(map(_height, boxes))))
    return rows


def _tint(colour: str, strength: float) -> tuple[float, ...]:
    return tuple(1 - strength * (1 - channel) for channel in to_rgb(colour))


def _draw_bands(ax: Axes, rows: list[_RowExtent], left: float, right: float, *, is_grouped: bool) -> None:
    edges = [0, *((above.bottom + below.top) / 2 for above, below in pairwise(rows))]
    edges.append(rows[-1].bottom + _MARGIN)
    for band, members in groupby(range(len(rows)), key=lambda number: rows[number].band):
        numbers, is_next = list(members), band == Band.NEXT_SLICE
        top, bottom = edges[numbers[0]], edges[numbers[-1] + 1]
        face = _tint(_BAND_COLOURS[band], 0.08)
        ax.add_artist(Rectangle((left, top), right - left, bottom - top - 2, facecolor=face, zorder=0))
        title = band.name.capitalize() if is_grouped or band == Band.EVALUATION else "Variables"
        title, time = ("Next slice", "t + step") if is_next else (title, "t" if not numbers[0] else "")
        ax.add_artist(_Label((left + 6, top + 12), title, _NAME_SIZE, ha="left", weight="bold"))
        if time and rows[-1].band == Band.NEXT_SLICE:
            ax.add_artist(_Label((left + 6, top + 24), f"at {time}", _CAPTION_SIZE + 1, ha="left"))
        if is_next:
            ax.add_artist(PathPatch(Path([(left, top - 1), (right, top - 1)]), edgecolor=GREY, zorder=0.5))


def _draw_box(ax: Axes, box: Box, middle: Point, width: float) -> None:
    """Round for chance, square for an action, and pointed for what is counted."""
    (x, y), height, colour = middle, _height(box), _BAND_COLOURS[box.group]
    is_state = box.kind in _STATE_KINDS
    face = "white" if box.kind in ("variable", "failure") else _tint(colour, 0.25)
    style: dict[str, Any] = {"facecolor": face, "edgecolor": colour, "linewidth": 1.6 if is_state else 1}
    left, right, top, bottom = x - width / 2, x + width / 2, y - height / 2, y + height / 2
    if box.kind in ("indicator", "failure"):
        corners = [(left + 8, top), (right - 8, top), (right, y), (right - 8, bottom), (left + 8, bottom)]
        ax.add_artist(Polygon([*corners, (left, y)], zorder=3, **style))
    else:
        shape = f"round,pad=0,rounding_size={0.01 if box.kind == 'action' else _HEIGHT / 2}"
        ax.add_artist(FancyBboxPatch((left, top), width, height, shape, zorder=3, **style))
    ax.add_artist(_Label((x, y - 5 if box.caption else y), box.name, _NAME_SIZE))
    if box.caption:
        ax.add_artist(_Label((x, y + 6.5), box.caption, _CAPTION_SIZE, color="#444444"))


def _draw_arcs(ax: Axes, layout: DiagramLayout, rows: list[_RowExtent]) -> None:
    ports = dict(_ports(layout.segments))
    for segment in layout.segments:
        upper, lower = segment.upper, segment.lower
        top, bottom = rows[upper.row].bottom, rows[lower.row].top
        start, end = ports.get((segment, upper), upper.x), ports.get((segment, lower), lower.x)
        first = rows[upper.row].middle + (_height(upper.box) / 2 if upper.box else 0)
        last = rows[lower.row].middle - (_height(lower.box) / 2 if lower.box else 0)
        colour = _BAND_COLOURS[segment.source.group]
        if segment.upwards and upper.box:
            _draw_arrowhead(ax, (start, first), (0, -1), colour)
            first, top = first + _ARROWHEAD - 1, top + _ARROWHEAD - 1
        elif lower.box and not segment.upwards:
            _draw_arrowhead(ax, (end, last), (0, 1), colour)
            last, bottom = last - _ARROWHEAD + 1, bottom - _ARROWHEAD + 1
        between = (top + bottom) / 2
        points = [(start, first), (start, top), (start, between), (end, between), (end, bottom), (end, last)]
        path = Path(points, [Path.MOVETO, Path.LINETO, *[Path.CURVE4] * 3, Path.LINETO])
        ax.add_artist(PathPatch(path, fill=False, edgecolor=colour, zorder=2, **_LINES[segment.kind]))


def _ports(segments: list[Segment]) -> Iterator[tuple[tuple[Segment, Vertex], float]]:
    """Where each segment meets a box: side by side, in the order of their other ends."""
    sides: dict[tuple[Vertex, bool], list[Segment]] = defaultdict(list)
    for segment in segments:
        sides[segment.upper, True].append(segment)
        sides[segment.lower, False].append(segment)
    for (vertex, is_upper), attached in sides.items():
        attached.sort(key=lambda segment: (segment.lower if is_upper else segment.upper).x)
        gap = min(9, (vertex.width - 14) / len(attached))
        for place, segment in enumerate(attached if vertex.box else ()):
            yield (segment, vertex), vertex.x + gap * (place - (len(attached) - 1) / 2)


def _draw_arrowhead(ax: Axes, tip: Point, direction: Point, colour: str) -> None:
    (x, y), (dx, dy) = tip, (_ARROWHEAD * direction[0], _ARROWHEAD * direction[1])
    base = [(x - dx + side * dy, y - dy + side * dx) for side in (-0.45, 0.45)]
    ax.add_artist(Polygon([tip, *base], facecolor=colour, linewidth=0, zorder=2.5))


def _draw_key(ax: Axes, diagram: InfluenceDiagram, start: Point) -> None:
    (x, y), kinds = start, {arc.kind for arc in diagram.arcs}
    for kind, meaning in _MEANINGS.items():
        if kind in kinds:
            ax.add_artist(PathPatch(Path([(x, y), (x + 22, y)]), edgecolor=GREY, **_LINES[kind]))
            _draw_arrowhead(ax, (x + 27, y), (1, 0), GREY)
            ax.add_artist(_Label((x + 31, y), meaning, _CAPTION_SIZE + 1, ha="left"))
            x += 48 + _text_width(meaning, _CAPTION_SIZE + 1)
    if diagram.omits_self_arcs:
        ax.add_artist(
            _Label((x, y), "Each component also follows its own past.", _CAPTION_SIZE + 1, ha="left")
        )
