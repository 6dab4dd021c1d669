"""A solver's questions over a ring: its clusters are walked, then joined slice by slice."""

from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any

from virmalab.inference.exact import Join, Solver, markov_chain
from virmalab.inference.exact.coefficients import CoefficientTable
from virmalab.inference.exact.structure import ChainStructure
from virmalab.inference.symbolic.walking import TOTAL, Arithmetic, Walk, run_tape
from virmalab.language.numeric import Values
from virmalab.network.timeline import Timeline

Ratio = tuple[Any, Any]
"""A numerator and a denominator, which is 1 without evidence."""
Number = Callable[[CoefficientTable, int], Any]
"""The ring element of a slot."""


def ring_series(
    solver: Solver,
    values: Values,
    timeline: Timeline,
    number: Number,
    arithmetic: Arithmetic,
    *,
    smooth: bool,
) -> list[list[list[Ratio]]]:
    """By question and by row, the ratios whose sum is the expected value."""
    series: list[list[list[Ratio]]] = [[[] for _ in range(len(timeline))] for _ in solver.exprs]
    walked = []
    for chain, answers in zip(solver.models, solver.model_outputs, strict=True):
        with markov_chain(chain, values, timeline) as compiled:
            layout, rows = compiled.structure, []
            # Evidence on a cluster that no question reads divides out.
            if compiled.output_count:
                rows = Walk(compiled, partial(number, layout.table), arithmetic, smooth=smooth).series()
        walked.append((layout, rows))
        for column, question in enumerate(answers):
            for ratios, own in zip(series[question], rows, strict=True):
                ratios.append((own[column], own[TOTAL] if layout.has_evidence else arithmetic.one))
    for join, answers in zip(solver.joins, solver.join_outputs, strict=True):
        for row, (sums, total) in enumerate(_joined(join, walked, values, timeline, number, arithmetic)):
            for column, question in enumerate(answers):
                series[question][row].append((sums.get(column, arithmetic.zero), total))
    return series


def _joined(
    join: Join,
    walked: list[tuple[ChainStructure, list[list[Any]]]],
    values: Values,
    timeline: Timeline,
    number: Number,
    arithmetic: Arithmetic,
) -> list[tuple[dict[int, Any], Any]]:
    tallies = [walked[chain][0].circuit.marginals[tally] for chain, tally in join.inputs]
    read = [walked[chain] for chain, _ in join.inputs]
    joined = join.compile(values, timeline, tallies)
    own_number = cache(partial(number, joined.table))
    observed = [rows for layout, rows in read if layout.has_evidence]
    found = []
    for row, start in enumerate(joined.roots.tolist()):
        chances = (
            chance
            for (_, rows), tally in zip(read, tallies, strict=True)
            for chance in rows[row][tally.outputs]
        )
        supplied = dict(zip(joined.supplied_slots.tolist(), chances, strict=True))
        slots = partial(_supplied_or, supplied, own_number)
        entries = run_tape(joined.circuit.tape, start, slots, arithmetic, to_the_end=bool(observed))
        total = reduce(arithmetic.times, (rows[row][TOTAL] for rows in observed), arithmetic.one)
        found.append((entries[0] if entries else {}, total))
    return found


def _supplied_or(supplied: dict[int, Any], number: Callable[[int], Any], slot: int) -> Any:
    return supplied[slot] if slot in supplied else number(slot)
