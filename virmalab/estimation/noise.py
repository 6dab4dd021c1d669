"""Readings that a model can only take for noise. What they say of each unit is then lost, and estimates are wrong.

With s an inspection's `sigma`, the ratio L(3 s) / L(s) has the mean 1 if the model is right. By Markov's inequality
it is then over exp(c) with a probability under exp(-c), whatever the model and the number of readings.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from virmalab.core.run import collect_notes, collect_warnings, warn
from virmalab.errors import DataError, ModelError, TooLargeError, quoted
from virmalab.estimation.likelihood import Likelihood
from virmalab.files.records import Records
from virmalab.files.records.covariates import is_constant, moved_by
from virmalab.language.expr import ZERO, const, op, ref, refs_of
from virmalab.language.numeric import Values, evaluate
from virmalab.network.nodes import Level, Network
from virmalab.network.records import History, Roles

_WIDER, _LOG_RATIO = 3, 14.0
_CHANCE = 1e-6
"""Of a false alarm, as is exp(-_LOG_RATIO)."""
_FAR_BEYOND = 2.0
_READINGS_TESTED = 2000


def refuse_readings_of_a_constant(records: Records, free: Collection[str] = ()) -> None:
    """A level that never changes, and bears on something, is one number for all units. Its readings must agree."""
    from scipy.special import chdtrc

    case = records.roles.case
    for name in _noisy(records):
        levels = _levels_alike(records, name)
        readings = [reading for history in records.histories for _, reading in _readings(history, name)]
        if len(levels) != 1 or not is_constant(level := levels[0]) or len(set(readings)) < 2:
            continue
        if not _bears_on_others(case.network, level):
            continue
        sigma, spread = case.network.measurements[name].sigma, float(np.std(readings, ddof=1))
        problem = (
            f"{records.name}: `{name}` reads from {min(readings):g} to {max(readings):g}, but in the model "
            f"`{level.name}` is one number for all units. The differences are taken for noise, so its effect "
            f"cannot be told. If each unit has its own `{level.name}`, give "
            f"--column {level.name}=HEADING, with the heading of those readings"
        )
        if not sigma.params.isdisjoint(moved_by(case, free)):
            warn(problem)
        elif not sigma.refs:
            ratio, freedom = spread / float(evaluate([sigma], case.values)[0]), len(readings) - 1
            if ratio > _FAR_BEYOND and chdtrc(freedom, freedom * ratio**2) < _CHANCE:
                raise DataError(f"{problem}; if not, raise `sigma` to about {spread:.2g}")


def noise_warnings(records: Records, values: Values) -> Iterator[str]:
    """At these values of the parameters."""
    for name in _noisy(records):
        advice = (
            "If units differ, give each its own start or speed with --covariates, or make the growth random"
        )
        if _differ_by_unit(records, name, values):
            levels = quoted(level.name for level in _levels_alike(records, name))
            yield (
                f"The readings of `{name}` differ from unit to unit, but in the model {levels} is the same for all, "
                f"so that is taken for noise: do not rely on these figures. {advice}"
            )
        elif _exceed_sigma(records, name, values):
            yield (
                f"The readings of `{name}` lie much further from what the model can follow than its `sigma` allows: "
                f"do not rely on these figures. {advice}. Otherwise look for a mistyped reading or a repair that is "
                "not recorded, fit `sigma`, or make the grid's `cell` smaller than it"
            )


def _noisy(records: Records) -> list[str]:
    return [name for name in records.roles.readings if name in records.roles.case.network.measurements]


def _readings(history: History, name: str) -> list[tuple[float, float]]:
    """Each time, and the number read."""
    pairs = ((entry.time, dict(entry.seen).get(name)) for entry in history.entries)
    return [(time, seen) for time, seen in pairs if isinstance(seen, float)]


def _levels_alike(records: Records, name: str) -> list[Level]:
    """The levels that an inspection reads, if they are all that it reads and take one course in every unit."""
    case = records.roles.case
    reading = case.network.measurements[name]
    if any(source.kind != "level" for source in reading.mean.refs):
        return []
    levels = [case.network.levels[source.name] for source in reading.mean.refs]
    own = moved_by(case, [covariate for covariate, _ in records.histories[0].covariates])
    exprs = [reading.mean, reading.sigma, *(expr for level in levels for expr in (level.start, level.growth))]
    is_alike = all(own.isdisjoint(expr.params) for expr in exprs) and all(
        level.growth.op == "flow" and not (level.growth.refs or level.effects) for level in levels
    )
    return levels if is_alike else []


def _bears_on_others(network: Network, level: Level) -> bool:
    others = [ref("state", name) for name in network.components]
    others += [ref("level", name) for name in network.levels if name != level.name]
    return ref("level", level.name) in refs_of(network.with_definitions([*others, network.failure or ZERO]))


def _differ_by_unit(records: Records, name: str, values: Values) -> bool:
    """By the analysis of variance of the residuals, which holds whatever `sigma` is."""
    from scipy.special import fdtrc

    if not (levels := _levels_alike(records, name)):
        return False
    by_unit: dict[str, list[tuple[float, float]]] = defaultdict(list)
    for history in records.histories:
        by_unit[history.unit] += _readings(history, name)
    sizes = np.array([len(readings) for readings in by_unit.values() if readings])
    if len(sizes) < 2 or sizes.max() < 2:
        return False
    case = records.roles.case.with_values(values)
    times, numbers = np.transpose([pair for readings in by_unit.values() for pair in readings])
    courses = {}
    for level in levels:
        start, speed = evaluate([level.start, level.growth.args[0]], case.values)
        courses[ref("level", level.name)] = start + speed * times
    residuals = numbers - evaluate([case.network.measurements[name].mean], case.values, courses)[0]
    means = np.repeat(np.add.reduceat(residuals, np.cumsum(sizes) - sizes) / sizes, sizes)
    between, within = len(sizes) - 1, len(residuals) - len(sizes)
    squares = np.sum((means - means.mean()) ** 2) / between, np.sum((residuals - means) ** 2) / within
    ratio = squares[0] / max(squares[1], 1e-12 * float(np.mean(numbers**2)), 1e-300)
    return bool(ratio > _FAR_BEYOND and fdtrc(between, within, ratio) < _CHANCE)


def _exceed_sigma(records: Records, name: str, values: Values) -> bool:
    case, histories = records.roles.case, _sample(records.histories, name)

    def log_likelihood(network: Network) -> float:
        roles = Roles(case.on(network), records.roles.columns)
        return Likelihood(replace(records, roles=roles, histories=histories)).value(values)

    with suppress(TooLargeError, ModelError), collect_warnings(), collect_notes(), np.errstate(all="ignore"):
        if histories and math.isfinite(written := log_likelihood(case.network)):
            return log_likelihood(_with_wider_noise(case.network, name)) - written > _LOG_RATIO
    return False


def _sample(histories: Sequence[History], name: str) -> tuple[History, ...]:
    """Those that have a reading; of a large fleet, some from all over the table."""
    read = [(history, count) for history in histories if (count := len(_readings(history, name)))]
    every = sum(count for _, count in read) // _READINGS_TESTED + 1
    return tuple(history for history, _ in read[::every])


def _with_wider_noise(network: Network, name: str) -> Network:
    def widened(narrow: Network) -> Network:
        reading = narrow.measurements[name]
        wider = replace(reading, sigma=op("mul", const(_WIDER), reading.sigma))
        return replace(narrow, measurements={**narrow.measurements, name: wider}, plant=plant)

    @cache
    def plant() -> Network:
        return widened(network.plant())

    return widened(network)
