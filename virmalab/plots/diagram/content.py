"""The nodes and arcs of the diagram, as the model names them. A family of copies is one node."""

from collections import Counter
from collections.abc import Iterable, Iterator
from enum import IntEnum
from graphlib import TopologicalSorter
from typing import Literal, NamedTuple

from virmalab.language.syntax import Call, Name, Syntax, parse, walk
from virmalab.network.namespace import Entry, Namespace
from virmalab.network.nodes import Mentions, Network, Node

_LONGEST_CAPTION = 24
_CROWDED_ARCS = 50
_BELIEF_FUNCTIONS = ("expected", "risk", "residual_life")
LASTING = ("context", "component", "level")


class Band(IntEnum):
    DEGRADATION = 0
    DIAGNOSIS = 1
    MAINTENANCE = 2
    EVALUATION = 3
    NEXT_SLICE = 4


class Box(NamedTuple):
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


class Diagram(NamedTuple):
    boxes: list[Box]
    arcs: list[Arc]
    implies_own_past: bool
    """In a crowded diagram, the arc from each component to itself is said once instead of drawn."""


# The parentheses keep it apart from a node that a user calls `failure`.
_FAILURE = "(failure)"
_GROUPS = {"inspection": Band.DIAGNOSIS, "action": Band.MAINTENANCE, "indicator": Band.EVALUATION}
_Link = tuple[str, str, ArcKind]


def diagram_of(network: Network, names: Namespace) -> Diagram:
    """Of the next slice, only the nodes that an arc reaches from this one: the others would repeat it."""
    entries = {entry.keys[1]: entry for entry in names.entries.values() if entry.kind != "parameter"}

    def declared(name: str) -> str:
        return name if name == _FAILURE else names.entries[name].keys[1]

    links = sorted({(declared(a), declared(b), kind) for a, b, kind in _links(network, names)})
    groups = _groups(entries, [link for link in links if link[2] == "reads"])
    boxes = {name: Box(name, entry.kind, groups[name], _caption(entry)) for name, entry in entries.items()}
    if network.failure is not None:
        boxes[_FAILURE] = Box("failure", "failure", Band.EVALUATION)
    obvious = {(name, name, "carries") for name, entry in entries.items() if entry.kind in LASTING}
    implies_own_past = bool(obvious) and len(links) > _CROWDED_ARCS
    links = [link for link in links if not (implies_own_past and link in obvious)]
    reached = {target for _, target, kind in links if kind != "reads"}
    later = {
        name: box._replace(is_next=True, caption=_copies(entries.get(name)))
        for name, box in boxes.items()
        if name in reached
    }
    arcs = [Arc(boxes[a], (boxes if kind == "reads" else later)[b], kind) for a, b, kind in links]
    return Diagram([*boxes.values(), *later.values()], arcs, implies_own_past)


def _links(network: Network, names: Namespace) -> Iterator[_Link]:
    readers = {name: network.mentions["indicator", name] for name in network.indicators}
    if network.failure is not None:
        readers[_FAILURE] = network.mentions["failure",]
    for name, node in network.nodes.items():
        if node.role in LASTING:
            effects = network.mentions.get(("effects", name), Mentions())
            yield from ((read, name, "carries") for read in {name} | node.reads)
            yield from ((read, name, "carries") for read in effects.reads | effects.reads_previous)
        elif _beliefs(names.entries[name]):
            readers[name] = _informed_by(network, names, node)
        else:
            readers[name] = Mentions(node.reads, node.reads_previous)
    for name, mentions in readers.items():
        yield from ((read, name, "reads") for read in mentions.reads)
        yield from ((read, name, "carries") for read in mentions.reads_previous)
    for action, targets in network.targets.items():
        yield from ((action, target, "sets") for target in targets)


def _beliefs(entry: Entry) -> list[Call]:
    written = walk(parse(getattr(entry.body, "when", "true")))
    return [part for part in written if isinstance(part, Call) and part.function in _BELIEF_FUNCTIONS]


def _informed_by(network: Network, names: Namespace, node: Node) -> Mentions:
    """A belief rests on the readings, and must not be drawn as if it saw the state that it is about."""
    entry = names.entries[node.name]

    def named(roots: Iterable[Syntax]) -> Counter[str]:
        return Counter(part.text for root in roots for part in walk(root) if isinstance(part, Name))

    inside, everywhere = (
        named(_beliefs(entry)),
        named(map(parse, [entry.body.when, getattr(entry.body, "of", "true")])),
    )
    believed = {
        member for name in inside if inside[name] >= everywhere[name] for member in names.members(name, None)
    }
    direct = node.reads - believed
    inspections = frozenset(name for name, own in network.nodes.items() if own.role == "inspection")
    if node.role == "inspection":
        return Mentions(direct, node.reads_previous | inspections)
    earlier = {name for name in inspections if node.name not in _upstream(network, name)}
    return Mentions(direct | earlier, node.reads_previous)


def _upstream(network: Network, name: str) -> set[str]:
    """What a node reads within its slice, at any remove."""
    found, pending = set[str](), [name]
    while pending:
        node = network.nodes.get(pending.pop())
        if node is not None and node.role not in LASTING:
            pending += node.reads - found
            found |= node.reads
    return found


def _groups(entries: dict[str, Entry], links: list[_Link]) -> dict[str, Band]:
    """A variable joins the last group that it reads. One that reads no node joins the first that reads it."""
    groups = {name: _GROUPS.get(entry.kind, Band.DEGRADATION) for name, entry in entries.items()}
    parents: dict[str, list[str]] = {name: [] for name in entries}
    children: dict[str, list[str]] = {name: [] for name in entries}
    for source, target, _ in links:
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
