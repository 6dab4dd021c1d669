"""Exact inference against pgmpy on random models: `python -m benchmarks.against_pgmpy [FIRST] [LAST]`."""

import math
import sys

import virmalab as vl
from tests.oracles.pgmpy_oracle import compared_figures


def main(first: int = 0, last: int = 299) -> int:
    agreeing = figures = 0
    for seed in range(first, last + 1):
        try:
            ours, theirs = compared_figures(seed)
        except (vl.VirmalabError, MemoryError) as error:
            print(f"seed {seed}: not compared: {error}", flush=True)
            continue
        wrong = [
            key for key in theirs if not math.isclose(ours[key], theirs[key], rel_tol=1e-8, abs_tol=1e-12)
        ]
        for key in wrong[:3]:
            print(f"seed {seed}: {key} is {ours[key]:.12g}, and {theirs[key]:.12g} in pgmpy", flush=True)
        agreeing += not wrong
        figures += len(theirs)
    print(f"{agreeing} of {last + 1 - first} models agree; {figures:,} figures compared")
    return int(agreeing <= last - first)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
