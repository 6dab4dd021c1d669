"""How many evaluations each algorithm needs to find a front, and what a free calendar saves.

Each space is evaluated once, and the searches are then replayed from that table.
"""

import time
from collections.abc import Iterator, Mapping
from statistics import median

import virmalab as vl
from virmalab.search.algorithms import ALGORITHMS, SearchBudget, run_algorithm
from virmalab.search.archive import Archive
from virmalab.search.pareto import hypervolume
from virmalab.search.problem import read_problem

SPACES = {"rail": {"T_renew": "1:120:1"}, "doors": {}}
SETTINGS = (("nsga2", 100), ("nsga2", 20), ("evmoga", 20))
SEEDS = range(10)
TARGET = 0.99


def enumerated(model: str, vary: Mapping[str, str]) -> Archive:
    problem = read_problem(model, vary)
    archive = Archive(problem, lambda tasks: map(problem.evaluate, tasks))
    archive.visit(list(problem.space.policies()))
    return archive


def replayed(whole: Archive, algorithm: str, budget: SearchBudget, seed: int) -> tuple[int | None, int]:
    """After how many evaluations a search reaches the target, if it does, and how many it makes in all."""
    archive = Archive(whole.problem, lambda tasks: iter(()), whole.known)
    run_algorithm(archive, algorithm, budget, seed)
    shares = enumerate(_shares(archive, whole), 1)
    return next((count for count, share in shares if share >= TARGET), None), len(archive.visited)


def _shares(archive: Archive, whole: Archive) -> Iterator[float]:
    """The share of the true front's hypervolume that is held after each evaluation."""
    truth = whole.scores(whole.front()).costs
    front, full = [], hypervolume(truth, truth)
    for policy in archive.visited:
        front = archive.front([*front, policy])
        yield hypervolume(archive.scores(front).costs, truth) / full


def fronts() -> None:
    print("space  policies  algorithm  population  seeds at 99%  median  9 in 10  median at the stop")
    for model, vary in SPACES.items():
        whole = enumerated(model, vary)
        for algorithm, population in SETTINGS:
            budget = ALGORITHMS[algorithm].defaults._replace(population=population)
            needed, made = zip(*(replayed(whole, algorithm, budget, seed) for seed in SEEDS), strict=True)
            counts = sorted(count or float("inf") for count in needed)
            reached = sum(count is not None for count in needed)
            print(
                f"{model:5}  {len(whole.visited):8}  {algorithm:9}  {population:10}  {reached:12}"
                f"  {median(counts):6.0f}  {counts[-2]:7.0f}  {median(made):18.0f}"
            )


def free_calendar() -> None:
    began = time.perf_counter()
    result = vl.optimize("rail_calendar", population=100, generations=100, patience=0).to_dict()
    best, periodic = (
        entry["objectives"]["rate(cost)"] for entry in (result["front"][0], result["best_periodic"])
    )
    print(f"\nrail_calendar: {result['evaluations']:,} evaluations in {time.perf_counter() - began:.0f} s")
    print(
        f"cost {best:.4f} against {periodic:.4f} for the best periodic policy: {1 - best / periodic:.1%} less"
    )


if __name__ == "__main__":
    fronts()
    free_calendar()
