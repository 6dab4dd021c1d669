"""What lies past the horizon, from longer histories: long-run means, discounted sums and mean lives."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Booleans, Floats
from virmalab.core.run import add_note
from virmalab.errors import ModelError
from virmalab.inference.sampling.biasing import remembers_rare_events
from virmalab.inference.sampling.dynamics import SURVIVED
from virmalab.inference.sampling.forward import LANES, Moments, PathSum, Sampler, SampleSummary
from virmalab.inference.sampling.next_event import NextEventSampler
from virmalab.language.expr import STEP, Expr, op, parts, substitute
from virmalab.language.laws import LAWS
from virmalab.language.numeric import evaluate, floor
from virmalab.network.case import MAX_SLICES, Case
from virmalab.network.levels import possible_values
from virmalab.network.measures import lengthened, slice_weights
from virmalab.network.nodes import DISCOUNT_PARAMETER, TIME, Level, Stay
from virmalab.network.timeline import is_clock

_FEWEST_SLICES = 2048
_TIME_SCALES = 24  # how many of the model's longest stays or periods a history lasts
_FEWEST_TIME_SCALES = 8  # of a rare draw, for histories that cannot afford more
_MOST_LENGTHENINGS = 3
_TAIL_HAZARD, _HEAVY_TAIL = 8.0, 8.0  # a tail is heavy if its time scale is this many times the typical stay
_MOST_BIASED_SLICES = 2**13
_FEWEST_PAIRS = 64  # of histories, with and without failure biasing
_DRIFT_IN_ERRORS, _NEGLIGIBLE_DRIFT = 3.5, 1e-4
_DISCOUNTED_AWAY = 20  # a discounted sum stops where the weight is exp(-20)
_MOST_EXTRA_WORK = 64  # times that of the histories up to the horizon
_MOST_LIVES, _FEWEST_SURVIVORS = 2**24, 10
_FIRST_HISTORY = 2**40  # far from the histories behind the other figures, so that the two are independent
_AMOUNTS = 2 ** (np.arange(-160, 160) / 4)  # where the typical value of a law is looked for


class LongerSample(NamedTuple):
    """Histories that go past the horizon, and what they gave for some expressions."""

    case: Case  # lengthened
    histories: range
    path_sums: list[PathSum]
    summary: SampleSummary
    unsettled: Sequence[bool]  # for each expression: whether its limit may be anywhere


def long_run_summary(sampler: Sampler, case: Case, runs: int, exprs: Sequence[Expr]) -> LongerSample:
    """The mean of each expression for one slice.

    Each history is averaged over its second half, through a smooth window, so that no calendar's period is cut
    at a bad place. They are lengthened until that agrees with the average over the quarter before, and until they
    forget their rare events: see `biasing.py`. It takes about the work of `runs` histories up to the horizon, but
    never fewer than a block of lanes.
    """
    scales = np.array([_TIME_SCALES * longest_time_scale(case, [expr]) for expr in exprs])
    length = needed = max(_FEWEST_SLICES, case.slices, _TIME_SCALES * longest_time_scale(case, exprs))
    affordable, count = int(runs * case.slices / needed), len(exprs)
    for attempt in range(_MOST_LENGTHENINGS + 1):
        slices = int(min(length, MAX_SLICES))
        longer, histories = lengthened(case, slices), max(LANES, affordable)
        is_last, growth = attempt == _MOST_LENGTHENINGS or slices == MAX_SLICES, 4
        late, early = _window(slices // 2, slices, slices), _window(slices // 4, slices // 2, slices)
        pairs = range(_FIRST_HISTORY, _FIRST_HISTORY + max(_FEWEST_PAIRS, histories // 16))
        remembers = _remembers(sampler, longer, pairs, exprs)
        if remembers.any() and not is_last:
            growth = max(growth, int(_length_for_draws(case, runs, exprs, slices) / slices))
        else:
            path_sums = [(expr, weights) for weights in (late, late - early) for expr in exprs]
            both = sampler.summary(longer, histories, (), path_sums, _FIRST_HISTORY)
            means, drifts = np.split(both.path_sums, 2)
            errors = np.sqrt(np.diag(both.covariance)[count:])
            is_drifting = abs(drifts) > _DRIFT_IN_ERRORS * errors + _NEGLIGIBLE_DRIFT * abs(means)
            if is_last or not is_drifting.any():
                break
        length, affordable = length * growth, affordable // growth
    problems = {
        "has not settled {}, and is still drifting": is_drifting,
        "has not settled {}, as a rare event has a lasting effect": remembers,
        "may not have settled {}, as some stays are very long": scales > MAX_SLICES,
    }
    notes = both.notes
    if problem := next((problem for problem, has_it in problems.items() if has_it.any()), None):
        advice = "use exact inference, more --runs or a longer step"
        notes += (
            f"`long_run` {problem.format(f'after {slices:,} slices')}. Its error leaves that out; {advice}",
        )
        add_note(notes[-1])
    covariance, residuals = both.covariance[:count, :count], both.residuals[:count]
    kept = replace(both, path_sums=means, covariance=covariance, residuals=residuals, notes=notes)
    numbers, unsettled = (
        range(_FIRST_HISTORY, _FIRST_HISTORY + histories),
        np.any([*problems.values()], axis=0),
    )
    return LongerSample(longer, numbers, path_sums[:count], kept, unsettled.tolist())


def _remembers(sampler: Sampler, case: Case, histories: range, exprs: Sequence[Expr]) -> Booleans:
    """Failure biasing makes every slice busy, so a sampler that skips slices leaves it to a longer step."""
    if isinstance(sampler, NextEventSampler):
        factor = math.ceil(case.slices / _MOST_BIASED_SLICES)
        case = lengthened(case.with_step(factor * case.step, checked=False), case.slices // factor)
        sampler = Sampler(sampler.seed, sampler.executor, sampler.threads)
    return remembers_rare_events(
        sampler, case, histories, exprs, _window(case.slices // 2, case.slices, case.slices)
    )


def _length_for_draws(case: Case, runs: int, exprs: Sequence[Expr], slices: int) -> float:
    """The slices that the commonest of the draws too rare for `slices` needs, or 0 if too few are affordable."""
    draws = (case.network.draws[each.name] for each in case.network.ancestors(exprs) if each.kind == "draw")
    chances = _numbers(case, [chance for draw in draws for chance in draw.chances])
    wait = min((1 / chance for chance in chances if 0 < chance < _FEWEST_TIME_SCALES / slices), default=0.0)
    length = min(_TIME_SCALES * wait, MAX_SLICES, _MOST_EXTRA_WORK * runs * case.slices / LANES)
    return length if length >= _FEWEST_TIME_SCALES * wait else 0.0


def discounted_summary(sampler: Sampler, case: Case, runs: int, exprs: Sequence[Expr]) -> LongerSample:
    """The same for discounted sums, which go on until the weights are negligible."""
    rate = case.values[DISCOUNT_PARAMETER] * case.step
    if not rate > _DISCOUNTED_AWAY / MAX_SLICES:
        problem = f"a `discount` that makes the future negligible within {MAX_SLICES:,} slices"
        raise ModelError(f"long_run(discounted(...)) needs {problem}")
    longer = lengthened(case, math.ceil(_DISCOUNTED_AWAY / rate))
    path_sums: list[PathSum] = [(expr, slice_weights("discounted", longer)) for expr in exprs]
    histories = range(2 * _FIRST_HISTORY, 2 * _FIRST_HISTORY + _affordable(runs, case, longer.slices))
    summary = sampler.summary(longer, len(histories), (), path_sums, histories.start)
    return LongerSample(longer, histories, path_sums, summary, [False] * len(exprs))


def residual_life_summary(sampler: Sampler, case: Case, runs: int, time: Expr, number: int) -> SampleSummary:
    """E[T - time | T > time], where T is the time of the first failure. Two `number`s are independent."""
    at, latest = float(evaluate([time], case.values)[0]), MAX_SLICES * case.step / 2
    if not 0 <= at < latest:
        raise ModelError(f"`mean_residual_life` is asked at {at:g}; ask from 0 to {latest:g}")
    elapsed = int(floor(at / case.step))
    lives, notes = _lives(sampler, case, runs, 2 * elapsed, (3 + number) * _FIRST_HISTORY)
    lasts = lives >= elapsed
    if lasts.sum() < _FEWEST_SURVIVORS:
        raise ModelError(f"too few sampled histories last until {at:g} to give their mean life; raise --runs")
    left = (lives + 1) * case.step - at
    mean = left[lasts].mean()
    # The mean of these is that of the survivors, and their spread gives the error of that ratio.
    linearised = mean + lasts * (left - mean) / lasts.mean()
    return replace(Moments.of(linearised[None], np.zeros((0, 0, 2))).summary, notes=notes)


def _lives(
    sampler: Sampler, case: Case, runs: int, slices: int, first: int
) -> tuple[Floats, tuple[str, ...]]:
    """How many slices each history survives, and the sampler's notes.

    Those that outlive their slices run again for longer. Where they are too many for that, the sample ends just
    before the first that cannot be afforded, so that long lives keep their share of it, however rare they are.
    """
    lives, notes = np.zeros(min(runs, _MOST_LIVES)), set[str]()
    alive, slices = np.arange(len(lives)), min(max(case.slices, slices, 64), MAX_SLICES)
    while len(alive):
        if len(alive) > (most := _affordable(runs, case, slices)):
            lives, alive = lives[: alive[most]], alive[:most]
        path_sums = [(SURVIVED, np.ones(slices))]
        chunks = list(sampler.chunks(lengthened(case, slices), first + alive, path_sums=path_sums))
        notes.update(*(chunk.notes for chunk in chunks))
        lives[alive] = np.concatenate([chunk.path_sums[0] for chunk in chunks])
        alive = np.flatnonzero(lives == slices)
        if len(alive) and slices == MAX_SLICES:
            problem = f"{len(alive):,} of {len(lives):,} histories have not failed after {slices:,} slices"
            raise ModelError(f"the mean life cannot be sampled: {problem}; ask for unreliability() instead")
        slices = min(4 * slices, MAX_SLICES)
    return lives, tuple(sorted(notes))


def _affordable(runs: int, case: Case, slices: int) -> int:
    """As many histories as were asked, unless these longer ones would take far more work."""
    return min(runs, max(LANES, _MOST_EXTRA_WORK * runs * case.slices // slices))


def _window(first: int, end: int, slices: int) -> Floats:
    weights = np.zeros(slices)
    weights[first:end] = np.hanning(end - first)
    return weights / float(weights.sum())


def longest_time_scale(case: Case, exprs: Sequence[Expr]) -> float:
    """In steps: the longest stay, period, date or growth to a threshold behind the expressions.

    Each condition is taken both ways. What reads a number of the system, such as an age, is left out,
    except that the law in a `hazard_rate` counts as a stay.
    """
    network = case.network
    read = list(parts(network.with_definitions(exprs)))
    times = [time for part in read for time in _numbers(case, _times_in(part))]
    laws = [part.args[0] for part in read if part.op == "hazard_rate"]
    times += [time for law in laws for time in _typical_amounts(case, law, STEP)]
    for source in network.ancestors(exprs):
        if source.kind == "state":
            for stay in network.components[source.name].stays:
                times += [*stay_lengths(case, stay), *_heavy_tails(case, stay)]
        elif source.kind == "level":
            sides = [part.args for part in read if part.op in ("lt", "le") and source in part.args]
            times += _growth_times(
                case, network.levels[source.name], [side for pair in sides for side in pair]
            )
    return max(filter(np.isfinite, times), default=0.0) / case.step


def _parameter_values(expr: Expr) -> list[Expr]:
    """The values that its conditions can give it, leaving out those that read more than parameters."""
    return [value for value in possible_values(expr) if not value.refs]


def _numbers(case: Case, exprs: Sequence[Expr]) -> list[float]:
    values = evaluate([value for expr in exprs for value in _parameter_values(expr)], case.values)
    return [number for value in values for number in np.atleast_1d(value)]


def _times_in(part: Expr) -> Sequence[Expr]:
    """The dates and periods of a calendar, or the limit on a time."""
    if part.op in ("every", "at"):
        return part.args[2:]
    return part.args if part.op in ("lt", "le", "mod") and any(map(is_clock, part.args)) else ()


def stay_lengths(case: Case, stay: Stay) -> Iterator[float]:
    """Its typical time, with each condition taken both ways."""
    width = stay.pace or STEP
    if stay.law is not None:
        yield from _typical_amounts(case, substitute(stay.law, stay.latches), width)
    elif stay.moves:
        yield from _numbers(case, [op("div", width, op("add", *stay.moves.values()))])


def _heavy_tails(case: Case, stay: Stay) -> Iterator[float]:
    """Where a few very long stays hold most of the time: the mean of the exponential law that has their tail."""
    if stay.law is not None:
        law, width = substitute(stay.law, stay.latches), stay.pace or STEP
        typical = max(_typical_amounts(case, law, width), default=math.inf)
        tails = (amount / _TAIL_HAZARD for amount in _typical_amounts(case, law, width, _TAIL_HAZARD))
        yield from (tail for tail in tails if tail > _HEAVY_TAIL * typical)


def _typical_amounts(case: Case, law: Expr, width: Expr, hazard: float = 1.0) -> Iterator[float]:
    """For each law that it chooses from or mixes, the amount at which the cumulative hazard reaches `hazard`."""
    for part in parts([law]):
        for plain in _parameter_values(part) if part.op in (*LAWS, "fixed", "table") else ():
            (hazards,) = evaluate(
                [op("cumulative_hazard", plain, TIME, width)], case.values, {TIME: _AMOUNTS}
            )
            yield from _AMOUNTS[hazards >= hazard][:1]


def _growth_times(case: Case, level: Level, thresholds: Sequence[Expr]) -> list[float]:
    """The times that a level takes to get from its start to the thresholds."""
    distances = [op("abs", threshold - level.start) for threshold in thresholds]
    distance, times = max(filter(np.isfinite, _numbers(case, distances)), default=0.0), []
    with np.errstate(all="ignore"):
        for growth in parts([level.growth]):
            if growth.op == "per_step":
                times += [
                    case.step * distance / amount for amount in _typical_amounts(case, growth.args[0], STEP)
                ]
            elif growth.op in _TIMES_TO_GROW:
                choices = (evaluate(plain.args, case.values) for plain in _parameter_values(growth))
                times += [_TIMES_TO_GROW[growth.op](distance, *arguments) for arguments in choices]
    return times


_TIMES_TO_GROW: Mapping[str, Callable[..., float]] = {
    "flow": lambda distance, speed: np.divide(distance, abs(speed)),
    "gamma_process": lambda distance, shape, rate: np.divide(distance * rate + 0.5, shape),
    "wiener_process": lambda distance, drift, sigma: np.fmin(
        np.divide(distance, abs(drift)), np.divide(distance, sigma) ** 2
    ),
}
