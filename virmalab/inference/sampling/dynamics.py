"""The initial states, and one whole slice, as functions of what is carried and of uniform numbers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from virmalab.inference.sampling.lowering import Clock, Fill, Stage, Tables, size_of
from virmalab.inference.sampling.primitives import chosen, minus, native, stream
from virmalab.inference.sampling.stays import Carried, enter, kept_with, latches_of, needed_by, resume, saved
from virmalab.language.expr import ONE, STEP, ZERO, Expr, const, equals, op, ref, refs_of, substitute
from virmalab.network.beliefs import BeliefPlan, belief_plan, depends_on_beliefs, is_belief
from virmalab.network.evidence import likelihood_input
from virmalab.network.nodes import BELIEF, TIME, Component, Draw, Network, Stay
from virmalab.network.requirements import BOUNDS, Requirement

SURVIVED = ref("survived")
"""Whether `failure` has been false in every slice up to this one."""


@dataclass(frozen=True)
class Outputs:
    """What is asked of each slice, as expressions of the reading stage."""

    series: tuple[Expr, ...] = ()
    """Summed over the histories."""
    tallies: tuple[Expr, ...] = ()
    """Summed over the slices of each history, weighted by the inputs that `tally_weight` names."""
    records: tuple[Expr, ...] = ()
    weighs: bool = False
    """Whether the lanes are weighted by the evidence."""


def tally_weight(number: int) -> Expr:
    return ref("input", f"weight of tally {number}")


@dataclass(frozen=True)
class Sink:
    """An instruction that gives no value: a `check`, `sum`, `tally`, `record` or `weigh`."""

    op: str
    number: int
    args: tuple[Expr, ...]


@dataclass(frozen=True, eq=False)
class Prelude:
    """A first part of each slice, after which the filters take some steps."""

    updates: Carried
    sinks: list[Sink]
    steps: int
    """How many steps of the plan have been taken when the next part begins."""


@dataclass(frozen=True, eq=False)
class Dynamics:
    start: Carried
    step: Carried
    sinks: list[Sink]
    requirements: list[Requirement]
    """By the number of their check."""
    tables: list[Fill]
    streams: Mapping[Expr, Expr]
    """The source, in the sense of `Network.sources`, that each stream of uniform numbers feeds."""
    plan: BeliefPlan | None = None
    preludes: tuple[Prelude, ...] = ()
    """With a `plan`, these come before `step`: first the ageing, then what each belief has to wait for."""
    shared: Mapping[Expr, Expr] = field(default_factory=dict)
    """The carried ref that holds each expression that the filters are supplied with, and each belief."""


def dynamics_of(network: Network, outputs: Outputs, room: int) -> Dynamics:
    """Only what the outputs depend on is kept. `room` is that of `Tables`."""
    return _Builder(network, outputs, room).dynamics()


@dataclass
class _Builder:
    network: Network
    outputs: Outputs
    room: int
    sinks: list[Sink] = field(default_factory=list)
    requirements: list[Requirement] = field(default_factory=list)
    streams: dict[Expr, Expr] = field(default_factory=dict)

    def __post_init__(self) -> None:
        network, outputs = self.network, self.outputs
        asked = [*outputs.series, *outputs.tallies, *outputs.records, *(network.weights * outputs.weighs)]
        self.failure = network.failure if network.failure and SURVIVED in refs_of(asked) else ZERO
        self.plan = belief_plan(network) if depends_on_beliefs(network, [*asked, self.failure]) else None
        steps = self.plan.steps if self.plan else []
        shared = [expr for step in steps for expr in (*step.supplied, step.number) if expr]
        self.shared = {expr: ref("shared", str(number)) for number, expr in enumerate(dict.fromkeys(shared))}
        self.sources = network.ancestors([*asked, self.failure, *shared]).keys()
        self.components = [c for c in network.components.values() if ref("state", c.name) in self.sources]
        self.levels = [level for name, level in network.levels.items() if ref("level", name) in self.sources]
        self.tables = Tables(self.room, _sizes(network))

    def dynamics(self) -> Dynamics:
        start = self._start()
        unchanged = {source: source for source in start}
        aged = self._aged(unchanged)
        preludes: list[Prelude] = []
        if self.plan:
            # The filters run between ageing and reading, so the reading stage starts from the registers.
            preludes, self.sinks, aged = [Prelude(aged, self.sinks, 0)], [], unchanged
        reading = self._stage(aged)
        remembered = self._read(reading, aged)
        step = self._affected(reading, aged) | remembered
        if self.plan:
            step |= self._supplying(self.plan, reading, preludes)
        sinks = [*(sink for prelude in preludes for sink in prelude.sinks), *self.sinks]
        read = [*(arg for sink in sinks for arg in sink.args), *self.shared.values()]
        live = needed_by(read, [*(prelude.updates for prelude in preludes), step])

        def kept(now: Carried) -> Carried:
            return {source: now[source] for source in start if source in live and source in now}

        return Dynamics(
            start=kept(start),
            step=kept(step),
            sinks=self.sinks,
            requirements=self.requirements,
            tables=self.tables.fills,
            streams=self.streams,
            plan=self.plan,
            preludes=tuple(replace(prelude, updates=kept(prelude.updates)) for prelude in preludes),
            shared=self.shared,
        )

    def _supplying(self, plan: BeliefPlan, reading: Stage, preludes: list[Prelude]) -> Carried:
        """Add the preludes that beliefs wait for. Gives what is supplied to the steps after the last belief."""
        asked = max((turn for turn, step in enumerate(plan.steps, 1) if step.is_question), default=0)
        updates: Carried = {}
        unknown: set[Expr] = set()
        for turn, step in enumerate(plan.steps[:asked]):
            if not unknown.isdisjoint(refs_of(map(reading, step.supplied))):
                preludes.append(Prelude(updates, [], turn))
                updates, unknown = {}, set()
            updates |= {self.shared[expr]: reading(expr) for expr in step.supplied}
            if step.is_question and step.number:
                unknown.add(self.shared[step.number])
        preludes.append(Prelude(updates, [], asked))
        return {self.shared[expr]: reading(expr) for step in plan.steps[asked:] for expr in step.supplied}

    def _stream(self, source: Expr, purpose: str) -> Expr:
        number = stream(f"{purpose} {source.name}")
        self.streams[number] = source
        return number

    def _stage(self, now: Carried, *, after_effects: bool = False) -> Stage:
        """What lowers expressions with these values, knowing the ages that can be looked up in tables."""
        unpaced = (c for c in self.components if not any(stay.pace for stay in c.stays))
        clocks = {ref("age", c.name): Clock(now[ref("clock", c.name)], _starts(c), STEP) for c in unpaced}
        for component in self.components:
            for position, stay in enumerate(component.stays):
                clock = Clock(now[ref("clock", component.name)], _starts(component), stay.pace or STEP)
                clocks[_law_age_in(component, position)] = clock
                now = now | {_law_age_in(component, position): now[ref("law_age", component.name)]}
        return Stage(self.tables, now, clocks, after_effects=after_effects)

    def _require(self, stage: Stage, requirements: Iterable[Requirement], guard: Expr = ONE) -> None:
        for needed in requirements:
            for value in map(stage, needed.value.args if needed.value.op == "list" else [needed.value]):
                broken = native("outside", value, *map(const, BOUNDS[needed.rule]))
                if needed.rule == "truth":
                    broken = op("not", op("or", equals(value, 0), equals(value, 1)))
                broken = op("and", guard, stage(needed.guard), broken)
                self.sinks.append(Sink("check", len(self.requirements), (broken, value)))
                self.requirements.append(needed)

    def _start(self) -> Carried:
        now: Carried = {SURVIVED: ONE} | dict.fromkeys(self.shared.values(), ZERO)
        for component in self.components:
            name, source, starts = component.name, ref("state", component.name), _starts(component)
            now[source] = now[ref("origin", name)] = chosen(self._stream(source, "start"), component.start)
            ages, chances = zip(*component.start_ages, strict=True)
            position = chosen(self._stream(source, "age"), chances, [const(starts.index(a)) for a in ages])
            now[ref("clock", name)] = position
            now[ref("age", name)] = now[ref("law_age", name)] = op("select", position, *starts)
            now[ref("skips", name)] = const(int(self.network.skips_after_effect))
            now[ref("has_left", name)] = ZERO
            now |= {saved(kept): ZERO for kept in kept_with(component)}
        for level in self.levels:
            now[ref("level", level.name)] = level.start
            now[ref("skips", level.name)] = const(int(self.network.skips_after_effect))
        stage = self._stage(now, after_effects=True)
        now |= {latch: stage(read) for c in self.components for latch, read in latches_of(c).items()}
        for name in self.network.nodes:
            if ref("prev", name) in self.sources:
                now[ref("prev", name)] = stage(self.network.first_prev(name))
            if ref("since", name) in self.sources:
                now[ref("last", name)] = ZERO
        return now

    def _moving(self, name: str) -> Expr:
        skips = ref("skips", name) if self.network.skips_after_effect else ZERO
        return op("and", self.network.remembers, op("not", skips))

    def _aged(self, before: Carried) -> Carried:
        stage, now, entered = self._stage(before), dict(before), {}
        for component in self.components:
            entered[component.name] = self._move(stage, component, now)
        for level in self.levels:
            source, moving = ref("level", level.name), self._moving(level.name)
            self._require(stage, level.requirements, moving)
            growth = stage.variate(level.growth, self._stream(source, "growth"))
            now[source] = op("if", moving, op("add", source, growth), source)
        return self._latched(self._stage(now), now, entered)

    def _move(self, stage: Stage, component: Component, now: Carried) -> Expr:
        """Age one component in `now`, and give the condition that it starts a new stay."""
        name, state = component.name, ref("state", component.name)
        ageing = op("and", self._moving(name), stage(component.ages_when))
        due = op("and", ageing, op("select", state, *(stay.due for stay in component.stays)))
        number = self._stream(state, "move")
        chances = [
            self._leaving(stage, component, position, ageing) for position in range(len(component.stays))
        ]
        moved = op("and", ageing, native("below", number, op("select", state, *chances), ONE))
        width = op("select", state, *(stay.pace or STEP for stay in component.stays))
        for kind, counts, amount in (
            ("age", ageing, STEP),
            ("law_age", due, width),
            ("clock", due, const(len(_starts(component)))),
        ):
            now[ref(kind, name)] = op("add", ref(kind, name), op("mul", counts, amount))
        enter(component, now, moved, self._target(stage, component))
        return moved

    def _leaving(self, stage: Stage, component: Component, position: int, ageing: Expr) -> Expr:
        """The chance of leaving one state in a step of ageing, with the checks on it."""
        stay, is_there = component.stays[position], equals(ref("state", component.name), position)
        own_age = {ref("law_age", component.name): _law_age_in(component, position)}
        required = [
            replace(needed, value=substitute(needed.value, own_age))
            for needed in stay.requirements
            if needed.rule != "age" or _may_outlive(component, stay)
        ]
        self._require(stage, required, op("and", ageing, stay.due, is_there))
        return op("if", stay.due, stage(substitute(_leaves(stay), own_age)), ZERO)

    def _target(self, stage: Stage, component: Component) -> Expr:
        """The state that a component enters if it leaves its own."""
        state, targets = ref("state", component.name), {}
        for position, stay in enumerate(component.stays):
            if shares := stay.destinations or stay.moves:
                chances, outcomes = list(map(stage, shares.values())), list(map(const, shares))
                targets[position] = chosen(self._stream(state, "next"), chances, outcomes)
        # Any target will do for an absorbing state, and one that is there already costs nothing.
        unused = next(iter(targets.values()), state)
        return op("select", state, *(targets.get(at, unused) for at in range(len(component.stays))))

    def _latched(self, stage: Stage, now: Carried, entered: Mapping[str, Expr]) -> Carried:
        return now | {
            latch: op("if", entered[component.name], stage(read), now[latch])
            for component in self.components
            for latch, read in latches_of(component).items()
        }

    def _read(self, stage: Stage, now: Carried) -> Carried:
        """Make the draws and the sinks. Gives what the next slice remembers of this one."""
        network, counts = self.network, self.network.remembers
        if self.plan:
            stage.believe({expr: own for expr, own in self.shared.items() if is_belief(expr)})
            stage.believe(self.plan.certain)
        for name in network.nodes:
            if ref("last", name) in now:
                stage.define(ref("since", name), minus(TIME, ref("last", name)))
        weights = list(network.weights)
        self._add_noises(stage)
        for draw in network.draws.values():
            if ref("draw", draw.name) in self.sources:
                self._draw(stage, draw, weights)
        for measurement in network.measurements.values():
            read = [expr for needed in measurement.requirements for expr in needed.exprs]
            if network.sources(read) <= self.sources and (self.plan or BELIEF not in refs_of(read)):
                self._require(stage, measurement.requirements)
        survived = op("and", SURVIVED, op("not", op("and", counts, stage(self.failure))))
        stage.define(SURVIVED, survived)
        for kind, exprs in (
            ("sum", self.outputs.series),
            ("tally", self.outputs.tallies),
            ("record", self.outputs.records),
            ("weigh", weights * self.outputs.weighs),
        ):
            self.sinks += [Sink(kind, number, (stage(expr),)) for number, expr in enumerate(exprs)]
        remembered = {SURVIVED: survived}
        for name, node in network.nodes.items():
            if (source := ref("prev", name)) in now:
                remembered[source] = op("if", counts, stage(node.value), source)
            if (source := ref("last", name)) in now:
                remembered[source] = op("if", op("and", counts, stage(node.happens or ZERO)), TIME, source)
        return remembered

    def _add_noises(self, stage: Stage) -> None:
        """The noise of a number that is observed is what it takes to give that number."""
        for name, measurement in self.network.measurements.items():
            self._stream(ref("noise", name), "noise")
            is_seen, reading = likelihood_input(name, 0), likelihood_input(name, 1)
            if is_seen in refs_of(self.network.weights):
                score = op("div", minus(reading, measurement.mean), measurement.sigma)
                stage.observe(ref("noise", name), equals(is_seen, 1), score)

    def _draw(self, stage: Stage, draw: Draw, weights: list[Expr]) -> None:
        """A draw that is observed is made given the observation, whose probability becomes the weight."""
        source = ref("draw", draw.name)
        self._require(stage, draw.requirements)
        chances = list(map(stage, draw.chances))
        for index, weight in enumerate(weights):
            if {read for read in weight.refs if read.kind != "input"} == {source}:
                fits = (substitute(weight, {source: const(outcome)}) for outcome in range(len(chances)))
                guided = [op("mul", chance, fit) for chance, fit in zip(chances, fits, strict=True)]
                weights[index], total = ref("likelihood", str(index)), op("add", *guided)
                stage.define(weights[index], op("div", total, op("add", *chances)))
                possible = op("lt", ZERO, total)
                chances = [op("if", possible, *pair) for pair in zip(guided, chances, strict=True)]
        stage.define(source, chosen(self._stream(source, "draw"), chances))

    def _affected(self, reading: Stage, before: Carried) -> Carried:
        """What is carried after the effects."""
        now, entered, touched = dict(before), {}, {}
        for component in self.components:
            effect = reading(component.effect)
            entered[component.name] = is_set = _sets(effect, component.unchanged)
            resumes = resume(component, now, equals(effect, component.resume))
            enter(component, now, is_set, effect)
            touched[component.name] = op("or", is_set, resumes)
        for level in self.levels:
            source, location = ref("level", level.name), self.network.nodes[level.name].location
            subject = f"the new value of `{level.name}`"
            self._require(reading, [Requirement("finite", level.set_to, subject, location, level.is_set)])
            touched[level.name] = reading(level.is_set)
            now[source] = op("if", touched[level.name], reading(level.set_to), now[source])
        for name, is_set in touched.items():
            now[ref("skips", name)] = op("if", self.network.remembers, is_set, ref("skips", name))
        return self._latched(self._stage(now, after_effects=True), now, entered)


def _sets(effect: Expr, states: int) -> Expr:
    """Whether an effect names a state."""
    if effect.op == "const":
        return const(int(effect.value < states))
    if effect.op == "if" and effect.args[1:] == (ZERO, const(states)):
        return effect.args[0]
    return op("lt", effect, const(states))


def _leaves(stay: Stay) -> Expr:
    if stay.law is not None:
        return op("leaves", *stay.remains.args)
    return ONE if stay.remains is ZERO else op("add", *stay.moves.values())


def _may_outlive(component: Component, stay: Stay) -> bool:
    """A stay that starts at age 0, and keeps to one law, ends before any age that the law cannot reach."""
    return component.can_resume or _starts(component) != (ZERO,) or bool(stay.law and stay.law.refs)


def _law_age_in(component: Component, position: int) -> Expr:
    """`law_age` in one state, where the width of a step is known."""
    return ref("law_age", f"{component.name}:{position}")


def _starts(component: Component) -> tuple[Expr, ...]:
    """The ages from which a stay can start."""
    return tuple(dict.fromkeys([ZERO, *(age for age, _ in component.start_ages)]))


def _sizes(network: Network) -> dict[Expr, int]:
    """As in `Tables`."""
    sizes = {ref("draw", name): len(draw.chances) for name, draw in network.draws.items()}
    for name, component in network.components.items():
        sizes[ref("state", name)] = sizes[ref("origin", name)] = len(component.states)
    for component in network.components.values():
        sizes |= {latch: size_of(read, sizes) for latch, read in latches_of(component).items()}
    return sizes
