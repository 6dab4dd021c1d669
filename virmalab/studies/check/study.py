"""`check`: read every section of a model, look for pitfalls, and try the exact engine."""

from virmalab.inference.exact import Solver
from virmalab.inference.refusals import NotExactError
from virmalab.model import Compiled, ModelLike, as_model, compiled
from virmalab.network.case import Case
from virmalab.network.clusters import Cluster, clusters
from virmalab.network.timeline import Timeline
from virmalab.studies.check.pitfalls import (
    short_periods,
    short_stays,
    unmeasured_traps,
    unreached_states,
    wide_priors,
)
from virmalab.studies.check.result import Check, Trial
from virmalab.studies.common.vary.entries import searched_variables
from virmalab.studies.compare.study import scenario_models
from virmalab.studies.optimize.goals import read_goals

_FIRST_SLICES, _GROWTH = 64, 8
_TRIAL_VISITS = 100_000_000


def check(model: ModelLike) -> Check:
    """Point out likely mistakes in a model, and try the exact engine on each of its clusters.

    A model that is not valid raises a `ModelError`, also when the fault is in its scenarios, search or priors.
    """
    model = as_model(model)
    inner = compiled(model)
    if inner.description.scenarios:
        scenario_models(inner, None)
    _read_search(inner)
    searches = (unmeasured_traps, unreached_states, short_stays, short_periods, wide_priors)
    pitfalls = [pitfall for search in searches for pitfall in search(inner)]
    trials, refusals = [], []
    for cluster in _clusters(inner):
        try:
            trials.append(_trial(inner.case, cluster))
        except NotExactError as refusal:
            trials.append(Trial(tuple(cluster.names), exact=False))
            refusals.append(str(refusal))
    warnings = dict.fromkeys([*inner.names.remarks.warnings, *pitfalls])
    return Check(model, tuple(warnings), tuple(refusals), tuple(trials))


def _read_search(model: Compiled) -> None:
    """Each part may stand alone: `worth` needs only an objective, and `monitor` only limits."""
    search = model.description.search
    searched_variables(model, None)
    if search.minimize or search.maximize:
        read_goals(model, None, None, None)
    for index, text in enumerate(search.subject_to):
        model.limit(text, ("search", "subject_to", str(index)))


def _clusters(model: Compiled) -> list[Cluster]:
    network = model.network
    nodes = [node.value for name, node in network.nodes.items() if name not in network.measurements]
    return list(clusters(network, [*nodes, *(indicator.value for indicator in network.indicators.values())]))


def _trial(case: Case, cluster: Cluster) -> Trial:
    """Solve over more and more slices, until the horizon is reached or the next try would be slow."""
    sources = sorted(cluster.sources, key=repr)
    solver = Solver(case.network, [own for own in sources if own.kind != "since"] or sources)
    tried = min(case.slices, _FIRST_SLICES)
    while True:
        passes = solver.solve(case, Timeline.of(tried)).filtered
        largest, visits = max(run.largest_belief for run in passes), sum(run.work for run in passes)
        # Each slice has two stages.
        if tried == case.slices or 2 * largest * tried * _GROWTH > _TRIAL_VISITS:
            return Trial(
                tuple(cluster.names), True, largest, visits + 2 * largest * (case.slices - tried), tried
            )
        tried = min(case.slices, _GROWTH * tried)
