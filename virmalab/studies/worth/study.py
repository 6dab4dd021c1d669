"""`worth`: search with an inspection and without it."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Literal

from virmalab.core.run import collect_notes
from virmalab.description.editing import with_changes
from virmalab.errors import ModelError, VirmalabError, as_mapping, quoted, suggestion
from virmalab.inference.engines import Method
from virmalab.model import Compiled, ModelLike, compiled
from virmalab.network.nodes import BELIEF
from virmalab.studies.common.vary.entries import searched_variables
from virmalab.studies.optimize.goals import Texts, read_goals
from virmalab.studies.optimize.study import DEFAULT_RUNS
from virmalab.studies.worth.break_even import break_even
from virmalab.studies.worth.prices import find_price, read_by
from virmalab.studies.worth.result import Worth
from virmalab.studies.worth.searching import Algorithm, Searcher, variants


def worth(
    model: ModelLike,
    inspection: str | None = None,
    *,
    price: str | None = None,
    without: Mapping[str, object] | None = None,
    vary: Mapping[str, object] | None = None,
    vary_without: Mapping[str, object] | None = None,
    minimize: str | None = None,
    maximize: str | None = None,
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
        The parameter that holds its price. By default the one that counts in the objective only with it.
    without
        Settings that hold without it, as for `with_parameters`. They may stand in for `inspection`.
    vary, vary_without
        As for `optimize`: for both searches, and then for the one without alone.
    minimize, maximize, subject_to
        In place of the file's objective, of which there must be one, and of its limits.
    algorithm
        By default `grid` up to 500 policies, and `nsga2` beyond.
    method, runs, seed, workers, executor
        As for `optimize`. Sampled figures come from other histories than those that chose the policies.
    """
    without, vary_without = as_mapping("without", without), as_mapping("vary_without", vary_without)
    having = compiled(model)
    lacking = _lacking(having, inspection, without)
    goals = read_goals(having, minimize, maximize, subject_to)
    if len(goals.objectives) > 1:
        named = quoted(goal.text for goal in goals.objectives)
        raise VirmalabError(
            f"a worth is measured in one objective, not {named}; choose with --minimize or --maximize"
        )
    way = Method.of(method, runs, seed, executor, workers)
    searcher = Searcher(goals, minimize, maximize, subject_to, algorithm, way)
    varied = searched_variables(having, vary)
    held = {name: [value] for name, value in without.items() if name in varied}
    vary_without = {**(vary or {}), **held, **vary_without}
    models = variants(having, vary)
    price = find_price(models, variants(lacking, vary_without), searcher.objective, price, varied, without)
    with collect_notes() as cautions:
        best, rival = searcher.best(having, vary), searcher.best(lacking, vary_without, "without")
    even, why_not = None, None
    if price is None:
        why_not = "No parameter was found to be its price; name one with --price for a break-even."
    elif price in read_by(models, [side.text for own in goals.limits for side in (own.measure, own.bound)]):
        why_not = f"There is no break-even, since `{price}` also counts in a limit, and so decides what is feasible."
    elif (even := break_even(searcher, price, vary, best, rival.found)) is None:
        why_not = f"There is no break-even: a policy that never pays `{price}` is best, and does not tie."
    return Worth(
        objective=searcher.objective,
        price=price,
        gain=goals.signs[0] * (rival.found.value - best.found.value),
        gain_stderr=best.found.error_of_difference(rival.found),
        _subject=f"`{inspection}`" if inspection else "the inspection",
        _with=best,
        _without=rival,
        _break_even=even,
        _no_break_even=why_not,
        _sampling={"runs": way.runs or DEFAULT_RUNS, "seed": way.seed},
        _cautions=tuple(cautions),
        _blind=() if without else _acting_on(having, inspection),
    )


def _acting_on(model: Compiled, inspection: str | None) -> tuple[str, ...]:
    """The actions whose `when` names the reading, or a variable that does. A belief adapts by itself."""
    nodes = model.network.nodes
    told = {name for name, node in nodes.items() if node.location.keys[1] == inspection}
    variables = [node for node in nodes.values() if node.role == "variable"]
    while more := {node.name for node in variables if node.reads & told} - told:
        told |= more
    acting = (node for node in nodes.values() if node.role == "action" and node.reads & told)
    return tuple(dict.fromkeys(node.location.keys[1] for node in acting if BELIEF not in node.value.refs))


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
