"""Histories as an engine takes them: a network that reads inputs, and a timeline that supplies them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats, Integers
from virmalab.errors import DataError
from virmalab.files.records.histories import Entry, History
from virmalab.files.records.roles import FUTURE_INPUT, Roles, done_input, is_set
from virmalab.language.expr import ONE, ZERO, Expr, const, equals, op, ref
from virmalab.network.evidence import AT_START, likelihood_input, weighted_by
from virmalab.network.nodes import Component, Draw, Network
from virmalab.network.timeline import Timeline

_UNWATCHED = ref("input", "not watched")


@dataclass(frozen=True, eq=False)
class LaidOut:
    network: Network
    timeline: Timeline
    """A placed history has its first slice twice: once to be placed, and once to be read."""
    last_rows: Integers
    """The row of the last slice watched, in each history."""


class _Needs(NamedTuple):
    """What a network must be able to do for some histories. Each costs time, so it is there only if used."""

    from_start: bool
    unwatched: bool
    entering: tuple[str, ...]
    placed: tuple[str, ...]
    future: bool


def lay_out(roles: Roles, histories: Sequence[History], future_slices: int | None = None) -> LaidOut:
    """The histories on one timeline, with the network that reads it.

    With `future_slices`, one more history ends the timeline: slices 1 to that number, with nothing observed,
    under the policy of `roles.future`. It starts at `timeline.bounds[-2]`, and has no place in `last_rows`.
    A prognosis calls `lay_out(Roles(model, columns, future=idle), histories, slices)`, where `idle` is
    `with_policy(model.network, dict.fromkeys(actions, ZERO))`.
    """
    recorded = len(histories)
    if future_slices is not None:
        histories = [*histories, History((), "new", future_slices, "")]
    is_placed = np.array([history.opening == "placed" for history in histories])
    firsts = np.array([history.first for history in histories], dtype=np.int64) - is_placed
    lasts = np.array([history.last for history in histories], dtype=np.int64)
    counts = lasts + 1 - firsts
    bounds = np.concatenate([[0], np.cumsum(counts)])
    origins = bounds[:-1] - firsts
    slices = np.arange(bounds[-1]) - np.repeat(origins, counts)
    placings = bounds[:-1][is_placed]
    slices[placings] += 1
    ageing = slices > 0
    ageing[placings] = False
    inputs = _Inputs(roles, len(slices))
    inputs.flags[AT_START][:] = ~ageing
    # Placing is no repair, so the step that `effects: next_step` skips is spent before the first entry.
    ageing[placings + 1] = roles.network.skips_after_effect
    for history, origin in zip(histories, origins.tolist(), strict=True):
        inputs.add(history, origin)
    if future_slices is not None:
        inputs.flags[FUTURE_INPUT][bounds[-2] :] = 1
    needs = _Needs(
        bool(inputs.flags[AT_START].any()),
        _UNWATCHED in inputs.flags,
        tuple(sorted(inputs.entering)),
        tuple(sorted(inputs.placed)),
        future_slices is not None,
    )
    network = roles.network.cached(("records", needs), lambda: _network(roles, needs))
    return LaidOut(network, Timeline(slices, bounds, inputs.columns(), ageing), (origins + lasts)[:recorded])


class _Inputs:
    def __init__(self, roles: Roles, rows: int) -> None:
        self._roles, nodes = roles, roles.network.nodes
        self.flags: defaultdict[Expr, Floats] = defaultdict(lambda: np.zeros(rows))
        self._done = {name: self.flags[done_input(name)] for name in roles.events}
        self._tables = {
            name: np.ones((len(states), rows)) if (states := nodes[name].states) else np.zeros((2, rows))
            for name in roles.readings
        }
        self.entering: set[str] = set()
        self.placed: set[str] = set()

    def columns(self) -> dict[Expr, Floats]:
        tables = self._tables.items()
        likelihoods = {
            likelihood_input(name, k): own for name, table in tables for k, own in enumerate(table)
        }
        return {**self.flags, **likelihoods}

    def add(self, history: History, origin: int) -> None:
        """`origin` is the row that slice 0 would have."""
        if history.opening == "placed":
            self._place(history.entries[0], origin + history.first)
        elif history.opening == "aged" and self._done:
            self.flags[_UNWATCHED][origin + history.first : origin + history.entries[0].slice] = 1
        for entry in history.entries:
            row = origin + entry.slice
            for name in entry.done:
                self._done[name][row] = 1
            for name, seen in entry.seen:
                if isinstance(seen, tuple):
                    self._tables[name][:, row] = 0
                    self._tables[name][seen, row] = 1
                else:
                    self._tables[name][:, row] = 1, seen
            # In the slice where a history opens, its states are given and not entered.
            if entry.slice > (history.first if history.opening == "placed" else 0):
                for name in entry.entered:
                    self._enter(entry, name, row)

    def _place(self, entry: Entry, row: int) -> None:
        roles = self._roles
        self.flags[AT_START][row] = 0
        # An action that is evidence, such as a corrective repair, tells of a state as a reading does.
        for name in (*dict(entry.seen), *entry.done):
            for component in roles.read[name]:
                if component in roles.network.levels:
                    raise DataError(
                        f"row {entry.row}: a history cannot start at an unknown age from a reading of the level "
                        f"`{component}`; give the unit's age and its renewals, or use `fit-law --process wear`"
                    )
                # A hidden mode keeps its shares; only one that is seen for certain can be set.
                if roles.pins.get(name) == component or not roles.is_constant(component):
                    self.flags[_placing(component)][row - 1] = 1
                    self.placed.add(component)

    def _enter(self, entry: Entry, name: str, row: int) -> None:
        if component := self._roles.timed_by(name):
            self.flags[_entering(component)][row] = 1
            self.entering.add(component)
        elif entry.slice > 1:
            self._tables[name][dict(entry.seen)[name], row - 1] = 0  # type: ignore[index]


def _placing(component: str) -> Expr:
    return ref("input", f"{component} is placed")


def _entering(component: str) -> Expr:
    return ref("input", f"{component} enters")


def _network(roles: Roles, needs: _Needs) -> Network:
    network = _following_the_model_unwatched(roles) if needs.unwatched else roles.network
    silent = op("or", is_set(AT_START), is_set(_UNWATCHED) if needs.unwatched else ZERO)
    weights = [
        op("or", silent, op("eq", network.nodes[name].happens or ZERO, is_set(done_input(name))))
        for name in roles.events
        if name not in roles.overridden
    ]
    weights += [
        op("or", op("not", is_set(_entering(name))), op("le", ref("age", name), ZERO))
        for name in needs.entering
    ]
    components = {
        name: _ageing_when_entering(component) if name in needs.entering else component
        for name, component in network.components.items()
    }
    network = replace(network, components=components, weights=tuple(weights))
    network = weighted_by(network, roles.readings, needs.from_start)
    if needs.future:
        unweighted = (op("if", is_set(FUTURE_INPUT), ONE, weight) for weight in network.weights)
        network = replace(network, weights=tuple(unweighted))
    return _with_placing(network, needs.placed) if needs.placed else network


def _ageing_when_entering(component: Component) -> Component:
    """An age of 0 tells of an entry, unless the component is frozen. So in that slice it ages, without moving."""
    if component.ages_when is ONE:
        return component
    return replace(
        component,
        ages_when=op("or", component.ages_when, is_set(_entering(component.name))),
        stays=tuple(replace(stay, due=op("and", stay.due, component.ages_when)) for stay in component.stays),
    )


def _following_the_model_unwatched(roles: Roles) -> Network:
    conditions = {}
    for name in roles.overridden:
        planned = ZERO if name in roles.untraceable else roles.model.network.when(name)
        conditions[name] = op("or", op("and", is_set(_UNWATCHED), planned), is_set(done_input(name)))
    return roles.following(conditions)


def _with_placing(network: Network, placed: Sequence[str]) -> Network:
    """An effect in the row before the first entry sets the states."""
    draws, components = dict(network.draws), dict(network.components)
    for name, component in network.components.items():
        # A `sojourn` law is read on entry, so a stay starts again once what its law reads has been set.
        read = {source.name for source in network.sources(component.latch_exprs)}
        if setting := [is_set(_placing(other)) for other in placed if other in read]:
            effect = op("if", op("or", *setting), ref("state", name), component.effect)
            components[name] = replace(component, effect=effect)
    for name in placed:
        component, now = components[name], is_set(_placing(name))
        each = op("if", now, const(Fraction(1, len(component.states))), ZERO)
        chances = (*[each] * len(component.states), op("if", now, ZERO, ONE))
        draws[f"placed:{name}"] = Draw(f"placed:{name}", chances, ())
        drawn = ref("draw", f"placed:{name}")
        effect = op("if", equals(drawn, component.unchanged), component.effect, drawn)
        components[name] = replace(component, effect=effect)
    return replace(network, draws=draws, components=components)
