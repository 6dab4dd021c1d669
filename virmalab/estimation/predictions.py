"""Each observation of some records beside its one-step-ahead prediction, P(y | all that the unit showed before).

A number y is given as its standardised innovation, inverse_Phi(P(Y <= y | before)). That is (y - mean) / sd where the
prediction is normal, and is a standard normal number under the model whatever the prediction's shape.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from virmalab.core.arrays import Floats, Integers
from virmalab.inference import exact
from virmalab.language.expr import ONE
from virmalab.network.case import Case
from virmalab.network.clusters import clusters
from virmalab.network.observed import (
    DatedStates,
    Kind,
    Observations,
    Observed,
    can_follow_entries,
    dated_states,
    observations,
)
from virmalab.network.records import History, Roles, batches

NO_READING, ACTED_ON = -1, -2
"""In place of a previous state: there was none, or an action has come since."""
_ROWS_IN_A_BATCH, _NUMBERS_IN_A_BATCH = 100_000, 500  # each noisy number has its own table of likelihoods
_MOST_UNDATED = 0.05
"""The share of entries that may lack their `exact` row. It is well under the least misfit that is reported."""
_FARTHEST_TAIL, _CERTAIN = 1e-15, 1 - 1e-12


class Subject(NamedTuple):
    node: str
    kind: Kind
    outcomes: tuple[str, ...]


class Predicted(NamedTuple):
    """The observations of one subject. Each field has a row for each."""

    counts: Floats
    """How many units it stands for."""
    observed: Floats
    """(rows, outcomes): 1 or 0, or an innovation. A set of states is shared among them as the model expects."""
    expected: Floats
    """(rows, outcomes): the probability, or 0 for an innovation."""
    ages: Floats
    since_action: Floats
    """The time since a recorded action last bore on the node, or else the age."""
    previous: Floats
    """The state or the number last read, which may be NaN; or the unit's earlier events, less those expected."""


class Predictions(NamedTuple):
    parts: dict[Subject, list[Predicted]]
    left_out: frozenset[str]
    """The nodes of which only some entries are dated. Nothing says when the others would have been seen."""

    @classmethod
    def joined(cls, groups: Iterable["Predictions"]) -> "Predictions":
        """Those of several groups of units, each of which may have its own values."""
        parts: dict[Subject, list[Predicted]] = defaultdict(list)
        left_out: frozenset[str] = frozenset()
        for group in groups:
            left_out |= group.left_out
            for subject, predicted in group.parts.items():
                parts[subject] += predicted
        return cls({key: value for key, value in parts.items() if key.node not in left_out}, left_out)


def predictions(
    roles: Roles, histories: Sequence[History], case: Case, dated: DatedStates | None = None
) -> Predictions:
    """For histories that are possible in the `case`.

    `dated` is `dated_states` of the whole table, by default of these histories. A group of units in which nothing
    failed needs it, to know that it was watched for failures.
    """
    dated = dated_states(histories) if dated is None else dated
    unclear = frozenset(name for name, state in dated if not can_follow_entries(roles, name, state))
    counts = Counter(histories)
    found, undated = _predict(
        roles, counts, case, [pair for pair in dated if pair[0] not in unclear], unclear
    )
    entries = sum(len(entry.entered) for history in histories for entry in history.entries) if undated else 0
    if undated > _MOST_UNDATED * entries:
        found, _ = _predict(roles, counts, case, (), frozenset(name for name, _ in dated))
    return found


def _predict(
    roles: Roles, counts: Counter[History], case: Case, dated: DatedStates, left_out: frozenset[str]
) -> tuple[Predictions, float]:
    """Also how many histories cannot be followed to their end, since a dated state was entered with no date."""
    distinct, parts, cut_short = sorted(counts, key=lambda history: history.last), defaultdict(list), 0.0
    numbers = sum(
        isinstance(seen, float) for each in distinct for entry in each.entries for _, seen in entry.seen
    )
    rows = sum(each.last - each.first + 2 for each in distinct)
    most_rows = min(_ROWS_IN_A_BATCH, 1 + rows * _NUMBERS_IN_A_BATCH // max(numbers, 1))
    for batch in (distinct[run] for run in batches(distinct, most_rows)):
        found = observations(roles, batch, dated, left_out)
        of_history = np.array([float(counts[history]) for history in batch])
        sums, first_impossible = exact.dropping_least(partial(_filter, found, case))
        bounds = found.encoded.timeline.bounds[:-1]
        lacks_a_date = first_impossible < bounds[1:]
        for index, (observed, its_sums) in enumerate(zip(found.observed, sums, strict=True)):
            owners = np.searchsorted(bounds, observed.rows, "right") - 1
            is_possible = its_sums[:, 0] > 0
            is_kept = is_possible & (observed.rows < first_impossible[owners])
            seen, expected = _compared(
                observed, its_sums[:, 1:] / np.where(is_possible, its_sums[:, 0], 1)[:, None]
            )
            if index < len(dated):
                # An entry that the model holds for certain, and that did not come, is the model's fault.
                is_refuted = is_possible & (expected[:, 0] - seen[:, 0] > _CERTAIN)
                is_refuted &= observed.rows == first_impossible[owners]
                lacks_a_date[owners[is_refuted]] = False
                is_kept |= is_refuted
            if observed.kind == "event":
                is_kept &= expected[:, 0] > 0
            ages, since_action, previous = _past(
                roles, found, observed, bounds[owners], np.where(is_kept, expected[:, 0], 0)
            )
            columns = (
                of_history[owners],
                seen,
                expected,
                ages * case.step,
                since_action * case.step,
                previous,
            )
            parts[Subject(*observed[:3])].append(Predicted(*(column[is_kept] for column in columns)))
        cut_short += float(of_history[lacks_a_date].sum())
    return Predictions(dict(parts), left_out), cut_short


def _filter(found: Observations, case: Case, negligible: float) -> tuple[list[Floats], Integers]:
    """The predictions of each of `found.observed`, and the row from which each history is impossible, or its end.

    Those are (rows, 1 + outcomes): the probability of the row's earlier evidence, and then that times the
    probability of each outcome. For a number, the outcome is to be no more than what was read.
    """
    network, timeline, _ = found.encoded
    bounds = timeline.bounds[:-1]
    sums: list[Floats] = [np.zeros((len(each.rows), 1 + len(each.outcomes))) for each in found.observed]
    first_impossible = bounds[1:].copy()
    for cluster in network.cached(_filter, lambda: clusters(network, ())):
        members = [index for index, each in enumerate(found.observed) if each.weight in cluster.weights]
        if not members:
            continue
        observed = [found.observed[index] for index in members]
        outputs = [ONE, *(expr for each in observed for expr in each.exprs)]
        build = partial(exact.ClusterModel, network, cluster, outputs)
        # What is compiled for some noisy numbers is large, and serves no others.
        has_numbers = any(each.kind == "number" for each in observed)
        model = build() if has_numbers else network.cached((_filter, cluster, *outputs), build)
        rows = np.concatenate([each.rows for each in observed])
        probes = np.concatenate([found.probes[index] for index in members])
        likelihoods = []
        with exact.markov_chain(model, case.values, timeline) as chain:
            for of_run, mixtures in exact.one_step_ahead(chain, bounds, rows, probes, negligible):
                likelihoods.append(of_run)
                _add(mixtures, observed, [sums[index] for index in members])
        impossible = np.flatnonzero(np.concatenate(likelihoods) == 0)
        np.minimum.at(first_impossible, np.searchsorted(bounds, impossible, "right") - 1, impossible)
    return sums, first_impossible


def _add(mixtures: exact.Mixtures, observed: Sequence[Observed], sums: Sequence[Floats]) -> None:
    first_probe, first_output = 0, 1
    for each, its_sums in zip(observed, sums, strict=True):
        terms = slice(*np.searchsorted(mixtures.probes, [first_probe, first_probe + len(each.rows)]))
        places, weights = mixtures.probes[terms] - first_probe, mixtures.outputs[terms, 0]
        columns = list(mixtures.outputs[terms, first_output : first_output + len(each.exprs)].T)
        if each.kind == "number":
            mean, square = (column / np.where(weights > 0, weights, 1) for column in columns)
            deviation = np.sqrt(np.maximum(square - mean**2, np.finfo(float).tiny))
            columns = [weights * ndtr((each.seen[places, 0] - mean) / deviation)]
        for index, column in enumerate([weights, *columns]):
            its_sums[:, index] += np.bincount(places, column, len(its_sums))
        first_probe, first_output = first_probe + len(each.rows), first_output + len(each.exprs)


def _compared(observed: Observed, chances: Floats) -> tuple[Floats, Floats]:
    """`Predicted.observed` and `expected`."""
    if observed.kind == "number":
        return ndtri(np.clip(chances, _FARTHEST_TAIL, 1 - _FARTHEST_TAIL)), np.zeros_like(chances)
    if observed.kind == "event":
        return observed.seen, np.minimum(chances, 1)
    allowed = observed.seen * np.maximum(chances, np.finfo(float).tiny)
    shares = [each / np.maximum(each.sum(axis=1, keepdims=True), 5e-324) for each in (allowed, chances)]
    return shares[0], shares[1]


def _past(
    roles: Roles, found: Observations, observed: Observed, first_rows: Integers, expected: Floats
) -> tuple[Integers, Integers, Floats]:
    """`Predicted.ages` and `since_action` in steps, and `previous`. `first_rows` begin each one's history."""
    rows, slices, targets = observed.rows, found.encoded.timeline.slices, roles.network.targets
    is_acted_on = np.zeros(len(slices), dtype=bool)
    for name in roles.events:
        if not set(targets.get(name, ())).isdisjoint(roles.read[observed.node]):
            is_acted_on |= found.encoded.done(name)
    actions = np.append(-1, np.flatnonzero(is_acted_on))
    last_action = actions[np.searchsorted(actions, rows) - 1]
    since_action = np.where(last_action >= first_rows, rows - last_action, slices[rows])
    if observed.read is None:
        so_far = np.append(0, np.cumsum(observed.seen[:, 0] - expected))
        return (
            slices[rows],
            since_action,
            so_far[:-1] - so_far[np.searchsorted(rows, first_rows)],
        )
    readings, is_number = np.append(-1, np.flatnonzero(~np.isnan(observed.read))), observed.kind == "number"
    last_read = readings[np.searchsorted(readings, rows) - 1]
    previous = np.where(
        last_read >= first_rows, observed.read[last_read], np.nan if is_number else NO_READING
    )
    previous[last_action >= np.maximum(last_read, first_rows)] = np.nan if is_number else ACTED_ON
    return slices[rows], since_action, previous
