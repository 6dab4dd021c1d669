"""The algebra of a finite Markov chain, given as a sparse matrix P of shape (states, states).

Write a for the law of the start, and Q for P among the states in which the chain has not ended. Then

    stationary law    pi = pi @ P                 `stationary_law`, `recurrent_classes`
    expected visits   n = a + n @ Q               `expected_visits`; the mean first-passage time is sum(n)
    mean times        m = 1 + Q @ m               `mean_passage_times`, from every start at once
    survival          P(T > k) = a @ Q^k @ 1      `Absorption`, which gives its complement

The first two share one solver. A Gauss-Seidel sweep, in an order in which few edges go backwards, carries the
flow through whole lives. What is left is a chain on the targets of those few edges, the *renewals*. It is solved
by the elimination of Grassmann, Taksar and Heyman (1985) when it is small, and by GMRES otherwise. Sweeps and
elimination never subtract, so a probability of 1e-12 is as accurate as one of a half.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import block_array, csgraph, csr_array, eye_array
from scipy.sparse.linalg import LinearOperator, gmres, splu

from virmalab.core.arrays import Booleans, Floats, Indices, Integers
from virmalab.core.memory import check_memory
from virmalab.errors import TooLargeError
from virmalab.inference.jit import kernel

_CHEAP_ELIMINATION, _DEAR_ELIMINATION = 2e7, 4e10  # in multiplications
_RESIDUAL, _KRYLOV_SIZE, _RESTARTS, _MOST_POLISHES = 1e-14, 80, 8, 200
_SMALLEST = 1e-290


class UnsettledError(TooLargeError):
    """An iteration did not converge, on a chain too large for elimination."""


class RecurrentClass(NamedTuple):
    """The probability that the chain ends in these members, and their stationary law."""

    probability: float
    members: Integers
    law: Floats


def can_reach(transitions: csr_array, targets: Booleans) -> Booleans:
    """The states from which the chain can get to one of the targets."""
    if not targets.any():
        return targets
    distances = csgraph.dijkstra(transitions.T, indices=np.flatnonzero(targets), min_only=True)
    return np.asarray(np.isfinite(distances))


def on_cycles(transitions: csr_array) -> Booleans:
    """The states to which the chain can come back."""
    labels = csgraph.connected_components(transitions, connection="strong")[1]
    return np.asarray((np.bincount(labels)[labels] > 1) | (transitions.diagonal() > 0))


def recurrent_classes(transitions: csr_array, start: Floats) -> list[RecurrentClass]:
    """The closed classes, when every state can be reached from `start`. What a row lacks of 1 stays put."""
    count, labels = csgraph.connected_components(transitions, connection="strong")
    sources = np.repeat(labels, np.diff(transitions.indptr))
    is_closed = np.ones(count, dtype=bool)
    is_closed[sources[sources != labels[transitions.indices]]] = False
    recurrent = np.flatnonzero(is_closed[labels])
    recurrent = recurrent[np.argsort(labels[recurrent], kind="stable")]
    classes = np.split(recurrent, np.flatnonzero(np.diff(labels[recurrent])) + 1)
    arrivals = start.copy()
    if len(classes) > 1 and start[~is_closed[labels]].any():
        arrivals += _visits(transitions, start, np.flatnonzero(~is_closed[labels])) @ transitions
    chances = np.array([arrivals[members].sum() for members in classes]) if len(classes) > 1 else np.ones(1)
    return [
        RecurrentClass(chance / chances.sum(), members, stationary_law(transitions, members))
        for chance, members in zip(chances, classes, strict=True)
        if chance > 0
    ]


def limiting_law(classes: list[RecurrentClass], size: int) -> Floats:
    """(size,): the limit of the mean of a @ P^k, which is the share of all time spent in each state."""
    shares = np.zeros(size)
    for probability, members, law in classes:
        shares[members] = probability * law
    return shares


def period_of(transitions: csr_array, members: Integers) -> int:
    """The greatest common divisor of the lengths of the cycles in a recurrent class."""
    among = _among(transitions, members)
    depths = csgraph.dijkstra(among, indices=0, unweighted=True).astype(np.int64)
    gaps = np.repeat(depths, np.diff(among.indptr)) + 1 - depths[among.indices]
    return int(np.gcd.reduce(gaps, initial=0)) or 1


def stationary_law(transitions: csr_array, members: Integers) -> Floats:
    """(members,): pi on a recurrent class."""
    if len(members) == 1:
        return np.ones(1)
    among, size = _among(transitions, members), len(members)
    bounds, targets = among.indptr.astype(np.int64), among.indices.astype(np.int64)
    order, *scratch = np.zeros((3, size), dtype=np.int64)
    _depth_first_order(bounds, targets, int(np.bincount(targets).argmax()), order, *scratch)
    sweep = _GaussSeidelSweep(
        order, bounds, targets, among.data.copy(), np.empty(size, np.int64), np.empty(2 * size)
    )
    leaving = np.empty(size)
    count = _find_renewals(sweep, leaving, *scratch)
    sweep = sweep._replace(renewals=sweep.renewals[:count], flows=sweep.flows[: size + count])
    work = count * len(targets) + count**3 / 3
    inflow = _by_gmres(sweep) if work > _CHEAP_ELIMINATION and count > 8 else None
    if inflow is None:
        if work > _DEAR_ELIMINATION:
            raise UnsettledError
        inflow = _by_elimination(sweep)
    _swept(sweep, inflow)
    shares = sweep.flows[:size] / np.maximum(leaving, _SMALLEST)
    return np.asarray(shares / shares.sum())


def expected_visits(transitions: csr_array, start: Floats, is_end: Booleans) -> Floats | None:
    """(states,): n, before the chain first enters the ends, which no edge leaves. None if it may never do so."""
    transient = np.flatnonzero(can_reach(transitions.T, start > 0) & ~is_end)
    is_certain = can_reach(transitions, is_end)[transient].all()
    return _visits(transitions, start, transient) if is_certain else None


def mean_passage_times(surviving: csr_array, ending: Floats, escaping: Floats) -> tuple[Floats, Floats]:
    """From each state: m = (1 - ending) + Q @ m, and the probability e = escaping + Q @ e of escaping first.

    In a state, the chain ends at once with the probability `ending`, leaves the known states with `escaping`,
    or else moves by Q, which is `surviving`. m is infinite where it may go on for ever. One sparse LU serves all
    starts, but it subtracts: for an end that is very rare, `expected_visits` keeps more digits.
    """
    may_stop = (ending + escaping > 0) | (np.diff(surviving.indptr) == 0)
    endless = can_reach(surviving, ~can_reach(surviving, may_stop))
    times, escapes = np.where(endless, np.inf, 0.0), np.zeros(len(ending))
    if len(solved := np.flatnonzero(~endless & (ending < 1))):
        system = (eye_array(len(solved)) - surviving[solved][:, solved]).tocsc()
        # In order of discovery the system is almost triangular, which pivoting would spoil.
        factors = splu(system, permc_spec="NATURAL", diag_pivot_thresh=0.0)
        times[solved], escapes[solved] = factors.solve(np.column_stack([1 - ending, escaping])[solved]).T
    return times, escapes


class Absorption:
    """The backward recursion u_{k+1} = P @ u_k, from u_0 = `columns`, of shape (states, columns).

    If a column marks ends whose rows are empty, u_k is the probability from each state of ending there at step
    k. After k steps, `current` is u_k and `totals` is u_0 + ... + u_{k-1}.
    """

    def __init__(self, transitions: csr_array, columns: Floats) -> None:
        self._edges = compressed_rows(transitions)
        self.current, self._next, self.totals = np.zeros((3, *columns.shape))
        self.current[:] = columns

    def advance(self, steps: int, starts: int) -> Floats:
        """(steps, starts): the first column of `totals` after each further step, for the first states."""
        ended = np.empty((steps, starts))
        _step_backwards(*self._edges, self.current, self._next, self.totals, ended)
        if steps % 2:
            self.current, self._next = self._next, self.current
        return ended


def compressed_rows(matrix: csr_array) -> tuple[Integers, Indices, Floats]:
    """For a kernel: the bounds of each row's edges, their targets and their probabilities."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32), matrix.data


def _among(transitions: csr_array, members: Integers) -> csr_array:
    return transitions if len(members) == transitions.shape[0] else transitions[members][:, members]


def _visits(transitions: csr_array, start: Floats, transient: Integers) -> Floats:
    """The expected visits n to the transient states, from a stationary law pi, which needs no subtraction.

    One more state sends whatever leaves back to the start. The chain is then irreducible: n = pi / pi[that state].
    """
    outside = np.ones(len(start))
    outside[transient] = 0.0
    rows, entering = transitions[transient], start[transient]
    leaving = csr_array((rows @ outside)[:, None])
    renewed = block_array([[rows[:, transient], leaving], [csr_array(entering[None] / entering.sum()), None]])
    law, visits = stationary_law(csr_array(renewed), np.arange(len(transient) + 1)), np.zeros(len(start))
    with np.errstate(divide="ignore", invalid="ignore"):
        visits[transient] = law[:-1] / law[-1] * entering.sum()
    return visits


class _GaussSeidelSweep(NamedTuple):
    """P in compressed rows, with `probs` given that the state is left.

    A target is a state further on in `order`; or, numbered on from the last state, one of the `renewals`.
    """

    order: Integers
    bounds: Integers
    targets: Integers
    probs: Floats
    renewals: Integers
    flows: Floats


def _swept(sweep: _GaussSeidelSweep, inflow: Floats) -> Floats:
    """(renewals,): the flow that comes back to the renewals from this flow into them."""
    _carry(sweep, np.ascontiguousarray(inflow))
    return sweep.flows[len(sweep.order) :].copy()


def _by_elimination(sweep: _GaussSeidelSweep) -> Floats:
    count = len(sweep.renewals)
    check_memory(count**2, 24)
    inflow = np.zeros(count)
    _eliminate(np.array([_swept(sweep, unit) for unit in np.eye(count)]), inflow)
    return np.asarray(inflow / inflow.sum())


def _by_gmres(sweep: _GaussSeidelSweep) -> Floats | None:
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
def _depth_first_order(
    bounds: Integers, targets: Integers, root: int, order: Integers, stack: Integers, next_edge: Integers
) -> None:
    """The reverse of the order in which a depth-first search leaves the states: only cycles go against it."""
    next_edge[:] = -1
    stack[0], next_edge[root] = root, bounds[root]
    depth, left = 0, len(order)
    while depth >= 0:
        state = stack[depth]
        if next_edge[state] == bounds[state + 1]:
            left -= 1
            order[left] = state
            depth -= 1
            continue
        target = targets[next_edge[state]]
        next_edge[state] += 1
        if next_edge[target] < 0:
            depth += 1
            stack[depth], next_edge[target] = target, bounds[target]


@kernel
def _find_renewals(sweep: _GaussSeidelSweep, leaving: Floats, rank: Integers, renewal_of: Integers) -> int:
    """Turn P's rows into those of a sweep, fill each state's probability of `leaving`, and count the renewals."""
    order, bounds, targets, probs, renewals, _ = sweep
    for place, state in enumerate(order):
        rank[state], renewal_of[state] = place, -1
    renewals[0], renewal_of[order[0]], count = order[0], 0, 1
    for state in order:
        total = 0.0
        for edge in range(bounds[state], bounds[state + 1]):
            target = targets[edge]
            if target == state:
                probs[edge] = 0.0
            total += probs[edge]
            if rank[target] < rank[state]:
                if renewal_of[target] < 0:
                    renewals[count], renewal_of[target] = target, count
                    count += 1
                targets[edge] = len(order) + renewal_of[target]
        leaving[state] = total
        for edge in range(bounds[state], bounds[state + 1]):
            probs[edge] /= total
    return count


@kernel
def _carry(sweep: _GaussSeidelSweep, inflow: Floats) -> None:
    flows = sweep.flows
    flows[:] = 0.0
    for index, state in enumerate(sweep.renewals):
        flows[state] = inflow[index]
    for state in sweep.order:
        flow = flows[state]
        if abs(flow) > _SMALLEST:
            for edge in range(sweep.bounds[state], sweep.bounds[state + 1]):
                flows[np.uint64(sweep.targets[edge])] += flow * sweep.probs[edge]


@kernel
def _eliminate(matrix: Floats, law: Floats) -> None:
    """Grassmann, Taksar and Heyman: `law` gets a multiple of the stationary law of a dense matrix."""
    for last in range(len(law) - 1, 0, -1):
        leaving = 0.0
        for target in range(last):
            leaving += matrix[last, target]
        matrix[last, last] = max(leaving, _SMALLEST)
        for target in range(last):
            matrix[last, target] /= matrix[last, last]
        for source in range(last):
            through = matrix[source, last]
            if through != 0.0:
                for target in range(last):
                    matrix[source, target] += through * matrix[last, target]
    law[0] = 1.0
    for state in range(1, len(law)):
        for source in range(state):
            law[state] += law[source] * matrix[source, state]
        law[state] /= matrix[state, state]
        if law[state] > 1.0:
            for source in range(state + 1):
                law[source] /= law[state]


@kernel
def _step_backwards(
    bounds: Integers,
    targets: Indices,
    probs: Floats,
    now: Floats,
    after: Floats,
    totals: Floats,
    ended: Floats,
) -> None:
    for step in range(len(ended)):
        for state in range(len(now)):
            for column in range(now.shape[1]):
                totals[state, column] += now[state, column]
                value = 0.0
                for edge in range(bounds[state], bounds[state + 1]):
                    value += probs[edge] * now[targets[edge], column]
                after[state, column] = value if value > _SMALLEST else 0.0
        for state in range(ended.shape[1]):
            ended[step, state] = totals[state, 0]
        now, after = after, now
