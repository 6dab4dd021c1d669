"""A program for one case: instructions that are worked out once for a network, and this case's numbers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from virmalab.core.arrays import Floats, Integers
from virmalab.inference.refusals import refuse_too_many_figures
from virmalab.inference.sampling.assembly import Assembly, Pattern, assemble, switches
from virmalab.inference.sampling.beliefs.running import Believing, believing
from virmalab.inference.sampling.dynamics import Dynamics, Outputs, dynamics_of, tally_weight
from virmalab.inference.sampling.kernel import SOUND, Program
from virmalab.inference.sampling.variates import named_key
from virmalab.language.expr import Expr, parts
from virmalab.language.numeric import evaluate
from virmalab.network.case import Case
from virmalab.network.timeline import Timeline, calendar, on_calendar

_MOST_ENTRIES = 2**22
_MOST_ENTRIES_A_SLICE = 2**10
_MOST_PATTERNS = 8
# A routine of its own pays for itself after this many slices of one history.
_WORTH_A_ROUTINE = 200_000


@dataclass(frozen=True, eq=False)
class Machine:
    case: Case
    dynamics: Dynamics
    program: Program
    believing: Believing | None
    """What runs the program, if it depends on beliefs."""

    def check(self, number: int, value: float) -> None:
        """Raise the error of a check that the kernel reports as failed."""
        if number != SOUND:
            raise self.dynamics.requirements[number].error(value, self.case.values)


def machine_for(
    case: Case, outputs: Outputs, timeline: Timeline, histories: int, weights: Sequence[Floats] = ()
) -> Machine:
    """`timeline` has one history, and `weights` give each tally's weight in each of its rows."""
    network, last = case.network, int(timeline.slices.max(initial=0))
    refuse_too_many_figures(len(outputs.series), last)
    room = min(_MOST_ENTRIES_A_SLICE, _MOST_ENTRIES >> last.bit_length())
    dynamics, conditions = network.cached(
        ("dynamics", outputs, room), lambda: _with_switches(dynamics_of(network, outputs, room))
    )
    inputs = {**timeline.inputs, **{tally_weight(number): row for number, row in enumerate(weights)}}
    timeline = Timeline(timeline.slices, timeline.bounds, inputs)
    patterns, routines = _patterns(_columns(conditions, case, timeline)[1:] != 0, histories)
    assembly = network.cached(("assembly", dynamics, patterns), lambda: assemble(dynamics, patterns))
    tables = [fill(case.values, last) for fill in dynamics.tables]
    program = Program(
        code=assembly.code,
        spans=assembly.spans[np.concatenate([[0], routines])],
        slices=np.concatenate([[0], timeline.slices]),
        columns=_columns(assembly.columns, case, timeline),
        tables=np.concatenate([np.zeros(0), *tables]),
        table_bounds=np.cumsum([0, *map(len, tables)]),
        streams=np.array([named_key(source.name) for source in assembly.streams], dtype=np.uint64),
        registers=_registers(assembly, case),
        carried=assembly.carried,
    )
    return Machine(case, dynamics, program, believing(case, dynamics, assembly))


def _with_switches(dynamics: Dynamics) -> tuple[Dynamics, tuple[Expr, ...]]:
    return dynamics, switches(dynamics)


def _columns(exprs: Sequence[Expr], case: Case, timeline: Timeline) -> Floats:
    """The expressions at t = 0, then in each row of the timeline."""
    slices = np.concatenate([[0], timeline.slices])
    found = parts(exprs, lambda part: on_calendar(part.refs))
    timed = [part for part in found if part.refs and on_calendar(part.refs)]
    dated = calendar(timed, case.values, int(slices.max()))
    known = {part: column[slices] for part, column in zip(timed, dated, strict=True)}
    known |= {source: np.concatenate([[0.0], column]) for source, column in timeline.inputs.items()}
    columns = np.empty((len(slices), len(exprs)))
    for number, column in enumerate(evaluate(exprs, case.values, known)):
        columns[:, number] = column
    return columns


def _patterns(switched: np.ndarray, histories: int) -> tuple[tuple[Pattern, ...], Integers]:
    """The commonest patterns, and the routine of each row."""
    routines = np.ones(len(switched), np.int64)
    if not switched.size:
        return (), routines
    packed = np.ascontiguousarray(np.packbits(switched, axis=1))
    _, firsts, kinds, counts = np.unique(
        packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True, return_counts=True
    )
    commonest = np.argsort(-counts, kind="stable")[:_MOST_PATTERNS]
    kept = sorted(kind for kind in commonest if counts[kind] * histories >= _WORTH_A_ROUTINE)
    for routine, kind in enumerate(kept, 2):
        routines[kinds == kind] = routine
    return tuple(tuple(switched[firsts[kind]].tolist()) for kind in kept), routines


def _registers(assembly: Assembly, case: Case) -> Floats:
    registers = np.zeros(assembly.registers)
    constants = evaluate(assembly.constants, case.values)
    registers[assembly.carried : assembly.carried + len(constants)] = constants
    return registers
