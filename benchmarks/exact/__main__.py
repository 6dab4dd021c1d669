"""Every engine on the same models, each in a process of its own on one core. Times come only with equal answers."""

import argparse
import json
import math
import os
import resource
import statistics
import subprocess
import sys
import time
import warnings

from benchmarks.exact import runs

OURS = ["virmalab evaluate", "virmalab, that figure only"]
PEERS = ["pyAgrum two-slice", "pyAgrum unrolled", "Storm", "pgmpy unrolled"]
CASES = {
    "single": [*OURS, *PEERS],
    "single smoothing": [OURS[0], PEERS[0]],
    "production": [*OURS, *PEERS],
    "rail, 120 policies": OURS,
    "metro": OURS,
    "100 components x 1000 slices": OURS[:1],
    "1000 components x 1000 slices": OURS[:1],
    "100 components x 10000 slices": OURS[:1],
}
COMMANDS = {"virmalab --help": ["--help"], "virmalab optimize rail": ["optimize", "rail"]}
MEMORY_CAP = min(8 * 2**30, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 3)
"""For each engine: some peers would take all that there is."""


def time_one(case, engine):
    """In the child: the answer, the first call's time, and the median of calls with new values."""
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    warnings.simplefilter("ignore")
    run, usual, times = runs.prepare(case, engine), runs.usual_value(case), []
    answer = None
    while len(times) < 2 or (sum(times[1:]) < 2 and len(times) < 200):
        started = time.perf_counter()
        value = run(usual * (1 + 1e-4 * len(times)))
        times.append(time.perf_counter() - started)
        answer = float(value) if answer is None else answer
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        figures = {
            "answer": answer,
            "first": times[0],
            "time": statistics.median(times[1:] or times),
            "MB": megabytes,
        }
        print(json.dumps(figures), flush=True)


def measure(case, engine, limit):
    """The last figures that a child printed, or why there are none."""
    command = [sys.executable, "-m", "benchmarks.exact", "--child", case, engine]
    try:
        done = subprocess.run(command, capture_output=True, timeout=limit, check=False)
        output, errors = (
            done.stdout,
            done.stderr.decode().strip().splitlines() or [f"status {done.returncode}"],
        )
        why = f"failed: {errors[-1][:80]}"
    except subprocess.TimeoutExpired as expired:
        output, why = expired.stdout or b"", f"no answer in {limit:g} s"
    lines = [line for line in output.splitlines() if line.startswith(b"{")]
    return json.loads(lines[-1]) if lines else why


def report(case, results):
    answered = {engine: figures for engine, figures in results.items() if isinstance(figures, dict)}
    ours = answered[OURS[0]]
    for engine, figures in answered.items():
        if not math.isclose(figures["answer"], ours["answer"], rel_tol=1e-8):
            sys.exit(f"{case}: {engine} gives {figures['answer']!r}, and virmalab {ours['answer']!r}")
    print(f"\n{case}: {ours['answer']:.10g}")
    for engine, figures in results.items():
        if isinstance(figures, dict):
            ratio = figures["time"] / ours["time"]
            first = f"first call {figures['first']:6.2f} s {figures['MB']:7.0f} MB"
            figures = f"{1000 * figures['time']:10.2f} ms {ratio:9.2f} x   {first}"
        print(f"  {engine:28}{figures}", flush=True)


def whole_process(arguments):
    times = []
    for _ in range(4):
        started = time.perf_counter()
        subprocess.run([sys.executable, "-m", "virmalab", *arguments], capture_output=True, check=True)
        times.append(time.perf_counter() - started)
    return statistics.median(times[1:])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="run only the cases that start with these words")
    parser.add_argument("--limit", type=float, default=120, help="seconds for each engine on each case")
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        time_one(*options.child)
        return
    wanted = tuple(options.cases or [""])
    for case in (case for case in CASES if case.startswith(wanted)):
        engines = [engine for engine in CASES[case] if not (options.no_peers and engine in PEERS)]
        report(case, {engine: measure(case, engine, options.limit) for engine in engines})
    for label in (label for label in COMMANDS if label.startswith(wanted)):
        print(f"\n{label}: {whole_process(COMMANDS[label]):.2f} s")


if __name__ == "__main__":
    main()
