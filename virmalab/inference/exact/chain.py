"""One cluster as a Markov chain: what it reads, and its structure for the periods and the timeline at hand."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from virmalab.core.cache import LRUCache
from virmalab.core.memory import check_memory
from virmalab.inference.exact.circuit import Questions
from virmalab.inference.exact.columns import Classes, Columns, tabulate
from virmalab.inference.exact.layout import Calendars, Layout, Sight
from virmalab.inference.exact.level_grid import LevelReading
from virmalab.inference.exact.level_track import outside_grid
from virmalab.inference.exact.sweeps import Steps
from virmalab.inference.exact.tracks import Span
from virmalab.language.expr import Expr, features, parts, ref, refs_of
from virmalab.language.numeric import Values
from virmalab.network.clusters import Cluster
from virmalab.network.nodes import Network
from virmalab.network.timeline import Timeline, calendar, on_calendar, on_inputs

LAYOUTS_KEPT = 12
_LATCH_CLASS = ref("latch_class")


class Schedule(NamedTuple):
    layout: Layout
    steps: Steps


class Chain:
    def __init__(
        self,
        network: Network,
        cluster: Cluster,
        expectations: Sequence[Expr],
        tallies: Sequence[tuple[Expr, ...]],
        joined: Sequence[Expr] = (),
    ) -> None:
        """`joined` is what will be worked out from the tallies: its thresholds place the grids too."""
        self.network, self.cluster = network, cluster
        draws = [network.draws[name] for name in cluster.draws]
        self.questions = Questions(draws, expectations, tallies, cluster.weights)
        components = [network.components.get(s.name) if s.kind == "state" else None for s in cluster.carried]
        levels = {s: network.levels[s.name] for s in cluster.carried if s.kind == "level"}
        self.has_levels = bool(levels)
        lasting = [own or levels.get(s) for s, own in zip(cluster.carried, components, strict=True)]
        ageing = [own.ageing_exprs if own else () for own in lasting]
        latches = [own.latch_exprs if own else () for own in components]
        effects = [
            expr
            for source, own in zip(cluster.carried, lasting, strict=True)
            for expr in (own.effect_exprs if own else network.definition(source))
        ]
        read = [expr for source in cluster.carried for expr in network.definition(source)]
        read += [*self.questions._replace(expectations=()).exprs, *joined]
        grids = {source: LevelReading(network, level, expectations, read) for source, level in levels.items()}
        outside = [condition for grid in grids.values() for condition in outside_grid(grid)]
        self.questions = self.questions._replace(expectations=[*expectations, *outside])
        reading = [*self.questions.exprs, *effects]
        self._sight = Sight(
            cluster.carried,
            tuple(map(self._of_tracks, ageing)),
            tuple(map(self._of_tracks, latches)),
            self._of_tracks(reading),
            grids,
        )
        stages = [expr for own in ageing for expr in own], [expr for own in latches for expr in own], reading
        self.row_features = [row_features(exprs) for exprs in stages]
        """What the ageing, the latches and the reading stage read of the calendar and of the inputs."""
        by_row = {feature for own in self.row_features for feature in own}
        self.calendar_params = sorted({"step", *(name for feature in by_row for name in feature.params)})
        self.shaping_params = sorted(
            {
                "step",
                *shaping_params([expr for own in stages for expr in own], by_row),
                *self._timing_params(),
                *(name for grid in grids.values() for name in grid.shaping_params),
            }
        )
        """The parameters that change the structure, and not only its numbers."""
        self._layouts = LRUCache(LAYOUTS_KEPT)
        self._schedules: WeakKeyDictionary[Timeline, tuple[Hashable, Schedule]] = WeakKeyDictionary()

    def schedule(self, values: Values, timeline: Timeline, longest_age: int | None = None) -> Schedule:
        """Ages are followed for `longest_age` steps, by default as long as the timeline; they stop there."""
        shaping = tuple(values[name] for name in self.shaping_params)
        key = (longest_age, shaping, *(values[name] for name in self.calendar_params))
        latest = self._schedules.get(timeline)
        if latest is None or latest[0] != key:
            latest = self._schedules[timeline] = key, self._scheduled(values, timeline, shaping, longest_age)
        latest[1].layout.warn_of_blurs(values)
        return latest[1]

    def _scheduled(
        self, values: Values, timeline: Timeline, shaping: Hashable, longest_age: int | None
    ) -> Schedule:
        # Whatever the tracks are, this many cannot be tabulated; saying so now spares building them.
        check_memory(2 ** len(self.cluster.carried), 1)
        ageing_features, latch_features, reading_features = self.row_features
        slices, last = timeline.slices, int(timeline.slices.max())
        ageing = Classes(row_columns(ageing_features, values, timeline), len(timeline))
        latches = Classes(
            dict(zip(latch_features, calendar(latch_features, values, last, lag=0), strict=True)), last + 1
        )
        columns = row_columns(reading_features, values, timeline)
        reading = Classes(columns | {_LATCH_CLASS: 1.0 * latches.of_row[slices]}, len(timeline))
        calendars = Calendars(
            ageing, latches, reading, latches.of_row[slices[reading.examples]], int(latches.of_row[0])
        )
        span = Span(longest_age or max(last, 1), goes_on=longest_age is not None)
        layout = self._layouts.get(
            (shaping, span, ageing.key, latches.key, reading.key, calendars.start_latch),
            lambda: Layout(self.network, self._sight, self.questions, calendars, values, span),
        )
        restarts = np.zeros(len(timeline), dtype=bool)
        restarts[timeline.bounds[:-1]] = True
        move_form = latches.of_row[np.maximum(slices - 1, 0)]
        read_form = layout.read_forms[reading.of_row]
        ages = slices > 0 if timeline.ageing is None else timeline.ageing
        return Schedule(layout, Steps(restarts, ages, ageing.of_row, move_form, reading.of_row, read_form))

    def _of_tracks(self, exprs: Iterable[Expr]) -> tuple[Expr, ...]:
        def on_one_track(refs: frozenset[Expr]) -> bool:
            owners = {
                None if source.kind in ("law_age", "latched") else self.network.carried(source)
                for source in refs
            }
            return len(owners) == 1 and None not in owners

        return features(exprs, on_one_track)

    def _timing_params(self) -> Iterable[str]:
        """Paces, and the initial ages that `age(...)` reads, decide the cells."""
        read = refs_of(self._sight.everything)
        for component in (self.network.components[s.name] for s in self.cluster.carried if s.kind == "state"):
            timings = [stay.pace for stay in component.stays if stay.pace]
            if ref("age", component.name) in read:
                timings += [age for age, _ in component.start_ages]
            yield from (name for timing in timings for name in timing.params)


def row_features(exprs: Sequence[Expr]) -> tuple[Expr, ...]:
    return (*features(exprs, on_calendar), *features(exprs, on_inputs))


def row_columns(wanted: Sequence[Expr], values: Values, timeline: Timeline) -> Columns:
    """Features of the calendar or of the inputs, in each row of a timeline."""
    check_memory(len(wanted) * len(timeline), 16)
    timed = [feature for feature in wanted if on_calendar(feature.refs)]
    by_slice = calendar(timed, values, int(timeline.slices.max()))
    columns = {feature: column[timeline.slices] for feature, column in zip(timed, by_slice, strict=True)}
    supplied = [feature for feature in wanted if feature not in columns]
    return columns | tabulate(supplied, values, timeline.inputs, len(timeline))


def shaping_params(exprs: Sequence[Expr], by_row: set[Expr]) -> set[str]:
    """The parameters that make the expressions jump, other than through the features in `by_row`."""
    inside = parts(exprs, lambda part: part in by_row or not part.stepped)
    jumping = (
        part for part in inside if part.stepped and part not in by_row and (part.whole or part.op == "mod")
    )
    return {
        leaf.value
        for leaf in parts(jumping, lambda part: part in by_row or not part.params)
        if leaf.op == "param"
    }
