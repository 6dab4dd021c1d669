"""What a sampled mean may lack, because an event that would weigh in it was never seen, or too seldom.

The spread of a sample says nothing of an event that none of its N histories met. With 95% confidence such an
event has a probability under about 3 / N (the rule of three), so the mean may lack 3 / N times what one
occurrence adds. For an event seen k times the same amount will do: the upper 97.5% limit of a Poisson mean
exceeds k + 1.96 sqrt(k) by 2.6 at k = 1, and by less after that.

The events of an expression are sifted by ever dearer tests: their amounts, how long they last, whether the
model allows them, and at last a count in the same histories. Most samples need no count.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.inference.sampling.events import Event, event_name, events_of, names_in, terms_of
from virmalab.inference.sampling.forward import PathSum, Sampler, SampleSummary
from virmalab.inference.sampling.occurrences import Occurrences
from virmalab.inference.sampling.ranges import remembered
from virmalab.language.expr import ONE, Expr, op
from virmalab.network.case import Case
from virmalab.network.measures import LONG_RUN, OF_FAILURE
from virmalab.network.nodes import Network
from virmalab.network.timeline import on_calendar

Counter = Callable[[Sequence[PathSum]], Floats]
"""In how many histories each path sum is not 0. It may stop counting at `OFTEN_ENOUGH`."""

OFTEN_ENOUGH = 10
"""The histories that must show an event for the standard error to stand for it."""
_NOTED_SHARE = 0.01  # of the figure
_MOST_COUNTED, _MOST_WEIGHTS = 64, 2**23  # events, and events times slices
_MOST_NAMED = 3


def unseen_chance(histories: float) -> float:
    """The 95% upper bound on the probability of what none of the histories shows: about 3 / histories."""
    return -math.expm1(math.log(0.05) / histories)


class Unseen(NamedTuple):
    """How far below and above its value each reduction may lie, and the notes that say why."""

    margins: dict[Expr, tuple[float, float]]
    notes: list[str]


@dataclass(eq=False)
class _Suspect:
    """An event that could move one reduction by more than its standard error."""

    reduction: Expr
    event: Event
    counted: Floats  # 1 in the slices that the reduction reads
    below: float
    above: float
    noted_from: float  # the margin that deserves a note
    seen: float | None  # in how many histories, if that is known

    @property
    def margin(self) -> float:
        return max(self.below, self.above)

    @property
    def key(self) -> tuple[Expr, int]:
        """What is counted: reductions differ only in the first slice that they read."""
        return self.event.condition, int(self.counted.argmax())


def find_unseen(
    case: Case,
    path_sums: Mapping[Expr, PathSum],
    summary: SampleSummary,
    count: Counter,
    skipped: Collection[Expr],
) -> Unseen:
    """For the reductions that varied. One that did not has its bound in its standard error."""
    occurrences, margins, suspects = Occurrences(case), {}, list[_Suspect]()
    errors = np.sqrt(np.diag(summary.covariance))
    for (reduction, path_sum), value, error in zip(path_sums.items(), summary.path_sums, errors, strict=True):
        if 0 < error < math.inf and reduction not in skipped:
            sifting = _Sifting(case, occurrences, path_sum, float(value), float(error), summary)
            if (margin := sifting.of_single_event()) is None:
                suspects += sifting.suspects(reduction)
            elif any(margin):
                margins[reduction] = margin
    suspects.sort(key=lambda suspect: -suspect.margin / suspect.noted_from if suspect.noted_from else 0)
    uncounted = {each.key: (each.event.condition, each.counted) for each in suspects if each.seen is None}
    keys = list(uncounted)[: int(np.clip(_MOST_WEIGHTS // case.slices, 4, _MOST_COUNTED))]
    seen = dict(zip(keys, count([uncounted[key] for key in keys]), strict=True)) if keys else {}
    for suspect in suspects:
        suspect.seen = seen.get(suspect.key, suspect.seen)
    enough = min(OFTEN_ENOUGH, summary.histories / OFTEN_ENOUGH)  # In a tiny sample, a few times is often.
    rare = [suspect for suspect in suspects if suspect.seen is not None and suspect.seen < enough]
    noted: dict[Expr, list[_Suspect]] = {}
    for suspect in rare:
        # The rule of three bounds the probability of any of the events, so the dearest stands for them all.
        below, above = margins.get(suspect.reduction, (0.0, 0.0))
        margins[suspect.reduction] = max(below, suspect.below), max(above, suspect.above)
        if suspect.margin > suspect.noted_from:
            noted.setdefault(suspect.reduction, []).append(suspect)
    return Unseen(margins, [_note(case.network, noted, margins, summary)] if noted else [])


class _Sifting:
    """The events of one path sum, which has this mean and this standard error."""

    def __init__(
        self,
        case: Case,
        occurrences: Occurrences,
        path_sum: PathSum,
        value: float,
        error: float,
        summary: SampleSummary,
    ) -> None:
        self._network, self._occurrences, self._weights = case.network, occurrences, path_sum[1]
        self._value, self._error, self._histories = value, error, summary.histories
        self._has_evidence, self._total_weight = summary.mixing is not None, float(self._weights.sum())
        self._amounts = {
            condition: (float(np.min(low)), float(np.max(high)))
            for condition, amount in terms_of(case.network, path_sum[0]).items()
            for low, high in [occurrences(amount)]
        }

    def _events(self, condition: Expr) -> list[Event]:
        def random_events() -> list[Event]:
            return [
                each for each in events_of(self._network, condition) if not on_calendar(each.condition.refs)
            ]

        return remembered(self._network, (Event, condition), random_events)

    def _is_one_event(self, condition: Expr) -> bool:
        """Its alternatives need not be told apart if none of them lasts."""
        lengths = [self._occurrences.slices(event.literals) for event in self._events(condition)]
        return np.count_nonzero(lengths) == 1 or max(lengths, default=0) <= 1

    def of_single_event(self) -> tuple[float, float] | None:
        """If one event makes the whole figure, its relative error tells how often it was seen: 1 / sqrt(k)."""
        if len(self._amounts) != 1:
            return None
        ((condition, (amount, high)),) = self._amounts.items()
        # It may be rare for the event to hold, or rare for it not to.
        gap = min(self._value, self._value - amount * self._total_weight, key=abs)
        if amount != high or not self._is_one_event(
            condition if gap == self._value else op("not", condition)
        ):
            return None
        if not 0 < gap**2 < OFTEN_ENOUGH * self._error**2:
            return 0.0, 0.0
        margin = unseen_chance(self._histories) * self._histories * self._error**2 / gap
        return max(-margin, 0.0), max(margin, 0.0)

    def suspects(self, reduction: Expr) -> Iterator[_Suspect]:
        chance, occurrences, counted = unseen_chance(self._histories), self._occurrences, self._weights != 0
        heaviest = np.cumsum(np.sort(self._weights)[::-1])
        if reduction.op == LONG_RUN and reduction.args[0].op != "discounted":
            # In a steady state an event is as likely at the ends of the window as in its middle.
            heaviest = np.linspace(0, self._total_weight, counted.sum() + 1)[1:]
        only_adds = all(low >= 0 for low, _ in self._amounts.values())

        def weight_of(slices: float) -> float:
            """The most that so many slices can weigh."""
            return float(
                heaviest[min(math.ceil(slices), len(heaviest)) - 1] * slices / math.ceil(slices or 1)
            )

        for condition, low, high, is_lapse in self._changes(only_adds):
            size = max(-low, high)
            if not chance * size * self._total_weight > self._error:
                continue
            is_one_event = self._is_one_event(condition)
            for event in self._events(condition):
                if not chance * size * weight_of(occurrences.slices(event.literals)) > self._error:
                    continue
                slices, expected = occurrences.of(event.literals)
                # Evidence can make likely whatever is possible.
                most = math.inf if self._has_evidence and expected else expected * heaviest[0]
                share = chance * weight_of(slices)
                if not size * min(share, most) > self._error:
                    continue
                # One occurrence alone would have made the mean greater than it is.
                least = low * self._weights[counted].min() / self._histories
                is_absent = only_adds and not (is_lapse or self._has_evidence) and self._value < 0.99 * least
                below, above = share * max(-low, 0), share * max(high, 0)
                noted_from = _NOTED_SHARE * abs(self._value)
                noted_from = noted_from if size * most > noted_from else math.inf
                seen = 0 if is_absent else None
                whole = Event((condition,), condition) if is_one_event else event
                yield _Suspect(reduction, whole, 1.0 * counted, below, above, noted_from, seen)

    def _changes(self, only_adds: bool) -> Iterator[tuple[Expr, float, float, bool]]:
        """Each condition with its amounts; then its lapse, if it may be one that nearly always holds."""
        for condition, (low, high) in self._amounts.items():
            if condition is not ONE:
                yield condition, low, high, False
                if not only_adds or 0 < 0.9 * low * self._total_weight < self._value:
                    yield op("not", condition), -high, -low, True


def histories_with(sampler: Sampler, case: Case, histories: range) -> Counter:
    """Runs the same histories again, in growing batches, for as long as an event has been seen too seldom."""

    def count(path_sums: Sequence[PathSum]) -> Floats:
        seen, done = np.zeros(len(path_sums)), 0
        while done < len(histories) and len(rare := np.flatnonzero(seen < OFTEN_ENOUGH)):
            batch = histories[done : max(6 * done, len(histories) // 36, 32)]
            for chunk in sampler.chunks(case, batch, path_sums=[path_sums[at] for at in rare.tolist()]):
                seen[rare] += np.count_nonzero(chunk.path_sums, axis=1)
            done += len(batch)
        return seen

    return count


def _reduction_name(network: Network, reduction: Expr) -> str | None:
    """As the user would write it, if what it reduces has a name."""
    if reduction.op in OF_FAILURE:
        return None
    inner = reduction.args[0]
    names = names_in(network) | {indicator.value: name for name, indicator in network.indicators.items()}
    name = _reduction_name(network, inner) if reduction.op == LONG_RUN else names.get(inner)
    return name and f"{reduction.op}({name})"


def _note(
    network: Network,
    noted: Mapping[Expr, Sequence[_Suspect]],
    margins: Mapping[Expr, tuple[float, float]],
    summary: SampleSummary,
) -> str:
    """One for the whole sample. It leaves out the figures' values, so that a study of many cases repeats it."""
    events: dict[str, float] = {}
    for suspect in (suspect for suspects in noted.values() for suspect in suspects):
        events.setdefault(event_name(network, suspect.event), suspect.seen or 0)
    causes = [
        f"{_listed(names)} {'was' if len(names) == 1 else 'were'} {wording}"
        for is_seen, wording in ((False, "never seen"), (True, f"seen fewer than {OFTEN_ENOUGH} times"))
        if (names := [name for name, seen in events.items() if bool(seen) == is_seen])
    ]
    effects = []
    for reduction in noted:
        name = _reduction_name(network, reduction)
        ends = zip(margins[reduction], ("lower", "higher"), strict=True)
        amounts = [f"{_rough(margin)} {side}" for margin, side in ends if margin]
        effects.append(f"{f'`{name}`' if name else f'a `{reduction.op}`'} may be {' or '.join(amounts)}")
    runs = f"{summary.histories:,.0f} histories" if summary.mixing is None else "the Markov chains"
    return (
        f"{' and '.join(causes)} in {runs}, so {_listed(list(dict.fromkeys(effects)))}, beyond the standard "
        "error (at 95% confidence); raise --runs, or use exact inference"
    )


def _listed(phrases: Sequence[str]) -> str:
    *first, last = [
        *phrases[:_MOST_NAMED],
        *([f"{len(phrases) - _MOST_NAMED} more"] * (len(phrases) > _MOST_NAMED)),
    ]
    return f"{', '.join(first)} and {last}" if first else last


def _rough(amount: float) -> str:
    if math.isinf(amount):
        return "any amount"
    rounded = float(f"{amount:.2g}")
    return f"up to {rounded:,.0f}" if 100 <= rounded < 1e12 else f"up to {rounded:g}"
