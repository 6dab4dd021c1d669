"""The stages of each slice in turn: ageing, reading, counting and effects."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from graphlib import TopologicalSorter
from numbers import Integral

from virmalab.core.arrays import Floats
from virmalab.core.run import task
from virmalab.errors import ModelError, TooLargeError, VirmalabError
from virmalab.files.exchange.tables import MAX_NODES, Table
from virmalab.files.exchange.unrolling.components import Life, Naming, Reader, outcomes_of
from virmalab.files.exchange.unrolling.tabulating import Tabulator, number_name
from virmalab.language.expr import ONE, STEP, Expr, const, equals, op, parts, ref, refs_of, substitute
from virmalab.language.numeric import evaluate
from virmalab.network.case import Case
from virmalab.network.nodes import BELIEF, TRUTH, Draw, Network, Node
from virmalab.network.timeline import calendar, on_calendar


def unroll(case: Case, slices: int | None = None) -> list[Table]:
    """The tables of the first `slices` slices, parents first."""
    if slices is None:
        slices = case.slices
    if isinstance(slices, bool) or not isinstance(slices, Integral) or slices < 1:
        raise VirmalabError(f"`slices` must be a whole number, 1 or more, not {slices!r}")
    _refuse_the_continuous(case.network)
    if slices * max(len(case.network.nodes), 1) > MAX_NODES:
        raise TooLargeError(
            f"{slices:,} slices would be over the limit of {MAX_NODES:,} nodes; unroll fewer slices"
        )
    return _Unroller(case, slices).tables()


def _refuse_the_continuous(network: Network) -> None:
    for name, node in network.nodes.items():
        if name in network.levels:
            problem = f"the level `{name}` is continuous"
        elif name in network.measurements:
            problem = f"the inspection `{name}` reads a number"
        elif BELIEF in network.when(name).refs:
            problem = f"the {node.role} `{name}` depends on a belief"
        else:
            continue
        raise ModelError(f"{problem}, which a table of probabilities cannot hold", node.location)


def _every_expr(network: Network) -> Iterator[Expr]:
    for node in network.nodes.values():
        yield from (node.value, node.happens or ONE)
    for component in network.components.values():
        yield from (*component.ageing_exprs, *component.latch_exprs, component.effect)
    for draw in network.draws.values():
        yield from draw.exprs
    yield from (indicator.value for indicator in network.indicators.values())
    yield network.failure or ONE


def _reading_order(network: Network) -> list[Node]:
    """The variables, inspections and actions, each after those that it reads."""
    needs = {}
    for name, node in network.nodes.items():
        if name not in network.components:
            exprs = network.draws[name].exprs if name in network.draws else (node.value,)
            needs[name] = node.reads | {source.name for source in refs_of(exprs) if source.kind == "draw"}
    order = TopologicalSorter({name: sorted(read & needs.keys()) for name, read in needs.items()})
    return [network.nodes[name] for name in order.static_order()]


class _Unroller:
    def __init__(self, case: Case, slices: int) -> None:
        self._network = network = case.network
        self._values, self._slices = case.values, slices
        self._is_static = slices == 1 and case.definitions["horizon"] is STEP
        self._nodes = Tabulator(case.values)
        self._order = _reading_order(network)
        self._read_anywhere = refs_of(_every_expr(network))
        self._lives = {
            name: Life(component, self._read_anywhere, network.skips_after_effect, self._nodes)
            for name, component in network.components.items()
        }
        dated = [
            part
            for part in parts(_every_expr(network))
            if part.refs and on_calendar(part.refs) and (part.is_condition or part.op in ("ref", "since"))
        ]
        self._calendars: list[dict[Expr, Floats]] = [
            dict(zip(dated, calendar(dated, case.values, slices, lag=lag), strict=True)) for lag in (0, 1)
        ]
        self._slice = 0
        self._taken = {
            self._named(name, number)
            for name in (*network.nodes, *network.indicators)
            for number in range(1, slices + 1)
        }
        self._carried: dict[Expr, Expr] = {}
        """What each `prev` and `since` reads."""

    def tables(self) -> list[Table]:
        self._start()
        with task("Slices unrolled", self._slices) as advance:
            while self._slice < self._slices:
                self._slice += 1
                self._age()
                known, read = self._read()
                self._count(self._reader(known | self._written_out(self._network.nodes, read)))
                if self._slice < self._slices:
                    self._apply_effects(known, read)
                advance(1)
        return self._nodes.tables

    def _start(self) -> None:
        for name, life in self._lives.items():
            ages = evaluate((age for age, _ in self._network.components[name].start_ages), self._values)
            life.start(self._naming(name), [float(age) for age in ages])
        self._latch("", lag=0)
        for source in self._read_anywhere:
            if source.kind == "prev":
                self._carried[source] = substitute(self._network.first_prev(source.name), self._known(0))
            elif source.kind == "since":
                self._carried[source] = STEP

    def _age(self) -> None:
        known = self._known(lag=1)
        self._nodes.carry_only(known.values())
        for name, life in self._lives.items():
            life.move(self._naming(name), self._reader(known))
        self._latch("", lag=1)

    def _read(self) -> tuple[dict[Expr, Expr], dict[str, Expr]]:
        """The reading stage: what holds each ref after it, and what holds each node that has states."""
        known, read = self._known(lag=0), {}
        for name in self._lives:
            read[name] = known[ref("state", name)]
        for node in self._order:
            if node.states is None:
                continue
            reader = self._reader(known | self._written_out(self._parents_of(node), read))
            name = self._named(node.name, self._slice)
            if draw := self._network.draws.get(node.name):
                known[ref("draw", node.name)] = read[node.name] = self._drawn(name, draw, node.states, reader)
            else:
                read[node.name] = self._certain(name, node.name, node.states, reader(node.value))
        return known, read

    def _count(self, reader: Reader) -> None:
        if (failure := self._network.failure) is not None:
            self._certain(self._naming("failure")(""), "failure", TRUTH, reader(failure))
        for name, indicator in self._network.indicators.items():
            for term, value in indicator.terms.items():
                node = (
                    self._named(name, self._slice) if len(indicator.terms) == 1 else self._naming(name)(term)
                )
                self._nodes.derived(node, name, reader(value), number_name, always=True)

    def _apply_effects(self, known: dict[Expr, Expr], read: dict[str, Expr]) -> None:
        # An action that follows the calendar is read as a constant, so most slices need no effect node.
        known = self._written_out(self._network.nodes, read) | known
        for draw in self._network.draws.values():
            if draw.name not in self._network.nodes:
                action, _, target = draw.name.partition(":")
                outcomes = outcomes_of(self._network.components[target])
                name = self._naming(action)(f"on_{target}")
                known[ref("draw", draw.name)] = self._drawn(name, draw, outcomes, self._reader(known))
        reader = self._reader(known)
        for source in sorted(self._carried, key=repr):
            if source.kind == "prev":
                self._carried[source] = read[source.name]
            else:
                happens = reader(self._network.nodes[source.name].happens or ONE)
                elapsed = op("if", happens, STEP, op("add", self._carried[source], STEP))
                name = self._free(f"since_{source.name}", self._slice + 1)
                self._carried[source] = self._nodes.derived(name, source.name, elapsed, number_name)
        for name, life in self._lives.items():
            life.apply_effect(self._naming(name, "after"), reader)
        self._latch("after", lag=0)

    def _latch(self, stage: str, lag: int) -> None:
        reader = self._reader(self._known(lag))
        for name, life in self._lives.items():
            life.latch(self._naming(name, stage), reader)

    def _known(self, lag: int) -> dict[Expr, Expr]:
        """What holds each ref now, when `time_before` is `lag` steps behind."""
        known = {part: const(float(column[self._slice])) for part, column in self._calendars[lag].items()}
        for life in self._lives.values():
            known |= life.held
        return known | self._carried

    @staticmethod
    def _reader(known: Mapping[Expr, Expr]) -> Reader:
        return lambda expr: substitute(expr, known)

    def _parents_of(self, node: Node) -> list[str]:
        """The nodes that its definition names, or that the numbers which it names do."""
        found = dict.fromkeys(sorted(node.reads & self._network.nodes.keys()))
        for name in list(found):
            if self._network.nodes[name].states is None:
                found = dict.fromkeys(self._parents_of(self._network.nodes[name])) | found
        return list(found)

    def _written_out(self, names: Iterable[str], read: Mapping[str, Expr]) -> dict[Expr, Expr]:
        """The definitions of these nodes, which the compiler wrote out, each with the node that holds it."""
        held = {}
        for name in names:
            node = self._network.nodes[name]
            if name in read and node.value.refs:
                held[node.value] = read[name]
                if node.role == "inspection" and node.happens and not on_calendar(node.happens.refs):
                    held.setdefault(node.happens, op("not", equals(read[name], len(node.states or ()) - 1)))
        return held

    def _drawn(self, name: str, draw: Draw, states: tuple[str, ...], reader: Reader) -> Expr:
        requirements = [
            replace(needed, value=reader(needed.value), guard=reader(needed.guard))
            for needed in draw.requirements
        ]
        chances = [reader(chance) for chance in draw.chances]
        return self._nodes.random(name, draw.name, states, chances, requirements=requirements)

    def _certain(self, name: str, owner: str, states: tuple[str, ...], value: Expr) -> Expr:
        return self._nodes.random(name, owner, states, [equals(value, each) for each in range(len(states))])

    def _naming(self, owner: str, stage: str = "") -> Naming:
        def name(word: str) -> str:
            if owner in self._lives and self._slice and not (word or stage):
                return self._named(owner, self._slice)
            return self._free("_".join(filter(None, (owner, word, stage))), self._slice)

        return name

    def _named(self, stem: str, number: int) -> str:
        return stem if self._is_static and number == 1 else f"{stem}_{number}"

    def _free(self, stem: str, number: int) -> str:
        """A name that no node of the user's has, in any slice."""
        while (name := self._named(stem, number)) in self._taken:
            stem += "_"
        self._taken.add(name)
        return name
