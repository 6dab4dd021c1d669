"""The result of a search, and help with the choice."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from virmalab.errors import VirmalabError
from virmalab.model import Model
from virmalab.network.measures import Limit
from virmalab.studies.common.arguments import listed
from virmalab.studies.common.labels import heading
from virmalab.studies.common.limits import margin
from virmalab.studies.common.result import Result, Section
from virmalab.studies.optimize import pareto, wording
from virmalab.studies.optimize.algorithms import ALGORITHMS
from virmalab.studies.optimize.findings import Findings
from virmalab.studies.optimize.goals import Texts
from virmalab.studies.optimize.problem import Appraisal
from virmalab.studies.optimize.running import Stop
from virmalab.studies.optimize.space import Policy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ENDINGS = {
    "exhausted": "",
    "converged": ", and stopped when the front no longer improved",
    "generations": ", and ran all its generations",
    "interrupted": " before it was interrupted",
}


@dataclass(frozen=True, eq=False, repr=False)
class Front(Result):
    """The feasible policies that no other beats in every objective, numbered from 1 by the first objective.

    Times are in the model's unit. When no policy is feasible, `table` is empty and `nearest` is set.
    `stopped` says why the `algorithm` ended: `exhausted`, `converged`, `generations` or `interrupted`.
    `depends_on_horizon` says whether policy 1 or the knee gives way over another horizon, and is None if that
    was not checked.
    """

    algorithm: str
    stopped: Stop
    depends_on_horizon: bool | None
    _found: Findings

    @property
    def model(self) -> Model:
        """The model that was searched, with its own policy."""
        return self._found.problem.model

    @property
    def notes(self) -> tuple[str, ...]:
        """What sampling leaves in doubt, and how the choice changes with the horizon."""
        return (*self._found.notes, *wording.close_calls(self._found), *wording.doubts(self._found))

    @property
    def evaluations(self) -> int:
        """How many different policies the search evaluated."""
        return len(self._found.evaluated)

    @property
    def optimal(self) -> bool:
        """True if every policy was evaluated exactly. Otherwise the front is the best found."""
        return self.stopped == "exhausted" and self._found.problem.sampling is None

    @property
    def table(self) -> pd.DataFrame:
        """A row for each policy of the front: its parameters, its objectives, and their errors if sampled."""
        return self._frame(self._found.front, self._found.reported)

    @property
    def evaluated(self) -> pd.DataFrame:
        """The same for every policy that the search evaluated, in that order, and whether it is feasible."""
        appraisals, goals = self._found.evaluated, self._found.problem.goals
        table = self._frame(list(appraisals), appraisals).reset_index(drop=True)
        feasible = [not goals.violation(appraisal.values) for appraisal in appraisals.values()]
        table.insert(len(table.columns), "feasible", feasible, allow_duplicates=True)
        return table

    @property
    def terms(self) -> pd.DataFrame:
        """For each policy of the front, what each term adds to the objectives that are sums."""
        found = self._found
        terms = [term for terms in found.problem.goals.terms.values() for term in terms.values()]
        values = [[found.value(policy, term) for term in terms] for policy in found.front]
        return pd.DataFrame(values, self.table.index, [term.text for term in terms])

    @property
    def margins(self) -> pd.DataFrame:
        """For each policy of the front, the room left under each limit."""
        limits = self._found.problem.goals.limits
        values = [[self._limit(policy, limit)["margin"] for limit in limits] for policy in self._found.front]
        return pd.DataFrame(values, self.table.index, [limit.text for limit in limits])

    @property
    def knee(self) -> int | None:
        """The number of the policy where the front bends most, if it has such a bend."""
        return None if self._found.knee is None else self._found.knee + 1

    @property
    def current(self) -> dict[str, Any]:
        """The model's own policy: its parameters, objectives, terms and limits."""
        return self._entry(self._found.problem.current)

    @property
    def nearest(self) -> dict[str, Any] | None:
        """If no policy is feasible, the same for the one that misses its limits by the least."""
        return None if self._found.nearest is None else self._entry(self._found.nearest)

    def choose(self, policy: int | Literal["best", "knee"] = "best", *, under: Texts = None) -> Model:
        """The model with one policy set: by its number, the knee, or the best in the first objective.

        `under` adds limits to "best", as in `front.choose(under="rate(breaks) <= 1 / year")`.
        """
        found = self._found
        if not found.front:
            raise VirmalabError("no policy is feasible, so there is none to choose")
        if under is not None:
            if policy != "best":
                raise VirmalabError(
                    "`under` chooses the best policy within a limit; name no policy beside it"
                )
            return found.problem.with_policy(found.best_under(listed(under)))
        if policy == "knee" and self.knee is None:
            raise VirmalabError("this front has no knee; choose `best`, or a policy by its number")
        number = 1 if policy == "best" else self.knee if policy == "knee" else policy
        if not (isinstance(number, Integral) and 1 <= int(number) <= len(found.front)):
            choices = f"`best`, `knee` or a number from 1 to {len(found.front)}"
            raise VirmalabError(f"there is no policy `{policy}`; choose {choices}")
        return found.problem.with_policy(found.front[int(number) - 1])

    def compare(self, *others: "Front") -> pd.DataFrame:
        """A row for this front, then for each other, with the objectives scaled to span 0 to 1 together.

        `coverage` is the share of the other fronts' policies that this one dominates.
        """
        fronts = (self, *others)
        aims = self._found.problem.goals.aims
        if not all(isinstance(front, Front) and front._found.problem.goals.aims == aims for front in others):
            raise VirmalabError("only fronts with the same objectives, in the same order, can be compared")
        costs = [front._found.costs for front in fronts]
        if not len(together := np.concatenate(costs)):
            raise VirmalabError("these fronts are empty, so there is nothing to compare")
        rows = []
        for place, (front, own) in enumerate(zip(fronts, costs, strict=True)):
            rest = np.concatenate([own[:0], *costs[:place], *costs[place + 1 :]])
            scaled = pareto.scaled(own, together)
            rows.append(
                {
                    "algorithm": front.algorithm,
                    "evaluations": front.evaluations,
                    "policies": len(own),
                    "coverage": pareto.dominated(rest, by=own).mean() if len(rest) else np.nan,
                    "spacing": pareto.spacing(scaled),
                    "extent": np.linalg.norm(np.ptp(scaled, axis=0)) if len(own) else np.nan,
                    "hypervolume": pareto.hypervolume(own, together),
                }
            )
        return pd.DataFrame(rows)

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """The first two objectives of every policy evaluated; with one objective, the search's progress."""
        from virmalab.plots import front as plots

        found, problem = self._found, self._found.problem
        objectives = problem.goals.objectives[:2]
        columns = [problem.goals.columns[objective.text] for objective in objectives]

        def points(policies: Sequence[Policy], appraisals: Mapping[Policy, Appraisal]) -> Any:
            rows = [[part[columns] for part in appraisals[policy]] for policy in policies]
            return np.array(rows).reshape(len(policies), 2, len(columns)).transpose(1, 0, 2)

        search = plots.SearchPoints(
            title=f"{problem.model.name}: {self._title.lower()}",
            labels=[heading(problem.model, objective) for objective in objectives],
            evaluated=points(list(found.evaluated), found.evaluated)[0],
            feasible=self.evaluated.iloc[:, -1].to_numpy(dtype=bool),
            current=points([problem.current], found.reported)[0][0],
        )
        if len(objectives) == 1:
            return plots.plot_progress(search, minimised=problem.goals.signs[0] > 0, ax=ax)
        values, errors = points(found.front, found.reported)
        return plots.plot_front(search, values, errors, knee=found.knee, ax=ax)

    @property
    def _title(self) -> str:
        if not self._found.front:
            return "No feasible policy" if self.optimal else "No feasible policy found"
        noun = "policies" if len(self._found.front) > 1 else "policy"
        return f"Optimal {noun}" if self.optimal else f"Best {noun} found"

    def _sections(self) -> list[Section]:
        problem = self._found.problem
        size = problem.space.size
        count = f"{self.evaluations:,} {'policy' if self.evaluations == 1 else 'policies'}"
        if self.evaluations == size > 1:
            count = f"all {count}"
        elif size < 1e12:
            count = f"{count} of {size:,.0f}"
        course = f"{ALGORITHMS[self.algorithm].title} evaluated {count}{_ENDINGS[self.stopped]}."
        if self.stopped == "exhausted" and self.evaluations < size:
            course += " The others break a limit on their parameters."
        return wording.sections(self._found, f"{problem.model.name}: {self._title.lower()}", course)

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        margins = self.margins.add_prefix("margin: ")
        tables = {
            "front": pd.concat([self.table, self.terms, margins], axis="columns"),
            "evaluated": self.evaluated,
        }
        return {name: table.map(_as_cell) for name, table in tables.items()}

    def _json(self) -> Mapping[str, Any]:
        found, sampling = self._found, self._found.problem.sampling
        return {
            "algorithm": self.algorithm,
            "evaluations": self.evaluations,
            "front": [self._entry(policy) for policy in found.front],
            "method": "sample" if sampling else "exact",
            "optimal": self.optimal,
            "stopped": self.stopped,
            "unit": found.problem.model.unit,
            "knee": self.knee,
            "current": self.current,
            "nearest": self.nearest,
            "best_periodic": found.best_periodic and self._entry(found.best_periodic),
            "depends_on_horizon": self.depends_on_horizon,
            "notes": self.notes,
            **(vars(sampling) if sampling else {}),
        }

    def _entry(self, policy: Policy) -> dict[str, Any]:
        found, goals = self._found, self._found.problem.goals
        errors = {goal.text: found.error(policy, goal) for goal in goals.objectives}
        return {
            "parameters": found.problem.named(policy),
            "objectives": {goal.text: found.value(policy, goal) for goal in goals.objectives},
            **({"stderr": errors} if found.problem.sampling else {}),
            "terms": {
                objective: {name: found.value(policy, term) for name, term in terms.items()}
                for objective, terms in goals.terms.items()
            },
            "limits": {limit.text: self._limit(policy, limit) for limit in goals.limits},
            "feasible": found.is_feasible(policy),
        }

    def _limit(self, policy: Policy, limit: Limit) -> dict[str, float]:
        found = self._found
        value, bound = found.problem.goals.sides(limit, found.reported[policy].values)
        error = {"stderr": found.error(policy, limit.measure)} if found.problem.sampling else {}
        return {"value": value, "bound": bound, "margin": margin(limit, value, bound), **error}

    def _frame(self, policies: Sequence[Policy], appraisals: Mapping[Policy, Appraisal]) -> pd.DataFrame:
        problem = self._found.problem
        columns: dict[str, Any] = {
            name: [policy[place] for policy in policies] for place, name in enumerate(problem.space.names)
        }
        for objective in problem.goals.objectives:
            column = problem.goals.columns[objective.text]
            # An objective may be one of the parameters.
            columns.setdefault(
                objective.text, np.array([appraisals[policy].values[column] for policy in policies])
            )
            if problem.sampling:
                columns[f"{objective.text} stderr"] = [
                    appraisals[policy].errors[column] for policy in policies
                ]
        return pd.DataFrame(columns, pd.RangeIndex(1, len(policies) + 1, name="policy"))


class SearchInterrupted(KeyboardInterrupt):
    """Ctrl-C during a search. It stops a script as usual, and `front` holds the front so far."""

    def __init__(self, front: Front) -> None:
        super().__init__(front)
        self.front = front

    def __str__(self) -> str:
        return f"the search was interrupted; this exception's `front` holds:\n\n{self.front}"


def _as_cell(value: Any) -> Any:
    return f"[{', '.join(map(str, value))}]" if isinstance(value, tuple) else value
