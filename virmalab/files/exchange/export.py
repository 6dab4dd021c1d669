"""A network as it is written for other tools: a table of probabilities for each node, with plain names."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.core.run import warn
from virmalab.errors import quoted
from virmalab.language.syntax import RESERVED_NAMES

MAX_CELLS = 2_000_000
"""In one table."""
MAX_TOTAL_CELLS = 50_000_000
MAX_NODES = 100_000
MAX_PARENTS = 30
"""An array has an axis for each. Only parents with one state get this far within `MAX_CELLS`."""
_IS_NUMBER = re.compile(r"-?[\d.]+(e[+-]\d+)?")
_KEYWORD = re.compile(
    "class|continuous|data|decision|default|discrete|function|instance|net|network|node|potential"
    "|probability|property|states|table|temporal|type|utility|variable"
)


@dataclass(frozen=True, eq=False)
class ProbabilityTable:
    """P(node | parents), for one node of the unrolled network."""

    name: str
    states: tuple[str, ...]
    parents: tuple[str, ...]
    chances: Floats
    """An axis for each parent, then one for the node's own states."""


@dataclass(frozen=True)
class Export:
    """The unrolled network, under names that every other tool accepts."""

    name: str
    tables: dict[str, ProbabilityTable]
    """By identifier, parents first."""
    labels: dict[str, str]
    """The name in the model of each node."""

    def rows(self, table: ProbabilityTable) -> Iterator[tuple[tuple[str, ...], list[str]]]:
        """The parents' states, the first varying slowest, with the probabilities written in full."""
        given = product(*(self.tables[parent].states for parent in table.parents))
        for states, row in zip(given, table.chances.reshape(-1, len(table.states)).tolist(), strict=True):
            yield states, [repr(chance).removesuffix(".0") for chance in row]

    def positions(self) -> dict[str, tuple[int, int]]:
        """Where to draw each node: to the right of its parents."""
        columns: dict[str, int] = {}
        heights: dict[int, int] = {}
        places = {}
        for name, table in self.tables.items():
            column = columns[name] = max((columns[parent] + 1 for parent in table.parents), default=0)
            row = heights[column] = heights.get(column, -1) + 1
            places[name] = (40 + 180 * column, 40 + 80 * row)
        return places


def export_of(name: str, tables: Sequence[ProbabilityTable]) -> Export:
    names = [table.name for table in tables]
    identifiers = dict(zip(names, distinct(names, _identifier), strict=True))
    exported, respelt = {}, {old: None for old, new in identifiers.items() if old != new}
    for table in map(_with_two_states, tables):
        states = distinct(table.states, _identifier)
        changed = (old for old, new in zip(table.states, states, strict=True) if old != new)
        respelt |= {old: None for old in changed if not _IS_NUMBER.fullmatch(old) and old[0] != "("}
        identifier = identifiers[table.name]
        parents = tuple(identifiers[parent] for parent in table.parents)
        exported[identifier] = ProbabilityTable(identifier, states, parents, table.chances)
    if respelt:
        problem = f"other tools take ASCII letters, digits and `_`, so these are respelt: {quoted(respelt)}"
        warn(problem)
    # An indicator's term may be called anything, and a label must need no escaping.
    labels = {new: model_name(old) for old, new in identifiers.items()}
    return Export(_ascii_name(name), exported, labels)


def _identifier(text: str) -> str:
    name = _ascii_name(text)
    return f"{name}_" if _KEYWORD.fullmatch(name) else name


def _with_two_states(table: ProbabilityTable) -> ProbabilityTable:
    """GeNIe and aGrUM want two states or more, so a node with one gets another that never occurs."""
    *parents, count = table.chances.shape
    chances = np.broadcast_to(table.chances, (*(max(size, 2) for size in parents), count))
    if count > 1:
        return ProbabilityTable(table.name, table.states, table.parents, chances)
    spare = "impossible" if table.states != ("impossible",) else "impossible_too"
    return ProbabilityTable(
        table.name, (*table.states, spare), table.parents, np.concatenate([chances, 0 * chances], -1)
    )


def _ascii_name(text: str) -> str:
    """An ASCII letter, then letters, digits and `_`: what every network tool accepts."""
    bare = "".join(each for each in unicodedata.normalize("NFKD", text) if not unicodedata.combining(each))
    name = re.sub(r"[^A-Za-z0-9_]+", "_", re.sub(r"(?:^|(?<=\de))-(?=\d)", "minus", bare))
    return name if name[:1].isalpha() else f"x{name}"


def distinct(names: Sequence[str], respell: Callable[[str], str]) -> tuple[str, ...]:
    """Each name respelt. One that needs no change keeps its name, and the others give way to it."""
    wanted = [respell(name) for name in names]
    keepers = {new: index for index, new in reversed(list(enumerate(wanted))) if new == names[index]}
    taken, last_number = set(keepers), dict.fromkeys(wanted, 1)
    chosen = []
    for index, stem in enumerate(wanted):
        name = stem
        while keepers.get(name) != index and name in taken:
            last_number[stem] += 1
            name = f"{stem}_{last_number[stem]}"
        taken.add(name)
        chosen.append(name)
    return tuple(chosen)


def model_name(text: str) -> str:
    """A name for a model file, where accents are welcome."""
    kept = (each if each.isalnum() and f"_{each}".isidentifier() else " " for each in text)
    is_name = text.isidentifier() and text.replace("_", "a").isalnum()
    name = text if is_name else "_".join(re.split(" +", "".join(kept).strip()))
    name = name if name.isidentifier() else f"n{name}"
    return f"{name}_" if name in RESERVED_NAMES else name
