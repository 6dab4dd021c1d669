"""From the expressions of a slice to the kernel's instructions."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from virmalab.inference.sampling.dynamics import Dynamics, Sink, tally_weight
from virmalab.inference.sampling.kernel import NO_STREAM, Op
from virmalab.inference.sampling.lowering import is_common
from virmalab.inference.sampling.primitives import LANE, rebuilt
from virmalab.inference.sampling.stays import Carried
from virmalab.language.expr import ONE, ZERO, Expr, const, op, parts

Pattern = tuple[bool, ...]
"""The value of each of the `switches` in some rows."""

_ALIASES = {"and": "min", "or": "max"}
_CHAINED = frozenset({"add", "mul", "min", "max", "and", "or"})
_IDLE = {"check": ZERO, "sum": ZERO, "tally": ZERO, "weigh": ONE}


@dataclass(frozen=True, eq=False)
class Assembly:
    code: NDArray[np.uint32]
    spans: NDArray[np.int64]
    """Where each routine starts and ends: the initial states, any slice, a slice of each pattern, the preludes."""
    carried: int
    constants: list[Expr]
    """In the registers that follow the carried ones."""
    registers: int
    columns: list[Expr]
    streams: list[Expr]


def switches(dynamics: Dynamics) -> tuple[Expr, ...]:
    """The conditions that are the same in every history, such as whether an inspection is due."""
    found = parts(_roots(dynamics.step, dynamics.sinks), is_common)
    return tuple(part for part in found if part.refs and part.is_condition and is_common(part))


def assemble(dynamics: Dynamics, patterns: Sequence[Pattern]) -> Assembly:
    """Each pattern gets a routine of its own, without the work that its switches rule out."""
    conditions = switches(dynamics)
    cases = [{}, *(dict(zip(conditions, (const(int(on)) for on in row), strict=True)) for row in patterns)]
    routines = [_simplified(dynamics.start, [], {})]
    routines += [_simplified(dynamics.step, dynamics.sinks, known) for known in cases]
    routines += [_simplified(prelude.updates, prelude.sinks, {}) for prelude in dynamics.preludes]
    read = parts((root for routine in routines for root in _roots(*routine)), is_common)
    constants = [part for part in read if not part.refs]
    assembler = _Assembler([*dynamics.start, *constants], list(dynamics.streams))
    bounds = [0, *(assembler.add_routine(*routine) for routine in routines)]
    return Assembly(
        code=np.array(assembler.code, dtype=np.uint32).reshape(-1, 6),
        spans=np.array(list(pairwise(bounds)), dtype=np.int64),
        carried=len(dynamics.start),
        constants=constants,
        registers=assembler.registers,
        columns=list(assembler.columns),
        streams=list(dynamics.streams),
    )


def _roots(updates: Carried, sinks: Iterable[Sink]) -> list[Expr]:
    return [*(arg for sink in sinks for arg in sink.args), *updates.values()]


def _in_order(roots: Iterable[Expr], done: set[Expr]) -> Iterator[Expr]:
    """Each part that is not yet `done`, after its arguments. A slice is too deep for recursion."""
    pending = [(root, False) for root in roots][::-1]
    while pending:
        part, is_ready = pending.pop()
        if part in done:
            continue
        if is_ready or not part.args or is_common(part):
            done.add(part)
            yield part
        else:
            pending += [(part, True), *((arg, False) for arg in reversed(part.args))]


def _simplified(
    updates: Carried, sinks: list[Sink], known: Mapping[Expr, Expr]
) -> tuple[Carried, list[Sink]]:
    """A routine with the `known` switches folded away, and without what then does nothing."""
    new: dict[Expr, Expr] = {}
    for part in _in_order(_roots(updates, sinks), set()):
        is_leaf = not part.args or is_common(part)
        new[part] = known.get(part, part) if is_leaf else _narrow(part.op, [new[arg] for arg in part.args])
    changed = {source: new[value] for source, value in updates.items() if new[value] is not source}
    kept = (sink for sink in sinks if new[sink.args[0]] is not _IDLE.get(sink.op))
    return changed, [Sink(sink.op, sink.number, tuple(new[arg] for arg in sink.args)) for sink in kept]


def _narrow(operator: str, args: list[Expr]) -> Expr:
    """The operation as a chain of those that have few operands."""
    if operator in _CHAINED:
        chain, *others = sorted(args, key=lambda arg: not is_common(arg))
        for other in others:
            chain = op(operator, chain, other)
        return chain
    whole = rebuilt(operator, args)
    if operator != "select" or whole in args or is_common(whole):
        return whole
    # The commonest option needs no instruction.
    chain = Counter(args[1:]).most_common(1)[0][0]
    for position, option in [pair for pair in enumerate(args[1:]) if pair[1] is not chain]:
        chain = op("pick", LANE, args[0], option, chain, const(position))
    return chain


class _Assembler:
    """Writes routines. A scratch register is used again once the last reader of its value has run."""

    def __init__(self, lasting: list[Expr], streams: list[Expr]) -> None:
        self.code: list[int] = []
        self.columns: dict[Expr, int] = {}
        self.registers = len(lasting)
        self._lasting = {expr: register for register, expr in enumerate(lasting)}
        self._streams = {source: number for number, source in enumerate(streams)}
        self._places: dict[Expr, int] = {}
        self._free: list[int] = []
        self._readers: Counter[Expr] = Counter()

    def add_routine(self, updates: Carried, sinks: list[Sink]) -> int:
        """Returns the line at which the routine ends."""
        # All the updates read the old values, so one that is another's old value is copied first.
        updates = {
            source: op("copy", value) if value in updates else value for source, value in updates.items()
        }
        roots = _roots(updates, sinks)
        inner = (part for part in _in_order(roots, set()) if not is_common(part))
        self._readers = Counter([*roots, *(arg for part in inner for arg in part.args)])
        self._places, done = dict(self._lasting), set(self._lasting)
        self._free = list(range(len(self._lasting), self.registers))
        for sink in sinks:
            self._compute(sink.args, done)
            weight = [self._column(tally_weight(sink.number))] if sink.op == "tally" else []
            self._emit(sink.op, sink.number, *(self._places[arg] for arg in sink.args), *weight)
            self._release(sink.args)
        self._compute(updates.values(), done)
        for source, value in updates.items():
            self._emit("copy", self._lasting[source], self._places[value])
        return len(self.code) // 6

    def _compute(self, roots: Iterable[Expr], done: set[Expr]) -> None:
        for part in _in_order(roots, done):
            if is_common(part):
                self._emit("load", self._place(part), self._column(part))
            elif part in self._streams:
                self._emit("uniform", self._place(part), self._streams[part])
            elif part.args:
                self._emit(part.op, self._place(part), *self._operands(part))
                self._release(part.args)

    def _operands(self, part: Expr) -> list[int]:
        if part.op == "pick":
            return [*(self._places[arg] for arg in part.args[1:4]), int(part.args[4].value)]
        if part.op in ("lookup", "listed"):
            return [int(part.args[0].name), self._places[part.args[1]]]
        operands = [self._places[arg] for arg in part.args if arg is not LANE]
        return [*operands, self._streams.get(part.args[1], NO_STREAM)] if part.op == "below" else operands

    def _emit(self, name: str, to: int, *operands: int) -> None:
        padding = operands[:1] * (4 - len(operands))
        self.code += [Op[_ALIASES.get(name, name).upper()], to, *operands, *padding]

    def _column(self, expr: Expr) -> int:
        return self.columns.setdefault(expr, len(self.columns))

    def _place(self, part: Expr) -> int:
        if not self._free:
            self._free.append(self.registers)
            self.registers += 1
        self._places[part] = self._free.pop()
        return self._places[part]

    def _release(self, read: Iterable[Expr]) -> None:
        for part in read:
            self._readers[part] -= 1
            if not self._readers[part] and part in self._places and part not in self._lasting:
                self._free.append(self._places[part])
