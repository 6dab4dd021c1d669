"""The cells of a unit's rows, gathered slice by slice."""

import math
from collections.abc import Mapping, Sequence
from itertools import groupby

import numpy as np

from virmalab.core.arrays import Floats, Integers
from virmalab.errors import DataError, quoted
from virmalab.files.records.histories import Entry, Seen
from virmalab.files.records.roles import Roles
from virmalab.files.tables import Column, Table, Vocabulary, teach
from virmalab.language.expr import ZERO
from virmalab.language.numeric import evaluate
from virmalab.network.nodes import UNMEASURED, Measurement, Node

_LISTED = 8
_WILD_SIGMAS = 6
_NO_OR_YES, _YES = ("no", "yes"), 1


class Entries:
    """Gives the entries of each unit, and then reports the rows that cannot share a slice."""

    def __init__(
        self,
        table: Table,
        roles: Roles,
        columns: Mapping[str, Column],
        exact: Column | None,
        times: Floats,
        slices: Integers,
    ) -> None:
        self._table, self._roles, nodes = table, roles, roles.model.network.nodes
        self._times, self._slices = times.tolist(), slices.tolist()
        known = _vocabularies(roles, table)
        self._seen = {name: _seen(roles, table, nodes[name], columns[name], known) for name in roles.readings}
        self._actions = {
            name: (columns[name].labels(known[name]) == _YES).tolist()
            for name in roles.events
            if name not in self._seen
        }
        self._exact = exact
        self._marks = exact.labels(known["exact"]).tolist() if exact else [0] * len(table)
        self._clashes: list[tuple[float, str]] = []
        self._repeats: list[int] = []

    def of_unit(self, unit: str, rows: Sequence[int]) -> tuple[Entry, ...]:
        """`rows` are in order of time."""
        entries: list[Entry] = []
        latest: dict[str, Seen] = {}
        for number, grouped in groupby(rows, self._slices.__getitem__):
            own = list(grouped)
            seen = self._merged(unit, own)
            done = [name for name in seen if name in self._roles.events]
            done += [name for name, flags in self._actions.items() if any(flags[row] for row in own)]
            entered = {self._entered(row, latest) for row in own if self._marks[row] >= _YES}
            where = self._table.rows[own[0]], self._times[own[-1]]
            entries.append(Entry(number, tuple(seen.items()), tuple(done), tuple(sorted(entered)), *where))
            latest |= seen
            if len(own) > 1:
                self._check_order(unit, own)
        return tuple(entries)

    def report(self) -> None:
        """Refuse the rows that disagree, and warn of those that repeat a reading."""
        if self._clashes:
            raise DataError(self._on_clashes())
        if self._repeats:
            self._table.warn(
                "a reading is repeated in one slice, and counts once", sorted(set(self._repeats))
            )

    def _on_clashes(self) -> str:
        lines = [f"{self._table.name}: some rows disagree in one slice:"]
        lines += [f"  {line}" for _, line in self._clashes[:_LISTED]]
        if len(self._clashes) > _LISTED:
            lines.append(f"  and {len(self._clashes) - _LISTED:,} more")
        if gaps := [gap for gap, _ in self._clashes if gap]:
            step = _rounded_down(min(gaps))
            lines.append(f"A step of {step:g} separates them: --set step={step:g}")
        if len(gaps) < len(self._clashes):
            lines.append(
                "No step separates rows of one time: correct them. A row shows the state found, before any action"
            )
        return "\n".join(lines)

    def _merged(self, unit: str, rows: list[int]) -> dict[str, Seen]:
        merged: dict[str, Seen] = {}
        for name, cells in self._seen.items():
            previous = None
            for row in rows:
                if (seen := cells[row]) is None:
                    continue
                if previous is None:
                    merged[name] = seen
                elif (common := _common(merged[name], seen)) is None:
                    self._clash(unit, previous, row, f"`{name}` has two values")
                    merged[name] = seen
                else:
                    # An exact reading of a state, made again later, adds nothing and so loses nothing.
                    if name not in self._roles.pins or self._times[row] == self._times[previous]:
                        self._repeats.append(row)
                    merged[name] = common
                previous = row
        return merged

    def _check_order(self, unit: str, rows: list[int]) -> None:
        """In a slice, readings come before actions and an action is done once."""
        targets = self._roles.model.network.targets
        for action, flags in self._actions.items():
            if (first := next((row for row in rows if flags[row]), None)) is None:
                continue
            for row in (later for later in rows if self._times[later] > self._times[first]):
                read = {
                    own
                    for name, cells in self._seen.items()
                    if cells[row] is not None
                    for own in self._roles.read[name]
                }
                if flags[row]:
                    self._clash(unit, first, row, f"`{action}` is done twice")
                elif not read.isdisjoint(targets.get(action, ())):
                    self._clash(unit, first, row, f"a reading follows `{action}`")

    def _clash(self, unit: str, earlier: int, later: int, what: str) -> None:
        times = self._times[earlier], self._times[later]
        line = (
            f"unit {unit}, {self._table.row_list([earlier, later])} (times {times[0]:.6g} and {times[1]:.6g})"
        )
        self._clashes.append((times[1] - times[0], f"{line}: {what}"))

    def _entered(self, row: int, latest: Mapping[str, Seen]) -> str:
        """The node whose state an `exact` row dates: the one named, the only one seen, or the one that changed."""
        roles, mark = self._roles, self._marks[row]
        assert self._exact is not None
        if mark > _YES:
            names = [roles.readings[mark - len(_NO_OR_YES)]]
        else:
            names = [own for own in self._seen if not roles.is_constant(own)]
        names = [name for name in names if isinstance(self._seen[name][row], tuple)]
        if not names:
            raise self._exact.error(row, "this row has no state whose moment of entry it could be")
        changed = (
            names
            if len(names) == 1
            else [own for own in names if latest.get(own, (0,)) != self._seen[own][row]]
        )
        if len(changed) != 1:
            raise self._exact.error(row, f"write which of {quoted(names)} entered its state, in place of yes")
        if roles.network.nodes[changed[0]].role == "inspection" and not roles.timed_by(changed[0]):
            problem = f"`{changed[0]}` does not inspect a component; record this state in the column of what it reads"
            raise self._exact.error(row, problem)
        return changed[0]


def _vocabularies(roles: Roles, table: Table) -> dict[str, Vocabulary]:
    nodes = roles.model.network.nodes
    known = {"exact": Vocabulary((*_NO_OR_YES, *roles.readings))}
    for name in roles.columns:
        if labels := _NO_OR_YES if nodes[name].role == "action" else nodes[name].states:
            known[name] = Vocabulary(labels)
    teach(known, table.words)
    return known


def _seen(
    roles: Roles, table: Table, node: Node, column: Column, known: Mapping[str, Vocabulary]
) -> list[Seen | None]:
    if node.states is None:
        measurement = roles.model.network.measurements.get(node.name)
        if measurement is None or measurement.sigma is ZERO:
            raise DataError(
                f"`{node.name}` is a number, which can be recorded only through an inspection with `noise`; "
                f"add one, or remove the column `{column.heading}`"
            )
        numbers = column.numbers()
        _warn_of_wild_readings(roles, table, measurement, column, numbers)
        return [None if math.isnan(number) else number for number in numbers.tolist()]
    cells = column.label_sets(known[node.name])
    if node.role != "inspection":
        return [cell or None for cell in cells]
    skipped = node.states.index(UNMEASURED)
    doubtful = np.array([skipped in cell and len(cell) > 1 for cell in cells])
    column.refuse(doubtful, "leaves in doubt whether the inspection was made; leave it blank if it was not")
    return [None if cell in ((), (skipped,)) else cell for cell in cells]


def _warn_of_wild_readings(
    roles: Roles, table: Table, measurement: Measurement, column: Column, numbers: Floats
) -> None:
    """One lost decimal mark can be put down to noise, and then makes all the other readings count for little."""
    case, read = roles.model.case, measurement.mean
    grid = case.network.levels[read.name].grid if read.op == "ref" and read.kind == "level" else None
    if grid is None or measurement.sigma.refs:
        return
    low, high, sigma = map(float, evaluate([grid.low, grid.high, measurement.sigma], case.values))
    # `sigma` may be a poor guess that is about to be fitted.
    margin = max(_WILD_SIGMAS * sigma, (high - low) / 4)
    if len(wild := np.flatnonzero((numbers < low - margin) | (numbers > high + margin))):
        table.warn(
            f"`{column.heading}` reads {numbers[wild[0]]:g}, far outside the grid of `{read.name}`, {low:g} to "
            f"{high:g}; check it for a typing mistake or another unit, or widen the grid",
            wild.tolist(),
        )


def _common(first: Seen, second: Seen) -> Seen | None:
    if isinstance(first, tuple) and isinstance(second, tuple):
        return tuple(state for state in first if state in second) or None
    return first if first == second else None


def _rounded_down(number: float) -> float:
    """To two digits."""
    last_digit = 10.0 ** (math.floor(math.log10(number)) - 1)
    return math.floor(number / last_digit * (1 + 1e-12)) * last_digit
