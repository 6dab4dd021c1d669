"""What each update of the estimates does to the plan, and the log that explains it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from virmalab.core.arrays import Floats
from virmalab.core.run import collect_notes, collect_warnings
from virmalab.errors import ModelError, quoted
from virmalab.estimation.drift import DriftDetector, Update
from virmalab.estimation.intervals import DeltaMethod, wald_intervals
from virmalab.estimation.parameters import FreeParameters, ParameterSpace
from virmalab.inference.accuracy import ERRORS_OF_DOUBT, Accuracy
from virmalab.inference.checks import Checked
from virmalab.inference.continuous import ContinuousEstimate
from virmalab.inference.engines import Estimate, Method
from virmalab.inference.query import Query, has_bias, prepare
from virmalab.model import Model, as_model
from virmalab.network.measures import Limit
from virmalab.search.driver import run_search
from virmalab.search.limits import JudgedLimit, Verdict, bounds_of, excess, margin, scaled_limit
from virmalab.search.problem import SearchProblem, read_problem
from virmalab.studies.common.limits import in_unit, why_in_doubt
from virmalab.studies.common.result import format_number
from virmalab.studies.monitor.bias import EstimateBias, LatestCheck, widened

Plan = Mapping[str, Any]
"""A value for each parameter that the model's search varies, or None for an initial state that stays as it is."""
_WORTH_A_CHANGE = 0.01
_CANDIDATES, _MOST_SEARCHES = 10, 3
_COLUMNS = {
    "log": ("event", "message"),
    "alarms": ("test", "statistic", "threshold", "since"),
    "estimates": ("parameter", "estimate", "low", "high"),
    "measures": ("measure", "updated_plan", "previous_plan", "fixed_plan"),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class LimitStatus:
    """One limit under one plan, in real time as far as that is known.

    The cautious values are the least favourable that the estimates leave likely.
    """

    estimated: JudgedLimit
    """At the estimates. What is met at the cautious values is so there too, and those figures then stand in."""
    cautious: JudgedLimit
    cautious_x: Floats
    deviations: float
    """How many standard errors make a value cautious."""
    shown_margin: float
    """That of the figures in the tables, at the estimates."""
    stderr: float
    """Of that margin, from the error of the estimates."""

    @property
    def limit(self) -> Limit:
        return self.estimated.limit

    @property
    def verdict(self) -> Verdict:
        """It is broken if it is so at the estimates, and met if it is so at the cautious values too."""
        if self.is_within_when_cautious and self.cautious.verdict == "met":
            return "met"
        return "broken" if self.estimated.verdict == "broken" else "not demonstrated"

    @property
    def is_within_at_estimates(self) -> bool:
        """By the values alone. This and the next steer the search, even where no verdict can be reached."""
        return not excess(self.limit, *(side.value for side in self.estimated.real))

    @property
    def is_within_when_cautious(self) -> bool:
        return not excess(self.limit, self.cautious_measure, self.cautious.real[1].value)

    @property
    def is_at_risk(self) -> bool:
        return not (self.is_within_at_estimates and self.is_within_when_cautious)

    @property
    def cautious_measure(self) -> float:
        """It is made worse by some standard errors of sampling, and by the bias that may be left.

        A bias that is unknown adds nothing, since no other plan would do better.
        """
        measure, bound = self.cautious.real
        allowance = self.deviations * measure.error_of_difference(bound) if self.deviations else 0.0
        if math.isfinite(left := measure.uncertainty + bound.uncertainty):
            allowance += ERRORS_OF_DOUBT * left
        return measure.value + (allowance if self.limit.is_upper else -allowance)

    @property
    def margin(self) -> float:
        """At the estimates, in standard errors."""
        real = margin(self.limit, *(side.value for side in self.estimated.real))
        return (self.shown_margin if self.verdict == "met" else real) / (self.stderr or 1e-300)

    def trouble(self, model: Model) -> str:
        """For a limit that is not met, with its figures in the unit of its bound."""
        if self.verdict == "broken":
            real = in_unit(model, self.limit, self.estimated.real[0].value, digits=3)
            return f"`{self.limit.text}` is broken" + (
                f" in real time ({real})" if self.shown_margin >= 0 else ""
            )
        if not self.is_at_risk:
            return f"`{self.limit.text}` is not demonstrated: {why_in_doubt(self.cautious)}"
        cautious = in_unit(model, self.limit, self.cautious_measure, digits=3)
        return f"`{self.limit.text}` is not demonstrated, and may be broken ({cautious} at cautious values)"


class JudgedPlan(NamedTuple):
    """One plan at one set of estimates, with each measure and bound by its text."""

    plan: Plan
    figures: Mapping[str, Estimate]
    limits: list[LimitStatus]

    @property
    def is_at_risk(self) -> bool:
        return any(status.is_at_risk for status in self.limits)

    @property
    def safety(self) -> tuple[bool, bool, float]:
        """By which plans are ranked, the greater the safer."""
        is_within = all(status.is_within_at_estimates for status in self.limits)
        return not self.is_at_risk, is_within, min((x.margin for x in self.limits), default=math.inf)

    def trouble(self, model: Model) -> str:
        """Which limits are broken, or else at risk. Another plan may mend that."""
        broken = [status for status in self.limits if status.verdict == "broken"]
        at_risk = [status for status in self.limits if status.is_at_risk]
        return "; ".join(status.trouble(model) for status in broken or at_risk)

    def doubts(self, model: Model) -> str:
        """Which limits are not demonstrated for a reason that another plan would share."""
        in_doubt = (x for x in self.limits if x.verdict == "not demonstrated" and not x.is_at_risk)
        return "; ".join(status.trouble(model) for status in in_doubt)


@dataclass(frozen=True, eq=False)
class Planner:
    """Judges plans at the coordinates `x` of the space, and searches for them. `method` has the seed and workers."""

    free: FreeParameters
    space: ParameterSpace
    confidence: float
    vary: Mapping[str, object] | None
    method: Method
    bias: EstimateBias

    @cached_property
    def limits(self) -> list[Limit]:
        texts = enumerate(self.free.original.description.search.subject_to)
        return [self.free.original.limit(text, ("search", "subject_to", str(index))) for index, text in texts]

    @cached_property
    def measures(self) -> list[str]:
        """Those of the limits, then the objectives; or with neither, the total of each indicator."""
        search, indicators = self.free.original.description.search, self.free.original.network.indicators
        stated = [*(limit.measure.text for limit in self.limits), *search.minimize, *search.maximize]
        return list(dict.fromkeys(stated)) or [f"total({name})" for name in indicators]

    @cached_property
    def problem(self) -> SearchProblem | None:
        """None if there is nothing to search for."""
        search = self.free.original.description.search
        is_complete = self.vary or (search.vary and (search.minimize or search.maximize))
        return read_problem(as_model(self.free.original), self.vary) if is_complete else None

    @cached_property
    def _query(self) -> Query:
        texts = dict.fromkeys([*self.measures, *(limit.bound.text for limit in self.limits)])
        return prepare(self.free.model, texts, self.method).settled()

    def model(self, x: Floats, plan: Plan) -> Model:
        return as_model(self.free.written_in(self.space.named_at(x)).with_settings(_settings(plan)))

    def check(self, judged: JudgedPlan, update: Update) -> LatestCheck:
        measures = self._query.measures[: len(self.measures)]
        query = replace(self._query.with_method(executor=None), measures=measures)
        return LatestCheck(self.bias, self.space, update, query, _settings(judged.plan), judged.figures)

    def figures(self, plan: Plan, x: Floats) -> dict[str, Estimate]:
        estimates = self._query.run({**_settings(plan), **self.space.named_at(x)})
        return dict(zip(self._query.texts, estimates, strict=True))

    def judge(self, plan: Plan, update: Update) -> JudgedPlan:
        delta = DeltaMethod(partial(self.figures, plan), self.space, update.x, update.cautious_covariance)
        statuses = [self._status(limit, plan, update, delta) for limit in self.limits]
        return JudgedPlan(plan, delta.figures, statuses)

    def _status(
        self, limit: Limit, plan: Plan, update: Update, delta: DeltaMethod[dict[str, Estimate]]
    ) -> LimitStatus:
        figures, deviations = delta.figures, float(ndtri(self.confidence))
        cautious_x, at_cautious, error = delta.least_favourable(partial(_margin, limit), deviations)
        move, left = self.bias.move(update), self._bias_left(update) * error if error else 0.0
        if not error and update.cautious_covariance.any() and not self._query.is_continuous:
            # A figure that the step makes 0 has no slope, though it has one in real time.
            def real_sides(x: Floats) -> tuple[float, ...]:
                return tuple(side.value for side in self._in_real_time(limit, plan, x, move, figures).real)

            in_real_time = DeltaMethod(real_sides, self.space, update.x, update.cautious_covariance)
            cautious_x, _, error = in_real_time.least_favourable(
                lambda sides: margin(limit, *sides), deviations
            )
            left = self._bias_left(update) * error if error else 0.0
        cautious = self._in_real_time(limit, plan, cautious_x, move, at_cautious, left)
        status = LimitStatus(
            estimated=cautious,
            cautious=cautious,
            cautious_x=self.space.clip(cautious_x + move),
            deviations=deviations,
            shown_margin=_margin(limit, figures),
            stderr=error,
        )
        if status.verdict == "met" or np.array_equal(cautious_x, update.x):
            return status
        return replace(status, estimated=self._in_real_time(limit, plan, update.x, move, figures, left))

    def _bias_left(self, update: Update) -> float:
        """The most that may be left in an estimate, in its standard errors."""
        uncertainty, deviations = self.bias.uncertainty(update), np.sqrt(np.diag(update.cautious_covariance))
        return float(np.max(uncertainty / deviations, where=deviations > 0, initial=0))

    def _in_real_time(
        self,
        limit: Limit,
        plan: Plan,
        x: Floats,
        move: Floats,
        figures: Mapping[str, Estimate],
        left: float = 0.0,
    ) -> JudgedLimit:
        """From the `figures` at `x`. A `move` makes that continuous, and leaves an error of `left` in the measure."""
        query, texts = self._query, [limit.measure.text, limit.bound.text]
        measure, bound = (figures[text] for text in texts)
        if not has_bias(self.free.model):
            return JudgedLimit(limit, widened(measure, left), bound)
        at = {**_settings(plan), **self.space.named_at(self.space.clip(x + move))}
        try:
            with collect_warnings(), collect_notes():
                estimates = query.run(at) if move.any() else [figures[text] for text in query.texts]
            of_measure, of_bound = (
                Checked.of(query, estimates, at, bounds_of([limit], query, at)).only(texts).accuracies
            )
        except ModelError as error:
            unknown = ContinuousEstimate(None, error.problem)
            of_measure, of_bound = (
                Accuracy(side, unknown, query.method.tolerance) for side in (measure, bound)
            )
        if (real := of_measure.found.estimate) is not None:
            of_measure = of_measure._replace(found=of_measure.found._replace(estimate=widened(real, left)))
        if query.is_continuous:
            return JudgedLimit(limit, widened(measure, left), bound, (of_measure, of_bound))
        return JudgedLimit(limit, of_measure.modelled, of_bound.modelled, (of_measure, of_bound))

    def search(self, present: JudgedPlan, update: Update) -> JudgedPlan:
        """The best plan that keeps the limits at cautious values; or else the one that comes nearest to that.

        The search is made at the cautious values of the tightest limit. Another limit may have others, so it is
        made again with that limit's measure scaled from its value in the search to its cautious one.
        """
        tightest = min(present.limits, key=lambda status: status.margin, default=None)
        x = update.x if tightest is None else tightest.cautious_x
        problem, tried = read_problem(self.model(x, present.plan), self.vary), [present]
        goals = problem.goals
        for _ in range(_MOST_SEARCHES):
            outcome, first = run_search(replace(problem, goals=goals), self.method), len(tried)
            for policy in outcome.front[:_CANDIDATES] if outcome.nearest is None else [outcome.nearest]:
                tried.append(new := self.judge(problem.named(policy), update))
                if not new.is_at_risk:
                    objective, sign = goals.objectives[0].text, goals.signs[0]
                    before, after = present.figures[objective].value, new.figures[objective].value
                    is_better = sign * (before - after) > _WORTH_A_CHANGE * abs(before)
                    return new if is_better or present.is_at_risk else present
            if not outcome.front:
                break
            plan = tried[first].plan
            in_search = self.figures(plan, x)
            for limit, status in zip(problem.goals.limits, tried[first].limits, strict=True):
                if status.is_within_when_cautious:
                    continue
                value = self._in_real_time(status.limit, plan, x, 0 * x, in_search).real[0].value
                if value and 0 < (factor := status.cautious_measure / value) < math.inf:
                    goals = replace(goals, limits=(*goals.limits, scaled_limit(limit, factor)))
        return max(tried, key=lambda judged: judged.safety)


def _settings(plan: Plan) -> Plan:
    return {name: value for name, value in plan.items() if value is not None}


def _sides(limit: Limit, figures: Mapping[str, Estimate]) -> tuple[float, float]:
    return figures[limit.measure.text].value, figures[limit.bound.text].value


def _margin(limit: Limit, figures: Mapping[str, Estimate]) -> float:
    return margin(limit, *_sides(limit, figures))


class Journal:
    """Takes the updates in turn, and fills the tables. With no `tolerance`, the plan is never searched."""

    def __init__(
        self, dates: "pd.Index[Any]", detector: DriftDetector, planner: Planner, tolerance: float | None
    ) -> None:
        self._dates, self._detector, self._planner, self._tolerance = dates, detector, planner, tolerance
        written = {} if planner.problem is None else planner.problem.named(planner.problem.current)
        self._columns = {**_COLUMNS, "plans": tuple(written)}
        self._rows: dict[str, list[tuple[int, Sequence[Any]]]] = {name: [] for name in self._columns}
        self._model = as_model(planner.free.original)
        self._look, self._values = 0, planner.space.written
        self.in_force = self._fixed = self._at_last_search = JudgedPlan(written, {}, [])

    def add(self, update: Update) -> None:
        planner, self._look = self._planner, update.look
        self._add_alarms(update)
        self._add_estimates(update)
        self._adopt(previous := planner.judge(self.in_force.plan, update))
        if planner.problem is not None and self._tolerance is not None:
            self._decide(update, planner.problem, self._tolerance)
        elif trouble := previous.trouble(self._model):
            self._write("log", "limit", trouble)
        if doubts := self.in_force.doubts(self._model):
            self._write("log", "limit", doubts)
        if update.cause == "reference":
            self._fixed = self.in_force
        by_plan = self.in_force.figures, previous.figures, planner.figures(self._fixed.plan, update.x)
        for text in planner.measures:
            self._write("measures", text, *(figures[text].value for figures in by_plan))
        self._write("plans", *(self.in_force.plan[name] for name in self._columns["plans"]))

    def table(self, name: str) -> pd.DataFrame:
        looks, rows = [look for look, _ in self._rows[name]], [row for _, row in self._rows[name]]
        return pd.DataFrame(rows, self._dates[looks], list(self._columns[name]))

    def _write(self, table: str, *cells: Any) -> None:
        self._rows[table].append((self._look, cells))

    def _add_alarms(self, update: Update) -> None:
        detector = self._detector
        for index in update.alarms:
            test, place = detector.tests[index], (update.look, index)
            statistic, threshold = detector.statistics[place], detector.thresholds[place]
            self._write("alarms", test, statistic, threshold, self._dates[update.since])
            moved = f"{test} has moved by {statistic:.1f} standard errors"
            self._write("log", "drift", f"{moved} (threshold {threshold:.1f})")

    def _add_estimates(self, update: Update) -> None:
        space, event = self._planner.space, "reference" if update.cause == "reference" else "refit"
        values, intervals = space.values(update.x), wald_intervals(space, update.x, update.covariance)
        by_moved = space.jacobian(update.x)[:, update.moved]
        since = ("time " if self._dates.name == "time" else "") + shown_date(self._dates[update.since])
        for index, (label, (low, high, _)) in enumerate(zip(space.labels, intervals, strict=True)):
            self._write("estimates", label, values[index], low, high)
            if event == "reference" and not update.covariance.any():
                self._write("log", event, f"{label} = {_number(values[index])}, taken as true")
            elif by_moved[index].any():
                change = f"{_number(self._values[index])} -> {_number(values[index])}"
                interval = f"{_number(low)} to {_number(high)}"
                self._write("log", event, f"{label} {change} ({interval}), from the records since {since}")
        self._values = values

    def _adopt(self, new: JudgedPlan) -> None:
        """Put it in force, and log each measure before and after."""
        old, self.in_force, effects = self.in_force.figures, new, []
        for text in self._planner.measures:
            before = f"{_number(old[text].value)} -> " if old else ""
            effects.append(f"{text} {before}{_number(new.figures[text].value)}")
        if effects:
            self._write("log", "effect", ", ".join(effects))

    def _decide(self, update: Update, problem: SearchProblem, tolerance: float) -> None:
        present, share = self.in_force, f"{100 * tolerance:g}%"
        if update.cause == "reference":
            reason = ", and ".join(filter(None, ["first search", present.trouble(self._model)]))
        elif not (reason := present.trouble(self._model)):
            now, then = present.figures, self._at_last_search.figures
            moved = [
                text
                for text in self._planner.measures
                if abs(now[text].value - then[text].value) > tolerance * abs(then[text].value)
            ]
            if not moved:
                on_limits = "" if present.doubts(self._model) else "no limit at risk, and "
                self._write("log", "plan kept", f"no search: {on_limits}no effect over {share}")
                return
            reason = f"{quoted(moved)} moved by over {share} since the last search"
        self._at_last_search = chosen = self._planner.search(present, update)
        changes = [
            f"{name} {problem.show(name, present.plan[name])} -> {problem.show(name, value)}"
            for name, value in chosen.plan.items()
            if value != present.plan[name]
        ]
        if changes:
            self._write("log", "new plan", f"{reason}: {', '.join(changes)}")
            self._adopt(chosen)
        else:
            self.in_force = chosen
            self._write("log", "plan kept", f"{reason}: no plan found is clearly better")
        if trouble := chosen.trouble(self._model):
            self._write("log", "limit", f"even so, {trouble}; widen the search")


def shown_date(date: Any) -> str:
    """A date, or a time where the records have no dates."""
    if not isinstance(date, pd.Timestamp):
        return f"{date:.10g}"
    return date.strftime("%Y-%m-%d" if date == date.normalize() else "%Y-%m-%d %H:%M")


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else format_number(value, digits=3)
