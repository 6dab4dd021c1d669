"""The speed of the samplers, and how often their 95% intervals hold the exact value."""

import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

import virmalab as vl
from tests.oracles.random_models import random_model
from tests.oracles.sampling_cases import evidence_from, fleet_with_a_hidden_mode, load_sharing, track_circuit

TESTS = Path(__file__).parents[1] / "tests"

MEASURES = ["total(cost)", "total(cost) / (1 + total(downtime))", "mean(downtime)", "reliability()"]


def timed(label: str, work: Callable[[], object]) -> float:
    wall, processor = time.perf_counter(), time.process_time()
    work()
    wall, processor = time.perf_counter() - wall, time.process_time() - processor
    print(f"{label:<66}{wall:8.2f} s, {processor:8.2f} s of processor")
    return processor


def against_pgmpy() -> None:
    from pgmpy.sampling import BayesianModelSampling

    model, few, many = vl.load(TESTS / "data" / "single.yaml").with_parameters(horizon=40), 10_000, 1_000_000
    sampler = BayesianModelSampling(vl.to_pgmpy(model))
    theirs = timed(
        f"pgmpy, single over 40 slices, {few:,} histories",
        lambda: sampler.forward_sample(few, seed=0, show_progress=False, n_jobs=1),
    )
    ours = timed(f"the same, {many:,} histories", lambda: vl.evaluate(model, method="sample", runs=many))
    print(f"  {theirs / few / (ours / many):,.0f} times as many histories for the same processor time")


def speed() -> None:
    metro, circuit, pumps = vl.load("metro"), track_circuit(), load_sharing(30, horizon=120)
    fleet, given, _ = fleet_with_a_hidden_mode(30)
    # Compiled code is loaded before any clock starts.
    vl.evaluate("two_modes", method="mcmc", given="visit@10=new")
    for label, model, options in (
        ("metro, 20,000 years", metro, {"runs": 4000}),
        ("opportunistic track circuit, monthly, 1,000,000 histories", circuit, {"runs": 1_000_000}),
        ("30 load-sharing pumps, 120 slices, 100,000 histories", pumps, {"runs": 100_000}),
        ("30 units with a hidden mode, 90 readings, 2,048 sweeps", fleet, {"method": "mcmc", "given": given}),
    ):
        timed(label, lambda m=model, o=options: vl.evaluate(m, **{"method": "sample", **o}))
    against_pgmpy()


def coverage(method: str, models: int, seeds: int, runs: int) -> None:
    covered = []
    for number in range(models):
        model = random_model(number, components=2)
        given = evidence_from(model, number) if method == "mcmc" else None
        truths = vl.evaluate(model, method="exact", given=given, measures=MEASURES).measures
        for seed in range(number * seeds, (number + 1) * seeds):
            found = vl.evaluate(model, method=method, given=given, measures=MEASURES, runs=runs, seed=seed)
            gaps = {text: abs(found.measures[text] - truth) for text, truth in truths.items()}
            errors = found.stderr.measures
            # A figure that is certain would be covered for nothing.
            covered += [gap <= 1.96 * errors[text] for text, gap in gaps.items() if gap > 1e-9]
    print(f"{method}: {np.mean(covered):.1%} of {len(covered):,} intervals of 95% hold the exact value")


if __name__ == "__main__":
    speed()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vl.VirmalabWarning)
        coverage("sample", models=20, seeds=50, runs=2000)
        coverage("mcmc", models=12, seeds=20, runs=1024)
