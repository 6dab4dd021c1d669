"""The distribution of each count in each period, exactly or from sampled histories."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from numbers import Integral, Real
from typing import Literal, NamedTuple

import numpy as np

from virmalab.core.arrays import Floats, Integers
from virmalab.core.run import collect_notes, task, warn
from virmalab.errors import ModelError, TooLargeError, VirmalabError, quoted
from virmalab.inference.engines import Method
from virmalab.inference.exact import count_distributions, is_no_count
from virmalab.inference.sampling.estimates import unseen_chance
from virmalab.language.expr import STEP, Expr, const, op
from virmalab.language.numeric import TOLERANCE, evaluate
from virmalab.language.units import format_time
from virmalab.model import Compiled, ModelLike, as_model, compiled
from virmalab.network import resolver
from virmalab.network.case import Case
from virmalab.network.nodes import TIME
from virmalab.network.requirements import enforce
from virmalab.network.scope import Stage
from virmalab.network.timeline import calendar
from virmalab.studies.common.arguments import listed
from virmalab.studies.spares.demand import fleet_demands
from virmalab.studies.spares.result import Spares

_LARGEST_FLEET = 1_000_000
_MOST_PERIODS = 1_000
_LARGEST_COUNT = 100_000
_SUREST = 1 - 1e-8
_RUNS_A_SYSTEM = 50
"""The error of a sampled mean grows as the fleet, and the spread of the demand only as its root."""
_FEWEST_SHORTAGES_SEEN = 20
_MOST_DEFAULT_SLICES = 10**8
_MOST_WEIGHTS = 50_000_000
"""Sampling weighs every slice for every period."""


class _Periods(NamedTuple):
    closes: Expr
    """The condition that a period ends in a slice."""
    ends: Integers
    """The positions of those slices, and of the last one."""


def spares(
    model: ModelLike,
    counts: str | Iterable[str],
    *,
    fleet: int = 1,
    period: float | str | None = None,
    confidence: float = 0.95,
    method: Literal["exact", "sample"] | None = None,
    runs: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
) -> Spares:
    """The distribution of what a fleet of independent systems uses in each period, and the stock that covers it.

    Parameters
    ----------
    counts
        Each gives a whole number in every slice: an action, an indicator, or ``"count(new_tuner)"``.
    fleet
        How many systems draw on the stock.
    period
        The time that one delivery must last, such as ``"6 months"``; by default the whole horizon.
    confidence
        The probability that the spares of a period are enough for it.
    method, runs, seed, workers, executor
        As in `evaluate`. `runs` counts histories of one system.
    """
    if not (isinstance(fleet, Integral) and 1 <= fleet <= _LARGEST_FLEET):
        raise VirmalabError(f"`fleet` is a whole number from 1 to {_LARGEST_FLEET:,}, not {fleet!r}")
    if not (isinstance(confidence, Real) and 0 < float(confidence) <= _SUREST):
        raise VirmalabError(
            f"`confidence` is between 0 and {_SUREST}, not {confidence!r}; for 95%, write 0.95"
        )
    model, fleet, confidence = as_model(model), int(fleet), float(confidence)
    inner, how = compiled(model), Method.of(method, runs, seed, executor, workers)
    asked = {text: _number(inner, text, f"`{text}`", "reading") for text in listed(counts)}
    if not asked:
        raise VirmalabError("say what to count, such as the action that replaces a part")
    case, periods = inner.case, _periods(inner, period)
    notes = []
    if len(periods.ends) > 1:
        notes.append("Each period is taken alone: spares left over from the one before are not deducted.")

    with collect_notes() as cautions:
        exact = dict(_exact(case, asked, periods, how)) if how.may_be_exact else {}
    notes += cautions
    runs, sampled = 0, {}
    if left := [text for text in asked if text not in exact]:
        wanted = max(_RUNS_A_SYSTEM * fleet, round(_FEWEST_SHORTAGES_SEEN / (1 - confidence)))
        runs = int(how.runs or max(how.runs_for(case), min(wanted, _MOST_DEFAULT_SLICES // case.slices)))
        sampled = {text: _sampled(case, text, asked[text], periods.ends, how, runs) for text in left}
        notes += _on_sampling(sampled, runs, wanted)
    alone = exact | sampled
    notes += _on_lots(alone)
    demands = {text: fleet_demands(alone[text], fleet, text) for text in asked}
    ends = case.times[periods.ends]
    return Spares(model, tuple(notes), fleet, confidence, ends, demands, left, runs, int(seed))


def _number(model: Compiled, text: object, place: str, stage: Stage) -> Expr:
    scope = replace(model.scope((place,)), stage=stage)
    expr = resolver.number(scope, scope.parse(str(text)))
    enforce((needed for needed in scope.findings.requirements if not needed.value.refs), model.case.values)
    return expr


def _periods(model: Compiled, period: float | str | None) -> _Periods:
    case, unit = model.case, model.network.unit
    length = horizon = float(case.values["horizon"])
    if period is not None:
        length = float(evaluate([_number(model, period, "`period`", "parameters")], case.values)[0])
    if not length >= case.step * (1 - TOLERANCE):
        raise VirmalabError(f"the period must be at least one step, {format_time(case.step, unit)}")
    if length > horizon * (1 + TOLERANCE):
        raise VirmalabError(
            f"the period is longer than the horizon, {format_time(horizon, unit)}; lengthen that with --set"
        )
    closes = op("every", TIME, STEP, const(length), const(length))
    (is_closing,) = calendar([closes], case.values, case.slices)
    ends = np.union1d(np.flatnonzero(is_closing[1:]), [case.slices - 1])
    if len(ends) > _MOST_PERIODS:
        raise VirmalabError(
            f"{len(ends):,} periods is over the limit, {_MOST_PERIODS:,}; lengthen the period"
        )
    return _Periods(closes, ends)


def _exact(
    case: Case, asked: Mapping[str, Expr], periods: _Periods, method: Method
) -> Iterator[tuple[str, list[Floats]]]:
    """The counts that fit, each with its distribution in each period."""
    with task("Counts", len(asked)) as advance:
        for text, count in asked.items():
            try:
                found = count_distributions(case, count, *periods)
            except TooLargeError as refusal:
                method.fall_back(refusal, quoted([text]))
            else:
                if found is None:
                    raise _no_count(text)
                yield text, found
            advance(1)


def _sampled(case: Case, text: str, count: Expr, ends: Integers, method: Method, runs: int) -> list[Floats]:
    if len(ends) * case.slices > _MOST_WEIGHTS:
        raise TooLargeError(
            f"{len(ends):,} periods in {case.slices:,} slices are too many to sample; lengthen the period or the step"
        )
    period_of = np.searchsorted(ends, np.arange(case.slices))
    tallies = [(count, 1.0 * (period_of == period)) for period in range(len(ends))]
    tallies.append((is_no_count(count), np.ones(case.slices)))
    histograms: list[Floats] = [np.zeros(1) for _ in ends]
    for chunk in method.sampler.chunks(case, range(runs), tallies=tallies):
        totals, faults = chunk.tallies[:-1], chunk.tallies[-1]
        if faults.any():
            raise _no_count(text)
        if not totals.max() <= _LARGEST_COUNT:
            raise TooLargeError(f"`{text}` goes over {_LARGEST_COUNT:,} in one period, the limit on a count")
        for period, own in enumerate(np.rint(totals).astype(np.int64)):
            before = histograms[period]
            histograms[period] = 1.0 * np.bincount(own, minlength=len(before))
            histograms[period][: len(before)] += before
    return [histogram / runs for histogram in histograms]


def _no_count(text: str) -> ModelError:
    return ModelError(f"`{text}` is not a count: it must be a whole number, 0 or more, in every slice")


def _on_lots(alone: Mapping[str, Sequence[Floats]]) -> Iterator[str]:
    """An indicator such as `lengths * mend` has the mean of a fleet, but not its distribution."""
    for text, periods in alone.items():
        possible = [np.flatnonzero(chances) for chances in periods]
        lot = int(np.gcd.reduce(np.concatenate(possible)))
        if lot > 1 and max(map(len, possible)) > 1:
            yield (
                f"`{text}` comes in lots of {lot:,}, all needed at once. If that number stands for "
                "independent systems, count for one of them and give it as --fleet."
            )


def _on_sampling(sampled: Mapping[str, Sequence[Floats]], runs: int, wanted: int) -> list[str]:
    notes = [f"Sampled from {runs:,} histories of one system: {quoted(sampled)}."]
    if runs < wanted:
        problem = (
            f"{runs:,} sampled histories are few for this fleet and this confidence; use --runs {wanted}"
        )
        warn(problem)
        notes.append(f"{problem}.")
    if any(np.count_nonzero(chances) == 1 for periods in sampled.values() for chances in periods):
        notes.append(
            "Where the variance is 0, every history had the same demand. One system may still have another, "
            f"with a probability of up to {unseen_chance(runs):.2g}."
        )
    return notes
