"""What the decisions of a model know, and so what a filter must follow to give their beliefs.

An expression is *known* if it can be worked out from the calendar and from the readings and actions so far.
In a `FilterStep`, each known part is replaced by a `known` ref, whose value the history supplies. The rest is hidden.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, cast

from virmalab.core.graphs import DisjointSets
from virmalab.errors import Location, ModelError
from virmalab.language.expr import ONE, STEP, ZERO, Expr, op, parts, ref, refs_of, substitute
from virmalab.network.nodes import BELIEF, REAL_KINDS, Network, Node

StepKind = Literal["observe", "affect", "expected", "risk", "residual_life"]
Draws = tuple[tuple[Expr, tuple[Expr, ...]], ...]
"""Each draw with the probabilities of its outcomes, in dependency order."""

_ALWAYS_KNOWN = frozenset({"time", "time_before", "since"})
_FORESEEN = frozenset({"time", "state", "origin", "age", "level", "draw"})
_OBSERVED = ref("observed")


@dataclass(frozen=True)
class FilterStep:
    """One thing that a filter does in each slice, after ageing. Its `exprs` depend on its kind:

    - `observe`: the likelihood; then, for a number, whether it is read, its mean and its noise
    - `affect`: the effects on the group's `carried`
    - `expected`: its argument
    - `risk` and `residual_life`: `failure`. All that is `known` to `risk` is its number of slices.
    """

    kind: StepKind
    name: str  # of the inspection or the action
    location: Location
    exprs: tuple[Expr, ...]
    draws: Draws  # the hidden ones that `exprs` read
    known: tuple[Expr, ...]  # what each `known` ref stands for; they take few values
    number: Expr | None = None  # the number that is observed, or the belief that is asked for

    @property
    def is_expectation(self) -> bool:
        """Whether it takes a mean under the belief, and so leaves that as it is."""
        return self.kind not in ("observe", "affect")

    @property
    def supplied(self) -> tuple[Expr, ...]:
        """All that it needs from the history."""
        return (*self.known, self.number) if self.number and not self.is_expectation else self.known

    @property
    def all_exprs(self) -> list[Expr]:
        return [*self.exprs, *(chance for _, chances in self.draws for chance in chances)]

    def substituted(self, replacements: Mapping[Expr, Expr]) -> "FilterStep":
        exprs = tuple(substitute(expr, replacements) for expr in self.exprs)
        return replace(self, exprs=exprs, draws=substitute_draws(self.draws, replacements))


@dataclass(frozen=True)
class HiddenGroup:
    """Hidden things that must be followed jointly. Given what is known, groups are independent."""

    carried: tuple[Expr, ...]
    steps: tuple[FilterStep, ...]  # the last is the one that applies the effects


@dataclass(frozen=True, eq=False)
class BeliefPlan:
    groups: tuple[HiddenGroup, ...]
    order: tuple[tuple[int, int], ...]  # the positions of (group, step), in the order of a slice
    certain: Mapping[Expr, Expr]  # each `expected` of something known, with that thing

    @property
    def steps(self) -> list[FilterStep]:
        return [self.groups[group].steps[step] for group, step in self.order]


def substitute_draws(draws: Iterable[tuple[Expr, Sequence[Expr]]], known: Mapping[Expr, Expr]) -> Draws:
    return tuple((draw, tuple(substitute(chance, known) for chance in chances)) for draw, chances in draws)


def is_belief(part: Expr) -> bool:
    return part.args[:1] == (BELIEF,)


def beliefs_in(exprs: Iterable[Expr]) -> list[Expr]:
    return [part for part in parts(exprs, lambda part: BELIEF not in part.refs) if is_belief(part)]


def known_ref(position: int) -> Expr:
    return ref("known", str(position))


def refuse_evidence_on_beliefs(network: Network) -> None:
    """Exact inference runs no filter inside a history, and nor do Markov chains."""
    if BELIEF in refs_of(network.when(name) for name in network.nodes):
        raise ModelError(
            "a policy that acts on `expected`, `risk` or `residual_life` takes no evidence and no Markov chain; "
            "sample it without, or give the readings and the actions as records to `prognose`"
        )


def _decision_order(network: Network) -> list[Node]:
    """The inspections and then the actions, as declared, except that each comes after those that it names."""
    position = {name: number for number, name in enumerate(network.nodes)}
    ordered: dict[str, Node] = {}

    def in_turn(names: Iterable[str]) -> list[Node]:
        nodes = (network.nodes[name] for name in names if name in position)
        return sorted(nodes, key=lambda node: (node.role != "inspection", position[node.name]))

    def visit(node: Node) -> None:
        if node.name not in ordered and node.role in ("variable", "inspection", "action"):
            for read in in_turn(node.reads):
                visit(read)
            ordered[node.name] = node

    for node in in_turn(position):
        if node.happens is not None:
            visit(node)
    return [node for node in ordered.values() if node.happens is not None]


def belief_plan(network: Network) -> BeliefPlan:
    return network.cached("belief plan", lambda: _BeliefPlanner(network).plan())


class _Knowledge:
    """Tells whether an expression is known, at the moment of a slice when the decisions `seen` are made."""

    def __init__(self, network: Network, carried: set[Expr], seen: Iterable[Node] = ()) -> None:
        self._carrier, self._carried = network.carried, carried
        self._known = {expr: True for node in seen for expr in (node.value, node.happens or ZERO)}

    def __call__(self, expr: Expr) -> bool:
        if expr not in self._known:
            if expr.op == "ref":
                self._known[expr] = expr.kind in _ALWAYS_KNOWN or self._carrier(expr) in self._carried
            else:
                self._known[expr] = not expr.refs or is_belief(expr) or all(map(self, expr.args))
        return self._known[expr]

    def has_few_values(self, part: Expr) -> bool:
        """Whether it is known and no real number, so that a filter can keep a table for each of its values."""
        is_discrete = part.whole or all(source.kind not in REAL_KINDS for source in part.refs)
        return bool(part.refs) and is_discrete and self(part)


class _BeliefPlanner:
    def __init__(self, network: Network) -> None:
        self._network, self._decisions = network, _decision_order(network)
        self._known_carried = self._find_known_carried()
        self._at_the_end = _Knowledge(network, self._known_carried, self._decisions)
        self._certain: dict[Expr, Expr] = {}

    def plan(self) -> BeliefPlan:
        steps = [step for step in self._steps() if step.is_expectation or self._sources(step)]
        linked, carried = self._links(steps)
        groups = []
        for root, asked in {linked[step]: step for step in steps if step.is_expectation}.items():
            members = sorted((source for source in carried if linked[source] == root), key=repr)
            affect = replace(self._affecting(members), name=asked.name, location=asked.location)
            groups.append(HiddenGroup(tuple(members), (*(s for s in steps if linked[s] == root), affect)))
            _check_filterable(self._network, groups[-1])
        turns = {step: turn for turn, step in enumerate(steps)}
        places = [(g, s) for g, group in enumerate(groups) for s in range(len(group.steps))]
        # The effects have no turn among the decisions, and come after them all.
        places.sort(key=lambda place: turns.get(groups[place[0]].steps[place[1]], len(steps)))
        return BeliefPlan(tuple(groups), tuple(places), self._certain)

    def _links(self, steps: Sequence[FilterStep]) -> tuple[DisjointSets[FilterStep | Expr], set[Expr]]:
        """Each step is linked to all the hidden things behind it. Also gives those of them that are carried."""
        linked = DisjointSets[FilterStep | Expr]()
        pending: set[Expr] = set()
        for step in steps:
            linked.union(step, *self._sources(step))
            pending |= self._sources(step)
        carried: set[Expr] = set()
        while pending:
            source = pending.pop()
            if source.kind != "draw" and source not in carried:
                carried.add(source)
                parents = self._network.sources([*self._affecting([source]).all_exprs, *self._ageing(source)])
                linked.union(source, *parents)
                pending |= parents
        return linked, carried

    def _find_known_carried(self) -> set[Expr]:
        """What only follows the readings and the actions, such as the date of the next visit."""
        network = self._network
        known = {ref("prev", name) for name in network.nodes}
        known |= {ref("level", name) for name, level in network.levels.items() if level.growth.op == "flow"}
        known |= {
            ref("state", name)
            for name, part in network.components.items()
            if ONE in part.start and len(part.start_ages) == 1 and not any(stay.moves for stay in part.stays)
        }
        while True:
            # The greatest fixed point: drop what ages by, or is affected by, something hidden.
            before, after = _Knowledge(network, known), _Knowledge(network, known, self._decisions)
            kept = {source for source in known if all(map(before, self._ageing(source)))}
            kept = {source for source in kept if all(map(after, self._effects(source)))}
            if kept == known:
                return known
            known = kept

    def _ageing(self, source: Expr) -> tuple[Expr, ...]:
        if source.kind == "state":
            component = self._network.components[source.name]
            return (*component.ageing_exprs, *component.latch_exprs)
        if source.kind == "level":
            return (self._network.levels[source.name].growth,)
        return (self._network.first_prev(source.name),)

    def _effects(self, source: Expr) -> tuple[Expr, ...]:
        if source.kind == "prev":
            return (self._network.nodes[source.name].value,)
        lasting = self._network.components if source.kind == "state" else self._network.levels
        return lasting[source.name].effect_exprs

    def _sources(self, step: FilterStep) -> set[Expr]:
        return self._network.sources(step.all_exprs)

    def _steps(self) -> Iterator[FilterStep]:
        asked: set[Expr] = set()
        for turn, node in enumerate(self._decisions):
            knows = _Knowledge(self._network, self._known_carried, self._decisions[:turn])
            # A `when` that must be checked stands in the chances of a draw.
            draw = self._network.draws.get(node.name)
            for belief in beliefs_in([node.happens or ZERO, *(draw.chances if draw else ())]):
                if belief not in asked:
                    asked.add(belief)
                    yield from self._expectations(node, belief, knows)
            yield self._observation(node, knows)

    def _expectations(self, node: Node, belief: Expr, knows: _Knowledge) -> Iterator[FilterStep]:
        arguments = belief.args[2:]
        if belief.op == "expected" and knows(arguments[0]):
            self._certain[belief] = arguments[0]
        elif belief.op == "expected":
            yield replace(self._step("expected", node, arguments, knows), number=belief)
        elif not all(map(knows, arguments)):
            problem = "`within` reads a hidden state, which a belief may not see"
            raise ModelError(f"{problem}; use parameters, the calendar and readings", node.location)
        else:
            step = self._step(cast(StepKind, belief.op), node, [self._network.failure or ZERO], None)
            _check_foreseeable(self._network, step)
            slices = tuple(op("floor", op("div", within, STEP)) for within in arguments)
            yield replace(step, known=slices, number=belief)

    def _observation(self, node: Node, knows: _Knowledge) -> FilterStep:
        """The likelihood of what the decision showed: its reading, or whether it fired."""
        network, made = self._network, node.happens or ZERO
        if node.name in network.measurements:
            measurement, outcome = network.measurements[node.name], made
            exprs = [op("eq", made, _OBSERVED), _OBSERVED, measurement.mean, measurement.sigma]
        elif node.name in network.draws:
            exprs, outcome = [op("select", _OBSERVED, *network.draws[node.name].chances)], node.value
        else:
            exprs, outcome = [op("eq", node.value, _OBSERVED)], node.value
        step = self._step("observe", node, exprs, knows, outcome)
        return replace(step, number=node.value) if node.name in network.measurements else step

    def _affecting(self, carried: Sequence[Expr]) -> FilterStep:
        effects = [expr for source in carried for expr in self._effects(source)]
        return self._step("affect", self._decisions[-1], effects, self._at_the_end)

    def _step(
        self,
        kind: StepKind,
        node: Node,
        exprs: Sequence[Expr],
        knows: _Knowledge | None,
        observed: Expr | None = None,
    ) -> FilterStep:
        """With no `knows`, the expressions are about the future, of which nothing is known.

        `observed` is the outcome that the history supplies, which the expressions read as `_OBSERVED`.
        """
        known = {} if observed is None else {_OBSERVED: known_ref(0)}

        def hidden(expr: Expr) -> Expr:
            if knows is not None:
                for part in filter(knows.has_few_values, parts([expr], knows.has_few_values)):
                    known.setdefault(part, known_ref(len(known)))
            return substitute(expr, known)

        rewritten = tuple(map(hidden, exprs))
        read, draws = refs_of(rewritten), []
        for name, draw in reversed(list(self._network.draws.items())):
            if ref("draw", name) in read:
                draws.append((ref("draw", name), tuple(map(hidden, draw.chances))))
                read |= refs_of(draws[-1][1])
        supplied = tuple(observed if observed and part is _OBSERVED else part for part in known)
        return FilterStep(kind, node.name, node.location, rewritten, tuple(reversed(draws)), supplied)


def _check_foreseeable(network: Network, step: FilterStep) -> None:
    inspected = any(network.nodes[source.name].role == "inspection" for source, _ in step.draws)
    remembers = any(part.op == "since" for part in parts(step.all_exprs))
    if inspected or remembers or any(source.kind not in _FORESEEN for source in refs_of(step.all_exprs)):
        raise ModelError(
            f"`{step.kind}` supposes that nothing more is done, so `failure` may read states, ages, levels, "
            "random variables and `t`, but no reading, belief, `prev` or `since`",
            step.location,
        )


def _check_filterable(network: Network, group: HiddenGroup) -> None:
    for step in group.steps:
        if any(source.kind in ("noise", "belief") for source in refs_of(step.all_exprs)):
            what = "an effect" if step.kind == "affect" else f"`{step.name}`"
            raise ModelError(
                f"beliefs cannot be followed where {what} mixes a hidden state with a real number that is read "
                "or believed; compare that number with a limit instead",
                step.location,
            )
    for name in (source.name for source in group.carried if source.kind == "level"):
        if network.levels[name].grid is None:
            raise ModelError(
                f"a belief about the level `{name}` is held on a grid; add `grid: {{to: ..., cell: ...}}`",
                network.nodes[name].location,
            )
