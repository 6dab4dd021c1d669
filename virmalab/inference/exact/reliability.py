"""The time to the first failure, with maintenance running."""

from dataclasses import dataclass, replace

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.errors import Location
from virmalab.inference.exact.series import Sizes, exact_series, mean_sizes
from virmalab.language.expr import Expr, equals, op, ref
from virmalab.network.case import Case
from virmalab.network.clusters import independent_groups
from virmalab.network.evidence import Evidence
from virmalab.network.nodes import TRUTH, Network, Node

_FAILED = ":failed"
FAILED_BEFORE = ref("prev", _FAILED)


@dataclass(frozen=True, eq=False)
class Survival:
    """By slice. Each is computed for itself, so that none is a small difference of large numbers."""

    reliability: Floats
    unreliability: Floats
    hazard: Floats


@dataclass(frozen=True)
class Watch:
    """A network that remembers whether a condition has ever held."""

    network: Network
    fails: Expr
    """It holds for the first time in this slice."""
    has_failed: Expr
    survives: Expr
    survivors: Network
    """The same network, given that it had not held before this slice."""


def watching(network: Network, failure: Expr) -> Watch:
    def build() -> Watch:
        before, now = equals(FAILED_BEFORE, 1), op("and", failure, network.remembers)
        ever, sound = op("or", now, before), op("not", before)
        watched = replace(
            network, nodes={**network.nodes, _FAILED: Node(_FAILED, "variable", TRUTH, ever, Location())}
        )
        survivors = replace(watched, weights=(*network.weights, sound))
        return Watch(watched, op("and", now, sound), ever, op("not", ever), survivors)

    return network.cached((watching, failure), build)


def survival(
    case: Case,
    failure: Expr,
    evidence: Evidence | None = None,
    *,
    filtered: bool = False,
    sizes: Sizes = mean_sizes,
) -> Survival:
    """`sizes` is given two series: the chances that a survivor fails in each slice, and that it does not."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if evidence is not None:
            watch = watching(case.network, failure)
            questions = [watch.survives, watch.has_failed, watch.fails]
            alive, failed, fails = exact_series(
                case.on(watch.network), questions, evidence, filtered=filtered
            ).values
            return Survival(alive, failed, fails / (fails + alive))
        logs = np.sum(
            [_log_survival_by_step(case, part, sizes) for part in in_series(case.network, failure)], axis=0
        )
    so_far = np.cumsum(logs)
    hazard = np.where(np.isneginf([0.0, *so_far[:-1]]), np.nan, -np.expm1(logs))
    return Survival(np.exp(so_far), 0.0 - np.expm1(so_far), hazard + 0.0)


def in_series(network: Network, failure: Expr) -> list[Expr]:
    """Independent causes of failure, whose reliabilities multiply."""
    causes = failure.args if failure.op == "or" else (failure,)
    return network.cached(
        (in_series, failure), lambda: [op("or", *group) for group in independent_groups(network, causes)]
    )


def _log_survival_by_step(case: Case, failure: Expr, sizes: Sizes) -> Floats:
    # Following the survivors alone halves the states, and keeps the hazard exact however few they are.
    watch = watching(case.network, failure)
    fails, survives = exact_series(
        case.on(watch.survivors), [watch.fails, watch.survives], sizes=sizes
    ).values
    return np.asarray(np.where(fails < survives, np.log1p(-fails), np.log(survives)))
