"""How long a model takes to forget its start, as far as its parameters tell."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from virmalab.inference.sampling.primitives import minus
from virmalab.language.expr import STEP, Expr, op, parts, substitute
from virmalab.language.laws import LAWS
from virmalab.language.numeric import evaluate
from virmalab.network.case import Case
from virmalab.network.levels import possible_values
from virmalab.network.nodes import TIME, Level, Stay

_AMOUNTS = 2 ** (np.arange(-160, 160) / 4)
"""Where the typical value of a law is looked for."""


def longest_time_scale(case: Case, exprs: Sequence[Expr]) -> float:
    """In steps: the longest stay, period, date or growth to a threshold behind the expressions.

    Each condition is taken both ways. What reads a number of the system, such as an age, is left out,
    except that the law in a `hazard_rate` counts as a stay.
    """
    network = case.network
    sources = network.ancestors(exprs)
    read = list(parts([*exprs, *(expr for source in sources for expr in network.definition(source))]))
    times = [time for part in read for time in _values(case, _times_in(part))]
    times += [
        time for part in read if part.op == "hazard_rate" for time in _typical(case, part.args[0], STEP)
    ]
    for source in sources:
        if source.kind == "state":
            times += [time for stay in network.components[source.name].stays for time in _stays(case, stay)]
        elif source.kind == "level":
            sides = [part.args for part in read if part.op in ("lt", "le") and source in part.args]
            times += _growths(case, network.levels[source.name], [side for pair in sides for side in pair])
    return max(filter(np.isfinite, times), default=0.0) / case.step


def _settled(expr: Expr) -> list[Expr]:
    """What it can come to that reads parameters alone."""
    return [own for own in possible_values(expr) if not own.refs]


def _values(case: Case, exprs: Sequence[Expr]) -> list[float]:
    values = evaluate([own for expr in exprs for own in _settled(expr)], case.values)
    return [number for value in values for number in np.atleast_1d(value)]


def _times_in(part: Expr) -> Sequence[Expr]:
    """The dates and periods of a calendar, or the limit on a time."""
    if part.op in ("every", "at"):
        return part.args[2:]
    return part.args if part.op in ("lt", "le", "mod") and any(map(_is_a_time, part.args)) else ()


def _is_a_time(expr: Expr) -> bool:
    return expr.op == "since" or (expr.op == "ref" and expr.kind in ("time", "time_before", "age", "since"))


def _stays(case: Case, stay: Stay) -> Iterator[float]:
    width = stay.pace or STEP
    if stay.law is not None:
        yield from _typical(case, substitute(stay.law, stay.latches), width)
    elif stay.moves:
        yield from _values(case, [op("div", width, op("add", *stay.moves.values()))])


def _typical(case: Case, law: Expr, width: Expr) -> Iterator[float]:
    """For each law that it chooses from or mixes, the amount at which the cumulative hazard reaches 1."""
    for part in parts([law]):
        for own in _settled(part) if part.op in (*LAWS, "fixed", "table") else ():
            (hazards,) = evaluate([op("cumulative_hazard", own, TIME, width)], case.values, {TIME: _AMOUNTS})
            yield from _AMOUNTS[hazards >= 1][:1]


def _growths(case: Case, level: Level, thresholds: Sequence[Expr]) -> list[float]:
    """The times that a level takes to get from its start to the thresholds."""
    distances = [op("abs", minus(threshold, level.start)) for threshold in thresholds]
    distance, times = max(filter(np.isfinite, _values(case, distances)), default=0.0), []
    with np.errstate(all="ignore"):
        for growth in parts([level.growth]):
            if growth.op == "per_step":
                times += [case.step * distance / amount for amount in _typical(case, growth.args[0], STEP)]
            elif growth.op in _TIMES_TO_GROW:
                choices = (evaluate(own.args, case.values) for own in _settled(growth))
                times += [_TIMES_TO_GROW[growth.op](distance, *arguments) for arguments in choices]
    return times


_TIMES_TO_GROW: Mapping[str, Callable[..., float]] = {
    "flow": lambda distance, speed: np.divide(distance, abs(speed)),
    "gamma_process": lambda distance, shape, rate: np.divide(distance * rate + 0.5, shape),
    "wiener_process": lambda distance, drift, sigma: np.fmin(
        np.divide(distance, abs(drift)), np.divide(distance, sigma) ** 2
    ),
}
