"""What the general engine costs beside kernels written by hand, and beside Python's own start.

Every figure is a ratio of processor times in one run on one core. `--quick` leaves out the two that take long.
"""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time

import numpy as np

import virmalab as vl
from benchmarks.exact import yardstick
from benchmarks.exact.runs import SINGLE

MEASURE = "total(cost)"
MODELS = {"production": ("production", "pod", 0.8, "T1"), "single": (SINGLE, "life", 80, "period")}
TARGETS = {"production": (2.5, 1.5), "single": (15, 5)}
POINTS = 21
"""As many as a sweep has by default."""


def seconds(work) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def ratio(work, kernel, rounds: int) -> tuple[float, float]:
    """The median time of `work(round)`, and of its ratio to the kernel's best time just after it.

    The speed of a shared machine changes from second to second, so only neighbouring times are compared.
    """
    work(0)
    ours, theirs = np.transpose(
        [(seconds(lambda at=at: work(at)), min(seconds(kernel) for _ in range(3))) for at in range(1, rounds)]
    )
    return np.median(ours), np.median(ours / theirs)


def against_kernel(name: str) -> list[tuple[str, float, float, float]]:
    source, parameter, usual, period = MODELS[name]
    model, kernel, (for_one, for_a_point) = vl.load(source), getattr(yardstick, name), TARGETS[name]
    if not np.isclose(vl.evaluate(model).measure(MEASURE), kernel(), rtol=1e-9):
        sys.exit(f"{name}: the engine and the kernel disagree")

    def evaluated(at: int) -> None:
        vl.evaluate(model.with_parameters(**{parameter: usual * (1 + at / 1000)})).measure(MEASURE)

    def swept(at: int) -> None:
        values = np.linspace(0.8, 1.2 + at / 1000, POINTS) * usual
        vl.sweep(model, {parameter: values.tolist()}, measures=MEASURE, workers=1)

    def over_periods(_: int) -> None:
        vl.sweep(model, {period: list(range(2, 2 + POINTS))}, measures=MEASURE, workers=1)

    rounds = 4 if name == "production" else 40
    rows = [
        (
            f"{name}: evaluate with a new `{parameter}`, then one measure",
            *ratio(evaluated, kernel, 4 * rounds),
            for_one,
        )
    ]
    for varied, work in ((parameter, swept), (period, over_periods)):
        whole, times_the_kernel = ratio(work, kernel, rounds)
        rows.append(
            (
                f"{name}: one point of a sweep of `{varied}`",
                whole / POINTS,
                times_the_kernel / POINTS,
                for_a_point,
            )
        )
    return rows


def process_seconds(*arguments: str, **environment: str) -> float:
    """With bytecode kept, as it is after an install."""
    inherited = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, *arguments], capture_output=True, check=True, env=inherited | environment)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main() -> None:
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    rows = [*against_kernel("production"), *against_kernel("single")]
    commands = ("-m", "virmalab", "evaluate", "rail"), ("-c", "import numba, pandas")
    times = [[process_seconds(*command) for command in commands] for _ in range(8)]
    ours, bare = (statistics.median(column) for column in zip(*times[1:], strict=True))
    rows.append(("the process `virmalab evaluate rail`, beside the imports", ours, ours / bare, 2))
    for label, taken, times_the_limit, target in rows:
        print(
            f"{label:68}{1000 * taken:9.2f} ms {times_the_limit:6.2f} times, for a target of {target}",
            flush=True,
        )
    if "--quick" not in sys.argv:
        with tempfile.TemporaryDirectory() as empty:
            first = process_seconds("-m", "virmalab", "optimize", "rail", NUMBA_CACHE_DIR=empty)
        print(f"`virmalab optimize rail`, with nothing compiled yet: {first:.1f} s", flush=True)
        print(
            f"`virmalab optimize production`: {process_seconds('-m', 'virmalab', 'optimize', 'production'):.1f} s"
        )
    if any(times_the_limit > target for *_, times_the_limit, target in rows):
        sys.exit("a target is missed")


if __name__ == "__main__":
    main()
