"""What the failures of a table mean for a model: of which component, whether dated, and whether all are listed."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from virmalab.core.arrays import Floats, Integers
from virmalab.files.fleet import Export
from virmalab.files.tables import Column, DataTable, Vocabulary
from virmalab.language.expr import Expr, ref
from virmalab.language.numeric import evaluate
from virmalab.model import Compiled
from virmalab.network.records import Roles

FailureTimes = Literal["exact", "by-then"]

_OF_EVENTS = ("event", "evenement")
_CLEARLY_OLDER = 1.0
"""In standard errors of the Mann-Whitney statistic."""


class FailingPart(NamedTuple):
    name: str
    states: tuple[str, ...]
    failed: tuple[int, ...]
    """The positions of the states in which it has failed."""
    actions: tuple[str, ...]
    """Those that have an effect on it."""
    repairs: tuple[str, ...]
    """Those of them that its failure sets off."""


def failing_part(model: Compiled, among: Mapping[str, Column] | None = None) -> FailingPart | None:
    """The component that `failure` reads; or else the only one, which has failed in the states that it never leaves."""
    network = model.network
    names = [name for name, node in network.nodes.items() if node.role == "component"]
    read = [name for name in names if network.failure and network.failure.refs == {ref("state", name)}]
    if len(names := read or [name for name in names if among is None or name in among]) != 1:
        return None
    component = network.components[names[0]]

    def holding(condition: Expr) -> tuple[int, ...]:
        source, positions = ref("state", component.name), np.arange(float(len(component.states)))
        if condition.refs != {source}:
            return ()
        return tuple(
            np.flatnonzero(evaluate([condition], model.case.values, {source: positions})[0]).tolist()
        )

    absorbing = tuple(place for place, stay in enumerate(component.stays) if not stay.moves)
    failed = holding(network.failure) if read and network.failure else absorbing
    if not 0 < len(failed) < len(component.states):
        return None
    actions = tuple(action for action, targets in network.targets.items() if component.name in targets)
    repairs = tuple(action for action in actions if set(holding(network.when(action))) >= set(failed))
    return FailingPart(component.name, component.states, failed, actions, repairs)


def exact_failures(
    model: Compiled,
    table: DataTable,
    nodes: Mapping[str, Column],
    known: Mapping[str, Vocabulary],
    units: Integers,
    times: Floats,
    choice: FailureTimes | None,
) -> Column | None:
    """For a table with no column `exact`: that column, if its failures are taken to be dated.

    With one row for each unit, the table is either of lives or of one inspection each. The heading `event` tells
    of lives, and so does one such as `status` unless the failed units are the older ones. A warning says which
    reading is taken.
    """
    part = failing_part(model, nodes)
    if choice == "by-then" or part is None or part.name not in nodes:
        return None
    column = nodes[part.name]
    failed = np.array(
        [bool(seen) and set(seen) <= set(part.failed) for seen in column.label_sets(known[part.name])]
    )
    if choice is None:
        if not failed.any() or units.max() + 1 < len(units):
            return None
        state = "|".join(part.states[place] for place in part.failed)
        is_of_events = column.stem in _OF_EVENTS or (
            column.likeness("event") and not _are_older(times, failed)
        )
        if not is_of_events or column.likeness(part.name):
            table.warn(
                f"a unit that is `{state}` is taken to have become so at some time before its row; if the row is the "
                "moment of its failure, give --failure-times exact"
            )
            return None
        table.warn(
            f"a unit that is `{state}` is taken to have become so at the time of its row; "
            "if it was only found so then, give --failure-times by-then"
        )
    order = np.lexsort((times, units))
    stays_failed = np.zeros(len(units), dtype=bool)
    was_repaired = np.any(
        [nodes[x].labels(known[x]) == 1 for x in part.actions if x in nodes] or [~failed], axis=0
    )
    stays_failed[order[1:]] = (np.diff(units[order]) == 0) & (failed & ~was_repaired)[order[:-1]]
    return Column.of_values(
        "exact", np.where(failed & ~stays_failed, part.name, "no").astype(object), table.places
    )


def _are_older(times: Floats, failed: np.ndarray) -> bool:
    some, others = int(failed.sum()), int((~failed).sum())
    excess = pd.Series(times).rank().to_numpy()[failed].sum() - some * (len(times) + 1) / 2
    return bool(
        others
        and (not np.ptp(times) or excess > _CLEARLY_OLDER * np.sqrt(some * others * (len(times) + 1) / 12))
    )


def logged_conditions(
    export: Export,
    roles: Roles,
    nodes: Mapping[str, Column],
    known: Mapping[str, Vocabulary],
    units: int,
    slices: Integers,
    *,
    is_dated: bool,
) -> tuple[str, ...]:
    """The conditions whose columns list every time that they held, so that a slice with no row has none.

    The other reading is that they were looked at only in the slices of the rows.
    """
    reading, network, logged = export.reading, roles.case.network, []
    has_watch = export.inventory is not None or reading.since is not None or reading.until is not None
    for name, column in nodes.items() if reading.layout != "snapshots" else ():
        node, draw = network.nodes[name], network.draws.get(name)
        if not (node.role == "variable" and node.is_condition):
            continue
        has_rate = draw is not None and not roles.case.following_the_step.isdisjoint(draw.chances[1].params)
        only_holds = set(column.label_sets(known[name])) - {()} == {(1,)}
        is_a_log = (is_dated or only_holds or has_watch) if has_rate else (only_holds and has_watch)
        if reading.layout == "log" or is_a_log:
            logged.append(name)
            export.say(
                f"`{name}` is read as a log: it did not hold where there is no row. "
                "If it was looked at only at the times of the rows, give --layout snapshots."
            )
        elif (has_rate or only_holds) and len(slices) < units * np.ptp(slices) / 2:
            export.say(
                f"`{name}` is taken as not seen where there is no row. If the table lists every time that it held, "
                "give --layout log."
            )
    return tuple(logged)
