"""Lumping the ages of one component into *runs*, for the filter of `age_vectors.py`.

A run is a stretch of consecutive ages that nothing tells apart but the component's own law. Its first local state
stands for it. For a stay that is read against `age >= 3`, the moves of its local states

    a0 -> a1 -> a2 -> a3 -> a4 -> ...       each of which can also jump to `failed`

become those of two runs, [a0 a1 a2] and [a3 a4 ...]:

    a0 -> a0  SHIFT, within the run         a0 -> a3  LAST, from its last age only         a0 -> failed  JUMP

The coefficients of a run's move are in consecutive slots, so they are a vector with one entry for each age.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Booleans, Indices, Integers, as_indices, ragged_indices
from virmalab.inference.exact.state_space import LocalTables, StateSpace
from virmalab.inference.exact.variables import StateVariable

SHIFT, KEEP, JUMP, JUMP_ALIKE, LAST = range(5)
"""The kinds of move. KEEP does not age. The coefficients of JUMP_ALIKE are a multiple of the previous move's."""
_NONE = -1


class Runs(NamedTuple):
    """What the filter needs beside the `LocalTables` of the lumped chain."""

    lengths: Indices
    """(local states,): of the run that each stands for; 1 for all the others."""
    move_bounds: Indices
    move_kinds: Indices
    """(moves,)"""
    effect_base: Integers
    """(outcomes,): the component's column of `LocalTables.effect_base`."""
    effect_keeps: Booleans
    """Beside `LocalTables.after_effect`: whether the effect leaves each age as it is."""


class _Links(NamedTuple):
    """Of one component, whose local states are counted from 0 here."""

    following: Integers
    """(its local states,): the next one in the same run, or _NONE."""
    targets: Integers
    """(its local states, moves): padded with _NONE."""
    is_shift: Booleans
    """(its local states, moves): whether the move leads to the next age."""


def lump_ages(
    space: StateSpace, variables: Sequence[StateVariable], first_local: Integers
) -> tuple[StateSpace, Runs] | None:
    """The graph in which runs replace the ages of one component: the one whose runs spare the most local states.

    That component is its last variable, whose move changes slowest from one edge to the next.
    """
    links = {
        index: _links(space, index, int(first_local[index]), variable.law_ages)
        for index, variable in enumerate(variables)
        if variable.law_ages is not None and variable.law_ages.any()
    }
    if not links:
        return None
    index = max(links, key=lambda index: np.count_nonzero(links[index].following != _NONE))
    tables, runs = _lumped(space.tables, index, int(first_local[index]), variables[index], links[index])
    order = [*range(index), *range(index + 1, len(variables)), index]
    tables = tables._replace(
        move_offset=tables.move_offset[order],
        latch_offset=tables.latch_offset[order],
        effect_base=np.ascontiguousarray(tables.effect_base[:, order]),
    )
    return StateSpace(
        tables, as_indices(space.initial_local_states[:, order]), space.initial_latch_type
    ), runs


def _links(space: StateSpace, index: int, first: int, law_ages: Integers) -> _Links:
    """Two consecutive ages are linked if the whole chain treats them alike."""
    tables, count = space.tables, len(law_ages)
    local, in_cluster = np.arange(count), slice(first, first + count)
    bounds = tables.move_bounds[first : first + count + 1].astype(np.int64)
    origins, ranks = ragged_indices(np.diff(bounds))
    targets, factors = np.full((2, count, ranks.max() + 1), _NONE)
    targets[origins, ranks] = tables.move_target[bounds[0] : bounds[-1]] - first
    factors[origins, ranks] = tables.move_factor[bounds[0] : bounds[-1]]
    is_shift = (targets != _NONE) & (law_ages[targets] == law_ages[:, None] + 1)
    older = np.where(is_shift, targets, _NONE).max(axis=1)

    # (local states, moves and effects): where all else leads, with `count` in the place of a shift.
    effects = tables.after_effect[np.unique(tables.effect_base[:, index]) + first + local[:, None]]
    leads_to = np.hstack([np.where(is_shift, count, targets), effects.astype(np.int64) - first])
    is_kept = leads_to == local[:, None]
    entered = [first + leads_to[~is_kept], tables.latched.ravel(), space.initial_local_states[:, index]]
    has_one_way_in = ~np.isin(first + local, np.concatenate(entered))
    has_one_way_in &= np.bincount(older[older != _NONE], minlength=count) == 1
    offsets = np.vstack([tables.configuration_offset, tables.move_offset, tables.latch_offset])[
        :, in_cluster
    ].T

    look_alike = (offsets == offsets[older]).all(axis=1)
    lead_alike = ((leads_to == leads_to[older]) | (is_kept & is_kept[older])).all(axis=1)
    have_consecutive_factors = ((factors[older] == factors + 1) | (targets == _NONE)).all(axis=1)
    is_linked = (older != _NONE) & has_one_way_in[older] & look_alike & lead_alike & have_consecutive_factors
    return _Links(np.where(is_linked, older, _NONE), targets, is_shift)


def _lumped(
    tables: LocalTables, index: int, first: int, component: StateVariable, links: _Links
) -> tuple[LocalTables, Runs]:
    """The tables in which the first local state of each run has the moves and the effects of the whole run."""
    lengths = np.ones(len(tables.configuration_offset), dtype=np.uint32)
    bounds, move_target = tables.move_bounds.astype(np.int64), tables.move_target.copy()
    kinds, keeps = np.full(len(move_target), JUMP), np.zeros(len(tables.after_effect), dtype=bool)
    kinds[bounds[first] + np.flatnonzero(np.asarray(component.scales_previous))] = JUMP_ALIKE
    effect_bases, following = np.unique(tables.effect_base[:, index]), links.following.tolist()
    shifts, exits, heads = [], [], np.setdiff1d(np.flatnonzero(links.following != _NONE), following)
    for head in heads.tolist():
        # For the first age, staying as it is and jumping to the first age look the same. The second tells.
        last, second = head, following[head]
        while following[last] != _NONE:
            last = following[last]
            lengths[first + head] += 1
        moves, shift = np.arange(*bounds[first + head : first + head + 2]), int(links.is_shift[head].argmax())
        kinds[moves[links.targets[second, : len(moves)] == second]] = KEEP
        keeps[effect_bases + first + head] = (
            tables.after_effect[effect_bases + first + second] == first + second
        )
        kinds[moves[shift]], move_target[moves[shift]] = SHIFT, first + head
        shifts.append(moves[shift])
        exits.append(first + links.targets[last, shift])
    # Before its shift, each run gets a move for its last age, with the same coefficients.
    added, at = (
        np.cumsum(np.bincount(first + heads + 1, minlength=len(bounds))),
        np.array(shifts, dtype=np.int64),
    )
    lumped = tables._replace(
        move_bounds=as_indices(bounds + added),
        move_target=np.insert(move_target, at, exits),
        move_factor=np.insert(tables.move_factor, at, tables.move_factor[at]),
    )
    effect_base = np.ascontiguousarray(tables.effect_base[:, index])
    return lumped, Runs(
        lengths, lumped.move_bounds, as_indices(np.insert(kinds, at, LAST)), effect_base, keeps
    )
