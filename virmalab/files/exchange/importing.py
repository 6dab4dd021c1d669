"""From another tool's network to a model that reads as if an analyst had written it."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import product
from typing import Any

import numpy as np

from virmalab.core.run import warn
from virmalab.errors import quoted
from virmalab.files.exchange.diagram import DECISION, Diagram, Entry, Numbers, Parent
from virmalab.files.exchange.identifiers import distinct, model_name
from virmalab.files.exchange.tables import MAX_PARENTS, Floats
from virmalab.language.syntax import RESERVED_NAMES
from virmalab.model import Model
from virmalab.network.nodes import RESERVED_STATES

_LONGEST_LABEL = 40
_ROUNDING = 0.011
"""A row this near to summing to 1 was rounded, as 0.33 0.33 0.33 is. Any other is a mistake."""
_UNNOTICEABLE = 2e-6
_YAML_MERGE = "<<"
_written = "{:.15g}".format


def model_of(diagram: Diagram) -> Model:
    _refuse_what_no_model_holds(diagram)
    _check_structure(diagram)
    importer = _Importer(diagram)
    model = Model(**importer.sections())
    changes = {
        "rows that did not quite sum to 1 were scaled in": quoted(importer.scaled),
        "states were renamed, as the model file cannot hold their names, in": quoted(importer.renamed),
        "not carried over:": ", ".join(diagram.left_out),
    }
    for change, names in changes.items():
        if names:
            warn(str(diagram.error(f"{change} {names}")))
    return model


def _refuse_what_no_model_holds(diagram: Diagram) -> None:
    by_reason = defaultdict(list)
    for name, reason in diagram.refused.items():
        by_reason[reason].append(name)
    if by_reason:
        problem = "; ".join(f"{quoted(names)} ({reason})" for reason, names in by_reason.items())
        advice = "make each a chance node with a plain table, or remove it"
        if DECISION in by_reason:
            advice += "; a decision's table is then its policy"
        raise diagram.error(f"a model cannot hold {problem}. In the tool that drew it, {advice}")
    if not diagram.entries:
        raise diagram.error("there is no node in this network")


def _check_structure(diagram: Diagram) -> None:
    arcs: dict[str, list[str]] = {}
    for entry in diagram.entries.values():
        if entry.table is None:
            raise diagram.error(f"`{entry.id}` has no table", entry.line)
        if entry.kind == "chance" and len(set(entry.states)) < max(len(entry.states), 1):
            raise diagram.error(f"`{entry.id}` needs states, each with a name of its own", entry.line)
        for table in filter(None, (entry.table, entry.later)):
            _check_table(diagram, entry, table)
            arcs.setdefault(entry.id, []).extend(each.id for each in table.parents if not each.is_previous)
    try:
        TopologicalSorter(arcs).prepare()
    except CycleError as error:
        raise diagram.error(f"these nodes form a cycle: {quoted(error.args[1][1:])}") from None


def _check_table(diagram: Diagram, entry: Entry, table: Numbers) -> None:
    parents = [diagram.entry(parent.id, table.line) for parent in table.parents]
    if len(set(table.parents)) < len(parents):
        raise diagram.error(f"`{entry.id}` has the same parent twice", table.line)
    if len(parents) > MAX_PARENTS and entry.kind == "chance":
        raise diagram.error(f"`{entry.id}` is over the limit of {MAX_PARENTS} parents", table.line)
    for parent in parents:
        is_wrong_kind = (parent.kind == "chance") == (entry.kind == "weighted sum")
        if is_wrong_kind or (parent.repeats and not entry.repeats):
            raise diagram.error(f"`{parent.id}` cannot be a parent of `{entry.id}`", table.line)
    needed = math.prod(len(each.states) for each in (*parents, entry) if each.kind == "chance")
    if entry.kind == "weighted sum":
        needed = len(parents)
    if len(table.values) != needed:
        problem = f"the table of `{entry.id}` has {len(table.values):,} numbers, and needs {needed:,}"
        raise diagram.error(problem, table.line)
    if not np.isfinite(table.values).all():
        raise diagram.error(f"the table of `{entry.id}` holds a number that is not finite", table.line)


def _names(entries: Sequence[Entry]) -> dict[str, str]:
    """A node is called by its label if that is short, its own, and not just its identifier respelt."""

    def letters(text: str) -> str:
        return re.sub(r"[\W_]", "", text).casefold()

    uses = Counter(letters(entry.label) for entry in entries)
    wanted = []
    for entry in entries:
        label = letters(entry.label)
        says_more = label not in ("", letters(entry.id)) and uses[label] == 1
        is_handy = len(entry.label) <= _LONGEST_LABEL or entry.label.isidentifier()
        wanted.append(entry.label if says_more and is_handy else entry.id)
    return dict(zip((entry.id for entry in entries), distinct(wanted, model_name), strict=True))


def _description(entry: Entry, name: str) -> str:
    """With what the other tool called the node, if the name has lost some of that."""
    called = entry.label or entry.id
    parts = ["" if called.casefold() == name.casefold() else called, entry.description]
    return ". ".join(filter(None, parts))


def _state_name(state: str) -> str:
    # An expression folds its blanks, and quotes a state with one kind of quotation mark or the other.
    state = " ".join(state.split())
    state = state.replace('"', "”") if "'" in state else state
    return f"{state}_" if state in (*RESERVED_STATES, "", _YAML_MERGE) else state


def _in_expression(state: str) -> str:
    if state.isidentifier() and state not in RESERVED_NAMES:
        return state
    return f"'{state}'" if '"' in state else f'"{state}"'


def _sum(terms: Iterable[tuple[float, str]]) -> str:
    """Numbers, each times its factor if it has one: `-2 * a + 3 * b - 1`."""
    parts: list[str] = []
    for number, factor in terms:
        if number:
            signed = f"{'-' if number < 0 else '+'} {_written(abs(number))}" if parts else _written(number)
            parts.append(f"{signed} * {factor}" if factor else signed)
    return " ".join(parts) or "0"


class _Importer:
    def __init__(self, diagram: Diagram) -> None:
        self._diagram = diagram
        self._names = _names(list(diagram.entries.values()))
        self._states = {name: distinct(entry.states, _state_name) for name, entry in diagram.entries.items()}
        self.scaled: dict[str, None] = {}
        self.renamed = [name for name, entry in diagram.entries.items() if self._states[name] != entry.states]

    def sections(self) -> dict[str, Any]:
        diagram = self._diagram
        sections: dict[str, Any] = {"name": diagram.name, "description": diagram.description}
        sections |= {"time": diagram.slices and {"horizon": diagram.slices}}
        sections |= {"contexts": {}, "variables": {}, "indicators": {}}
        for entry in diagram.entries.values():
            name = self._names[entry.id]
            description = _description(entry, name)
            section, body = self._declaration(entry)
            sections[section][name] = ({"description": description} if description else {}) | body
        return {key: value for key, value in sections.items() if value}

    def _declaration(self, entry: Entry) -> tuple[str, dict[str, Any]]:
        assert entry.table is not None
        lasts = self._diagram.slices is not None and not entry.repeats
        if entry.kind != "chance":
            value = self._utility(entry, entry.table)
            is_once = lasts and entry.kind == "utility"
            return "indicators", {
                "better": "higher",
                "value": f"({value}) * (t == step)" if is_once else value,
            }
        body: dict[str, Any] = {"states": self._states[entry.id]}
        first = self._definition(entry, entry.table)
        if lasts and not entry.table.parents:
            return "contexts", body | {"initial": first["probabilities"]}
        if lasts:
            return "variables", body | {"first": first, "value": self._read(Parent(entry.id, True))}
        if entry.later is not None:
            return "variables", body | {"first": first} | self._definition(entry, entry.later)
        return "variables", body | first

    def _read(self, parent: Parent) -> str:
        return f"prev({self._names[parent.id]})" if parent.is_previous else self._names[parent.id]

    def _definition(self, entry: Entry, table: Numbers) -> dict[str, Any]:
        axes = [self._states[parent.id] for parent in table.parents]
        states = self._states[entry.id]

        def nested(chances: Floats, depth: int) -> Any:
            if depth < len(axes):
                return {row: nested(part, depth + 1) for row, part in zip(axes[depth], chances, strict=True)}
            given = {state: _written(chance) for state, chance in zip(states, chances, strict=True) if chance}
            return given if len(given) > 1 else next(iter(given))

        rows = nested(self._chances(entry, table, axes), 0)
        return (
            {"given": [*map(self._read, table.parents)], "table": rows} if axes else {"probabilities": rows}
        )

    def _chances(self, entry: Entry, table: Numbers, axes: list[tuple[str, ...]]) -> Floats:
        chances = np.array(table.values, dtype=np.float64).reshape(*map(len, axes), -1)
        with np.errstate(over="ignore"):
            sums = chances.sum(axis=-1, keepdims=True)
        is_off = (sums <= 0) | np.isinf(sums) if self._diagram.holds_weights else abs(sums - 1) > _ROUNDING
        for wrong, what in ((chances < 0, "holds a negative number"), (is_off, "sums to {:g}, not 1")):
            if wrong.any():
                *row, _ = np.argwhere(wrong)[0]
                given = zip(table.parents, axes, row, strict=True)
                where = ", ".join(f"{parent.id} = {axis[index]}" for parent, axis, index in given)
                problem = f"the table of `{entry.id}` {what.format(sums[(*row, 0)])}"
                raise self._diagram.error(problem + (where and f", where {where}"), table.line)
        if not self._diagram.holds_weights and (abs(sums - 1) > _UNNOTICEABLE).any():
            self.scaled[entry.id] = None
        return chances / np.where(abs(sums - 1) > 1e-12, sums, 1.0)

    def _utility(self, entry: Entry, table: Numbers) -> str:
        if entry.kind == "weighted sum":
            return _sum(zip(table.values, map(self._read, table.parents), strict=True))
        tests = [
            [f"{self._read(parent)} == {_in_expression(state)}" for state in self._states[parent.id]]
            for parent in table.parents
        ]
        conditions = (f"({' and '.join(row)})" if row else "" for row in product(*tests))
        return _sum(zip(table.values, conditions, strict=True))
