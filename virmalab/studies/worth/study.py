"""What is an inspection or a sensor worth, once the policy makes the best use of it?"""

import math
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import pandas as pd

from virmalab.description.editing import with_changes
from virmalab.errors import ModelError, VirmalabError, quoted, suggestion
from virmalab.language.expr import Expr, ref
from virmalab.model import Compiled, Model, ModelLike, as_model, compiled
from virmalab.network.nodes import Network
from virmalab.studies.measuring import Estimate, measure_values, settled
from virmalab.studies.method import Method, MethodName
from virmalab.studies.optimize import optimize
from virmalab.studies.optimize.goals import Goals, Texts, read_goals
from virmalab.studies.optimize.reading import read_space
from virmalab.studies.optimize.study import DEFAULT_RUNS
from virmalab.studies.presentation import Result, Section, format_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Algorithm = Literal["nsga2", "evmoga", "annealing", "grid"]

_MOST_LISTED = 500
"""Policies, up to which every one is evaluated by default."""
_MOST_SEARCHES = 8
_SEEDS_APART = 1_000_003
_SAME_PRICE = 1e-3


class _Best(NamedTuple):
    model: Model
    parameters: Mapping[str, Any]
    found: Estimate


class _BreakEven(NamedTuple):
    price: float
    stderr: float
    best: _Best
    by_price: Mapping[float, float]
    """The objective of the best policy at each price that was searched."""


@dataclass(frozen=True, eq=False, repr=False)
class Worth(Result):
    objective: str
    price: str | None
    """The parameter that holds the price, if there is one."""
    gain: float
    """By how much the objective is better with the inspection, after paying for it."""
    gain_stderr: float
    _subject: str
    _with: _Best
    _without: _Best
    _break_even: _BreakEven | None

    @property
    def break_even(self) -> float | None:
        """The price at which the best policy with the inspection only ties with the best without."""
        return self._break_even and self._break_even.price

    @property
    def break_even_stderr(self) -> float | None:
        return self._break_even and self._break_even.stderr

    @property
    def models(self) -> dict[str, Model]:
        """The best policy `with` the inspection, `without` it, and at the `break-even` price."""
        return {name: best.model for name, best in self._cases.items()}

    @property
    def table(self) -> pd.DataFrame:
        """For each of `models`: the objective, its error if it was sampled, and the policy."""
        rows = [
            {self.objective: best.found.value, "stderr": best.found.stderr or 0.0, **best.parameters}
            for best in self._cases.values()
        ]
        table = pd.DataFrame(rows, index=pd.Index(list(self._cases), name="case"))
        return table if table["stderr"].any() else table.drop(columns="stderr")

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        from virmalab.plots.prices import against_price

        if self._break_even is None or self.price is None:
            raise VirmalabError("there is no price to plot against; name its parameter with --price")
        curve = pd.Series(self._break_even.by_price, name=self.objective).rename_axis(self.price).sort_index()
        today = self._with.model.parameters[self.price]
        return against_price(curve, self._without.found.value, today, self._break_even.price, ax=ax)

    @property
    def _cases(self) -> dict[str, _Best]:
        at_break_even = {"break-even": self._break_even.best} if self._break_even else {}
        return {"with": self._with, "without": self._without, **at_break_even}

    def _sections(self) -> list[Section]:
        share = f" ({abs(self.gain / base):.1%})" if (base := self._without.found.value) else ""
        change = (
            f"{'gains' if self.gain >= 0 else 'loses'} {_amount(abs(self.gain), self.gain_stderr)}{share}"
        )
        notes = [f"After paying for it, {self._subject} {change} in `{self.objective}`."]
        if abs(self.gain) < 2 * self.gain_stderr:
            notes.append("That is within two standard errors of nothing; raise --runs to tell.")
        if self._break_even is None or self.price is None:
            notes.append("No parameter was found to be its price; name one with --price for a break-even.")
        else:
            even, today = self._break_even, format_number(self._with.model.parameters[self.price])
            notes.append(
                f"It breaks even at `{self.price}` = {_amount(even.price, even.stderr)}; today that is {today}."
            )
        table = self.table.rename(columns={"stderr": "std. error"})
        return [Section("Best policies", table, tuple(notes))]

    def _json(self) -> Mapping[str, Any]:
        cases = {
            name: {"parameters": best.parameters, "value": best.found.value, "stderr": best.found.stderr or 0}
            for name, best in self._cases.items()
        }
        keys = ("objective", "gain", "gain_stderr", "price", "break_even", "break_even_stderr")
        return {key: getattr(self, key) for key in keys} | {"cases": cases}


def worth(
    model: ModelLike,
    inspection: str | None = None,
    *,
    price: str | None = None,
    without: Mapping[str, object] | None = None,
    vary: Mapping[str, object] | None = None,
    vary_without: Mapping[str, object] | None = None,
    minimize: str | None = None,
    subject_to: Texts = None,
    algorithm: Algorithm | None = None,
    method: Literal["exact", "sample"] | None = None,
    runs: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
) -> Worth:
    """Search for the best policy with an inspection and without it, and find the price at which they tie.

    Parameters
    ----------
    inspection
        Its name. Without it, it is never made.
    price
        The parameter that holds its price. By default the one that only the indicators read, and only with it.
    without
        Settings that hold without it, as for `with_parameters`. They may stand in for `inspection`.
    vary, vary_without
        As for `optimize`: for both searches, and then for the one without alone.
    minimize, subject_to
        In place of the file's objective, of which there must be one, and of its limits.
    algorithm
        By default `grid` up to 500 policies, and `nsga2` beyond.
    method, runs
        As for `optimize`. Sampled figures come from other histories than those that chose the policies.
    """
    having = compiled(model)
    lacking = _lacking(having, inspection, without or {})
    goals = read_goals(having, minimize, None, subject_to)
    if len(goals.objectives) > 1:
        named = quoted(goal.text for goal in goals.objectives)
        raise VirmalabError(f"a worth is measured in one objective, not {named}; choose with --minimize")
    searcher = _Searcher(
        goals, minimize, subject_to, algorithm, Method(method, runs, None, seed, executor, workers)
    )
    price = _price(having, lacking, price, searcher.varied(having, vary), without or {})
    held = {
        name: [value] for name, value in (without or {}).items() if name in searcher.varied(lacking, vary)
    }
    best_without = searcher.best(lacking, {**(vary or {}), **held, **(vary_without or {})})
    best = searcher.best(having, vary)
    return Worth(
        objective=goals.objectives[0].text,
        price=price,
        gain=goals.signs[0] * (best_without.found.value - best.found.value),
        gain_stderr=best.found.error_of_difference(best_without.found),
        _subject=f"`{inspection}`" if inspection else "the inspection",
        _with=best,
        _without=best_without,
        _break_even=None if price is None else searcher.break_even(price, vary, best, best_without.found),
    )


@dataclass(frozen=True)
class _Searcher:
    goals: Goals
    minimize: str | None
    subject_to: Texts
    algorithm: Algorithm | None
    method: Method
    ways: dict[Network, MethodName | None] = field(default_factory=dict)
    """Settled once for the model with the inspection, and once for that without."""

    def varied(self, model: Compiled, vary: Mapping[str, object] | None) -> tuple[str, ...]:
        is_searched = vary or (model.description.search and model.description.search.vary)
        return read_space(model, vary).names if is_searched else ()

    def best(self, model: Compiled, vary: Mapping[str, object] | None) -> _Best:
        """What has no bearing on this model, such as a limit on a reading that is never made, is not searched."""
        measures = [own.expr for own in self.goals.measures_on(model).values()]
        used, varied = _parameters(model, [*_behaviour(model), *measures]), self.varied(model, vary)
        idle = {name: [model.case.values[name]] for name in varied if name in model.case.values.keys() - used}
        if len(idle) == len(varied) and not self.goals.limits:
            return _Best(as_model(model), {}, self.measured(model))
        vary, how = {**(vary or {}), **idle}, self.method
        front = optimize(
            as_model(model),
            algorithm=self.algorithm or ("grid" if read_space(model, vary).size <= _MOST_LISTED else "nsga2"),
            vary=vary,
            minimize=self.minimize,
            subject_to=self.subject_to,
            method="sample" if self._way(model).name == "sample" else "exact",
            runs=self._way(model).runs,
            seed=how.seed,
            check_horizon=False,
            workers=how.workers,
            executor=how.executor,
        )
        if front.table.empty:
            problem = (
                "no policy meets the limits, with the inspection or without it, so nothing can be compared"
            )
            raise VirmalabError(f"{problem}; widen the search, or see which with `optimize`")
        chosen = front.choose()
        searched = (name for name in read_space(model, vary).names if name not in idle)
        policy = {name: chosen.parameters.get(name, front.table[name].iloc[0]) for name in searched}
        return _Best(chosen, policy, self.measured(compiled(chosen)))

    def measured(self, model: Compiled) -> Estimate:
        fresh = replace(self._way(model), seed=self.method.seed + _SEEDS_APART)
        return measure_values(model.case, [model.measure(self.goals.objectives[0].text)], method=fresh)[0]

    def break_even(
        self, name: str, vary: Mapping[str, object] | None, best: _Best, rival: Estimate
    ) -> _BreakEven:
        """By Dinkelbach's method: the price at which the best policy ties, then the best policy at that price."""
        by_price: dict[float, float] = {}
        for _ in range(_MOST_SEARCHES):
            model, price = compiled(best.model), float(best.model.parameters[name])
            by_price[price], nudge = best.found.value, abs(price) or 1.0
            slope = (
                self.measured(model.with_settings({name: price + nudge})).value - best.found.value
            ) / nudge
            if self.goals.signs[0] * slope < 0:
                raise VirmalabError(f"`{name}` is no price: the objective gets better as it rises")
            # A policy that never inspects says nothing about lower prices.
            tie = price + (rival.value - best.found.value) / slope if slope else 0.0
            if math.isclose(tie, price, rel_tol=_SAME_PRICE) or (not slope and len(by_price) > 1):
                error = best.found.error_of_difference(rival) / abs(slope) if slope else 0.0
                return _BreakEven(tie if slope else price, error, best, by_price)
            dearer = model.with_settings({name: tie})
            kept = _Best(as_model(dearer), best.parameters, self.measured(dearer))
            # On these histories, a search by sampling or by chance may choose a worse policy than the last.
            best = min(kept, self.best(dearer, vary), key=lambda own: self.goals.signs[0] * own.found.value)
        raise VirmalabError(
            f"the break-even value of `{name}` does not settle; the objective should be linear in it"
        )

    def _way(self, model: Compiled) -> Method:
        if model.network not in self.ways:
            measures = list(self.goals.measures_on(model).values())
            self.ways[model.network] = settled(self.method, model.case, measures).name
        if self.ways[model.network] == "sample":
            return replace(self.method, name="sample", runs=self.method.runs or DEFAULT_RUNS)
        return replace(self.method, name="exact", runs=None)


def _lacking(model: Compiled, inspection: str | None, settings: Mapping[str, object]) -> Compiled:
    if inspection is None and not settings:
        raise VirmalabError("name the inspection to do without, or give the settings that hold --without it")
    if inspection is None:
        return model.with_settings(settings)
    if inspection not in model.description.inspections:
        advice = suggestion(str(inspection), model.description.inspections)
        raise ModelError(f"the model has no inspection `{inspection}`; {advice}")
    never = with_changes(
        model.with_settings(settings).document, {("inspections", inspection, "when"): "false"}
    )
    return Compiled.of(never)


def _behaviour(model: Compiled) -> list[Expr]:
    """All that decides what happens, as opposed to what it costs."""
    network = model.network
    sources = [ref("state", name) for name in network.components] + [
        ref("level", name) for name in network.levels
    ]
    return [
        *(node.value for node in network.nodes.values()),
        *(expr for source in sources for expr in network.definition(source)),
        *(expr for draw in network.draws.values() for expr in draw.exprs),
        *(expr for own in network.components.values() for expr in (*own.start, *sum(own.start_ages, ()))),
        *(level.start for level in network.levels.values()),
        *([network.failure] if network.failure else []),
    ]


def _parameters(model: Compiled, exprs: Iterable[Expr]) -> set[str]:
    found = {"step", "horizon"}.union(*(expr.params for expr in exprs))
    for name, definition in reversed(list(model.case.definitions.items())):
        found |= definition.params if name in found else set()
    return found


def _price(
    having: Compiled, lacking: Compiled, name: str | None, varied: Iterable[str], settings: Iterable[str]
) -> str | None:
    def paid(model: Compiled) -> set[str]:
        return _parameters(model, (own.value for own in model.network.indicators.values()))

    numbers = [own for own in having.description.parameters if isinstance(having.case.values[own], float)]
    costs = [
        own for own in numbers if own in paid(having) - _parameters(having, _behaviour(having)) - {*varied}
    ]
    if name is None:
        own = [
            cost
            for cost in costs
            if cost not in paid(lacking) or (cost in settings and not lacking.case.values[cost])
        ]
        if len(own) > 1:
            raise VirmalabError(f"{quoted(own)} are paid only with the inspection; choose one with --price")
        return own[0] if own else None
    if name not in costs:
        problem = "a price is a parameter that only the indicators read, and that is not searched"
        raise VirmalabError(f"{problem}, unlike `{name}`; {suggestion(str(name), costs)}")
    if name in paid(lacking) and name not in settings:
        advice = f"give the inspection a price of its own, or add --without {name}=0"
        raise VirmalabError(f"`{name}` is still paid without the inspection; {advice}")
    return name


def _amount(value: float, stderr: float) -> str:
    return f"{value:,.4g} ± {stderr:.2g}" if stderr else format_number(value)
