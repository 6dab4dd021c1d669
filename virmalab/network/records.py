"""The records of units, as evidence on a network.

Records say more than evidence does: which inspections were made and which actions were done, when a state was
entered, and that a unit was first seen in mid-life. `Roles` says what each recorded node means for the model,
and `encode_records` gives the network and the timeline on which an engine computes P(records).
"""

from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cache, cached_property
from typing import Literal, NamedTuple

import numpy as np

from virmalab.core.arrays import Booleans, Integers
from virmalab.errors import DataError
from virmalab.language.expr import ONE, STEP, ZERO, Expr, const, equals, op, parts, ref
from virmalab.language.laws import is_memoryless
from virmalab.language.numeric import evaluate
from virmalab.network.case import Case
from virmalab.network.evidence import AT_START, Encoder
from virmalab.network.nodes import BELIEF, TIME, TIME_BEFORE, TRUTH, Component, Draw, Network
from virmalab.network.policy import with_policy, with_switch
from virmalab.network.timeline import Timeline

Seen = tuple[int, ...] | float
"""The positions of the states that a node may have had, or the number that an inspection gave."""

Covariates = tuple[tuple[str, float], ...]
"""A unit's own values of some parameters, by name."""

Opening = Literal["new", "aged", "survived", "placed"]
"""How a history starts. All but the first are conditional on its first entry.

- `new`: it is watched from the model's initial states at t = 0.
- `aged`: it followed the model unwatched up to its first entry.
- `survived`: nothing was done to it up to its first entry, as for a life that is watched from mid-life.
- `placed`: its age is unknown. What the first entry reads has just entered any of its states, with equal
  chances, and the rest is in its initial states.
"""

FUTURE_INPUT = ref("input", "in the future")
_UNWATCHED = ref("input", "not watched")
_MEMORIES = frozenset({"age", "origin", "law_age", "latched", "level", "prev", "since"})
_ROWS_IN_A_BATCH = 200_000


@dataclass(frozen=True, slots=True)
class SliceRecord:
    """One entry of a history: the rows of one unit that fall in one slice."""

    slice: int
    seen: tuple[tuple[str, Seen], ...]
    events: tuple[str, ...]
    """The inspections that were made and the actions that were done."""
    entered: tuple[str, ...]
    """The nodes that came into the state seen in this very slice."""
    row: int = field(compare=False)
    """The number of the first of these rows in the user's file."""
    time: float = field(compare=False)
    """The time of the last of them."""
    parts: tuple["SliceRecord", ...] = field(compare=False, default=())
    """If those rows have several times, an entry for each. A finer step tells them apart."""


@dataclass(frozen=True, slots=True)
class History:
    """What the records say of one unit. Two histories are equal when a model cannot tell them apart."""

    entries: tuple[SliceRecord, ...]
    opening: Opening
    last: int
    """The last slice watched: that of the last entry, or a later one."""
    unit: str = field(compare=False)
    origin: np.datetime64 | None = field(compare=False, default=None)
    """The date of t = 0, if the table has dates."""
    logged: tuple[str, ...] = ()
    """Conditions of which every occurrence is in the table. They are false in each slice watched that has none."""
    covariates: Covariates = ()

    @property
    def first(self) -> int:
        """The first slice that an engine runs through."""
        if self.opening == "placed":
            return self.entries[0].slice
        return min(1, self.entries[0].slice if self.entries else self.last)

    def until(self, last: int) -> "History":
        """Without its later entries, or watched for longer with nothing seen or done."""
        entries = tuple(entry for entry in self.entries if entry.slice <= last)
        return replace(self, entries=entries, last=last, opening=self.opening if entries else "new")

    def before(self, index: int) -> "History":
        return replace(self, entries=self.entries[:index], last=self.entries[index - 1].slice)

    def placed_at(self, index: int, constants: Container[str]) -> "History":
        """The history that starts afresh at that entry. It keeps what earlier ones said of the `constants`."""
        known = {
            name: seen
            for entry in self.entries[:index]
            for name, seen in entry.seen
            if name in constants and _is_one_state(seen)
        }
        first, *later = self.entries[index:]

        def knowing(entry: SliceRecord) -> SliceRecord:
            parts = tuple(map(knowing, entry.parts))
            return replace(entry, seen=tuple((known | dict(entry.seen)).items()), parts=parts)

        return replace(self, entries=(knowing(first), *later), opening="placed")


def in_common(first: Seen, second: Seen) -> Seen | None:
    """What two readings of a node in one slice both allow, if anything."""
    if isinstance(first, tuple) and isinstance(second, tuple):
        return tuple(state for state in first if state in second) or None
    return first if first == second else None


def batches(histories: Sequence[History], most_rows: int = _ROWS_IN_A_BATCH) -> Iterator[slice]:
    """Runs of histories that are short enough for one timeline."""
    first = rows = 0
    for index, history in enumerate(histories):
        if rows >= most_rows:
            yield slice(first, index)
            first, rows = index, 0
        rows += history.last - history.first + 2
    if histories:
        yield slice(first, len(histories))


@dataclass(frozen=True, eq=False)
class Roles:
    """What each column of a table of records means for a model.

    A recorded inspection or action *overrides* the model's policy if its `when` reads nothing hidden: whether
    it happened then says nothing of the unit. Otherwise, as for a repair on failure, it is *evidence*: the
    `when` stays in force, and must have held exactly where the records say.
    """

    case: Case
    """The model under its own policy."""
    columns: tuple[str, ...]
    """The nodes that have a column."""
    whole_unit: bool = False
    """Whether every state of a unit is asked for, as in a prognosis, and not only how likely its records are."""
    future: Network | None = None
    """For a prognosis: a network of the same model, whose policy is followed in the rows of the future."""
    entry_slices: int = 1
    """An `exact` row says that its state was entered within this many slices, up to its own."""

    @cached_property
    def events(self) -> tuple[str, ...]:
        """The columns that are inspections or actions."""
        return tuple(name for name in self.columns if name in self.case.network.policy)

    @cached_property
    def readings(self) -> tuple[str, ...]:
        """The columns that are not actions."""
        return tuple(name for name in self.columns if self.case.network.nodes[name].role != "action")

    @cached_property
    def overridden(self) -> tuple[str, ...]:
        """The events that happen as the table says, whatever their `when`."""
        return tuple(name for name in self.events if not self._when_is_hidden(name, frozenset()))

    @cached_property
    def as_evidence(self) -> tuple[str, ...]:
        """The other events, whose `when` reads a hidden state."""
        return tuple(name for name in self.events if name not in self.overridden)

    @cached_property
    def untraceable(self) -> tuple[str, ...]:
        """The overridden events decided on a belief or a noisy number, which exact inference cannot follow."""
        return tuple(
            name
            for name in self.overridden
            if any(source.kind in ("belief", "noise") for source in self.case.network.when(name).refs)
        )

    @cached_property
    def network(self) -> Network:
        """The model with the table in place of the `when` of the overridden events."""
        return self.following({name: is_set(_event_input(name)) for name in self.overridden})

    def following(self, conditions: Mapping[str, Expr]) -> Network:
        """The model under these conditions in the past, and under the policy of `future` after it."""
        if self.future is None:
            return with_policy(self.case.network, conditions)
        return with_switch(self.case.network, conditions, is_set(FUTURE_INPUT), self.future)

    @cached_property
    def read(self) -> dict[str, tuple[str, ...]]:
        """For each column, the components and levels whose present state it depends on."""
        return {name: self._read_now(self.network.nodes[name].value) for name in self.columns}

    @cached_property
    def revealed(self) -> dict[str, str]:
        """For each reading that gives the state of a component for certain, that component."""
        return {name: self.read[name][0] for name in self.readings if self._tells_states_apart(name)}

    @cached_property
    def dependencies(self) -> frozenset[Expr]:
        """Every ref on which the probability of the records depends, or what else is asked for."""
        network = self.network
        names = (*self.columns, *network.components, *network.levels) if self.whole_unit else self.columns
        failure = network.failure if self.whole_unit else None
        return network.dependencies([*(network.nodes[name].value for name in names), failure or ZERO])

    @property
    def reads_calendar(self) -> bool:
        return not self.dependencies.isdisjoint({TIME, TIME_BEFORE})

    @cached_property
    def markov_components(self) -> frozenset[str] | None:
        """The components that matter, if their states alone form a Markov chain, and None if they do not."""
        names = frozenset(source.name for source in self.dependencies if source.kind == "state")
        stays = [stay for name in names for stay in self.network.components[name].stays]
        remembers = any(source.kind in _MEMORIES for source in self.dependencies) or any(
            stay.law is not None and not is_memoryless(stay.law) for stay in stays
        )
        resumes = any(self.network.components[name].can_resume for name in names)
        return None if remembers or resumes or self.network.skips_after_effect else names

    def reveals_whole_state(self, readings: Iterable[tuple[str, Seen]]) -> bool:
        """Whether, given these readings, what follows is independent of what came before."""
        known = {self.revealed.get(name) for name, seen in readings if _is_one_state(seen)}
        return self.markov_components is not None and self.markov_components <= known

    def timed_by(self, name: str) -> str | None:
        """The component whose age is 0 when this reading enters a state, if it is of one component."""
        subjects = self.network.nodes[name].inspects or [name]
        return next((subject for subject in subjects if subject in self.network.components), None)

    def is_constant(self, name: str) -> bool:
        """Whether this is a component or a context that keeps its initial state."""
        component = self.case.network.components.get(name)
        if component is None or component.effect.op != "const":
            return False
        return not any(stay.moves for stay in component.stays)

    def _read_now(self, value: Expr) -> tuple[str, ...]:
        network, sources, pending = self.network, set(), self.network.sources([value])
        while pending:
            sources.add(source := pending.pop())
            if source.kind == "draw":
                pending |= network.sources(network.definition(source)) - sources
        return tuple(sorted(source.name for source in sources if source.kind in ("state", "level")))

    def _tells_states_apart(self, name: str) -> bool:
        value, components = self.network.nodes[name].value, self.network.components
        if len(self.read[name]) != 1 or self.read[name][0] not in components or value.params:
            return False
        component = components[self.read[name][0]]
        columns = {ref("state", component.name): np.arange(len(component.states), dtype=np.float64)}
        if not value.refs <= {*columns, _event_input(name)}:
            return False
        (shown,) = evaluate([value], {}, {**columns, _event_input(name): 1.0})
        return len(np.unique(shown)) == len(component.states)

    def _when_is_hidden(self, name: str, visiting: frozenset[str]) -> bool:
        decision = self.case.network.policy[name]
        # A belief is worked out from the records, whatever hidden state it is about.
        outside_beliefs = parts([decision.condition], lambda part: BELIEF in part.args)
        if not self.case.network.sources(part for part in outside_beliefs if part.op == "ref"):
            return False
        named = decision.mentions.reads | decision.mentions.reads_previous
        return any(self._is_hidden(other, visiting | {name}) for other in named)

    def _is_hidden(self, name: str, visiting: frozenset[str]) -> bool:
        network = self.case.network
        node = network.nodes.get(name)
        if node is None or name in self.events or name in visiting or not node.value.refs:
            return False
        if node.role == "action":
            return self._when_is_hidden(name, visiting)
        if node.role != "variable" or name in network.draws:
            return not (name in self.columns and self.is_constant(name))
        return any(self._is_hidden(other, visiting | {name}) for other in node.reads | node.reads_previous)


class EncodedRecords(NamedTuple):
    network: Network
    timeline: Timeline
    """A placed history has its first slice twice: once to set its states, and once to read them."""
    last_rows: Integers
    """The row of the last slice watched, in each history."""

    def done(self, name: str) -> Booleans:
        """(rows,): where the records have this inspection made, or this action done."""
        return np.asarray(self.timeline.inputs[_event_input(name)] == 1)

    def weight_of_event(self, name: str) -> Expr | None:
        """The weight that holds one of `Roles.as_evidence` to the records."""
        return next((weight for weight in self.network.weights if _event_input(name) in weight.refs), None)


def encode_records(
    roles: Roles, histories: Sequence[History], future_slices: int | None = None
) -> EncodedRecords:
    """The histories on one timeline, with the network that reads it.

    With `future_slices`, one more history ends the timeline: slices 1 to that number, with nothing observed,
    under the policy of `roles.future`. It starts at `timeline.bounds[-2]`, and has no place in `last_rows`.
    A prognosis calls `encode_records(Roles(case, columns, future=idle), histories, slices)`, where `idle` is
    `with_policy(case.network, dict.fromkeys(actions, ZERO))`.
    """
    future = [] if future_slices is None else [History((), "new", future_slices, "")]
    encoder = _RecordEncoder(roles, [*histories, *future])
    if future:
        encoder.flags[FUTURE_INPUT][encoder.bounds[-2] :] = 1
    # Each flag costs the engine time, so the network reads only those that these histories use.
    key = ("records", roles.entry_slices, encoder.from_start, frozenset(encoder.flags))
    network = roles.network.cached(key, encoder.network)
    last_rows = encoder.origins[: len(histories)] + [history.last for history in histories]
    return EncodedRecords(network, encoder.timeline(encoder.ageing), last_rows.astype(np.int64))


def is_set(flag: Expr) -> Expr:
    return op("eq", flag, ONE)


class _RecordEncoder(Encoder):
    """Adds to the likelihoods the flags for events, for entries into a state, and for each kind of opening."""

    def __init__(self, roles: Roles, histories: Sequence[History]) -> None:
        is_placed = [history.opening == "placed" for history in histories]
        firsts = [history.first - extra for history, extra in zip(histories, is_placed, strict=True)]
        super().__init__(roles.network, roles.readings, firsts, [history.last for history in histories])
        self._roles = roles
        placing_rows = self.bounds[:-1][is_placed]
        self.slices[placing_rows] += 1
        self.ageing = self.slices > 0
        self.ageing[placing_rows] = False
        self._events = {name: self.flags[_event_input(name)] for name in roles.events}
        self.flags[AT_START][:] = ~self.ageing
        # Placing is no repair, so the step that `effects: next_step` skips is spent before the first entry.
        self.ageing[placing_rows + 1] = roles.network.skips_after_effect
        for history, origin in zip(histories, self.origins.tolist(), strict=True):
            self._add(history, origin)

    def network(self) -> Network:
        roles, has_unwatched = self._roles, _UNWATCHED in self.flags
        network = _under_file_policy_where_unwatched(roles) if has_unwatched else roles.network
        unrecorded = op("or", is_set(AT_START), is_set(_UNWATCHED) if has_unwatched else ZERO)
        weights = [
            op("or", unrecorded, op("eq", network.nodes[name].happens or ZERO, is_set(_event_input(name))))
            for name in roles.as_evidence
        ]
        components = dict(network.components)
        for name in sorted(name for name in components if _entering_input(name) in self.flags):
            enters = may_enter = is_set(_entering_input(name))
            if roles.entry_slices > 1:
                may_enter = is_set(_may_enter_input(name))
            oldest = const(roles.entry_slices - 1) * STEP if roles.entry_slices > 1 else ZERO
            weights.append(op("or", op("not", enters), op("le", ref("age", name), oldest)))
            components[name] = _ageing_where(may_enter, components[name])
        network = self.weighted(replace(network, components=components, weights=tuple(weights)))
        if FUTURE_INPUT in self.flags:
            weights = [op("if", is_set(FUTURE_INPUT), ONE, weight) for weight in network.weights]
            network = replace(network, weights=tuple(weights))
        placed = sorted(name for name in components if _placing_input(name) in self.flags)
        return _with_placing(network, placed) if placed else network

    def _add(self, history: History, origin: int) -> None:
        if history.opening == "placed":
            self._place(history.entries[0], origin + history.first)
        elif history.opening == "aged" and self._events:
            self.flags[_UNWATCHED][origin + history.first : origin + history.entries[0].slice] = 1
        for name in history.logged:
            first = 1 if history.opening == "new" else history.entries[0].slice + 1
            told = [entry.slice for entry in history.entries if name in dict(entry.seen)]
            self.rule_out(
                name, TRUTH.index("true"), origin + np.setdiff1d(np.arange(first, history.last + 1), told)
            )
        for entry in history.entries:
            row = origin + entry.slice
            for name in entry.events:
                self._events[name][row] = 1
            for name, seen in entry.seen:
                self.observe(
                    name, row, self._likelihood(name, seen) if isinstance(seen, tuple) else seen, name
                )
            # In the slice where a history opens, its states are given and not entered.
            if (watched := entry.slice - (history.first if history.opening == "placed" else 0)) > 0:
                for name in entry.entered:
                    self._enter(entry, name, row, min(watched, self._roles.entry_slices))

    def _likelihood(self, name: str, positions: tuple[int, ...]) -> tuple[float, ...]:
        return _ones_at(positions, len(self._roles.network.nodes[name].states or ()))

    def _place(self, entry: SliceRecord, row: int) -> None:
        roles = self._roles
        self.flags[AT_START][row] = 0
        # An action that is evidence, such as a corrective repair, tells of a state as a reading does.
        for name in (*dict(entry.seen), *entry.events):
            for component in roles.read[name]:
                if component in roles.network.levels:
                    raise DataError(
                        f"row {entry.row}: a history cannot start at an unknown age from a reading of the level "
                        f"`{component}`; give the unit's age and its renewals, or use `fit-law --process wear`"
                    )
                # A hidden mode keeps its initial distribution; only one that is seen for certain can be set.
                if roles.revealed.get(name) == component or not roles.is_constant(component):
                    self.flags[_placing_input(component)][row - 1] = 1

    def _enter(self, entry: SliceRecord, name: str, row: int, slices: int) -> None:
        """A component that enters a state within `slices` is younger. Any other node was in another state before."""
        if component := self._roles.timed_by(name):
            self.flags[_entering_input(component)][row] = 1
            if self._roles.entry_slices > 1:
                self.flags[_may_enter_input(component)][row + 1 - slices : row + 1] = 1
        elif entry.slice > slices and isinstance(seen := dict(entry.seen)[name], tuple):
            self.observe(name, row - slices, tuple(1 - each for each in self._likelihood(name, seen)), name)


def _is_one_state(seen: Seen) -> bool:
    return isinstance(seen, tuple) and len(seen) == 1


@cache
def _ones_at(positions: tuple[int, ...], length: int) -> tuple[float, ...]:
    return tuple(float(position in positions) for position in range(length))


def _event_input(name: str) -> Expr:
    """1 where the table has this inspection made, or this action done."""
    return ref("input", f"{name} done")


def _placing_input(component: str) -> Expr:
    return ref("input", f"{component} is placed")


def _entering_input(component: str) -> Expr:
    return ref("input", f"{component} enters")


def _may_enter_input(component: str) -> Expr:
    return ref("input", f"{component} may enter")


def _ageing_where(enters: Expr, component: Component) -> Component:
    """An age of 0 tells of an entry, unless the component is frozen. So in that slice it ages, without moving."""
    if component.ages_when is ONE:
        return component
    stays = tuple(replace(stay, due=op("and", stay.due, component.ages_when)) for stay in component.stays)
    return replace(component, ages_when=op("or", component.ages_when, enters), stays=stays)


def _under_file_policy_where_unwatched(roles: Roles) -> Network:
    conditions = {}
    for name in roles.overridden:
        planned = ZERO if name in roles.untraceable else roles.case.network.when(name)
        conditions[name] = op("or", op("and", is_set(_UNWATCHED), planned), is_set(_event_input(name)))
    return roles.following(conditions)


def _with_placing(network: Network, placed: Sequence[str]) -> Network:
    """An effect in the row before the first entry draws the state of each placed component, uniformly."""
    draws, components = dict(network.draws), dict(network.components)
    for name, component in network.components.items():
        # A `sojourn` law is read on entry, so a stay starts again once what its law reads has been set.
        read = {source.name for source in network.sources(component.latch_exprs)}
        if setting := [is_set(_placing_input(other)) for other in placed if other in read]:
            effect = op("if", op("or", *setting), ref("state", name), component.effect)
            components[name] = replace(component, effect=effect)
    for name in placed:
        component, now = components[name], is_set(_placing_input(name))
        each = op("if", now, const(Fraction(1, len(component.states))), ZERO)
        chances = (*[each] * len(component.states), op("if", now, ZERO, ONE))
        draws[f"placed:{name}"] = Draw(f"placed:{name}", chances, ())
        drawn = ref("draw", f"placed:{name}")
        effect = op("if", equals(drawn, component.unchanged), component.effect, drawn)
        components[name] = replace(component, effect=effect)
    return replace(network, draws=draws, components=components)
