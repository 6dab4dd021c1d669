"""Where a finite Markov chain spends its time in the long run, from a given start.

One Gauss-Seidel sweep, in an order in which few edges go backwards, carries the flow through whole lives. What
is left is a chain on the targets of those few edges, the renewals. It is solved by the elimination of
Grassmann, Taksar and Heyman when it is small, and by GMRES otherwise. Sweeps and elimination never subtract,
so a probability of 1e-12 is as accurate as one of a half.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import block_array, csgraph, csr_array
from scipy.sparse.linalg import LinearOperator, gmres

from virmalab.core.arrays import Floats, Integers
from virmalab.core.memory import check_memory
from virmalab.errors import TooLargeError
from virmalab.inference.exact.long_run.ages import Mask
from virmalab.inference.jit import kernel

_CHEAP_ELIMINATION, _DEAR_ELIMINATION = 2e7, 4e10
_RESIDUAL = 1e-14
_KRYLOV_SIZE, _RESTARTS = 80, 8
_MOST_POLISHES = 200
_SMALLEST = 1e-290


class UnsettledError(TooLargeError):
    """An iteration did not converge, on a chain too large for elimination."""


class RecurrentClass(NamedTuple):
    chance: float
    """That the chain ends in it."""
    members: Integers
    shares: Floats
    """Of the time, for each member."""


def recurrent_classes(moves: csr_array, start: Floats) -> list[RecurrentClass]:
    """Every state can be reached from `start`. What a row lacks to make 1 stays in its state."""
    count, labels = csgraph.connected_components(moves, connection="strong")
    sources = np.repeat(labels, np.diff(moves.indptr))
    is_closed = np.ones(count, dtype=bool)
    is_closed[sources[sources != labels[moves.indices]]] = False
    recurrent = np.flatnonzero(is_closed[labels])
    recurrent = recurrent[np.argsort(labels[recurrent], kind="stable")]
    classes = np.split(recurrent, np.flatnonzero(np.diff(labels[recurrent])) + 1)
    arrivals = start.copy()
    if len(classes) > 1 and start[~is_closed[labels]].any():
        arrivals += visits(moves, start, np.flatnonzero(~is_closed[labels])) @ moves
    chances = np.array([arrivals[members].sum() for members in classes]) if len(classes) > 1 else np.ones(1)
    return [
        RecurrentClass(chance / chances.sum(), members, _shares_among(moves, members))
        for chance, members in zip(chances, classes, strict=True)
        if chance > 0
    ]


def limit_shares(classes: list[RecurrentClass], size: int) -> Floats:
    """The share of the time in each state, over all the ways in which the chain can end."""
    shares = np.zeros(size)
    for own in classes:
        shares[own.members] = own.chance * own.shares
    return shares


def visits(moves: csr_array, start: Floats, transient: Integers) -> Floats:
    """The expected number of visits to each of some states, all of which the chain leaves for good in the end.

    Sent back to the start on leaving, the chain is irreducible, and the visits are ratios of its shares.
    """
    outside = np.ones(len(start))
    outside[transient] = 0.0
    rows, entering = moves[transient], start[transient]
    leaving = csr_array((rows @ outside)[:, None])
    renewed = block_array([[rows[:, transient], leaving], [csr_array(entering[None] / entering.sum()), None]])
    shares = _stationary(csr_array(renewed))
    counts = np.zeros(len(start))
    with np.errstate(divide="ignore", invalid="ignore"):
        counts[transient] = shares[:-1] / shares[-1] * entering.sum()
    return counts


def leading_to(moves: csr_array, targets: Mask) -> Mask:
    """The states from which the chain can get to one of the targets."""
    if not targets.any():
        return targets
    return np.asarray(np.isfinite(csgraph.dijkstra(moves.T, indices=np.flatnonzero(targets), min_only=True)))


def period_of(moves: csr_array, members: Integers) -> int:
    """The greatest common divisor of the lengths of the cycles in a recurrent class."""
    own = _among(moves, members)
    depths = csgraph.dijkstra(own, indices=0, unweighted=True).astype(np.int64)
    return (
        int(np.gcd.reduce(np.repeat(depths, np.diff(own.indptr)) + 1 - depths[own.indices], initial=0)) or 1
    )


def _shares_among(moves: csr_array, members: Integers) -> Floats:
    return _stationary(_among(moves, members)) if len(members) > 1 else np.ones(1)


def _among(moves: csr_array, members: Integers) -> csr_array:
    return moves if len(members) == moves.shape[0] else moves[members][:, members]


class _Sweep(NamedTuple):
    order: Integers
    bounds: Integers
    targets: Integers
    """A state further on in the order; or, counted on from the last state, a renewal."""
    chances: Floats
    """Given that the state is left."""
    renewals: Integers
    flows: Floats


def _stationary(moves: csr_array) -> Floats:
    """Of an irreducible chain."""
    size = moves.shape[0]
    bounds, targets = moves.indptr.astype(np.int64), moves.indices.astype(np.int64)
    order, *scratch = np.zeros((3, size), dtype=np.int64)
    _order(bounds, targets, int(np.bincount(targets).argmax()), order, *scratch)
    chances, leaving, renewals = moves.data.copy(), np.empty(size), np.empty(size, dtype=np.int64)
    count = _split(order, bounds, targets, chances, leaving, renewals, *scratch)
    sweep = _Sweep(order, bounds, targets, chances, renewals[:count], np.empty(size + count))
    work = count * len(targets) + count**3 / 3
    inflow = _by_gmres(sweep) if work > _CHEAP_ELIMINATION and count > 8 else None
    if inflow is None:
        if work > _DEAR_ELIMINATION:
            raise UnsettledError
        inflow = _by_elimination(sweep)
    _swept(sweep, inflow)
    shares = sweep.flows[:size] / np.maximum(leaving, _SMALLEST)
    return np.asarray(shares / shares.sum())


def _swept(sweep: _Sweep, inflow: Floats) -> Floats:
    """The flow into each renewal that follows from this one."""
    _carry(sweep, np.ascontiguousarray(inflow))
    return sweep.flows[len(sweep.order) :].copy()


def _by_elimination(sweep: _Sweep) -> Floats:
    count = len(sweep.renewals)
    check_memory(count**2, 24)
    inflow = np.zeros(count)
    _eliminate(np.array([_swept(sweep, unit) for unit in np.eye(count)]), inflow)
    return np.asarray(inflow / inflow.sum())


def _by_gmres(sweep: _Sweep) -> Floats | None:
    count = len(sweep.renewals)
    check_memory(count, 8 * _KRYLOV_SIZE)
    guess = 1.0 * (np.arange(count) == 0)
    for _ in range(4):
        guess = _swept(sweep, guess)
    # The last term fixes the sum at 1, which makes the system regular.
    system = LinearOperator((count, count), lambda x: x - _swept(sweep, x) + guess * x.sum(), dtype=float)
    inflow, _ = gmres(system, guess, guess, rtol=_RESIDUAL, restart=_KRYLOV_SIZE, maxiter=_RESTARTS)
    inflow = np.maximum(inflow, 0.0)
    if not np.abs(_swept(sweep, inflow) - inflow).sum() <= 100 * _RESIDUAL:
        return None
    # GMRES leaves noise in the smallest flows. Sweeps rebuild them from the large ones.
    for polish in range(_MOST_POLISHES):
        following = _swept(sweep, inflow)
        if np.all(np.abs(following - inflow) <= 1e-10 * following + 1e-30):
            return following
        inflow = following if polish % 4 else (inflow + following) / 2
    return None


@kernel
def _order(
    bounds: Integers, targets: Integers, root: int, order: Integers, stack: Integers, following: Integers
) -> None:
    """The reverse of the order in which a depth-first search leaves the states: only cycles go against it."""
    following[:] = -1
    stack[0], following[root] = root, bounds[root]
    depth, left = 0, len(order)
    while depth >= 0:
        state = stack[depth]
        if following[state] == bounds[state + 1]:
            left -= 1
            order[left] = state
            depth -= 1
            continue
        target = targets[following[state]]
        following[state] += 1
        if following[target] < 0:
            depth += 1
            stack[depth], following[target] = target, bounds[target]


@kernel
def _split(
    order: Integers,
    bounds: Integers,
    targets: Integers,
    chances: Floats,
    leaving: Floats,
    renewals: Integers,
    rank: Integers,
    renewal_of: Integers,
) -> int:
    """Turn `targets` and `chances` into those of a `_Sweep`, and return the number of renewals."""
    for place, state in enumerate(order):
        rank[state], renewal_of[state] = place, -1
    renewals[0], renewal_of[order[0]], count = order[0], 0, 1
    for state in order:
        total = 0.0
        for edge in range(bounds[state], bounds[state + 1]):
            target = targets[edge]
            if target == state:
                chances[edge] = 0.0
            total += chances[edge]
            if rank[target] < rank[state]:
                if renewal_of[target] < 0:
                    renewals[count], renewal_of[target] = target, count
                    count += 1
                targets[edge] = len(order) + renewal_of[target]
        leaving[state] = total
        for edge in range(bounds[state], bounds[state + 1]):
            chances[edge] /= total
    return count


@kernel
def _carry(sweep: _Sweep, inflow: Floats) -> None:
    flows = sweep.flows
    flows[:] = 0.0
    for index, state in enumerate(sweep.renewals):
        flows[state] = inflow[index]
    for state in sweep.order:
        flow = flows[state]
        if abs(flow) > _SMALLEST:
            for edge in range(sweep.bounds[state], sweep.bounds[state + 1]):
                flows[np.uint64(sweep.targets[edge])] += flow * sweep.chances[edge]


@kernel
def _eliminate(moves: Floats, shares: Floats) -> None:
    """Grassmann, Taksar and Heyman (1985). `shares` gets a multiple of the stationary distribution."""
    for last in range(len(shares) - 1, 0, -1):
        leaving = 0.0
        for target in range(last):
            leaving += moves[last, target]
        moves[last, last] = max(leaving, _SMALLEST)
        for target in range(last):
            moves[last, target] /= moves[last, last]
        for source in range(last):
            through = moves[source, last]
            if through != 0.0:
                for target in range(last):
                    moves[source, target] += through * moves[last, target]
    shares[0] = 1.0
    for state in range(1, len(shares)):
        for source in range(state):
            shares[state] += shares[source] * moves[source, state]
        shares[state] /= moves[state, state]
        if shares[state] > 1.0:
            for source in range(state + 1):
                shares[source] /= shares[state]
