"""Several Markov chains over the histories that agree with some evidence, and whether they have mixed."""

from collections.abc import Sequence

import numpy as np

from virmalab.core.arrays import Floats, Integers
from virmalab.core.run import task
from virmalab.errors import DataError
from virmalab.inference.sampling import diagnostics
from virmalab.inference.sampling.chain import FUTURES, PARTICLES, Chain, CheckFailed, NoHistory, Plan
from virmalab.inference.sampling.dynamics import Outputs
from virmalab.inference.sampling.forward import Sampler, Tally
from virmalab.inference.sampling.machine import Machine, machine_for
from virmalab.inference.sampling.moves import parts_of
from virmalab.inference.sampling.summaries import GROUPS, Summary, variance_of
from virmalab.language.expr import Expr, equals
from virmalab.network.beliefs import refuse_evidence_on_beliefs
from virmalab.network.case import Case
from virmalab.network.evidence import Evidence
from virmalab.network.timeline import Timeline

_CHAINS, _BATCHES, _WARMING_BATCHES = 4, 8, 2
ROUND = _CHAINS * _BATCHES
"""The sweeps that give each batch of each chain one."""

_RUNS_A_SWEEP = 8
"""About how many times a sweep runs a program."""


def chain_summary(
    sampler: Sampler,
    evidence: Evidence,
    case: Case,
    runs: int,
    series: Sequence[Expr],
    tallies: Sequence[Tally],
) -> Summary:
    """`runs` sweeps in all, a multiple of `ROUND`. The evidence has one history, which runs to the horizon."""
    case, timeline = case.on(evidence.network), evidence.timeline
    refuse_evidence_on_beliefs(case.network)
    last = max((seen.slice for seen in evidence.observations[0]), default=0)
    observed, work = _until(timeline, last), runs * _RUNS_A_SWEEP
    past = machine_for(case, Outputs(weighs=True), observed, work * PARTICLES[0])
    until_last = 1.0 * (np.arange(1, case.slices + 1) <= max(last, 1))
    watched = [*tallies, *((state, until_last) for state in _states(past))]
    outputs = Outputs(tuple(series), tuple(expr for expr, _ in watched))
    by_row = [np.concatenate([[0.0], weights])[timeline.slices] for _, weights in watched]
    whole = machine_for(case, outputs, timeline, work * FUTURES, by_row)
    machines, parts = parts_of(past, observed, work * PARTICLES[0])
    plan = Plan(parts, whole.program, _shared_streams(past, whole), len(series), len(watched), runs // ROUND)
    try:
        return _summary(*_run(sampler, plan, case.slices), len(tallies))
    except CheckFailed as failed:
        part, number, value = failed.args
        raise [*machines, whole][part].dynamics.requirements[number].error(value, case.values) from None
    except NoHistory as missed:
        raise _not_found(evidence, int(past.program.slices[missed.args[0]])) from None


def _run(sampler: Sampler, plan: Plan, slices: int) -> tuple[Floats, Floats, Floats]:
    """The tallies, by tally, chain and sweep; the `sums` of each chain; the squared sums of the batches."""
    chains = [Chain(plan, (sampler.seed, number)) for number in range(_CHAINS)]
    draws = np.zeros((_CHAINS, _BATCHES, plan.sweeps, plan.tallies))
    sums, squares = np.zeros((_CHAINS, slices, plan.series, 2)), np.zeros((slices, plan.series))
    with task("Running chains", _WARMING_BATCHES + _BATCHES) as advance:
        for _ in range(_WARMING_BATCHES):
            chains = list(sampler.map(Chain.warmed, chains, _CHAINS))
            advance(1)
        for turn in range(_BATCHES):
            for number, (chain, batch) in enumerate(sampler.map(Chain.batch, tuple(chains), _CHAINS)):
                chains[number], draws[number, turn] = chain, batch.tallies
                sums[number] += batch.sums[-slices:]
                squares += batch.sums[-slices:, :, 0] ** 2
            advance(1)
    return draws.reshape(_CHAINS, _BATCHES * plan.sweeps, plan.tallies).transpose(2, 0, 1), sums, squares


def _shared_streams(past: Machine, whole: Machine) -> Integers:
    numbers = {source: number for number, source in enumerate(whole.dynamics.streams)}
    shared = [(own, numbers[source]) for own, source in enumerate(past.dynamics.streams) if source in numbers]
    return np.array(shared, dtype=np.int64).reshape(-1, 2).T


def _until(timeline: Timeline, last: int) -> Timeline:
    rows = int(np.searchsorted(timeline.slices, last, side="right"))
    inputs = {source: column[:rows] for source, column in timeline.inputs.items()}
    return Timeline(timeline.slices[:rows], np.array([0, rows]), inputs)


def _states(past: Machine) -> list[Expr]:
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


def _summary(draws: Floats, sums: Floats, batch_squares: Floats, asked: int) -> Summary:
    """From what `_run` gives. The tallies after the `asked` ones only serve the diagnostics."""
    sweeps = _CHAINS * draws.shape[2]
    histories, pooled = sweeps * FUTURES, sums.sum(axis=0)
    of_batches = np.stack([pooled[..., 0], batch_squares], axis=-1)
    errors = np.sqrt(variance_of(of_batches, ROUND) / (ROUND - 1)) / (histories / ROUND)
    within = variance_of(sums, histories / _CHAINS).mean(axis=0)
    each_slice = diagnostics.scale_reduction(within, variance_of(pooled, histories))
    varied = [tally for tally in draws if np.ptp(tally) > 1e-12 * np.abs(tally).max()]
    r_hat = float(np.nanmax([each_slice.max(initial=1), *map(diagnostics.r_hat, varied)]))
    effective_size = min([sweeps, *map(diagnostics.effective_size, varied)])
    return Summary(
        histories=effective_size,
        series=pooled[..., 0] / histories,
        series_errors=errors,
        tallies=draws[:asked].mean(axis=(1, 2)),
        covariance=_covariance(draws[:asked]),
        shares=np.zeros((asked, GROUPS)),
        mixing=diagnostics.Mixing(_CHAINS, r_hat, effective_size),
    )


def _covariance(draws: Floats) -> Floats:
    """Of the means: correlations from batches of sweeps, and variances from the effective sizes."""
    shifted = draws - draws[:, :1, :1]
    batched = shifted.reshape(len(draws), ROUND, draws.shape[2] // _BATCHES).mean(axis=2)
    deviations = batched - batched.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(deviations, axis=1)
    sizes = [diagnostics.effective_size(tally, ranked=False) for tally in shifted]
    errors = shifted.std(axis=(1, 2)) / np.sqrt(sizes)
    scaled = deviations * (errors / np.where(lengths > 0, lengths, 1))[:, None]
    return np.asarray(scaled @ scaled.T)
