"""What has to be said of a fit in words."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

from virmalab.core.arrays import Floats
from virmalab.errors import TooLargeError, quoted
from virmalab.inference.sampling.diagnostics import Mixing
from virmalab.network.levels import added_variance
from virmalab.studies.fit.intervals import NORMAL_QUANTILE, Interval
from virmalab.studies.fit.posterior import CHAINS, default_prior
from virmalab.studies.fit.priors import Prior
from virmalab.studies.fit.problem import Problem
from virmalab.studies.fit.search import Summit

_MOST_ADDED_VARIANCE = 0.05


def on_search(summit: Summit) -> list[str]:
    if not summit.converged:
        return [
            "The search was still rising when it was stopped: the estimates are not final. Free fewer parameters."
        ]
    if not summit.is_confirmed:
        return [
            "The likelihood has several summits, and only one search reached this one; try more with --searches."
        ]
    if not summit.is_smooth:
        return [
            "The best values lie on an edge, as where a probability that is worked out from them reaches 0 or 1, "
            "or where a stay can first end. They are found less precisely there, and so are the intervals."
        ]
    return []


def on_intervals(problem: Problem, values: Floats, found: Sequence[Interval]) -> list[str]:
    """What the records cannot tell. Parameters of which the same is true share a note."""
    labels_by_text = defaultdict(list)
    for index, (label, interval) in enumerate(zip(problem.labels, found, strict=True)):
        is_kept = values[index] == problem.written[index]
        if text := _on_interval(interval, problem.space.block_of(index).ends, values[index], is_kept):
            labels_by_text[text].append(label)
    return [
        f"{'Each of ' * (len(labels) > 1)}{quoted(labels)} {text}." for text, labels in labels_by_text.items()
    ]


def _on_interval(interval: Interval, ends: tuple[float, float], value: float, is_kept: bool) -> str | None:
    if interval.verdict == "unknown":
        if is_kept:
            return "cannot be estimated: the records say nothing of it, and the model keeps its value"
        return (
            "cannot be estimated: other values do as well if the other parameters move with it. "
            "The model holds one such choice; fix one of them, or record more"
        )
    if interval.verdict != "estimated":
        end = ends[interval.verdict == "highest"]
        if math.isinf(end):
            return (
                f"is unbounded: the likelihood keeps rising as it {'grows' if end > 0 else 'falls'}. "
                f"The model holds {value:.6g}, where the search ended; fix it, or give it a prior"
            )
        limit = "a lower" if interval.verdict == "highest" else "an upper"
        return f"is at {'zero' if end == 0 else f'{end:g}'}: the records give only {limit} limit"
    reached = " and ".join(f"{end:g}" for own, end in zip(interval[:2], ends, strict=True) if own == end)
    return f"is poorly known: its interval reaches {reached.replace('inf', 'infinity')}" if reached else None


def on_rivals(problem: Problem, summit: Summit, found: Sequence[Interval]) -> list[str]:
    """An interval follows the slopes of one summit, so values elsewhere may be as likely as some that it holds."""
    for point in sorted(summit.others, key=lambda own: -own.height):
        loss = summit.path[-1].height - point.height
        outside = [
            f"`{label}` = {value:.3g}"
            for label, value, own in zip(problem.labels, problem.space.values(point.x), found, strict=True)
            if not own.low <= value <= own.high
        ]
        # Well within the level of the intervals, since those by curvature are only approximate.
        if outside and loss < 0.75 * NORMAL_QUANTILE**2 / 2:
            return [
                f"Values outside these intervals do about as well, such as {', '.join(outside)}, at a "
                f"log-likelihood lower by {max(loss, 0):.2f}. Fix some parameters, or give priors that choose."
            ]
    return []


def on_coarse_grids(problem: Problem, values: Floats) -> list[str]:
    """The grid spreads each step's growth, so the fitted process needs less spread of its own than the truth."""
    case = problem.freed.model.case.with_values(problem.space.named(values))
    read = {own.name for own in problem.records.roles.bearing if own.kind == "level"}
    return [
        f"The grid of `{name}` adds about {added:.0%} to the variance of its growth. A spread that is fitted on "
        "it is too narrow, and understates risks; fit again with a smaller `cell`."
        for name, level in case.network.levels.items()
        if name in read and (added := added_variance(level, case.values)) > _MOST_ADDED_VARIANCE
    ]


def on_unused_priors(problem: Problem, priors: Mapping[str, Prior], *, is_bayesian: bool) -> list[str]:
    free = problem.freed.labels
    if is_bayesian:
        unused, why = (
            [name for name in priors if name not in free],
            "an opinion counts only on what is in --free",
        )
    else:
        unused, why = [name for name in priors if name in free], "--method mcmc takes it in"
    return [f"The opinion on {quoted(unused)} is not used here; {why}."] if unused else []


def on_supposed_priors(problem: Problem, priors: Mapping[str, Prior]) -> list[str]:
    labels_by_prior = defaultdict(list)
    for index, (name, place) in enumerate(problem.space.unknowns):
        if name not in priors and not place:
            labels_by_prior[default_prior(problem.space.block_of(index))].append(problem.freed.labels[name])
    return [
        f"No prior is given for {quoted(labels)}: {prior} is supposed."
        for prior, labels in labels_by_prior.items()
    ]


def on_chains(labels: Sequence[str], r_hats: Sequence[float], sizes: Sequence[float]) -> list[str]:
    unmixed = [
        label
        for label, r_hat, size in zip(labels, r_hats, sizes, strict=True)
        if not Mixing(CHAINS, r_hat, size).has_mixed
    ]
    note = f"The chains have not mixed for {quoted(unmixed)}: do not rely on the intervals; raise --draws."
    return [note] if unmixed else []


def on_measure_left_out(text: str, refusal: TooLargeError) -> str:
    return f"`{text}` is left out: it must be exact for each draw, but {str(refusal).partition('; use ')[0]}."
