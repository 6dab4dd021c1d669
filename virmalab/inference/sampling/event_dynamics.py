"""One *jump* of the next-event sampler, in what the kernel can run: a slice, and then all its repeats at once.

The slice is that of `dynamics.py`, except in how chance enters. Each stay and each draw holds a threshold E, a unit
exponential number, and each slice uses up its *exposure*, -log P(no event in this slice). The event comes in the
slice that uses up the last of E, and only then is a new E drawn. What is left of an exponential number is
exponential, whatever has happened, so every slice has the probabilities of `network/transition.py`. This is the
random time change of the modified next reaction method (Anderson, 2007), on a grid. The event of a stay is its end,
and that of a draw is any outcome but the likeliest.

A slice with no event, which changed nothing but clocks, is repeated n times, where n is the greatest whole number
within every limit: those of the thresholds, of the calendar (`segments.py`) and of comparisons (`repeats.py`).

    x <- slice(x) + n * slope

The k-th number of a stream depends on the history, the stream's name and k, and not on the slice that uses it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from virmalab.errors import VirmalabError
from virmalab.inference.sampling.dynamics import Dynamics, DynamicsBuilder, Outputs, Routine, Sink
from virmalab.inference.sampling.lowering import Lookups, Stage, chosen, stream
from virmalab.inference.sampling.repeats import Repeats, differs, under
from virmalab.inference.sampling.segments import SEGMENT, SLICE, DatedStage, Segments, supplied
from virmalab.language.expr import (
    INFINITY,
    ONE,
    STEP,
    ZERO,
    Expr,
    const,
    equals,
    features,
    op,
    parts,
    ref,
    substitute,
)
from virmalab.language.laws import AGE, LAWS, Law, is_memoryless
from virmalab.language.numeric import TOLERANCE
from virmalab.network.case import MAX_SLICES
from virmalab.network.nodes import Component, Network, Stay
from virmalab.network.transition import Assignments, by_state, needed_by

SLICES = ref("slices")
"""A register that holds the number of slices. A history that is past them runs on, but counts for nothing."""

_LEAST_THRESHOLD, _CERTAIN = const(1e-300), const(1000)  # No threshold is over 37.
_UNSUPPORTED = {"belief": "a belief", "noise": "a reading with `noise`", "input": "evidence"}


class CannotSkipError(VirmalabError):
    def __init__(self, cause: str) -> None:
        super().__init__(f"the next-event sampler cannot follow {cause}; sample every slice instead")


@dataclass(frozen=True, eq=False)
class EventDynamics:
    """Its records are the first slice of a jump, that of the next jump, and then each series."""

    dynamics: Dynamics
    segments: Segments


def path_sum_register(number: int) -> Expr:
    """It holds the whole sum once the history has made a jump from beyond its last slice."""
    return ref("path sum", str(number))


def tail_weights_name(number: int) -> str:
    """That of a `supplied` table: for each slice from 0, the sum of the weights of that slice and the later ones."""
    return f"tail weights {number}"


def event_dynamics_of(network: Network, outputs: Outputs, weightings: Sequence[int]) -> EventDynamics:
    """`weightings` has the number of the tail weights of each path sum."""
    return _JumpBuilder(network, outputs).jump(weightings)


class _JumpBuilder(DynamicsBuilder):
    def __init__(self, network: Network, outputs: Outputs) -> None:
        super().__init__(network, outputs, room=0)
        self.segments = Segments(self.tables)
        self.read = set(parts(network.with_definitions([*outputs.series, *outputs.path_sums, self.failure])))
        # The registers that the model itself does not have: their first values, and those after a slice.
        self.first: Assignments = {SLICE: ONE, SEGMENT: ONE, SLICES: SLICES}
        self.own: Assignments = {SLICE: SLICE + 1}
        self.slopes: Assignments = {SLICE: ONE}
        self.events: list[Expr] = []
        self.limits = [self.segments.last_slice - SLICE]
        self.stay_limits: list[tuple[Expr, Expr, Expr]] = []  # a `restarts` ref, the limit if so, and if not
        self.steady: dict[Expr, str] = {}  # what a repeat must leave as it is, and how an error names it
        self.ages: dict[str, Expr] = {}  # whether each component ages in this slice
        self.age_checks: list[Sink] = []

    def jump(self, weightings: Sequence[int]) -> EventDynamics:
        self._refuse_unsupported()
        start = self._start()
        aged = self._aged({source: source for source in start})
        stage = self._stage(aged)
        updates = self._decided(stage, aged)
        # The ageing could not yet tell whether an effect of this slice starts a stay again.
        restarts = {ref("restarts", name): stage(ref("entered", name)) for name in self.ages}
        self.limits += [op("if", restarts[source], *both) for source, *both in self.stay_limits]
        self.slopes = {source: substitute(slope, restarts) for source, slope in self.slopes.items()}
        live = needed_by((arg for sink in self.sinks for arg in sink.args), [updates | self.own])
        live |= needed_by([*self.own.values(), *self.limits], [updates])
        updates = {source: updates[source] for source in start if source in live}
        repeats = self._repeats(stage, updates)
        new = updates | self.own
        new |= {
            source: new[source] + repeats * slope for source, slope in self.slopes.items() if source in new
        }
        new[SEGMENT] = SEGMENT + under(self.segments.last_slice, new[SLICE])
        sinks = self._outputs(new, weightings)
        first = {source: start[source] for source in updates} | self.first
        step, fills = Routine(new, sinks), self.tables.fills
        return EventDynamics(
            Dynamics(first, step, self.requirements, fills, self.streams, None, (), {}), self.segments
        )

    def _refuse_unsupported(self) -> None:
        kinds = {part.kind for part in self.read if part.op == "ref"}
        for kind, cause in _UNSUPPORTED.items():
            if kind in kinds:
                raise CannotSkipError(cause)
        if any(stay.pace for component in self.transition.components for stay in component.stays):
            raise CannotSkipError("a `pace`")

    def _stage(self, values: Assignments, *, after_effects: bool = False) -> Stage:
        return DatedStage(self.tables, values, self.segments, after_effects)

    def _carry(self, kind: str, name: str, first: Expr = ZERO) -> Expr:
        self.first[ref(kind, name)] = first
        return ref(kind, name)

    def _uniform(self, name: str, is_used: Expr) -> Expr:
        """The next number of a stream: a hash of its origin, which is random, plus the count of its uses."""
        self.streams[stream(name)] = position = self._carry("position", name, stream(name))
        self.own[position] = position + is_used * 2.0**-52
        # The kernel spares a costly function where neighbouring lanes give it the same number.
        return op("another", op("if", is_used, position, ZERO))

    def _one_of(self, name: str, is_used: Expr, chances: dict[int, Expr]) -> Expr:
        possible = {const(outcome): chance for outcome, chance in chances.items() if chance is not ZERO}
        number = self._uniform(name, is_used) if len(possible) > 1 else ZERO
        return chosen(number, list(possible.values()), list(possible)) if possible else ZERO

    def _threshold(self, name: str, is_used: Expr) -> Expr:
        return -op("log", self._uniform(name, is_used))

    def _event(self, name: str, exposure: Expr, subject: str) -> Expr:
        """Whether an event comes in this slice, when its exposure is the same in each repeat."""
        if exposure is ZERO:
            return ZERO
        exposure, left = op("min", exposure, _CERTAIN), self._carry("threshold", name)
        self.first[left] = -op("log", self._stream(left, "first"))
        comes = under(op("max", left, _LEAST_THRESHOLD), exposure)
        self.own[left] = op("if", comes, self._threshold(name, comes), left - exposure)
        self.slopes[left], self.steady[exposure] = -exposure, subject
        self.limits.append(op("max", left, _LEAST_THRESHOLD) / op("abs", exposure) - 1)
        self.events.append(comes)
        return comes

    def _aged(self, old: Assignments) -> Assignments:
        stage = self._stage(old)
        for component in self.transition.components:
            name = component.name
            ages = self.ages[name] = stage(self.transition.ages(component))
            # An effect that is made again in every slice holds the age at 0.
            slope = op("if", ref("restarts", name), ZERO, ages * STEP)
            self.slopes |= {ref("age", name): slope, ref("law_age", name): slope}
            ends, targets = [], []
            for position, stay in enumerate(component.stays):
                ends.append(self._stay_ends(stage, component, position))
                odds = {to: stage(chance) for to, chance in (stay.destinations or stay.moves).items()}
                targets.append(self._one_of(f"next {name}:{component.states[position]}", ends[-1], odds))
            self.events.append(op("or", *ends))
            stage.define(ref("entered", name), self.events[-1])
            stage.define(ref("move", name), by_state(component, targets))
        for level in self.transition.levels.values():
            self._require(stage, level.requirements, self.transition.runs(level.name))
        aged = self._apply(self.transition.ageing(), stage, old, is_ageing=True)
        if growing := [level.name for level in self.transition.levels if aged[level] is not level]:
            raise CannotSkipError(f"the growth of `{growing[0]}`")
        return aged

    def _stay_ends(self, stage: Stage, component: Component, position: int) -> Expr:
        stay, state = component.stays[position], component.states[position]
        name, subject = f"move {component.name}:{state}", f"how `{component.name}` leaves `{state}`"
        is_ageing = op("and", self.ages[component.name], equals(ref("state", component.name), position))
        self._require(stage, [needed for needed in stay.requirements if needed.rule != "age"], is_ageing)
        if stay.law is None or is_memoryless(stay.law):
            return self._event(name, op("if", is_ageing, stage(_exposure(stay)), ZERO), subject)
        self.steady[is_ageing] = subject
        self.steady |= dict.fromkeys(map(stage, features([stay.law], lambda refs: True)), subject)
        return self._law_ends(stage, name, component, stay, is_ageing)

    def _law_ends(self, stage: Stage, name: str, component: Component, stay: Stay, is_ageing: Expr) -> Expr:
        """Whether a stay ends in this slice, under a law with the cumulative hazard H.

        From the age a, it ends at the age where H reaches H(a) + E. That is worked out again only when it is
        *stale*: the last one was reached, or the age or the conditions of the law are no longer what they were.
        """
        assert stay.law is not None
        age, restarts = ref("law_age", component.name), ref("restarts", component.name)
        conditions = features([stay.law], lambda refs: True)
        held = {part: self._carry("condition", f"{name}:{number}") for number, part in enumerate(conditions)}
        law, current = substitute(stay.law, held), {source: stage(part) for part, source in held.items()}
        before, now = _Hazard(self.tables, law, {}), _Hazard(self.tables, law, current)
        has_ended, reached = self._carry("has ended", name, ONE), self._carry("age reached", name)
        last_hazard, last_age = self._carry("last hazard", name), self._carry("last age", name)

        changes = (differs(value, source) for source, value in current.items())
        is_stale = op("and", is_ageing, op("or", has_ended, op("not", op("eq", age, reached)), *changes))
        is_new = op("and", is_ageing, has_ended)
        left = op("max", last_hazard - before.at(op("if", is_stale, reached, ZERO)), _LEAST_THRESHOLD)
        age_if_stale = op("if", is_stale, age, ZERO)
        so_far = now.at(age_if_stale)
        hazard = so_far + op("if", has_ended, self._threshold(name, is_new), left)
        found = now.age_at(op("if", is_stale, hazard, ZERO), age_if_stale)
        hazard, end = op("if", is_stale, hazard, last_hazard), op("if", is_stale, found, last_age)
        ends = op("and", is_ageing, under(end, age + STEP))

        kept = current | {has_ended: ends, reached: age + STEP}
        self.own |= {source: op("if", is_ageing, value, source) for source, value in kept.items()}
        self.own |= {last_hazard: hazard, last_age: end}
        # A stay that an effect starts again in every slice has the exposure of a first step each time.
        exposure = op("min", op("abs", now.at(STEP)), _CERTAIN)
        self.slopes[reached] = op("if", is_ageing, self.slopes[age], ZERO)
        self.slopes[last_hazard] = op("if", op("and", is_ageing, restarts), -exposure, ZERO)
        if_restarted, otherwise = (
            op("if", is_ageing, steps - 1, INFINITY) for steps in (hazard / exposure, (end - age) / STEP)
        )
        self.stay_limits.append((restarts, if_restarted, otherwise))
        self.events.append(ends)
        for needed in (needed for needed in stay.requirements if needed.rule == "age"):
            self._require(Stage(self.tables, {needed.value: so_far}), [replace(needed, guard=ONE)], is_stale)
            self.age_checks.append(self.sinks[-1])
        return ends

    def _draw(self, stage: Stage, draw: Expr, chances: list[Expr], weights: list[Expr]) -> None:
        if (certain := self.network.draws[draw.name].certain) is not None:
            stage.define(draw, stage(certain))
            return
        possible = {outcome: chance for outcome, chance in enumerate(chances) if chance is not ZERO}
        likeliest, greatest = ZERO, ZERO
        for outcome, chance in possible.items():
            is_greater = ONE if greatest is ZERO else op("lt", greatest, chance)
            likeliest = op("if", is_greater, const(outcome), likeliest)
            greatest = op("if", is_greater, chance, greatest)
        others = {at: op("if", equals(likeliest, at), ZERO, chance) for at, chance in possible.items()}
        exposure = op("log1p", op("add", *others.values()) / greatest)
        comes = self._event(f"draw {draw.name}", exposure, f"the probabilities of `{draw.name}`")
        stage.define(draw, op("if", comes, self._one_of(f"outcome {draw.name}", comes, others), likeliest))

    def _repeats(self, stage: Stage, updates: Assignments) -> Expr:
        """How many times the slice is repeated. `updates` are those of the refs that the model carries."""
        for source in (source for source in updates if source.kind == "last"):
            self.slopes[source] = stage(self.network.nodes[source.name].happens or ZERO) * STEP
        changes = list(self.events)
        for source, value in updates.items():
            slope = self.slopes.get(source)
            self.steady[slope or value] = f"what `{source.name}` reads"
            changes.append(op("not", op("eq", value, source + slope)) if slope else differs(value, source))
        for sink in self.sinks:
            if sink.op != "check":
                self.steady[sink.args[0]] = "a figure that is asked for"
            elif sink not in self.age_checks:  # A stay ends before any age that its law cannot reach.
                self.steady.setdefault(sink.args[0], self.requirements[sink.number].subject)
        decisions = {stage(node.happens) for node in self.network.nodes.values() if node.happens in self.read}
        decisions |= {stage(ref("entered", name)) for name in self.ages}
        repeats = Repeats(self.slopes, set(self.events), {each for each in decisions if each.refs})
        for expr, subject in self.steady.items():
            if not repeats.holds(expr):
                raise CannotSkipError(f"{subject}, which varies smoothly with an age or with `t`")
        limit = op("min", *dict.fromkeys([*self.limits, *repeats.limits, INFINITY]))
        whole = op("floor", limit)  # It rounds up from just under a whole number.
        return op("if", op("or", *changes, under(limit, ONE)), ZERO, whole - under(limit, whole))

    def _outputs(self, new: Assignments, weightings: Sequence[int]) -> list[Sink]:
        """The sinks of a jump. The registers of the path sums are added to `new`."""
        is_over, sinks = under(SLICES, SLICE), []
        if self.outputs.series:
            sinks += [Sink("record", 0, (SLICE,)), Sink("record", 1, (new[SLICE],))]
        for sink in self.sinks:
            value = sink.args[0]
            if sink.op == "check":
                sinks.append(replace(sink, args=(op("if", is_over, ZERO, value), sink.args[1])))
            elif sink.op == "sum":
                sinks.append(Sink("record", 2 + sink.number, sink.args))
            else:
                # A term is added only when the value changes, so equal paths give equal sums to the last digit.
                total = self._carry(*path_sum_register(sink.number).value)
                held, opened = self._carry("value", total.name), self._carry("tail weight", total.name)
                tail = supplied(self.tables, tail_weights_name(weightings[sink.number]), SLICE)
                closed = op("if", op("or", is_over, differs(value, held)), tail, opened)
                term = op("if", differs(opened, closed), held * (opened - closed), ZERO)
                new |= {total: total + term, held: value, opened: closed}
                self.first[opened] = supplied(self.tables, tail_weights_name(weightings[sink.number]), ONE)
        return sinks


def _exposure(stay: Stay) -> Expr:
    """That of a step in a state with no memory."""
    if stay.law is not None:
        return stay.remains.args[1]
    if stay.remains.op == "exp":
        return -stay.remains.args[0]
    if stay.remains is ZERO or not stay.moves:
        return _CERTAIN if stay.moves else ZERO
    return -op("log1p", -op("min", op("add", *stay.moves.values()), ONE))


@dataclass(frozen=True)
class _Hazard:
    """The cumulative hazard of a law and its inverse, on lowered expressions."""

    tables: Lookups
    law: Expr
    conditions: Assignments  # the values of the refs that the law reads

    def at(self, age: Expr) -> Expr:
        return Stage(self.tables, self.conditions | {AGE: age})(op("cumulative_hazard", self.law, AGE, STEP))

    def age_at(self, hazard: Expr, age: Expr) -> Expr:
        """An age within the step, of those that follow `age`, in which the cumulative hazard reaches `hazard`."""
        law, stage = self.law, Stage(self.tables, self.conditions)
        if law.op == "if":
            branches = (replace(self, law=branch).age_at(hazard, age) for branch in law.args[1:])
            return op("if", stage(law.args[0]), *branches)
        if law.op in ("never", "fixed"):
            return stage(law.args[0]) / (1 + TOLERANCE) if law.args else INFINITY
        if law.op in LAWS and LAWS[law.op].inverse_hazard is not Law.inverse_hazard:
            member = LAWS[law.op](*map(stage, law.args))
            worn, start = member.inverse_hazard(hazard), member.start() or ZERO
            return worn if start is ZERO else start + op("max", worn, start * TOLERANCE)
        steps = ZERO  # With no formula for the inverse, the steps are searched by halves.
        for power in reversed(range(MAX_SLICES.bit_length())):
            further = steps + 2**power
            steps = op("if", under(self.at(age + further * STEP), hazard), further, steps)
        return age + (steps + 0.5) * STEP
