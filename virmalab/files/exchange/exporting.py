"""The unrolled network in terms that every other tool accepts."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from virmalab.core.run import warn
from virmalab.errors import quoted
from virmalab.files.exchange.identifiers import ascii_name, distinct, model_name
from virmalab.files.exchange.tables import Table

_IS_NUMBER = re.compile(r"-?[\d.]+(e[+-]\d+)?")
_KEYWORD = re.compile(
    "class|continuous|data|decision|default|discrete|function|instance|net|network|node|potential"
    "|probability|property|states|table|temporal|type|utility|variable"
)


@dataclass(frozen=True)
class Export:
    name: str
    tables: dict[str, Table]
    """By identifier, parents first."""
    labels: dict[str, str]
    """The name in the model of each node."""

    def rows(self, table: Table) -> Iterator[tuple[tuple[str, ...], list[str]]]:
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


def prepared(name: str, tables: Sequence[Table]) -> Export:
    names = [table.name for table in tables]
    identifiers = dict(zip(names, distinct(names, _identifier), strict=True))
    exported, respelt = {}, {old: None for old, new in identifiers.items() if old != new}
    for table in map(_with_two_states, tables):
        states = distinct(table.states, _identifier)
        changed = (old for old, new in zip(table.states, states, strict=True) if old != new)
        respelt |= {old: None for old in changed if not _IS_NUMBER.fullmatch(old) and old[0] != "("}
        identifier = identifiers[table.name]
        parents = tuple(identifiers[parent] for parent in table.parents)
        exported[identifier] = Table(identifier, states, parents, table.chances)
    if respelt:
        problem = f"other tools take ASCII letters, digits and `_`, so these are respelt: {quoted(respelt)}"
        warn(problem)
    # An indicator's term may be called anything, and a label must need no escaping.
    labels = {new: model_name(old) for old, new in identifiers.items()}
    return Export(ascii_name(name), exported, labels)


def _identifier(text: str) -> str:
    name = ascii_name(text)
    return f"{name}_" if _KEYWORD.fullmatch(name) else name


def _with_two_states(table: Table) -> Table:
    """GeNIe and aGrUM want two states or more, so a node with one gets another that never occurs."""
    *parents, own = table.chances.shape
    chances = np.broadcast_to(table.chances, (*(max(size, 2) for size in parents), own))
    if own > 1:
        return Table(table.name, table.states, table.parents, chances)
    spare = "impossible" if table.states != ("impossible",) else "impossible_too"
    return Table(
        table.name, (*table.states, spare), table.parents, np.concatenate([chances, 0 * chances], -1)
    )
