"""Particle Gibbs: Markov chains over the histories that agree with some evidence.

A history is the table u, (rows, streams), of the uniform numbers that produced it. The target is

    pi(u)  proportional to  prod_t g_t(x_t(u))

where x_t is the slice that `dynamics` makes of u, and g_t is the likelihood of the evidence there. A *move*
draws a block of u again by conditional sequential Monte Carlo, which leaves pi unchanged (Andrieu, Doucet and
Holenstein, 2010):

1. Particle 0 replays the history. The others draw new numbers for the free streams.
2. Each row multiplies the weights w by g_t. When (sum w)^2 / sum w^2 falls under half the number of particles,
   all but particle 0 are resampled.
3. One particle is drawn by its last weight, and the numbers of its ancestors become the history.

The other streams are kept as numbers (`HELD`), or as the choices that they led to (`SHARED_OUTCOMES`); w then also
takes the probability of those choices. Whatever follows from the new numbers is simulated, so no deterministic
link can block a move. A *sweep* makes each move once.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from virmalab.core.arrays import Booleans, Floats, Integers
from virmalab.core.run import task
from virmalab.errors import DataError
from virmalab.inference.jit import compiled_with
from virmalab.inference.sampling import diagnostics
from virmalab.inference.sampling.dynamics import Outputs
from virmalab.inference.sampling.forward import LANES, PathSum, Sampler, SampleSummary, variance_of
from virmalab.inference.sampling.kernel import (
    ALL_PASS,
    HEAVY_TAILED,
    HELD,
    HELD_IN_FIRST,
    SHARED_OUTCOMES,
    Lanes,
    Program,
    advance,
    new_lanes,
    run,
)
from virmalab.inference.sampling.simulator import Simulator, simulator_for
from virmalab.inference.sampling.variates import Key, heavy_tailed, named_key, subkey, uniform
from virmalab.language.expr import Expr, equals, ref
from virmalab.network.beliefs import refuse_evidence_on_beliefs
from virmalab.network.case import Case
from virmalab.network.evidence import Evidence
from virmalab.network.nodes import Network
from virmalab.network.timeline import Timeline

Move = NDArray[np.int8]
"""For each stream, whether it is drawn again or kept: see `kernel.FRESH`. Several make a (moves, streams) array."""

_CHAINS, _BATCHES, _WARMING_BATCHES = 4, 8, 2
ALL_BATCHES = _CHAINS * _BATCHES
_RUNS_A_SWEEP = 8  # about how many times a sweep runs a program
_FUTURES = 16  # how many times each sweep simulates what the evidence does not bear on
_PARTICLES = (32, 256, 1024)  # a move uses the fewest with which it changes the history often enough
_PROBES, _OFTEN_ENOUGH, _FEW_MOVES = 12, 0.35, 6
_SEARCH_PATIENCE, _MISS_WEIGHT = 24, 1e-30  # of the search for a first history
_MOST_INTERVALS, _ALWAYS_SHARING = 2**23, 3  # limits on the moves with `SHARED_OUTCOMES` streams
_METROPOLIS_STEPS, _TINY = 48, 0.005

_allocating = compiled_with()  # like `jit.kernel`, for a function that makes arrays


@dataclass(frozen=True, eq=False)
class _MoveGroup:
    """A program that weighs a history by some of the evidence, and the moves that bear on that alone."""

    program: Program
    streams: Integers  # the number that each of its streams has in the first group
    moves: Move


@dataclass(frozen=True, eq=False)
class _GibbsPlan:
    """The `groups` run up to the last observation. The first has all the evidence, and its first move frees all."""

    groups: list[_MoveGroup]
    whole: Program  # gives the outputs, up to the horizon
    shared: Integers  # (2, streams that both have): their numbers in the first group, and in `whole`
    series: int
    path_sums: int
    sweeps: int  # in each batch


class _CheckFailed(Exception):
    """Holds the number of the group (one past the last, for `whole`), the check, and its value."""


class _NoHistory(Exception):
    """Holds the first row whose evidence the search could not meet."""


def chain_summary(
    sampler: Sampler,
    evidence: Evidence,
    case: Case,
    runs: int,
    series: Sequence[Expr],
    path_sums: Sequence[PathSum],
) -> SampleSummary:
    """`runs` sweeps in all, a multiple of `ALL_BATCHES`. The evidence has one history, which runs to the horizon."""
    case, timeline = case.on(evidence.network), evidence.timeline
    refuse_evidence_on_beliefs(case.network)
    last = max((seen.slice for seen in evidence.observations[0]), default=0)
    observed, work = _until(timeline, last), runs * _RUNS_A_SWEEP
    past = simulator_for(case, Outputs(weighs=True), observed, work * _PARTICLES[0])
    until_last = 1.0 * (np.arange(1, case.slices + 1) <= max(last, 1))
    watched = [*path_sums, *((state, until_last) for state in _states(past))]
    outputs = Outputs(tuple(series), tuple(expr for expr, _ in watched))
    by_row = [np.concatenate([[0.0], weights])[timeline.slices] for _, weights in watched]
    whole = simulator_for(case, outputs, timeline, work * _FUTURES, by_row)
    simulators, groups = _move_groups(past, observed, work * _PARTICLES[0])
    plan = _GibbsPlan(
        groups, whole.program, _shared_streams(past, whole), len(series), len(watched), runs // ALL_BATCHES
    )
    try:
        return _summary(*_run(sampler, plan, case.slices), len(path_sums))
    except _CheckFailed as failed:
        group, number, value = failed.args
        raise [*simulators, whole][group].dynamics.requirements[number].error(value, case.values) from None
    except _NoHistory as missed:
        raise _not_found(evidence, int(past.program.slices[missed.args[0]])) from None


def _run(sampler: Sampler, plan: _GibbsPlan, slices: int) -> tuple[Floats, Floats, Floats]:
    """The path sums, (path_sums, chains, sweeps); `Lanes.sums` of each chain; the squared sums of the batches."""
    chains = [_GibbsChain(plan, (sampler.seed, number)) for number in range(_CHAINS)]
    draws = np.zeros((_CHAINS, _BATCHES, plan.sweeps, plan.path_sums))
    sums, squares = np.zeros((_CHAINS, slices, plan.series, 2)), np.zeros((slices, plan.series))
    with task("Running chains", _WARMING_BATCHES + _BATCHES) as advance:
        for _ in range(_WARMING_BATCHES):
            chains = list(sampler.map(_GibbsChain.warmed, chains, _CHAINS))
            advance(1)
        for turn in range(_BATCHES):
            for number, batch in enumerate(sampler.map(_GibbsChain.batch, tuple(chains), _CHAINS)):
                chains[number], draws[number, turn], batch_sums = batch
                sums[number] += batch_sums[-slices:]
                squares += batch_sums[-slices:, :, 0] ** 2
            advance(1)
    return draws.reshape(_CHAINS, _BATCHES * plan.sweeps, plan.path_sums).transpose(2, 0, 1), sums, squares


def _shared_streams(past: Simulator, whole: Simulator) -> Integers:
    numbers = {source: number for number, source in enumerate(whole.dynamics.streams)}
    shared = [(k, numbers[source]) for k, source in enumerate(past.dynamics.streams) if source in numbers]
    return np.array(shared, dtype=np.int64).reshape(-1, 2).T


def _until(timeline: Timeline, last: int) -> Timeline:
    rows = int(np.searchsorted(timeline.slices, last, side="right"))
    inputs = {source: column[:rows] for source, column in timeline.inputs.items()}
    return Timeline(timeline.slices[:rows], np.array([0, rows]), inputs)


def _states(past: Simulator) -> list[Expr]:
    """What a chain could be stuck in: each state and level that the evidence depends on."""
    network, watched = past.case.network, []
    for source in dict.fromkeys(past.dynamics.streams.values()):
        if source.kind == "state":
            watched += [equals(source, at) for at in range(len(network.components[source.name].states))]
        elif source.kind == "level":
            watched.append(source)
    return watched


def _not_found(evidence: Evidence, missed: int) -> DataError:
    labels = [seen.label for seen in evidence.observations[0] if seen.slice == missed]
    problem = f"the chains found no history that agrees with {' and '.join(labels[:4])} and the rest of the evidence"
    return DataError(f"{problem}; it is impossible in this model, or too unlikely to be found by sampling")


def _summary(draws: Floats, sums: Floats, batch_squares: Floats, asked: int) -> SampleSummary:
    """Means, errors and diagnostics of the chains. Path sums after the `asked` ones serve the diagnostics.

    The error of a series is by batch means: stderr^2 = sum_b (mean_b - mean)^2 / (B (B - 1)), over B batches.
    """
    sweeps = _CHAINS * draws.shape[2]
    histories, pooled = sweeps * _FUTURES, sums.sum(axis=0)
    of_batches = np.stack([pooled[..., 0], batch_squares], axis=-1)
    errors = np.sqrt(variance_of(of_batches, ALL_BATCHES) / (ALL_BATCHES - 1)) / (histories / ALL_BATCHES)
    within = variance_of(sums, histories / _CHAINS).mean(axis=0)
    each_slice = diagnostics.scale_reduction(within, variance_of(pooled, histories))
    varied = [path_sum for path_sum in draws if np.ptp(path_sum) > 1e-12 * np.abs(path_sum).max()]
    r_hat = float(np.nanmax([each_slice.max(initial=1), *map(diagnostics.r_hat, varied)]))
    effective_size = min([sweeps, *map(diagnostics.effective_size, varied)])
    return SampleSummary(
        histories=effective_size,
        series=pooled[..., 0] / histories,
        series_errors=errors,
        path_sums=draws[:asked].mean(axis=(1, 2)),
        covariance=_covariance(draws[:asked]),
        residuals=np.zeros((asked, LANES)),
        mixing=diagnostics.Mixing(_CHAINS, r_hat, effective_size),
    )


def _covariance(draws: Floats) -> Floats:
    """Between the path sums' means: the correlations of the batch means, scaled to var(x) / effective size."""
    shifted = draws - draws[:, :1, :1]
    batched = shifted.reshape(len(draws), ALL_BATCHES, draws.shape[2] // _BATCHES).mean(axis=2)
    deviations = batched - batched.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(deviations, axis=1)
    sizes = [diagnostics.effective_size(path_sum, ranked=False) for path_sum in shifted]
    errors = shifted.std(axis=(1, 2)) / np.sqrt(sizes)
    scaled = deviations * (errors / np.where(lengths > 0, lengths, 1))[:, None]
    return np.asarray(scaled @ scaled.T)


def _move_groups(
    past: Simulator, timeline: Timeline, histories: int
) -> tuple[list[Simulator], list[_MoveGroup]]:
    """The moves of `past`, which weighs all the evidence, each on a program that weighs only what it changes."""
    network, owners = past.case.network, list(past.dynamics.streams.values())
    behind = {weight: set(network.ancestors([weight])) for weight in network.weights}
    by_weights: dict[tuple[Expr, ...], list[Move]] = {network.weights: []}
    for move in _moves(network, owners, len(past.program.slices)):
        free = {owner for owner, mode in zip(owners, move, strict=True) if mode == HELD_IN_FIRST}
        needed = set[Expr]().union(*(sources for sources in behind.values() if not free.isdisjoint(sources)))
        # An observed draw is made given its observation, so that weight must come with it.
        weights = tuple(weight for weight in network.weights if behind[weight] <= needed)
        is_local = (
            SHARED_OUTCOMES not in move and HELD in move and all(owner.kind != "noise" for owner in free)
        )
        by_weights.setdefault(weights if is_local else network.weights, []).append(move)
    numbers = {source: number for number, source in enumerate(past.dynamics.streams)}
    simulators, groups = [], []
    for weights, moves in by_weights.items():
        simulator = past
        if weights != network.weights:
            case = past.case.on(replace(network, weights=weights))
            simulator = simulator_for(case, Outputs(weighs=True), timeline, histories)
        streams = np.array([numbers[source] for source in simulator.dynamics.streams], dtype=np.int64)
        simulators.append(simulator)
        groups.append(_MoveGroup(simulator.program, streams, np.array(moves).take(streams, axis=1)))
    return simulators, groups


def _moves(network: Network, owners: list[Expr], rows: int) -> Move:
    """(moves, streams), as listed in `docs/sampling.md`. `owners` has the source that each stream feeds."""
    sources = list(dict.fromkeys(owners))
    lasting = [source for source in sources if source.kind in ("state", "level")]
    reads = {draw: network.sources(network.definition(draw)) for draw in sources if draw not in lasting}

    def freeing(free: Collection[Expr], others: int = HELD) -> tuple[int, ...]:
        # Only the outcome of a choice among states can be shared.
        kept = {"state": others, "draw": others}
        return tuple(HELD_IN_FIRST if owner in free else kept.get(owner.kind, HELD) for owner in owners)

    everything = freeing(sources)
    with_readings = [freeing([one, *(draw for draw in reads if one in reads[draw])]) for one in lasting]
    lone_draws = [freeing([one]) for one in reads if one.kind == "draw" and reads[one].isdisjoint(lasting)]
    all_readings = [freeing(reads)] if any(source.kind == "noise" for source in reads) else []
    can_share = rows * len(owners) * _PARTICLES[0] <= _MOST_INTERVALS
    drivers = [freeing([driver], SHARED_OUTCOMES) for driver in _drivers(network, lasting) if can_share]
    moves = list(dict.fromkeys([everything, *with_readings, *lone_draws, *all_readings, *drivers]))
    return np.array(moves, dtype=np.int8).reshape(len(moves), len(owners))


def _drivers(network: Network, lasting: list[Expr]) -> list[Expr]:
    """The states and levels that another component ages by, contexts first."""
    read: set[Expr] = set()
    for name, component in network.components.items():
        if (state := ref("state", name)) in lasting:
            read |= network.sources(component.ageing_exprs + component.latch_exprs) - {state}
    drivers = [source for source in lasting if source in read]
    return sorted(drivers, key=lambda source: network.nodes[source.name].role != "context")


class _GibbsChain:
    """One Markov chain. It returns itself after a batch of sweeps, so that another process may run the next."""

    def __init__(self, plan: _GibbsPlan, name: tuple[int, int]) -> None:
        """`name` is the seed and the chain's number."""
        self._plan, self._name, self._keys_used = plan, name, 0
        self._held = np.zeros((len(plan.groups[0].program.slices), len(plan.groups[0].streams)))
        self._lanes: dict[tuple[int, int], Lanes] = {}
        self._moves = [(number, move) for number, group in enumerate(plan.groups) for move in group.moves]
        self._schedule: dict[tuple[int, int], Move] = {}

    def warmed(self) -> "_GibbsChain":
        """The chain after a batch that is discarded."""
        if not self._schedule:
            self._find_a_history()
            self._schedule = self._scheduled_moves()
        for _ in range(self._plan.sweeps):
            self._sweep()
        self._lanes.clear()
        return self

    def batch(self) -> tuple["_GibbsChain", Floats, Floats]:
        """The chain after a batch; the path sums, (sweeps, path_sums); and `Lanes.sums` over all the sweeps."""
        plan, path_sums = self._plan, []
        in_past, in_whole = plan.shared
        shape = len(self._held), len(plan.whole.streams)
        sums = np.zeros((len(plan.whole.slices), plan.series, 2))
        outputs = new_lanes(plan.whole, _FUTURES, sums, plan.path_sums)
        outputs = outputs._replace(holding=np.zeros(shape, np.int8), held=np.zeros(shape))
        outputs.holding[:, in_whole] = HELD
        for _ in range(plan.sweeps):
            self._sweep()
            outputs.held[:, in_whole], outputs.path_sums[:] = self._held[:, in_past], 0
            _check(len(plan.groups), *run(plan.whole, outputs, self._key(), np.arange(_FUTURES)))
            path_sums.append(outputs.path_sums.mean(axis=1))
        self._lanes.clear()
        return self, np.array(path_sums), sums

    def _key(self) -> Key:
        self._keys_used += 1
        return named_key(self._name, self._keys_used - 1)

    def _apply(self, number: int, particles: int, step: Callable[..., Any], *arguments: object) -> Any:
        """Run one of the compiled steps on the streams of one group, and keep the history that it leaves."""
        group = self._plan.groups[number]
        if (number, particles) not in self._lanes:
            shape = len(self._held), len(group.streams)
            shares = particles == _PARTICLES[0] and SHARED_OUTCOMES in group.moves
            independent = new_lanes(group.program, particles, np.zeros((0, 0, 2)))
            self._lanes[number, particles] = independent._replace(
                holding=np.zeros(shape, np.int8),
                held=np.zeros(shape),
                intervals=np.zeros((*shape, particles * shares, 2)),
            )
        lanes = self._lanes[number, particles]
        lanes.held[:] = self._held[:, group.streams]
        *outcome, check, value = step(group.program, lanes, self._key(), *arguments)
        _check(number, check, value)
        self._held[:, group.streams] = lanes.held
        return outcome

    def _move(self, number: int, particles: int, move: Move, least: float = 0.0) -> float:
        return float(self._apply(number, particles, _conditional_smc, move, 0, len(self._held), least)[0])

    def _misses(self) -> Integers:
        """By row, how many observations the history contradicts."""
        self._move(0, 1, np.full(self._held.shape[1], HELD, np.int8), _MISS_WEIGHT)
        return self._lanes[0, 1].misses

    def _find_a_history(self) -> None:
        """Start anywhere, and mend one block after another, with a mere penalty for each contradiction."""
        fewest, fruitless = np.inf, 0
        while fewest:
            for number, move in self._moves:
                if SHARED_OUTCOMES not in move:
                    extreme = np.where(move == HELD_IN_FIRST, np.int8(HEAVY_TAILED), move)
                    self._move(number, _PARTICLES[1], extreme if fruitless % 2 else move, _MISS_WEIGHT)
            misses = self._misses()
            fewest, fruitless = (misses.sum(), 0) if misses.sum() < fewest else (fewest, fruitless + 1)
            if fruitless > _SEARCH_PATIENCE:
                raise _NoHistory(int(np.flatnonzero(misses)[0]))

    def _particles_for(self, number: int, move: Move) -> int:
        if SHARED_OUTCOMES in move:
            return _PARTICLES[0]
        # With many moves, the move of them all is a bonus that is not worth more particles.
        if number == 0 and HELD not in move and len(self._moves) > _FEW_MOVES:
            return _PARTICLES[0]
        for particles in _PARTICLES[:-1]:
            if np.mean([self._move(number, particles, move) for _ in range(_PROBES)]) >= _OFTEN_ENOUGH:
                return particles
        return _PARTICLES[-1]

    def _scheduled_moves(self) -> dict[tuple[int, int], Move]:
        """The moves by group and by number of particles. They are chosen before the chain starts to count."""
        schedule = defaultdict(list)
        for number, move in self._moves:
            schedule[number, self._particles_for(number, move)].append(move)
        self._lanes.clear()
        return {key: np.array(moves) for key, moves in schedule.items()}

    def _sweep(self) -> None:
        for (number, particles), moves in self._schedule.items():
            self._apply(number, particles, _make_moves, moves)
            if particles > _PARTICLES[0]:
                self._apply(number, 1, _shift_rare_events, (moves == HELD_IN_FIRST).any(axis=0))


def _check(group: int, check: int, value: float) -> None:
    if check != ALL_PASS:
        raise _CheckFailed(group, check, value)


@_allocating
def _drawn_lanes(weights: Floats, count: int, key: Key) -> Integers:
    """Multinomial resampling."""
    ends = np.cumsum(weights)
    numbers = np.empty(count)
    for index in range(count):
        numbers[index] = uniform(subkey(key, index), key) * ends[-1]
    return np.minimum(np.searchsorted(ends, numbers, side="right"), len(ends) - 1)


@_allocating
def _resample(lanes: Lanes, carried: int, parents: Integers) -> None:
    values = np.empty(len(parents))
    for register in range(carried):
        for lane in range(len(parents)):
            values[lane] = lanes.registers[register, parents[lane]]
        for lane in range(len(parents)):
            lanes.registers[register, lane] = values[lane]
    lanes.log_weights[:] = 0.0


@_allocating
def _adopt(program: Program, lanes: Lanes, row: int, lane: int) -> None:
    """Make the numbers that a lane had in a row those of the history."""
    for stream in range(len(program.streams)):
        mode = lanes.holding[row, stream]
        if mode == HELD or (mode != SHARED_OUTCOMES and lane == 0 and lanes.held[row, stream] > 0):
            continue
        number = uniform(lanes.keys[lane], subkey(program.streams[stream], program.slices[row]))
        if mode == SHARED_OUTCOMES:
            low, high = lanes.intervals[row, stream, lane]
            number = low + number * (high - low)
        lanes.held[row, stream] = heavy_tailed(number) if mode == HEAVY_TAILED else number


@_allocating
def _conditional_smc(
    program: Program, lanes: Lanes, key: Key, move: Move, first: int, end: int, least: float
) -> Any:
    """Draw again the streams that `move` frees, in the rows from `first` up to `end`.

    `least` stands for a weight of zero. Returns the share of those rows in which another lane was adopted,
    then a check that failed and its value.
    """
    rows, count = len(program.slices), len(lanes.keys)
    for stream, mode in enumerate(move):
        lanes.holding[:, stream] = HELD if mode < HELD else mode
        lanes.holding[first:end, stream] = mode
        if mode == SHARED_OUTCOMES:
            lanes.intervals[:, stream, :, 0], lanes.intervals[:, stream, :, 1] = 0.0, 1.0
    for lane in range(count):
        lanes.keys[lane] = subkey(key, lane)
    lanes.log_weights[:], lanes.misses[:] = 0.0, 0
    row: Any = np.int64(0)
    resampled = [(row, np.arange(count))]
    while True:
        row, check, value = advance(program, lanes, row, rows, least)
        if check != ALL_PASS or not lanes.log_weights.max() > -math.inf:
            return 0.0, check, value
        weights = np.exp(lanes.log_weights - lanes.log_weights.max())
        if row == rows:
            break
        if weights.sum() ** 2 < count / 2 * (weights * weights).sum():
            parents = _drawn_lanes(weights, count, subkey(key, count + row))
            parents[0] = 0
            _resample(lanes, program.carried, parents)
            resampled.append((row, parents))
    lane, changed = _drawn_lanes(weights, 1, subkey(key, count + rows))[0], 0
    for row in range(rows - 1, -1, -1):
        _adopt(program, lanes, row, lane)
        changed += lane != 0 and first <= row < end
        if row == resampled[-1][0]:
            lane = resampled.pop()[1][lane]
    return changed / (end - first), ALL_PASS, 0.0


@_allocating
def _make_moves(program: Program, lanes: Lanes, key: Key, moves: Move) -> Any:
    """Make each move, half of them on a stretch of rows only. Returns a check that failed and its value."""
    rows = len(program.slices)
    sharing = 0
    for index in range(len(moves)):
        subseed = subkey(key, index)
        # Moves with shared outcomes are costly, so all but the first, those of contexts, take turns.
        if SHARED_OUTCOMES in moves[index]:
            sharing += 1
            if uniform(subkey(subseed, -5), key) * sharing > _ALWAYS_SHARING:
                continue
        first: Any = np.int64(0)
        end = rows
        if uniform(subkey(subseed, -2), key) < 0.5:
            length = int(rows ** uniform(subkey(subseed, -3), key)) + 1
            first = int(uniform(subkey(subseed, -4), key) * (rows + length - 1)) - length + 1
            first, end = max(first, 0), min(first + length, rows)
        _, check, value = _conditional_smc(program, lanes, subseed, moves[index], first, end, 0.0)
        if check != ALL_PASS:
            return check, value
    return ALL_PASS, 0.0


@_allocating
def _log_weight(program: Program, lanes: Lanes) -> Any:
    """The log-likelihood of the history in the one lane, then a check that failed and its value."""
    lanes.log_weights[:] = 0.0
    row: Any = np.int64(0)
    check, value = ALL_PASS, 0.0
    while row < len(program.slices) and check == ALL_PASS and lanes.log_weights[0] > -math.inf:
        row, check, value = advance(program, lanes, row, len(program.slices), 0.0)
    return lanes.log_weights[0], check, value


@_allocating
def _shift_rare_events(program: Program, lanes: Lanes, key: Key, streams: Booleans) -> Any:
    """Metropolis-Hastings steps for rare events, which new particles would seldom repeat.

    A rare event is a tiny number in one of the `streams`. Each step swaps one with the number of a row
    nearby, and rescales it. The count of such numbers stays the same, so the proposal is symmetric but for
    the scale. Returns a check that failed and its value.
    """
    held, rows = lanes.held, len(program.slices)
    lanes.holding[:] = HELD
    current, check, value = _log_weight(program, lanes)
    for attempt in range(_METROPOLIS_STEPS):
        subseed = subkey(key, attempt)
        tiny_rows, tiny_streams = np.nonzero((held < _TINY) & streams)
        if check != ALL_PASS or not len(tiny_rows):
            break
        picked = np.int64(uniform(subkey(subseed, 0), key) * len(tiny_rows))
        row, stream = tiny_rows[picked], tiny_streams[picked]
        distance = np.int64(rows ** uniform(subkey(subseed, 1), key))
        other = row + distance * (np.int64(3 * uniform(subkey(subseed, 2), key)) - 1)
        number, scale = held[row, stream], math.exp(3 * uniform(subkey(subseed, 3), key) - 1.5)
        if not (0 <= other < rows and number * scale < _TINY):
            continue
        displaced = held[other, stream]
        held[row, stream], held[other, stream] = displaced, number * scale
        proposed, check, value = _log_weight(program, lanes)
        if math.log(uniform(subkey(subseed, 4), key) / scale) < proposed - current:
            current = proposed
        else:
            held[other, stream], held[row, stream] = displaced, number
    return check, value
