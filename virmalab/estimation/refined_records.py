"""Records on finer steps and cells: which steps suit them, and their histories on each.

A row is true at its own time, whatever the step. The exception is a table whose `exact` rows all lie on the
model's slices. It was logged on that step, so each of them says that a state was entered within one such step.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import TypeVar

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.core.run import WorkBudget, collect_warnings, spend, warn
from virmalab.errors import DataError, VirmalabError
from virmalab.files.records import ForbiddenRowsError, Records
from virmalab.inference.continuous import (
    CHECKING,
    ContinuousEstimate,
    Effort,
    RefinedNetworks,
    Refinement,
    tie_to_step,
)
from virmalab.inference.continuous.time_scales import TimeScaleReader, TimeScales, Timing, is_multiple
from virmalab.language.expr import ZERO
from virmalab.language.numeric import evaluate
from virmalab.language.units import format_time
from virmalab.model import Compiled
from virmalab.network.case import Case
from virmalab.network.measures import lengthened
from virmalab.network.nodes import TIME
from virmalab.network.placing import TimedHistory
from virmalab.network.records import Covariates, History, Roles

Placements = list[tuple[History, float]]
"""Of one history on one step, with weights that add up to 1."""

Found = TypeVar("Found")

_DIVISORS = (1, 4, 16)
_UNLIMITED = 1e15
_PROCESSES = ("gamma_process", "wiener_process")
_FEWEST_LOGGED = 5
"""Fewer `exact` rows may lie on slices by chance, or because they were rounded by hand."""
_STEPS_IN_A_SCALE = 4
"""`Refinement` starts from this fraction of the shortest stay, and from at most this many of the model's steps."""
_INSTANT = 1e-9
"""Of a step. An effect with no finite estimate can leave a unit a stay of no length, which no step resolves."""
_CLOSE_ROWS = 0.1
"""The share of the gaps between rows that the first step need not resolve."""
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2
_WORK_OF_A_CASE, _WORK_OF_AN_ENTRY, _WORK_OF_A_ROW = 1e7, 15_000, 300


def is_logged_by_step(histories: Iterable[History], step: float) -> bool:
    """Whether the times of the `exact` rows look rounded up to the model's slices."""
    parts = (part for history in histories for entry in history.entries for part in entry.parts or (entry,))
    times = Counter(part.time for part in parts if part.entered and part.time)
    return times.total() >= _FEWEST_LOGGED and all(is_multiple(time, step) for time in times)


def on_a_step_that_allows(
    model: Compiled, attempt: Callable[[Compiled], Found], *, continuous: bool
) -> tuple[Found, list[str]]:
    """What `attempt` makes of the records, and a note if that took a shorter step, as continuous time may."""
    if not continuous or tie_to_step(model):
        return attempt(model), []
    refusals: list[VirmalabError] = []
    for divisor in _DIVISORS:
        step = model.case.step / divisor
        try:
            with collect_warnings() as warnings:
                found = attempt(model.with_settings({"step": step}) if refusals else model)
        except VirmalabError as error:
            refusals.append(error)
            if isinstance(error, ForbiddenRowsError):
                continue
            break
        for warning in warnings:
            warn(warning)
        shorter = f"what is given as modelled is on a step of {format_time(step, model.network.unit)}"
        return found, [f"Some rows cannot happen on the model's step, so {shorter}."] * bool(refusals)
    raise refusals[0]


class _CellsAlone(RefinedNetworks):
    """For figures that no step biases."""

    def __init__(self, model: Compiled) -> None:
        super().__init__(model)
        self.keeps_step = True


@dataclass(frozen=True, eq=False)
class RefinedRecords:
    """Some histories that record the nodes `columns`, in a `case` of the model."""

    model: Compiled
    case: Case
    columns: tuple[str, ...]
    histories: Sequence[TimedHistory]
    is_logged: bool
    """See `is_logged_by_step`."""
    whole_unit: bool = False

    @cached_property
    def _networks(self) -> RefinedNetworks:
        return RefinedNetworks(self.model)

    @property
    def is_unbiased(self) -> bool:
        """Whether the step is part of the model, and the records bear on no grid."""
        levels = self.case.network.levels
        if not (self._networks.keeps_step and levels):
            return self._networks.keeps_step
        return not any(levels[name].grid for name in self._scales.levels)

    def refinement(self, ends: Iterable[float] = (), *, by_slice: bool = False) -> Refinement:
        """For figures that are also taken at these times after the end of a history."""
        case, own = self._networks.unpaced(self.case), self.case.step
        scales = self._scales | TimeScales(
            timings=frozenset(Timing("end", end, end, ZERO) for end in ends if end)
        )
        gaps = [gap for each in self.histories for gap in np.diff(each.times[:-1], prepend=0) if gap > 0]
        for_a_move = (
            float(np.quantile(gaps, _CLOSE_ROWS, method="lower")) / scales.moves if gaps else math.inf
        )
        shortest = min(max(scales.shortest_stay, _INSTANT * own), _STEPS_IN_A_SCALE * max(own, for_a_move))
        times = np.unique([time / own for each in self.histories for time in each.times])
        slices = np.round(times).astype(np.int64)
        is_on_slices = np.allclose(times, slices, rtol=0)
        lattice = max(int(np.gcd.reduce(slices)), 1) if is_on_slices else 1
        if is_on_slices and self._has_independent_increments():
            # Any step that divides the times is then exact, and the longest lets the grid blur the least.
            case = case.with_step(lattice * own)
            return Refinement(
                _CellsAlone(self.model), lengthened(case, max(case.slices, 1)), scales, case.step
            )
        # On a step that is short already, as a day is for a life of years, dates are only interpolated.
        is_worth_aligning = lattice > 1 or shortest < _STEPS_IN_A_SCALE**2 * own
        aligned = [Timing("end", lattice * own, math.inf, ZERO)] if is_worth_aligning else []
        scales = replace(scales, shortest_stay=shortest, timings=scales.timings.union(aligned))
        return Refinement.of(
            self._networks, case, scales, within_horizon=False, by_slice=by_slice or self.is_logged
        )

    def _has_independent_increments(self) -> bool:
        """Whether the records read only gamma and Wiener processes, to which nothing is done between rows."""
        roles = Roles(self.case, self.columns)
        if (
            self.whole_unit
            or self._networks.keeps_step
            or roles.as_evidence
            or roles.network.skips_after_effect
        ):
            return False
        levels = [roles.network.levels[name] for name in self._scales.levels]
        return (
            all(source.kind in ("level", "noise", "input") for source in roles.dependencies)
            and all(level.growth.op in _PROCESSES and not level.growth.refs for level in levels)
            and all(source.kind == "input" for level in levels for source in level.is_set.refs)
            and not any(entry.entered for each in self.histories for entry in each.history.entries)
        )

    @cached_property
    def _scales(self) -> TimeScales:
        """Of all that the records bear on. A calendar that they override is no part of it."""
        case = self._networks.unpaced(self.case)
        network = Roles(case, self.columns).network
        names = (*self.columns, *network.components, *network.levels) if self.whole_unit else self.columns
        failure = [network.failure] if self.whole_unit and network.failure else []
        exprs = [*(network.nodes[name].value for name in names), *failure]
        cases = self._by_covariates(case.on(network)).values()
        return reduce(TimeScales.__or__, (TimeScaleReader(own).of(exprs) for own in cases))

    def _by_covariates(self, case: Case) -> dict[Covariates, Case]:
        """The case at each distinct set of them."""
        distinct = dict.fromkeys(each.history.covariates for each in self.histories) or {(): None}
        return {own: case.with_values(dict(own)) if own else case for own in distinct}

    def next_to_dates(self, step: float) -> list[Floats]:
        """For each time of each history, its distance from a date of the calendar within a step of it, or 0.

        It stays on its side of that date, so that an extrapolation takes it to the date itself.
        """
        calendars = self._calendars(self.case.with_step(step, checked=False))
        dates_of = {
            own: np.array([-math.inf, *sorted(slices), math.inf]) for own, slices in calendars.items()
        }
        found = []
        for each in self.histories:
            steps, dates = np.array(each.times) / step, dates_of[each.history.covariates]
            after = np.searchsorted(dates, steps)
            distances = np.minimum(dates[after] - steps, steps - dates[after - 1]).round(6)
            found.append(np.where(distances < 1, distances * step, 0.0))
        return found

    def _calendars(self, case: Case) -> dict[Covariates, set[int]]:
        """The slices of a refined case in which an `every` or an `at` holds, since a period may be a covariate."""
        sources = {
            x.source
            for x in self._scales.timings
            if x.source.op in ("every", "at") and x.source.refs == {TIME}
        }
        if not sources:
            return {each.history.covariates: set() for each in self.histories}
        slices, calendars = np.arange(1, max(each.end for each in self.histories) / case.step + 2), {}
        for own, its_case in self._by_covariates(case).items():
            holds = evaluate(list(sources), its_case.values, {TIME: slices * case.step})
            calendars[own] = {int(number) for each in holds for number in slices[np.asarray(each) != 0]}
        return calendars

    def notes(self) -> list[str]:
        """What continuous figures suppose of the records."""
        if not self.is_logged or self._networks.keeps_step:
            return []
        step = format_time(self.case.step, self.case.network.unit)
        return [f"The `exact` rows all lie on whole steps, so each is taken to mean: in the last {step}."]

    def roles(self, case: Case) -> Roles:
        """On a refined case."""
        entry_slices = max(round(self.case.step / case.step), 1) if self.is_logged else 1
        return Roles(case, self.columns, self.whole_unit, entry_slices=entry_slices)

    def placements(self, case: Case, most: int, *, dithered: bool = False) -> list[Placements]:
        """At `most` so many for each history. If `dithered`, what they leave cancels out over the histories."""
        if self._networks.keeps_step:
            found = [[(each.as_read(case.step), 1.0)] for each in self.histories]
        else:
            calendars, shift = self._calendars(case), _GOLDEN_RATIO * dithered
            found = [
                list(
                    each.placements(
                        case.step, most, (0.5 + index * shift) % 1, calendars[each.history.covariates]
                    )
                )
                for index, each in enumerate(self.histories)
            ]
        placed = [history for placements in found for history, _ in placements]
        rows = sum(history.last - history.first for history in set(placed))
        spend(
            _WORK_OF_A_CASE + _WORK_OF_AN_ENTRY * sum(len(x.entries) for x in placed) + _WORK_OF_A_ROW * rows
        )
        return found

    def possible(self, roles: Roles, placements: Sequence[Placements]) -> Iterator[Placements]:
        """Without those that the model forbids, as when a row comes a slice too early for the moves before it."""
        spare = [each.rounded_up(roles.case.step, self._scales.moves) for each in self.histories]
        tried = list(dict.fromkeys([*(history for each in placements for history, _ in each), *spare]))
        faults = dict(zip(tried, Records("", roles, (), 0).first_impossible(tried, roles.case), strict=True))
        for its_placements, rounded_up in zip(placements, spare, strict=True):
            kept = [(history, weight) for history, weight in its_placements if faults[history] is None]
            if not kept and (fault := faults[rounded_up]) is not None:
                row = f"row {rounded_up.entries[fault].row} of " if rounded_up.entries else ""
                raise DataError(f"the model forbids {row}unit {rounded_up.unit}")
            total = sum(weight for _, weight in kept)
            yield [(history, weight / total) for history, weight in kept] or [(rounded_up, 1.0)]


def counted(find: Callable[[], Found], most: float = _UNLIMITED) -> tuple[Found, float]:
    """What it finds, and the work that this took. That is not drawn from the budget in force."""
    budget = WorkBudget(most)
    with budget.in_force():
        return find(), most - budget.left


def effort_for(effort: Effort, work: float) -> Effort:
    """Raised for a table so large that a check needs this much work."""
    return effort.times(max(1.0, work / CHECKING.rounds[0][0]))


def missed_tolerance(found: ContinuousEstimate) -> str:
    """Why, and what is given instead."""
    instead = "as modelled" if found.estimate is None else "that of the finest step"
    return found.obstacle + ("" if found.is_known else f", so the figure is {instead}, and not continuous")


def pooled(placements: Iterable[Placements]) -> dict[History, float]:
    """How many times each placed history counts."""
    counts: dict[History, float] = defaultdict(float)
    for history, weight in (pair for each in placements for pair in each):
        counts[history] += weight
    return counts
