"""The structure of a cluster's chain: its variables, its circuit and its slots, with no numbers in them.

What makes the chain small is *state abstraction*. A stage reads the variables and the calendar only through a
few discrete *features*, such as `pump == failed`, `age(seal) >= limit` or `every(period)`. So its tables need a
row for each combination of their values, and not for each joint state and each slice:

- local states that a stage cannot tell apart fall in one *configuration* of its parents;
- rows of a timeline that it cannot tell apart are of one *type*.
"""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from virmalab.core.arrays import Floats, Indices, Integers, as_indices, distinct_rows
from virmalab.core.cache import LRUCache
from virmalab.core.memory import check_memory
from virmalab.inference.exact.age_runs import lump_ages
from virmalab.inference.exact.age_vectors import VectorFilter
from virmalab.inference.exact.circuit import DecisionStage, build_circuit
from virmalab.inference.exact.coefficients import CoefficientTable
from virmalab.inference.exact.components import ComponentBuilder
from virmalab.inference.exact.kernels import SliceTypes
from virmalab.inference.exact.levels import LevelBuilder, note_short_grids, outside_grid
from virmalab.inference.exact.state_space import LocalTables, StateSpace
from virmalab.inference.exact.tables import Configurations, Partition, timeline_columns, timeline_features
from virmalab.inference.exact.variables import AgeSpan, StateVariable, memory_labels, memory_variable
from virmalab.language.expr import Expr, features, parts, ref, refs_of
from virmalab.language.numeric import Values
from virmalab.network.clusters import Cluster
from virmalab.network.levels import LevelGrid
from virmalab.network.nodes import Network
from virmalab.network.timeline import Timeline, calendar

STRUCTURES_KEPT, _SMALL_STRUCTURES_KEPT, _SLOTS_KEPT = 12, 64, 1_000_000
"""A search over three periods meets some thirty sets of slice types, so more are kept if they are small."""
_SHORTEST_RUN = 16
_LATCH_TYPE = ref("latch_type")


class _StateFeatures(NamedTuple):
    """The features through which each stage reads the state variables."""

    ageing: tuple[tuple[Expr, ...], ...]
    """For each variable, those that its ageing reads."""
    latches: tuple[tuple[Expr, ...], ...]
    """For each variable, those that its laws read when a stay begins."""
    decision: tuple[Expr, ...]

    @property
    def all(self) -> list[Expr]:
        stages = (*self.ageing, *self.latches, self.decision)
        return list(dict.fromkeys(feature for stage in stages for feature in stage))


class _CalendarTypes(NamedTuple):
    """The rows of a timeline, as each stage tells them apart."""

    ageing: Partition
    latches: Partition
    """Of the slices from 0, and not of the rows."""
    decision: Partition
    decision_latch: Integers
    """(decision types,): the latch type that goes with each."""


class ClusterModel:
    """One cluster of a network, and what is asked of it, whatever the values of the parameters.

    `structure` compiles it for given periods and thresholds, and keeps the latest few results. To compute with
    it, see `markov_chain`.

    Parameters
    ----------
    expectations, marginals
        What is wanted in each slice, as in `DecisionStage`.
    derived
        What will be worked out from the marginals. Its thresholds place the grids of levels too.
    """

    def __init__(
        self,
        network: Network,
        cluster: Cluster,
        expectations: Sequence[Expr],
        marginals: Sequence[tuple[Expr, ...]] = (),
        derived: Sequence[Expr] = (),
    ) -> None:
        self.network, self.cluster = network, cluster
        stage = DecisionStage([network.draws[name] for name in cluster.draws], (), marginals, cluster.weights)
        definitions = [expr for source in cluster.carried for expr in network.definition(source)]
        read = [*definitions, *stage.exprs, *derived]
        self.grids = {
            source: LevelGrid(network, network.levels[source.name], expectations, read)
            for source in cluster.carried
            if source.kind == "level"
        }
        outside = [condition for grid in self.grids.values() for condition in outside_grid(grid)]
        self.stage = stage._replace(expectations=[*expectations, *outside])
        """Its last expectations are the probabilities that each level is past each end of its grid."""

        by_stage = [self._exprs_by_stage(source) for source in cluster.carried]
        ageing, latches, effects = ([exprs[stage] for exprs in by_stage] for stage in range(3))
        decision = [*self.stage.exprs, *_flattened(effects)]
        self.features = _StateFeatures(
            tuple(map(self._state_features, ageing)),
            tuple(map(self._state_features, latches)),
            self._state_features(decision),
        )
        of_variables = _flattened(ageing), _flattened(latches), decision
        self._timeline_features = [timeline_features(exprs) for exprs in of_variables]
        of_timeline = set(_flattened(self._timeline_features))
        self.calendar_params = sorted({"step", *(name for feature in of_timeline for name in feature.params)})
        """The parameters that decide the type of each row, such as periods."""
        self.structural_params = sorted(
            {
                "step",
                *structural_params(_flattened(of_variables), of_timeline),
                *self._timing_params(),
                *(name for grid in self.grids.values() for name in grid.structural_params),
            }
        )
        """The parameters that change the structure and not only its coefficients, such as thresholds."""
        self._structures = LRUCache(STRUCTURES_KEPT)
        self._latest: WeakKeyDictionary[Timeline, tuple[Hashable, tuple[ChainStructure, SliceTypes]]] = (
            WeakKeyDictionary()
        )

    @property
    def exprs(self) -> list[Expr]:
        """All that its slices compute."""
        definitions = (expr for source in self.cluster.carried for expr in self.network.definition(source))
        return [*self.stage.exprs, *definitions]

    def structure(
        self, values: Values, timeline: Timeline, longest_age: int | None = None
    ) -> tuple["ChainStructure", SliceTypes]:
        """Ages are followed for `longest_age` steps, by default as long as the timeline; they stop there."""
        key = (longest_age, *(values[name] for name in (*self.structural_params, *self.calendar_params)))
        latest = self._latest.get(timeline)
        if latest is None or latest[0] != key:
            latest = self._latest[timeline] = key, self._compile(values, timeline, longest_age)
        latest[1][0].note_biases(values)
        return latest[1]

    def _compile(
        self, values: Values, timeline: Timeline, longest_age: int | None
    ) -> tuple["ChainStructure", SliceTypes]:
        # Whatever the variables are, this many cannot be tabulated; saying so now spares building them.
        check_memory(2 ** len(self.cluster.carried), 1)
        slices, last = timeline.slices, timeline.last_slice
        of_ageing, of_latches, of_decision = self._timeline_features
        ageing, latches = Partition.whole(len(timeline)), Partition.whole(last + 1)
        columns, latch_types = timeline_columns(of_decision, values, timeline), np.zeros_like(slices)
        if of_ageing:
            ageing = Partition(timeline_columns(of_ageing, values, timeline), len(timeline))
        if of_latches:
            latches = Partition(
                dict(zip(of_latches, calendar(of_latches, values, last, lag=0), strict=True)), last + 1
            )
            latch_types = latches.class_of[slices]
            columns[_LATCH_TYPE] = 1.0 * latch_types
        decision = Partition(columns, len(timeline))
        calendar_types = _CalendarTypes(ageing, latches, decision, latch_types[decision.examples])
        span = AgeSpan(longest_age or max(last, 1), goes_on=longest_age is not None)
        structural = tuple(values[name] for name in self.structural_params)
        structure = self._structures.get(
            (structural, span, ageing.key, latches.key, decision.key, int(latches.class_of[0])),
            lambda: ChainStructure(self, calendar_types, values, span),
        )
        affordable = _SLOTS_KEPT // (structure.table.size + structure.circuit.node_count)
        self._structures.capacity = min(max(affordable, STRUCTURES_KEPT), _SMALL_STRUCTURES_KEPT)
        return structure, SliceTypes(
            restarts=timeline.restarts,
            has_ageing=timeline.has_ageing,
            ageing_type=ageing.class_of,
            # Only what a new stay latches changes where an ageing edge leads, so its patterns are the latch types.
            ageing_pattern=latches.class_of[np.maximum(slices - 1, 0)] if of_latches else latch_types,
            decision_type=decision.class_of,
            decision_pattern=structure.decision_patterns[decision.class_of],
        )

    def _exprs_by_stage(self, source: Expr) -> tuple[Sequence[Expr], Sequence[Expr], Sequence[Expr]]:
        """What a variable reads as it ages, as a stay begins, and in the decision stage."""
        if source.kind == "state":
            component = self.network.components[source.name]
            return component.ageing_exprs, component.latch_exprs, component.effect_exprs
        if source.kind == "level":
            level = self.network.levels[source.name]
            return level.ageing_exprs, (), level.effect_exprs
        return (), (), self.network.definition(source)

    def _state_features(self, exprs: Iterable[Expr]) -> tuple[Expr, ...]:
        def of_one_variable(refs: frozenset[Expr]) -> bool:
            variables = {
                None if source.kind in ("law_age", "latched") else self.network.carried(source)
                for source in refs
            }
            return len(variables) == 1 and None not in variables

        return features(exprs, of_one_variable)

    def _timing_params(self) -> Iterable[str]:
        """Paces, and the initial ages that `age(...)` reads, decide the local states."""
        read = refs_of(self.features.all)
        for component in (self.network.components[s.name] for s in self.cluster.carried if s.kind == "state"):
            timings = [stay.pace for stay in component.stays if stay.pace]
            if ref("age", component.name) in read:
                timings += [age for age, _ in component.start_ages]
            yield from (name for timing in timings for name in timing.params)


def structural_params(exprs: Sequence[Expr], of_timeline: set[Expr]) -> set[str]:
    """The parameters that make the expressions jump, other than through the features of the timeline."""
    inside = parts(exprs, lambda part: part in of_timeline or not part.stepped)
    jumping = (
        part
        for part in inside
        if part.stepped and part not in of_timeline and (part.whole or part.op == "mod")
    )
    leaves = parts(jumping, lambda part: part in of_timeline or not part.params)
    return {leaf.value for leaf in leaves if leaf.op == "param"}


class ChainStructure:
    """A cluster compiled for given periods and thresholds. It serves every value of the other parameters.

    Attributes
    ----------
    variables
        One for each of `cluster.carried`.
    first_local : (variables + 1,)
        Local states are numbered across the cluster. Those of variable v start at first_local[v].
    circuit
        The decision stage. Its root is decision type * configuration_count + configuration.
    decision_patterns : (decision types,)
        Types that can have the same effects share a sparsity pattern.
    table
        The expression behind each slot.
    ageing_range, ageing_shape
        The slots of the ageing factors, which are read as a table: (ageing types, factors).
    initial_slots : (initial states, variables)
        The probability of each initial state is the product of these coefficients.
    grid_outputs
        The outputs that are the probabilities of being past each end of each level's grid.
    space
        The joint states found so far.
    """

    def __init__(self, model: ClusterModel, types: _CalendarTypes, values: Values, span: AgeSpan) -> None:
        self._sources, self._features, self._values = model.cluster.carried, model.features, values
        self.table = CoefficientTable()
        self.has_evidence = bool(model.stage.likelihoods)
        self.usual_trace_size = 4096
        skips = model.network.skips_after_effect
        self._levels = {source: LevelBuilder(grid, values, skips) for source, grid in model.grids.items()}
        self.variables, latch_offsets = self._build_variables(model.network, types, span)
        self.first_local = np.cumsum([0, *(variable.size for variable in self.variables)])
        self._grid_ends = [end for builder in self._levels.values() for end in builder.ends]
        self.grid_outputs = slice(
            len(model.stage.expectations) - len(self._grid_ends), len(model.stage.expectations)
        )

        roots, configuration_offsets = self._configurations(self._features.decision, types.decision)
        self.configuration_count = roots.size // len(types.decision)
        stage = model.stage._replace(
            draws=[
                *model.stage.draws,
                *(draw for builder in self._levels.values() for draw in builder.draws),
            ],
            effects=[variable.effect for variable in self.variables],
        )
        self.circuit = build_circuit(stage, roots.columns, roots.size, values, self.table)
        effect_bases = self._effect_bases()
        pattern_types, self.decision_patterns = self._decision_patterns(effect_bases, types.decision_latch)

        move_factors, move_offsets = self._lay_out_ageing(types.ageing)
        latch_columns, latched = self._lay_out_latches(len(types.latches))
        move_counts = _concatenated([[0], *(variable.move_counts for variable in self.variables)])
        tables = LocalTables(
            move_bounds=as_indices(np.cumsum(move_counts)),
            move_target=self._renumbered([variable.move_targets for variable in self.variables]),
            move_factor=as_indices(move_factors),
            move_offset=self._by_variable(move_offsets),
            latch_column=latch_columns,
            latch_offset=self._by_variable(latch_offsets),
            latched=as_indices(latched),
            configuration_offset=as_indices(configuration_offsets),
            configuration_count=self.configuration_count,
            outcome_bounds=self.circuit.tape.outcome_bounds,
            effect_base=effect_bases,
            after_effect=self._renumbered([variable.after_effect.ravel() for variable in self.variables]),
            pattern_type=as_indices(pattern_types),
            pattern_latch=as_indices(types.decision_latch[pattern_types]),
        )
        initial_local_states, self.initial_slots = self._initial_states()
        self.space = StateSpace(tables, initial_local_states, int(types.latches.class_of[0]))

    @cached_property
    def branching(self) -> float:
        """About how many ageing edges a joint state has."""
        return min(math.prod(float(variable.move_counts.mean()) for variable in self.variables), 1e18)

    @cached_property
    def build_work(self) -> float:
        """For `spend`: what it takes to build this, and to fill in its coefficients."""
        moves = sum(len(variable.move_targets) for variable in self.variables)
        return 2e6 + 600.0 * moves + 800.0 * (self.circuit.node_count + self.table.size)

    @cached_property
    def vector_filter(self) -> VectorFilter | None:
        """The faster filter, if a component has long runs of ages."""
        lumped = lump_ages(self.space, self.variables, self.first_local)
        return (
            VectorFilter(*lumped, self.variables, self.branching)
            if lumped and lumped[1].lengths.max() >= _SHORTEST_RUN
            else None
        )

    def check_grids(self, expectations: Floats) -> None:
        """Say so if a level leaves its grid where that matters. `expectations` is (rows, outputs)."""
        if self._grid_ends:
            note_short_grids(self._grid_ends, expectations[:, self.grid_outputs])

    def note_biases(self, values: Values) -> None:
        for builder in self._levels.values():
            builder.note_biases(values)

    def _build_variables(
        self, network: Network, types: _CalendarTypes, span: AgeSpan
    ) -> tuple[list[StateVariable], list[Integers]]:
        """The variables; and for each, the offsets of the configurations that its laws latch."""
        every_feature, values = self._features.all, self._values
        components = {
            source: ComponentBuilder(network, network.components[source.name], every_feature, values, span)
            for source in self._sources
            if source.kind == "state"
        }
        builders: Mapping[Expr, ComponentBuilder | LevelBuilder] = {**components, **self._levels}
        labels = [
            builders[source].labels
            if source in builders
            else memory_labels(network, source, every_feature, values, span)
            for source in self._sources
        ]
        variables, latch_parents = [], []
        for index, source in enumerate(self._sources):
            partitions = [
                of_variable.partition(self._features.latches[index], values) for of_variable in labels
            ]
            parents = Configurations([types.latches, *partitions])
            latch_parents.append((partitions, parents.strides[1:]))
            read = self._features.ageing[index]
            if source in components:
                variables.append(components[source].build(read, parents))
            elif source in self._levels:
                others = [other.partition(read, values) for other in labels if other is not labels[index]]
                variables.append(self._levels[source].build(read, [types.ageing, *others]))
            else:
                variables.append(memory_variable(network, source, labels[index]))
        return variables, [_offsets(variables, partitions, strides) for partitions, strides in latch_parents]

    def _configurations(
        self, read: Sequence[Expr], types: Partition | None
    ) -> tuple[Configurations, Integers]:
        """Every combination of the values of some features, and the offset of each local state among them."""
        partitions = [variable.labels.partition(read, self._values) for variable in self.variables]
        parents = Configurations(partitions if types is None else [types, *partitions])
        return parents, _offsets(
            self.variables, partitions, parents.strides if types is None else parents.strides[1:]
        )

    def _lay_out_ageing(self, types: Partition) -> tuple[Integers, list[Integers]]:
        """Reserve the factors of the ageing edges, as [ageing type][variable][configuration][its own factor].

        Returns `LocalTables.move_factor` and `move_offset`.
        """
        parents_of = [
            self._configurations(
                [part for part in read if not part.refs <= variable.labels.columns.keys()], None
            )
            for variable, read in zip(self.variables, self._features.ageing, strict=True)
        ]
        sizes = [
            parents.size * v.factor_count for (parents, _), v in zip(parents_of, self.variables, strict=True)
        ]
        *firsts, width = np.cumsum([0, *sizes]).tolist()
        first_slot = self.table.reserve(len(types) * width)
        self.ageing_range = slice(first_slot, first_slot + len(types) * width)
        self.ageing_shape = (len(types), width)
        by_type = first_slot + np.arange(len(types))[:, None, None] * width
        move_factors, move_offsets = [], []
        for variable, (parents, offsets), first in zip(self.variables, parents_of, firsts, strict=True):
            outside = {expr: column[:, None, None] for expr, column in types.columns.items()}
            outside |= {expr: column[:, None] for expr, column in parents.columns.items()}
            by_configuration = by_type + first + np.arange(parents.size)[:, None] * variable.factor_count
            self.table.blocks += [
                replace(
                    block,
                    columns={**outside, **block.columns},
                    slots=block.slots[:, None, None] + by_configuration,
                )
                for block in variable.move_blocks
            ]
            move_factors.append(variable.move_factors + first)
            move_offsets.append(offsets * variable.factor_count)
        return _concatenated(move_factors), move_offsets

    def _lay_out_latches(self, latch_types: int) -> tuple[Integers, Integers]:
        """`LocalTables.latch_column` and `latched`: a pending local state has one column for each configuration."""
        columns = np.full(self.first_local[-1], -1)
        tables = [np.zeros((latch_types, 0), dtype=np.int64)]
        for variable, first in zip(self.variables, self.first_local, strict=False):
            if len(variable.pending):
                table = variable.latched.reshape(latch_types, -1, len(variable.pending))
                used = sum(earlier.shape[1] for earlier in tables)
                columns[first + variable.pending] = used + np.arange(len(variable.pending)) * table.shape[1]
                tables.append(first + table.transpose(0, 2, 1).reshape(latch_types, -1))
        return columns, np.hstack(tables)

    def _effect_bases(self) -> Integers:
        """`LocalTables.effect_base`. The variables' tables are end to end, and local states count from the first."""
        bases = np.zeros((len(self.circuit.tape.outcome_node), len(self.variables)), dtype=np.int64)
        used = 0
        for index, variable in enumerate(self.variables):
            effects = self.circuit.effects[variable.effect].astype(np.int64)
            bases[:, index] = used + effects * variable.size - self.first_local[index]
            used += variable.after_effect.size
        return bases

    def _decision_patterns(self, effect_bases: Integers, latch_types: Integers) -> tuple[Integers, Integers]:
        """One decision type of each sparsity pattern, and the pattern of each type."""
        count = self.configuration_count
        patterns: dict[tuple[int, bytes, bytes], int] = {}
        pattern_of = []
        for decision_type, latch_type in enumerate(latch_types.tolist()):
            bounds = self.circuit.tape.outcome_bounds[decision_type * count : (decision_type + 1) * count + 1]
            key = (latch_type, (bounds - bounds[0]).tobytes(), effect_bases[bounds[0] : bounds[-1]].tobytes())
            pattern_of.append(patterns.setdefault(key, len(patterns)))
        return distinct_rows([np.array(pattern_of)], len(pattern_of))

    def _initial_states(self) -> tuple[Indices, Integers]:
        """The local states and the slots of each joint state at t = 0, both (initial states, variables)."""
        sizes = [len(variable.initial) for variable in self.variables]
        count = math.prod(sizes)
        check_memory(count, 64 * (1 + len(sizes)))
        local_states, slots = np.zeros((2, count, len(sizes)), dtype=np.int64)
        for index, variable in enumerate(self.variables):
            chosen = np.arange(count) // math.prod(sizes[:index]) % sizes[index]
            local_states[:, index] = np.array([local for local, _ in variable.initial])[chosen]
            slots[:, index] = self.table.add([chance for _, chance in variable.initial], {}, 1)[chosen, 0]
        for index, variable in enumerate(self.variables):
            if variable.starts_as is not None:
                source = self._sources.index(variable.starts_as)
                labels = self.variables[source].label_of[local_states[:, source]]
                local_states[:, index] = self.variables[source].labels.columns[variable.starts_as][labels]
        return as_indices(local_states + self.first_local[:-1]), slots

    def _renumbered(self, local_states: list[Integers]) -> Indices:
        """From each variable's own numbering to the cluster's."""
        pairs = zip(local_states, self.first_local, strict=False)
        return as_indices(_concatenated([of_variable + first for of_variable, first in pairs]))

    def _by_variable(self, offsets: list[Integers]) -> Indices:
        return as_indices(np.reshape(offsets, (len(self.variables), self.first_local[-1])))


def _offsets(variables: list[StateVariable], partitions: list[Partition], strides: list[int]) -> Integers:
    """(local states,): the class of each in its variable's partition, times that partition's stride."""
    members = zip(variables, partitions, strides, strict=True)
    return _concatenated(
        [classes.class_of[variable.label_of] * stride for variable, classes, stride in members]
    )


def _concatenated(arrays: list[Any]) -> Integers:
    return np.concatenate([np.zeros(0, dtype=np.int64), *arrays])


def _flattened(groups: Iterable[Sequence[Expr]]) -> list[Expr]:
    return [expr for group in groups for expr in group]
