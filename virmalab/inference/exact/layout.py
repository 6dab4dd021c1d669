"""The structure of one cluster, for given periods and thresholds: tracks, tables, and the slots of its numbers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from virmalab.core.arrays import Floats, Indices, Integers, as_indices, distinct_rows
from virmalab.core.memory import check_memory
from virmalab.inference.exact.circuit import Questions, build_circuit
from virmalab.inference.exact.coefficients import Block, Coefficients
from virmalab.inference.exact.columns import Classes, Product
from virmalab.inference.exact.component_track import ComponentPlan
from virmalab.inference.exact.exploring import Rules
from virmalab.inference.exact.graph import StateGraph
from virmalab.inference.exact.level_grid import LevelReading
from virmalab.inference.exact.level_track import LevelPlan, warn_of_short_grids
from virmalab.inference.exact.tracks import Span, Track, memory_track, memory_views
from virmalab.language.expr import Expr
from virmalab.language.numeric import Values
from virmalab.network.nodes import Network


@dataclass(frozen=True)
class Sight:
    """The features of tracks through which each stage of a cluster reads them."""

    carried: tuple[Expr, ...]
    ageing: tuple[tuple[Expr, ...], ...]
    """For each track."""
    latches: tuple[tuple[Expr, ...], ...]
    reading: tuple[Expr, ...]
    levels: Mapping[Expr, LevelReading]

    @property
    def everything(self) -> list[Expr]:
        return list(
            dict.fromkeys(seen for own in (*self.ageing, *self.latches, self.reading) for seen in own)
        )


class Calendars(NamedTuple):
    """The classes of rows that each stage tells apart."""

    ageing: Classes
    latches: Classes
    reading: Classes
    read_latch: Integers
    """The class of the latches that goes with each class of the reading stage."""
    start_latch: int


class Layout:
    def __init__(
        self,
        network: Network,
        sight: Sight,
        questions: Questions,
        calendars: Calendars,
        values: Values,
        span: Span,
    ) -> None:
        self.coefficients = Coefficients()
        self.has_evidence = bool(questions.weights)
        self.usual_trace_size = 4096
        self._values = values
        self._sight = sight
        self._levels = {
            source: LevelPlan(reading, values, network.skips_after_effect)
            for source, reading in sight.levels.items()
        }
        self.tracks, latch_contexts = self._tracks(network, calendars, span)
        self._grid_ends = [end for plan in self._levels.values() for end in plan.ends]
        self.grid_columns = slice(
            len(questions.expectations) - len(self._grid_ends), len(questions.expectations)
        )
        """The last expectations are the probabilities that each level is below, and above, its grid."""
        counts = [len(track.view_of) for track in self.tracks]
        self.first_cells = np.cumsum([0, *counts])
        """Cells are numbered across the cluster, track after track."""

        coarse, coarse_shares = self._contexts(sight.reading, calendars.reading)
        self.coarse_count = coarse.size // len(calendars.reading)
        asked = questions._replace(
            draws=[*questions.draws, *(draw for plan in self._levels.values() for draw in plan.draws)],
            kept=[track.effect for track in self.tracks],
        )
        self.circuit = build_circuit(asked, coarse.columns, coarse.size, values, self.coefficients)
        effect_place = self._effect_places()
        examples, self.read_forms = self._read_forms(effect_place, calendars.read_latch)

        move_slots, move_context = self._moves(calendars.ageing)
        latch_place, latched = self._latches(len(calendars.latches))
        rules = Rules(
            move_bounds=as_indices(np.cumsum(_joined([[0], *(track.move_counts for track in self.tracks)]))),
            move_cell=as_indices(self._numbered([track.move_cells for track in self.tracks])),
            move_slot=as_indices(move_slots),
            move_context=self._by_track(move_context),
            latch_place=latch_place,
            latch_context=self._by_track(latch_contexts),
            latched=as_indices(latched),
            coarse=as_indices(coarse_shares),
            coarse_count=self.coarse_count,
            after_effect=as_indices(self._numbered([track.after_effect.ravel() for track in self.tracks])),
            effect_place=effect_place,
            entry_bounds=self.circuit.tape.entry_bounds,
            read_example=as_indices(examples),
            read_latch=as_indices(calendars.read_latch[examples]),
        )
        start_cells, self.start_slots = self._starts()
        self.graph = StateGraph(rules, start_cells, calendars.start_latch)

    def check_grids(self, series: Floats) -> None:
        """Warn if a level leaves its grid where that matters, given the expectations by row and column."""
        if self._grid_ends:
            warn_of_short_grids(self._grid_ends, series[:, self.grid_columns])

    def warn_of_blurs(self, values: Values) -> None:
        for plan in self._levels.values():
            plan.warn_if_blurred(values)

    def _tracks(
        self, network: Network, calendars: Calendars, span: Span
    ) -> tuple[list[Track], list[Integers]]:
        seen, values = self._sight.everything, self._values
        plans = {
            source: ComponentPlan(network, network.components[source.name], seen, values, span)
            for source in self._sight.carried
            if source.kind == "state"
        }
        planned = {source: plan.views for source, plan in plans.items()}
        planned |= {source: plan.views for source, plan in self._levels.items()}
        views = [
            planned[source] if source in planned else memory_views(network, source, seen, values, span)
            for source in self._sight.carried
        ]
        tracks, latch_classes = [], []
        for index, source in enumerate(self._sight.carried):
            classes = [own.classes(self._sight.latches[index], values) for own in views]
            contexts = Product([calendars.latches, *classes])
            latch_classes.append((classes, contexts.strides[1:]))
            if source in plans:
                tracks.append(plans[source].track(self._sight.ageing[index], contexts))
            elif source in self._levels:
                read = self._sight.ageing[index]
                others = [own.classes(read, values) for own in views if own is not views[index]]
                tracks.append(self._levels[source].track(read, [calendars.ageing, *others]))
            else:
                tracks.append(memory_track(network, source, views[index]))
        return tracks, [self._shares(tracks, classes, strides) for classes, strides in latch_classes]

    def _contexts(self, seen: Sequence[Expr], calendar: Classes | None) -> tuple[Product, Integers]:
        """Every combination of some features, and each cell's share of the number of a combination."""
        classes = [track.views.classes(seen, self._values) for track in self.tracks]
        contexts = Product(classes if calendar is None else [calendar, *classes])
        return contexts, self._shares(
            self.tracks, classes, contexts.strides[len(contexts.strides) - len(classes) :]
        )

    def _shares(self, tracks: list[Track], classes: list[Classes], strides: list[int]) -> Integers:
        members = zip(tracks, classes, strides, strict=True)
        return _joined([own.of_row[track.view_of] * stride for track, own, stride in members])

    def _moves(self, calendar: Classes) -> tuple[Integers, list[Integers]]:
        """Lay out the numbers of the ageing stage by calendar class, track, context and slot."""
        contexts = [
            self._contexts([part for part in seen if not part.refs <= track.views.columns.keys()], None)
            for track, seen in zip(self.tracks, self._sight.ageing, strict=True)
        ]
        firsts = np.cumsum(
            [0, *(own.size * track.width for (own, _), track in zip(contexts, self.tracks, strict=True))]
        )
        self.move_shape = (len(calendar), int(firsts[-1]))
        self.first_move_slot = self.coefficients.reserve(len(calendar) * int(firsts[-1]))
        by_calendar = self.first_move_slot + np.arange(len(calendar))[:, None, None] * firsts[-1]
        for track, (own, _), first in zip(self.tracks, contexts, firsts, strict=False):
            outside = {expr: column[:, None, None] for expr, column in calendar.columns.items()}
            outside |= {expr: column[:, None] for expr, column in own.columns.items()}
            by_context = by_calendar + first + np.arange(own.size)[:, None] * track.width
            self.coefficients.blocks += [
                Block(
                    block.exprs,
                    {**outside, **block.columns},
                    block.slots[:, None, None] + by_context,
                    block.requirements,
                )
                for block in track.move_blocks
            ]
        slots = _joined([track.move_slots + first for track, first in zip(self.tracks, firsts, strict=False)])
        return slots, [shares * track.width for (_, shares), track in zip(contexts, self.tracks, strict=True)]

    def _latches(self, calendar_classes: int) -> tuple[Integers, Integers]:
        places = np.full(self.first_cells[-1], -1)
        tables = [np.zeros((calendar_classes, 0), dtype=np.int64)]
        for track, first in zip(self.tracks, self.first_cells, strict=False):
            if len(track.pending):
                table = track.latched.reshape(calendar_classes, -1, len(track.pending))
                used = sum(earlier.shape[1] for earlier in tables)
                places[first + track.pending] = used + np.arange(len(track.pending)) * table.shape[1]
                tables.append(first + table.transpose(0, 2, 1).reshape(calendar_classes, -1))
        return places, np.hstack(tables)

    def _effect_places(self) -> Integers:
        places = np.zeros((len(self.circuit.tape.entry_row), len(self.tracks)), dtype=np.int64)
        used = 0
        for index, track in enumerate(self.tracks):
            effects = self.circuit.kept[track.effect].astype(np.int64)
            places[:, index] = used + effects * len(track.view_of) - self.first_cells[index]
            used += track.after_effect.size
        return places

    def _read_forms(self, effect_place: Integers, read_latch: Integers) -> tuple[Integers, Integers]:
        bounds = self.circuit.tape.entry_bounds
        forms: dict[tuple[int, bytes, bytes], int] = {}
        numbers = []
        for calendar, latch in enumerate(read_latch.tolist()):
            own = bounds[calendar * self.coarse_count : (calendar + 1) * self.coarse_count + 1]
            form = (latch, (own - own[0]).tobytes(), effect_place[own[0] : own[-1]].tobytes())
            numbers.append(forms.setdefault(form, len(forms)))
        return distinct_rows([np.array(numbers)], len(numbers))

    def _starts(self) -> tuple[Indices, Integers]:
        """The joint cells at t = 0, and for each the slots whose product is its probability."""
        sizes = [len(track.starts) for track in self.tracks]
        count = math.prod(sizes)
        check_memory(count, 64 * (1 + len(sizes)))
        cells, slots = np.zeros((2, count, len(sizes)), dtype=np.int64)
        for index, track in enumerate(self.tracks):
            chosen = np.arange(count) // math.prod(sizes[:index]) % sizes[index]
            cells[:, index] = np.array([cell for cell, _ in track.starts])[chosen]
            slots[:, index] = self.coefficients.add([chance for _, chance in track.starts], {}, 1)[chosen, 0]
        for index, track in enumerate(self.tracks):
            if track.copies is not None:
                source = self._sight.carried.index(track.copies)
                copied = self.tracks[source]
                cells[:, index] = copied.views.columns[track.copies][copied.view_of[cells[:, source]]]
        return as_indices(cells + self.first_cells[:-1]), slots

    def _numbered(self, cells: list[Integers]) -> Integers:
        return _joined([own + first for own, first in zip(cells, self.first_cells, strict=False)])

    def _by_track(self, shares: list[Integers]) -> Indices:
        return as_indices(np.reshape(shares, (len(self.tracks), self.first_cells[-1])))


def _joined(arrays: list[Any]) -> Integers:
    return np.concatenate([np.zeros(0, dtype=np.int64), *arrays])
