"""The records as a sequence of observations, each of which can be predicted from all that came before it.

The probability of the records is a product of such predictions, from slice to slice and also within one. There
the order is: dated entries into a state, events that are evidence, inspections, and then the other nodes. So a
state that was noted because of a breakdown, or a second test made because of the first, is predicted knowing that.

An `exact` row is there because its state was entered. So it is no reading at a given time, but an event of a log,
and every other slice that was watched says that the state was not entered.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Literal, NamedTuple

import numpy as np

from virmalab.core.arrays import Booleans, Floats, Integers
from virmalab.language.expr import ZERO, Expr, equals, op, ref
from virmalab.network.evidence import likelihood_input
from virmalab.network.nodes import UNMEASURED, Network
from virmalab.network.records import EncodedRecords, History, Roles, encode_records, is_set
from virmalab.network.timeline import Timeline

Kind = Literal["state", "event", "number"]
DatedStates = Collection[tuple[str, int]]
"""Each node and state whose entries are all taken to have an `exact` row."""


class Observed(NamedTuple):
    """What the records hold of one node, or of its entries into one state."""

    node: str
    kind: Kind
    outcomes: tuple[str, ...]
    """The states; or the one name of an event or a number."""
    exprs: tuple[Expr, ...]
    """The condition of each outcome; for a number, its first two moments."""
    rows: Integers
    seen: Floats
    """(rows, outcomes): 1 for each state that the record allows, 1 where the event came, or the number."""
    weight: Expr
    """What it multiplies the probability of a history by."""
    unseen: dict[Expr, float]
    """The inputs that make that weight 1."""
    read: Floats | None = None
    """(rows of the histories,) unless it is an event: the one state or the number that was read, or NaN."""


class Observations(NamedTuple):
    encoded: EncodedRecords
    """Its timeline ends with one more history, of probes: see `inference/exact/one_step.py`."""
    observed: list[Observed]
    """In the order of a slice, so with the dated entries first."""
    probes: list[Integers]
    """For each of `observed`, the probe of each of its rows."""


def dated_states(histories: Sequence[History]) -> set[tuple[str, int]]:
    """The states that some `exact` row tells of."""
    return {
        (name, state)
        for history in histories
        for entry in history.entries[history.opening != "new" :]
        for name, seen in (entry.seen if entry.entered and entry.slice else ())
        if name in entry.entered and isinstance(seen, tuple)
        for state in seen
    }


def can_follow_entries(roles: Roles, name: str, state: int) -> bool:
    """A reading that has states of its own does not say which one its component entered."""
    component, states = roles.timed_by(name), roles.network.nodes[name].states or ()
    return component is None or states[state] in roles.network.components[component].states


def observations(
    roles: Roles, histories: Sequence[History], dated: DatedStates, left_out: Collection[str]
) -> Observations:
    """Nodes that are `left_out` count as evidence, and are not predicted."""
    logged = {name for name, _ in dated}
    encoded = encode_records(
        roles, [_undated(history, logged) for history in histories] if dated else histories
    )
    timeline, origins = encoded.timeline, encoded.last_rows - np.array([each.last for each in histories], int)
    # What a history is conditional on is not predicted.
    given = [-1 if history.opening == "new" else history.entries[0].slice for history in histories]
    is_predicted = timeline.slices > np.repeat(given, np.diff(timeline.bounds))
    watched = np.flatnonzero(is_predicted & (timeline.slices > 0))
    inputs, weights, observed = dict(timeline.inputs), list(encoded.network.weights), []

    def add_event(name: str, outcome: str, holds: Expr, came: Booleans) -> None:
        seen, says = (ref("input", f"{name} {outcome}: {part}") for part in ("seen", "watched"))
        inputs[seen], inputs[says] = 1.0 * came, np.zeros(len(timeline))
        inputs[says][watched] = 1
        weights.append(op("or", op("not", is_set(says)), op("eq", holds, is_set(seen))))
        column = inputs[seen][watched, None]
        observed.append(
            Observed(name, "event", (outcome,), (holds,), watched, column, weights[-1], {says: 0})
        )

    entries = _rows_of_entries(histories, origins, logged)
    for name, state in sorted(dated):
        came = np.zeros(len(timeline), dtype=bool)
        came[entries[name, state]] = True
        outcome = (roles.network.nodes[name].states or ())[state]
        add_event(name, f"became {outcome}", _enters(roles, encoded.network, name, state), came)
    for name in roles.as_evidence:
        if (weight := encoded.weight_of_event(name)) is not None:
            hidden, happens = (
                ref("input", f"{name}: not yet seen"),
                encoded.network.nodes[name].happens or ZERO,
            )
            inputs[hidden], gated = np.zeros(len(timeline)), op("or", is_set(hidden), weight)
            weights[weights.index(weight)], came = gated, 1.0 * encoded.done(name)[watched, None]
            observed.append(Observed(name, "event", ("done",), (happens,), watched, came, gated, {hidden: 1}))
    observed += _readings(roles, encoded, left_out, is_predicted, watched)
    network = encoded.network.cached(
        (observations, *weights), lambda: replace(encoded.network, weights=tuple(weights))
    )
    with_probes, probes = _with_probes(replace(timeline, inputs=inputs), observed)
    return Observations(EncodedRecords(network, with_probes, encoded.last_rows), observed, probes)


def _undated(history: History, names: Collection[str]) -> History:
    entries = (
        replace(entry, entered=tuple(name for name in entry.entered if name not in names))
        if entry.entered and (index or history.opening == "new")
        else entry
        for index, entry in enumerate(history.entries)
    )
    return replace(history, entries=tuple(entries))


def _rows_of_entries(
    histories: Sequence[History], origins: Integers, names: Collection[str]
) -> dict[tuple[str, int], list[int]]:
    rows = defaultdict(list)
    for history, origin in zip(histories, origins.tolist(), strict=True):
        for entry in history.entries if names else ():
            for name in entry.entered:
                if isinstance(seen := dict(entry.seen)[name], tuple) and len(seen) == 1:
                    rows[name, seen[0]].append(origin + entry.slice)
    return rows


def _enters(roles: Roles, network: Network, name: str, state: int) -> Expr:
    node = network.nodes[name]
    if (component := roles.timed_by(name)) is None:
        return op("and", equals(node.value, state), op("not", equals(ref("prev", name), state)))
    position = network.components[component].states.index((node.states or ())[state])
    return op("and", equals(ref("state", component), position), op("le", ref("age", component), ZERO))


def _readings(
    roles: Roles,
    encoded: EncodedRecords,
    left_out: Collection[str],
    is_predicted: Booleans,
    watched: Integers,
) -> Iterator[Observed]:
    network, nodes = encoded.network, roles.case.network.nodes

    @cache
    def depth(name: str) -> int:
        reads = nodes[name].reads if nodes[name].role in ("variable", "inspection", "action") else ()
        return 1 + max((depth(other) for other in reads if other in nodes and other != name), default=0)

    for name in sorted(roles.readings, key=lambda name: (nodes[name].role != "inspection", depth(name))):
        node = network.nodes[name]
        sources = [likelihood_input(name, index) for index in range(len(node.states) if node.states else 2)]
        weight = next((weight for weight in network.weights if sources[0] in weight.refs), None)
        if weight is None or name in left_out:
            continue
        seen = np.column_stack([encoded.timeline.inputs[source] for source in sources])
        if node.states is None:
            measured, rows = network.measurements[name], np.flatnonzero(is_predicted & (seen[:, 0] == 1))
            moments = measured.mean, measured.mean * measured.mean + measured.sigma * measured.sigma
            unseen, read = dict.fromkeys(sources, 0.0), np.where(seen[:, 0] == 1, seen[:, 1], np.nan)
            yield Observed(name, "number", ("reading",), moments, rows, seen[rows, 1:], weight, unseen, read)
            continue
        states = [index for index, state in enumerate(node.states) if state != UNMEASURED]
        is_read, unseen = is_predicted & ~seen[:, states].all(axis=1), dict.fromkeys(sources, 1.0)
        if node.is_condition and len(watched) > len(encoded.last_rows) and is_read[watched].all():
            holds = (equals(node.value, 1),)
            yield Observed(name, "event", ("happened",), holds, watched, seen[watched, 1:], weight, unseen)
        else:
            rows, outcomes = np.flatnonzero(is_read), tuple(node.states[index] for index in states)
            conditions = tuple(equals(node.value, index) for index in states)
            seen = seen[:, states]
            read = np.where(seen.sum(axis=1) == 1, seen.argmax(axis=1), np.nan)
            yield Observed(name, "state", outcomes, conditions, rows, seen[rows], weight, unseen, read)


def _with_probes(timeline: Timeline, observed: Sequence[Observed]) -> tuple[Timeline, list[Integers]]:
    """A probe has the evidence of its row that comes before its own."""
    copied = np.concatenate([np.arange(len(timeline)), *(each.rows for each in observed)])
    inputs = {source: column[copied] for source, column in timeline.inputs.items()}
    ends = len(timeline) + np.cumsum([len(each.rows) for each in observed], dtype=np.int64)
    for each, end in zip(observed, ends, strict=True):
        for source, value in each.unseen.items():
            inputs[source][len(timeline) : end] = value
    bounds = np.append(timeline.bounds, len(copied))
    probes = [np.arange(end - len(each.rows), end) for each, end in zip(observed, ends, strict=True)]
    return Timeline(timeline.slices[copied], bounds, inputs, timeline.has_ageing[copied]), probes
