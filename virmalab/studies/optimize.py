"""Which policies are worth considering? `virmalab.search` finds them; here are their tables and their wording."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from virmalab.core.run import warn
from virmalab.core.storage import PathLike
from virmalab.errors import VirmalabError, quoted
from virmalab.inference.engines import TOLERANCE, Method
from virmalab.language.syntax import Name, Operation, parse
from virmalab.language.units import UNIT_NAMES, format_time, length_of
from virmalab.model import Model, ModelLike
from virmalab.network.measures import Limit, Measure
from virmalab.search import pareto
from virmalab.search.algorithms import ALGORITHMS, StopReason
from virmalab.search.driver import UnfinishedSearch, run_search
from virmalab.search.limits import JudgedLimit, excess
from virmalab.search.outcome import Estimates, SearchOutcome
from virmalab.search.problem import read_problem
from virmalab.search.space import Policy
from virmalab.studies.common.accuracy import AccuracyReport, Label, accuracy_json
from virmalab.studies.common.arguments import listed, whole_number
from virmalab.studies.common.labels import heading
from virmalab.studies.common.result import STDERR_HEADING, Result, Section, format_number, rounded_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Texts = str | Sequence[str] | None
Rows = Mapping[str, Policy]
"""The policies that a table shows, by their label."""

_ENDINGS = {
    "exhausted": "",
    "converged": ", and stopped when the front no longer improved",
    "generations": ", and ran all its generations",
    "interrupted": " before it was interrupted",
}
_MOST_ROWS, _ROWS_OF_A_LONG_FRONT = 40, 20


def optimize(
    model: ModelLike,
    *,
    algorithm: Literal["nsga2", "evmoga", "annealing", "grid"] = "nsga2",
    population: int | None = None,
    generations: int | None = None,
    patience: int | None = None,
    seed: int = 0,
    vary: Mapping[str, object] | None = None,
    minimize: Texts = None,
    maximize: Texts = None,
    subject_to: Texts = None,
    method: Literal["exact", "sample"] | None = None,
    runs: int | None = None,
    continuous: bool = False,
    tolerance: float = TOLERANCE,
    check_horizon: bool = True,
    checkpoint: PathLike | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
) -> "Front":
    """The policies worth considering among those that the model's `search` section allows.

    Parameters
    ----------
    algorithm
        NSGA-II, ev-MOGA, simulated annealing (one objective), or `grid`, which evaluates every policy.
    population, generations
        Policies a generation (for annealing, chains), and the most generations, the first included.
    patience
        Stop after this many generations with no better front; 0 never stops early.
    seed
        One seed gives one front, whoever does the work.
    vary
        Entries to add to the file's, or to replace them: `{"T_us": "1:12:1", "pod": [0.7, 0.9]}`.
    minimize, maximize
        If either is given, they replace the file's objectives.
    subject_to
        Limits in place of the file's.
    method, runs
        With "sample", every policy is judged on the same `runs` histories, and the front again on new ones.
        By default the search is exact if the model allows it.
    continuous, tolerance
        As in `evaluate`: search on the figures of continuous time. Otherwise the search is on the model's step and
        grids, and the policies that it recommends are then checked against the limits in real time.
    check_horizon
        Evaluate the leading policies over two other horizons, and say if the choice changes.
    checkpoint
        A file that keeps the evaluations. If it exists, the search resumes from it.
    workers, executor
        A number of local processes, or any executor. By default all cores are used where that pays.
    """
    goals = (None if texts is None else listed(texts) for texts in (minimize, maximize, subject_to))
    problem = read_problem(model, vary, *goals)
    given = (("population", population, 1), ("generations", generations, 1), ("patience", patience, 0))
    counts = {name: whole_number(name, count, least) for name, count, least in given if count is not None}
    options = Method.of(method, runs, seed, executor, workers, continuous, tolerance)
    try:
        outcome = run_search(problem, options, algorithm, counts, check_horizon, checkpoint)
    except UnfinishedSearch as unfinished:
        raise SearchInterrupted(Front(algorithm, "interrupted", None, unfinished.outcome)) from None
    return Front(algorithm, outcome.stopped, outcome.depends_on_horizon, outcome)


@dataclass(frozen=True, eq=False, repr=False)
class Front(Result):
    """The feasible policies that no other beats in every objective, numbered from 1 by the first objective.

    Times are in the model's unit. When no policy is feasible, `table` is empty and `nearest` is set.
    `stopped` says why the `algorithm` ended: `exhausted`, `converged`, `generations` or `interrupted`.
    `depends_on_horizon` says whether policy 1 or the knee gives way over another horizon, and is None if that
    was not checked.
    """

    algorithm: str
    stopped: StopReason
    depends_on_horizon: bool | None
    _outcome: SearchOutcome

    @property
    def model(self) -> Model:
        """The model that was searched, with its own policy."""
        return self._outcome.problem.model

    @property
    def notes(self) -> tuple[str, ...]:
        """What was set aside or is in doubt, how the choice changes with the horizon, and the bias of the step."""
        outcome = self._outcome
        on_choice = (
            *on_set_aside(outcome),
            *on_ranges(outcome),
            *_on_horizon(outcome),
            *_close_calls(outcome),
        )
        return (*outcome.notes, *on_choice, *doubts(outcome), *self._accuracy.notes)

    @property
    def accuracy(self) -> pd.DataFrame:
        """By policy that was checked and by figure: as `modelled`, `continuous`, and the `uncertainty` of that."""
        return self._accuracy.table

    @cached_property
    def _accuracy(self) -> AccuracyReport:
        outcome, problem = self._outcome, self._outcome.problem
        figures = {
            Label(measure.text, f"policy {label}" if label.isdigit() else label): accuracies[measure.text]
            for label, policy in _rows(outcome, thinned=False).items()
            if (accuracies := outcome.accuracies.get(policy))
            for measure in problem.goals.stated
            if measure.reductions
        }
        leading = [f"policy {row + 1}" for row in (0, outcome.knee) if row is not None] + [
            "nearest",
            "current",
        ]
        remedy = "searches on the figures of real time"
        return AccuracyReport(self.model, problem.method, figures, "policy", remedy, leading)

    @property
    def evaluations(self) -> int:
        """How many different policies the search evaluated."""
        return len(self._outcome.evaluated)

    @property
    def optimal(self) -> bool:
        """True if every policy was evaluated exactly, and no verdict on the front or near it is in doubt.

        Otherwise the front is the best found.
        """
        outcome = self._outcome
        is_decided = all(map(outcome.is_feasible, outcome.front)) and all(
            map(outcome.is_broken, outcome.set_aside)
        )
        return (
            self.stopped == "exhausted"
            and not outcome.problem.sampling
            and is_decided
            and outcome.is_complete
        )

    @property
    def table(self) -> pd.DataFrame:
        """A row for each policy of the front: its parameters, its objectives, and their errors if sampled."""
        return self._frame(self._outcome.front, self._outcome.reported)

    @property
    def evaluated(self) -> pd.DataFrame:
        """The same for every policy that the search evaluated, in that order, and whether it is feasible.

        That is by its verdicts if it came near enough to the front to be checked, and otherwise as modelled.
        """
        outcome, estimates = self._outcome, self._outcome.evaluated
        table = self._frame(list(estimates), estimates).reset_index(drop=True)
        checked = {policy for policy, row in outcome.reported.items() if row.accuracies}
        feasible = [
            outcome.is_feasible(x) if x in checked else not row.violation for x, row in estimates.items()
        ]
        table.insert(len(table.columns), "feasible", feasible, allow_duplicates=True)
        return table

    @property
    def terms(self) -> pd.DataFrame:
        """For each policy of the front, what each term adds to the objectives that are sums."""
        outcome = self._outcome
        terms = [term for terms in outcome.problem.goals.terms.values() for term in terms.values()]
        values = [[outcome.value(policy, term) for term in terms] for policy in outcome.front]
        return pd.DataFrame(values, self.table.index, [term.text for term in terms])

    @property
    def margins(self) -> pd.DataFrame:
        """For each policy of the front, the room left under each limit."""
        limits, reported = self._outcome.problem.goals.limits, self._outcome.reported
        values = [[reported[x].judge(limit).margin for limit in limits] for x in self._outcome.front]
        return pd.DataFrame(values, self.table.index, [limit.text for limit in limits])

    @property
    def knee(self) -> int | None:
        """The number of the policy where the front bends most, if it has such a bend."""
        return None if self._outcome.knee is None else self._outcome.knee + 1

    @property
    def current(self) -> dict[str, Any]:
        """The model's own policy: its parameters, objectives, terms and limits."""
        return self._entry(self._outcome.problem.current)

    @property
    def nearest(self) -> dict[str, Any] | None:
        """If no policy is feasible, the same for the one that misses its limits by the least."""
        return None if self._outcome.nearest is None else self._entry(self._outcome.nearest)

    def choose(self, policy: int | Literal["best", "knee"] = "best", *, under: Texts = None) -> Model:
        """The model with one policy set: by its number, the knee, or the best in the first objective.

        `under` adds limits to "best", as in `front.choose(under="rate(breaks) <= 1 / year")`.
        """
        outcome = self._outcome
        if not outcome.front:
            raise VirmalabError("no policy is feasible, so there is none to choose")
        if under is not None:
            if policy != "best":
                advice = "name no policy beside it"
                raise VirmalabError(f"`under` chooses the best policy within a limit; {advice}")
            return outcome.problem.with_policy(outcome.best_under(listed(under)))
        if policy == "knee" and self.knee is None:
            raise VirmalabError("this front has no knee; choose `best`, or a policy by its number")
        number = 1 if policy == "best" else self.knee if policy == "knee" else policy
        if not (isinstance(number, Integral) and 1 <= int(number) <= len(outcome.front)):
            choices = f"`best`, `knee` or a number from 1 to {len(outcome.front)}"
            raise VirmalabError(f"there is no policy `{policy}`; choose {choices}")
        chosen = outcome.front[int(number) - 1]
        if in_doubt := [x.text for x in outcome.problem.goals.limits if outcome.verdict(chosen, x) != "met"]:
            warn(f"{quoted(in_doubt)} is not demonstrated for {outcome.problem.describe(chosen)}")
        return outcome.problem.with_policy(chosen)

    def compare(self, *others: "Front") -> pd.DataFrame:
        """A row for this front, then for each other, with the objectives scaled to span 0 to 1 together.

        `coverage` is the share of the other fronts' policies that this one dominates.
        """
        fronts = (self, *others)
        if not all(isinstance(front, Front) and front._aims == self._aims for front in others):
            raise VirmalabError("only fronts with the same objectives, in the same order, can be compared")
        costs = [front._outcome.scores(front._outcome.front).costs for front in fronts]
        if not len(together := np.concatenate(costs)):
            raise VirmalabError("these fronts are empty, so there is nothing to compare")
        rows = []
        for place, (front, points) in enumerate(zip(fronts, costs, strict=True)):
            rest = np.concatenate([points[:0], *costs[:place], *costs[place + 1 :]])
            scaled = pareto.scaled(points, together)
            rows.append(
                {
                    "algorithm": front.algorithm,
                    "evaluations": front.evaluations,
                    "policies": len(points),
                    "coverage": pareto.dominated(rest, by=points).mean() if len(rest) else np.nan,
                    "spacing": pareto.spacing(scaled),
                    "extent": np.linalg.norm(np.ptp(scaled, axis=0)) if len(points) else np.nan,
                    "hypervolume": pareto.hypervolume(points, together),
                }
            )
        return pd.DataFrame(rows)

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """The first two objectives of every policy evaluated; with one objective, the search's progress."""
        from virmalab.plots import front as plots

        outcome, problem = self._outcome, self._outcome.problem
        objectives = problem.goals.objectives[:2]
        columns = [problem.goals.columns[objective.text] for objective in objectives]

        def points(policies: Sequence[Policy], estimates: Estimates) -> Any:
            rows = [(estimates[x].values[columns], estimates[x].errors[columns]) for x in policies]
            return np.array(rows).reshape(len(policies), 2, len(columns)).transpose(1, 0, 2)

        search = plots.SearchPoints(
            title=self._title,
            labels=[heading(problem.model, objective) for objective in objectives],
            evaluated=points(list(outcome.evaluated), outcome.evaluated)[0],
            feasible=self.evaluated.iloc[:, -1].to_numpy(dtype=bool),
            current=points([problem.current], outcome.reported)[0][0],
        )
        if len(objectives) == 1:
            return plots.plot_progress(search, minimised=problem.goals.signs[0] > 0, ax=ax)
        values, errors = points(outcome.front, outcome.reported)
        return plots.plot_front(search, values, errors, knee=outcome.knee, ax=ax)

    @property
    def _aims(self) -> tuple[object, ...]:
        goals = self._outcome.problem.goals
        return goals.signs, [parse(goal.text) for goal in goals.objectives]

    @property
    def _title(self) -> str:
        count, name = len(self._outcome.front), self.model.name
        if not count:
            return f"{name}: no feasible policy" if self.optimal else f"{name}: no feasible policy found"
        noun = "policies" if count > 1 else "policy"
        if not self.optimal:
            return f"{name}: best {noun} found"
        is_biased = self._accuracy.biased and not self._accuracy.is_continuous
        return f"{name}: optimal {noun}" + " as modelled" * bool(is_biased)

    @property
    def _course(self) -> str:
        """How much of the space was evaluated, and why the search stopped."""
        size = self._outcome.problem.space.size
        count = f"{self.evaluations:,} {'policy' if self.evaluations == 1 else 'policies'}"
        if self.evaluations == size > 1:
            count = f"all {count}"
        elif size < 1e12:
            count = f"{count} of {size:,.0f}"
        course = f"{ALGORITHMS[self.algorithm].title} evaluated {count}{_ENDINGS[self.stopped]}."
        if self.stopped == "exhausted" and self.evaluations < size:
            course += " The others break a limit on their parameters."
        return course

    def _sections(self) -> list[Section]:
        """The policies, their limits, their terms, and their dates."""
        outcome, problem, rows = self._outcome, self._outcome.problem, _rows(self._outcome)
        verdicts = (
            *_verdict(outcome),
            *on_set_aside(outcome),
            *on_ranges(outcome),
            *_comparisons(outcome),
            *_close_calls(outcome),
        )
        notes = (*verdicts, *outcome.notes, *_on_horizon(outcome), self._course)
        shown = [Section(self._title, _policies(outcome, rows), notes)]
        if problem.goals.limits:
            shown.append(Section("Limits", _limits(outcome, rows), tuple(doubts(outcome, rows))))
        for objective in problem.goals.objectives:
            if terms := problem.goals.terms.get(objective.text):
                values = [[outcome.value(x, term) for term in terms.values()] for x in rows.values()]
                table = pd.DataFrame(values, pd.Index(list(rows), name="policy"), list(terms))
                shown.append(Section(f"Terms of {heading(problem.model, objective)}", table))
        if dates := tuple(_calendars(outcome)):
            shown.append(Section(f"Dates ({self.model.unit})" if self.model.unit else "Dates", None, dates))
        return [*shown, *self._accuracy.sections()]

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        margins = self.margins.add_prefix("margin: ")
        outcome, limits = self._outcome, self._outcome.problem.goals.limits
        verdicts = {
            f"verdict: {x.text}": [outcome.verdict(policy, x) for policy in outcome.front] for x in limits
        }
        front = pd.concat(
            [self.table, self.terms, margins, pd.DataFrame(verdicts, margins.index)], axis="columns"
        )
        tables = {"front": front.map(_as_cell), "evaluated": self.evaluated.map(_as_cell)}
        return tables | self._accuracy.sheets()

    def _json(self) -> Mapping[str, Any]:
        outcome, sampling = self._outcome, self._outcome.problem.sampling
        return {
            "algorithm": self.algorithm,
            "evaluations": self.evaluations,
            "front": [self._entry(policy) for policy in outcome.front],
            "method": "sample" if sampling else "exact",
            "optimal": self.optimal,
            "stopped": self.stopped,
            "unit": outcome.problem.model.unit,
            "knee": self.knee,
            "current": self.current,
            "nearest": self.nearest,
            "set_aside": [self._entry(policy) for policy in outcome.set_aside],
            "best_periodic": outcome.best_periodic and self._entry(outcome.best_periodic),
            "depends_on_horizon": self.depends_on_horizon,
            "notes": self.notes,
            **sampling,
        }

    def _entry(self, policy: Policy) -> dict[str, Any]:
        outcome, goals = self._outcome, self._outcome.problem.goals
        errors = {goal.text: outcome.error(policy, goal) for goal in goals.objectives}
        return {
            "parameters": outcome.problem.named(policy),
            "objectives": {goal.text: outcome.value(policy, goal) for goal in goals.objectives},
            **({"stderr": errors} if outcome.problem.sampling else {}),
            "terms": {
                objective: {name: outcome.value(policy, term) for name, term in terms.items()}
                for objective, terms in goals.terms.items()
            },
            "limits": {limit.text: self._limit(policy, limit) for limit in goals.limits},
            "feasible": outcome.is_feasible(policy),
            "accuracy": {
                goal.text: accuracy_json(outcome.accuracies[policy][goal.text])
                for goal in goals.stated
                if goal.reductions and policy in outcome.accuracies
            },
        }

    def _limit(self, policy: Policy, limit: Limit) -> dict[str, Any]:
        judged = self._outcome.reported[policy].judge(limit)
        error = {"stderr": judged.measure.stderr or 0.0} if self._outcome.problem.sampling else {}
        figures = {"value": judged.measure.value, "bound": judged.bound.value, "margin": judged.margin}
        return figures | error | {"verdict": self._outcome.verdict(policy, limit)}

    def _frame(self, policies: Sequence[Policy], estimates: Estimates) -> pd.DataFrame:
        problem, names = self._outcome.problem, enumerate(self._outcome.problem.space.names)
        columns: dict[str, Any] = {name: [policy[place] for policy in policies] for place, name in names}
        for objective in problem.goals.objectives:
            figures = [estimates[policy].of(objective) for policy in policies]
            # An objective may be one of the parameters.
            columns.setdefault(objective.text, np.array([figure.value for figure in figures]))
            if problem.sampling:
                columns[f"{objective.text} stderr"] = [figure.stderr for figure in figures]
        return pd.DataFrame(columns, pd.RangeIndex(1, len(policies) + 1, name="policy"))


class SearchInterrupted(KeyboardInterrupt):
    """Ctrl-C during a search. It stops a script as usual, and `front` holds the front so far."""

    def __init__(self, front: Front) -> None:
        super().__init__(front)
        self.front = front

    def __str__(self) -> str:
        return f"the search was interrupted; this exception's `front` holds:\n\n{self.front}"


def outcome_of(front: Front) -> SearchOutcome:
    """The search behind a front, for a page that words it in its own way."""
    return front._outcome


def in_unit(model: Model, limit: Limit, number: float, error: float = 0.0) -> str:
    """A number as the limit's bound is written: per year, beside `5 / year`."""
    bound, scale, suffix = parse(limit.bound.text), 1.0, ""
    per = bound.operands[-1] if isinstance(bound, Operation) and bound.operator == "/" else None
    if isinstance(per, Name) and per.text in UNIT_NAMES:
        scale, suffix = float(length_of(per.text, model.unit) or 1), f" / {per.text}"
    return format_number(number * scale, digits=4) + (f" ± {error * scale:.2g}" if error else "") + suffix


def _as_cell(value: Any) -> Any:
    return f"[{', '.join(map(str, value))}]" if isinstance(value, tuple) else value


def _rows(outcome: SearchOutcome, *, thinned: bool = True) -> Rows:
    """The policies shown, by label. A long front is thinned, keeping its ends and the knee."""
    front, current = outcome.front, outcome.problem.current
    shown = _ROWS_OF_A_LONG_FRONT if thinned and len(front) > _MOST_ROWS else len(front)
    kept = {*pareto.evenly_spaced(len(front), shown), outcome.knee}
    rows = {str(row + 1): policy for row, policy in enumerate(front) if row in kept or policy == current}
    others = {"nearest": outcome.nearest, "periodic": outcome.best_periodic, "current": current}
    for label, policy in others.items():
        if policy is not None and policy not in rows.values():
            rows[label] = policy
    return rows


def _policies(outcome: SearchOutcome, rows: Rows) -> pd.DataFrame:
    problem, policies = outcome.problem, list(rows.values())
    columns: list[tuple[str, list[str] | list[float]]] = []
    for place, name in enumerate(problem.space.names):
        columns.append((name, [problem.show(name, policy[place]) for policy in policies]))
    for objective in problem.goals.objectives:
        values = [outcome.value(policy, objective) for policy in policies]
        columns.append((heading(problem.model, objective), values))
        if problem.sampling:
            errors = [rounded_error(outcome.error(policy, objective)) for policy in policies]
            columns.append((STDERR_HEADING, errors))
        today = outcome.value(problem.current, objective)
        columns.append(("vs current", [_change(value, today) for value in values]))
    columns.append(("", [", ".join(_tags(outcome, label, policy)) for label, policy in rows.items()]))
    table = pd.DataFrame(dict(enumerate(cells for _, cells in columns)), pd.Index(list(rows), name="policy"))
    return table.set_axis([name for name, _ in columns], axis="columns")


def _tags(outcome: SearchOutcome, label: str, policy: Policy) -> Iterator[str]:
    if outcome.knee is not None and policy == outcome.front[outcome.knee]:
        yield "knee"
    if policy == outcome.best_periodic and label != "periodic":
        yield "periodic"
    if policy == outcome.problem.current and label != "current":
        yield "current"
    if not outcome.is_feasible(policy):
        yield "breaks a limit" if outcome.is_broken(policy) else "not demonstrated"


def _change(value: float, reference: float) -> str:
    if not reference or math.isnan(value) or math.isclose(value, reference, rel_tol=1e-11):
        return ""
    return f"{(value - reference) / abs(reference):+,.1%}"


def _share(amount: float, bound: float) -> str:
    return f"{amount / abs(bound):,.1%}" if bound and math.isfinite(amount) else ""


def _verdict(outcome: SearchOutcome) -> Iterator[str]:
    goals, model = outcome.problem.goals, outcome.problem.model
    if outcome.nearest is not None:
        yield f"The nearest is {outcome.problem.describe(outcome.nearest)}."
        for judged in map(outcome.reported[outcome.nearest].judge, goals.limits):
            measure, bound = judged.real
            if excess(judged.limit, measure.value, bound.value):
                gap, where = abs(measure.value - bound.value), " in real time" * _is_corrected(judged)
                miss, share = in_unit(model, judged.limit, gap), _share(gap, bound.value)
                yield f"It misses `{judged.limit.text}`{where} by {miss}{share and f' ({share})'}."
            elif judged.is_exceeded:
                yield f"It misses `{judged.limit.text}` only as modelled: search with --continuous."
    elif len(outcome.front) > 1:
        extreme = "lowest" if goals.signs[0] > 0 else "highest"
        within = " within the limits" if goals.limits else ""
        yield f"Policy 1 has the {extreme} {goals.objectives[0].text}{within}."
    if outcome.knee is not None:
        yield f"Policy {outcome.knee + 1} is the knee: beyond it, small gains come at a high price."
    if len(outcome.front) > _MOST_ROWS:
        yield f"Only some of the {len(outcome.front):,} are shown; the JSON and the saved table hold them all."


def _comparisons(outcome: SearchOutcome) -> Iterator[str]:
    problem = outcome.problem
    if not outcome.front:
        if outcome.is_feasible(problem.current):
            yield "The current policy, which lies outside the search, does meet the limits."
        return
    if (winner := _beater_of_current(outcome)) is not None:
        yield f"Policy {winner + 1} beats the current one, and is worse in no objective."
    elif outcome.is_feasible(problem.current) and problem.space.find(problem.current) is None:
        yield "The current policy lies outside the search, and nothing found beats it."
    if outcome.best_periodic is not None:
        first = problem.goals.objectives[0]
        change = _change(outcome.value(outcome.front[0], first), outcome.value(outcome.best_periodic, first))
        gain = f"Against the best periodic policy tried, policy 1 changes {first.text} by {change}."
        yield gain if change else "No calendar was found that does better than a periodic one."


def _beater_of_current(outcome: SearchOutcome) -> int | None:
    """The first row of the front that dominates the current policy, if that is feasible."""
    current = outcome.problem.current
    scores = outcome.scores([*outcome.front, current])
    rows = range(len(outcome.front)) if outcome.is_feasible(current) else ()
    return next((row for row in rows if scores.beats(row, len(outcome.front))), None)


def _close_calls(outcome: SearchOutcome) -> Iterator[str]:
    """On the sampled comparisons that chance alone may have decided."""
    if not (outcome.problem.sampling and outcome.front):
        return
    objectives, best, periodic = outcome.problem.goals.objectives, outcome.front[0], outcome.best_periodic

    def differ(one: Policy, other: Policy, goal: Measure) -> bool:
        return abs(outcome.value(one, goal) - outcome.value(other, goal)) > outcome.noise(one, other, goal)

    row, current = _beater_of_current(outcome), outcome.problem.current
    if row is not None and not any(differ(outcome.front[row], current, goal) for goal in objectives):
        yield f"The gain of policy {row + 1} on the current one is within the sampling error."
    if periodic is not None and periodic != best and not differ(best, periodic, objectives[0]):
        yield "The gain of policy 1 on the best periodic one is within the sampling error."


def _on_horizon(outcome: SearchOutcome) -> list[str]:
    problem, changes, failures, labels = outcome.problem, [], [], []
    for horizon, checked in outcome.horizons.items():
        is_longer, span = horizon == max(outcome.horizons), format_time(horizon, problem.model.unit)
        labels.append(label := f"Over a horizon of {span}" if is_longer else "Without the last slice")
        if isinstance(checked, str):
            failures.append(f"{label}, the choice could not be checked: {checked}")
            continue
        for row, cause, values in checked:
            if isinstance(cause, Limit):
                changes.append(f"{label}, policy {row + 1} breaks `{cause.text}`.")
            else:
                figures = " against ".join(map(format_number, values))
                beaten = f"policy {row + 1} is beaten by {problem.describe(cause)}"
                changes.append(f"{label}, {beaten}: {problem.goals.objectives[0].text} is {figures}.")
    if changes:
        return ["The choice changes with the horizon.", *changes, *failures]
    if failures or not labels:
        return failures
    chosen = "Policy 1 holds" if outcome.knee is None else "Policy 1 and the knee hold"
    return [f"{chosen} against the nearest rivals {' and '.join(labels).lower()}."]


def _limits(outcome: SearchOutcome, rows: Rows) -> pd.DataFrame:
    problem, lines = outcome.problem, []
    for limit in problem.goals.limits:
        for label, policy in rows.items():
            _, measure, bound, _ = judged = outcome.reported[policy].judge(limit)
            if not math.isnan(measure.value):
                value = in_unit(problem.model, limit, measure.value, measure.stderr or 0.0)
                room = in_unit(problem.model, limit, judged.margin), _share(judged.margin, bound.value)
                real = in_real_time(problem.model, judged)
                lines.append((limit.text, label, value, *room, real, outcome.verdict(policy, limit)))
    columns = ["limit", "policy", "value", "margin", "of the bound", "in real time", "verdict"]
    table = pd.DataFrame(lines, columns=columns).set_index(columns[:2])
    # The margin as modelled would mislead beside a value that differs.
    return table.drop(columns=["margin", "of the bound"] if table["in real time"].any() else "in real time")


def _is_corrected(judged: JudgedLimit) -> bool:
    """Whether the value in real time is another than the one that is reported, enough to show or to decide."""
    if judged.accuracies is None or judged.is_unchecked or judged.real[0].value == judged.measure.value:
        return False
    is_decisive = judged.verdict != ("broken" if judged.is_exceeded else "met") and not judged.measure.stderr
    return is_decisive or judged.accuracies[0].is_biased


def in_real_time(model: Model, judged: JudgedLimit) -> str:
    """The measure of a limit without the bias of the step and the grids, or nothing if that is as reported."""
    real = judged.real[0]
    error = real.error if real.error > 1e-5 * abs(real.value) else 0.0
    return in_unit(model, judged.limit, real.value, error) if _is_corrected(judged) else ""


def why_in_doubt(judged: JudgedLimit) -> str:
    """For a limit that is not demonstrated."""
    if judged.is_unchecked and judged.measure.stderr is None:
        return "the bias of the step and the grids could not be estimated"
    if judged.real[0].stderr or judged.measure.stderr or judged.is_unchecked:
        return "the runs are too few to be sure"
    if judged.real[0].notes:
        return "a grid biases it by an unknown amount"
    return (
        "it is within its uncertainty of the bound"
        if judged.accuracies
        else "it was not checked in real time"
    )


def doubts(outcome: SearchOutcome, rows: Rows | None = None) -> Iterator[str]:
    """On the limits that a policy may or may not meet: by default, any policy that is reported."""
    shown = rows or _rows(outcome, thinned=False)
    for limit in outcome.problem.goals.limits:
        by_reason: dict[str, list[str]] = defaultdict(list)
        for label, policy in shown.items():
            judged = outcome.reported[policy].judge(limit)
            if outcome.verdict(policy, limit) == "not demonstrated" and not math.isnan(judged.measure.value):
                by_reason[why_in_doubt(judged)].append(label)
        for reason, labels in by_reason.items():
            numbers = ", ".join(label for label in labels if label.isdigit())
            named = [f"{'policies' if ',' in numbers else 'policy'} {numbers}"] if numbers else []
            named += [f"the {label} policy" for label in labels if not label.isdigit()]
            yield f"`{limit.text}` is not demonstrated for {' and '.join(named)}: {reason}."


def on_set_aside(outcome: SearchOutcome) -> Iterator[str]:
    """The best of the policies that the confirmation struck off, and how many others there are."""
    problem = outcome.problem
    if not outcome.set_aside:
        return
    first = min(outcome.set_aside, key=lambda policy: outcome.reported[policy].costs)
    limits = (outcome.reported[first].judge(limit) for limit in problem.goals.limits)
    judged = min(limits, key=lambda each: ("broken", "not demonstrated", "met").index(each.verdict))
    real, text = in_real_time(problem.model, judged), judged.limit.text
    if judged.verdict != "broken":
        reason = f"`{text}` is not demonstrated, as {why_in_doubt(judged)}"
    else:
        reason = (
            f"in real time it breaks `{text}`, at {real}" if real else f"on new histories it breaks `{text}`"
        )
    count = len(outcome.set_aside) - 1
    others = f" So {'is 1 other' if count == 1 else f'are {count:,} others'}." if count else ""
    yield f"{problem.describe(first)} is set aside: {reason}.{others}"
    if not outcome.is_complete:
        yield "Too many were set aside to try all those that come after them: search with --continuous, or more --runs."


def on_ranges(outcome: SearchOutcome) -> Iterator[str]:
    problem, first = outcome.problem, outcome.problem.goals.objectives[0]
    for place, value, objective in outcome.range_ends:
        name, change = problem.space.names[place], _change(objective, outcome.value(outcome.front[0], first))
        better = (
            f"{problem.show(name, value)} does better, by {change.lstrip('+-') or 'a little'} in {first.text}"
        )
        yield f"`{name}` is at the end of its range in policy 1, and {better}: widen the range with --vary."


def _calendars(outcome: SearchOutcome) -> Iterator[str]:
    space, rows = outcome.problem.space, (0, outcome.knee) if outcome.front else ()
    chosen = {f"policy {row + 1}": outcome.front[row] for row in rows if row is not None}
    for label, policy in (chosen | {"nearest": outcome.nearest, "periodic": outcome.best_periodic}).items():
        for place in space.calendars:
            if policy and isinstance(dates := policy[place], tuple):
                yield f"{label}, {space.names[place]}: {', '.join(_runs(dates)) or 'none'}"


def _runs(dates: tuple[float, ...]) -> Iterator[str]:
    """The dates, with four or more that are evenly spaced written as one run."""
    start = 0
    while start < len(dates):
        end = start + 1
        gap = dates[end] - dates[start] if end < len(dates) else 0
        while end < len(dates) and math.isclose(dates[end] - dates[end - 1], gap):
            end += 1
        first, last, period = (format_time(time, None) for time in (dates[start], dates[end - 1], gap))
        is_run = end - start >= 4
        yield f"{first} to {last} every {period}" if is_run else first
        start = end if is_run else start + 1
