"""The search algorithms, and when they stop. The order of their random draws decides every seeded result."""

from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.random import Generator

from virmalab.core.run import check_cancelled
from virmalab.errors import VirmalabError, suggestion
from virmalab.search.archive import Archive
from virmalab.search.domains import RealRange
from virmalab.search.goals import Goals
from virmalab.search.pareto import Scores, scaled, undominated
from virmalab.search.problem import SearchProblem
from virmalab.search.space import Policy, PolicySpace

StopReason = Literal["exhausted", "converged", "generations", "interrupted"]

MAX_ENUMERATED = 1_000_000
MAX_POPULATION = 100_000
_QUICKLY_ENUMERATED = 500
_SHARE_OF_EXTENT, _SHARE_OF_VALUE = 1e-3, 1e-6
_BOXES = 50
_PROBING_STEPS = 5
_COOLING = 1e-3
_PENALTY_GROWTH, _HIGHEST_PENALTY = 1.2, 1e100


class SearchBudget(NamedTuple):
    population: int
    generations: int
    patience: int
    """How many generations may pass with no better front. With 0, all the generations are run."""


def nsga2(archive: Archive, first: list[Policy], budget: SearchBudget, rng: Generator) -> Iterator[None]:
    """NSGA-II (Deb et al., 2002): binary tournaments, then survival by non-dominated rank and crowding distance.

    pymoo selects and ranks; the space breeds, since it knows grids, states and dates.
    """
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.population import Population
    from pymoo.core.problem import Problem

    algorithm = NSGA2(pop_size=budget.population)
    algorithm.random_state = rng
    shape = Problem(n_obj=len(archive.problem.goals.objectives), n_ieq_constr=1)
    policies: list[Policy] = []

    def individuals(newcomers: list[Policy]) -> Any:
        costs, violations = archive.visit(newcomers)
        numbers = np.arange(len(policies), len(policies) + len(newcomers))
        policies.extend(newcomers)
        return Population.new(X=numbers[:, None], F=costs, G=violations[:, None])

    population = individuals(first)
    while True:
        population = algorithm.survival.do(shape, population, n_survive=budget.population, random_state=rng)
        couples = algorithm.mating.selection.do(
            shape, population, budget.population, 2, to_pop=False, algorithm=algorithm, random_state=rng
        )
        mothers, fathers = ([policies[row] for row in side] for side in population.get("X")[couples.T, 0])
        if children := archive.problem.space.breed(mothers, fathers, archive.visited, rng):
            population = Population.merge(population, individuals(children))
        yield


def evmoga(archive: Archive, first: list[Policy], budget: SearchBudget, rng: Generator) -> Iterator[None]:
    """ev-MOGA (Herrero, 2006): each child has one parent on the epsilon-front, and one in the population."""
    elite = epsilon_front(archive, first)
    population = [first[row] for row in rng.permutation(len(first))[: budget.population]]
    while True:
        mothers, fathers = (
            [group[row] for row in rng.integers(len(group), size=budget.population)]
            for group in (elite, population)
        )
        children = archive.problem.space.breed(mothers, fathers, archive.visited, rng)
        archive.visit(children)
        elite = epsilon_front(archive, elite + children)
        for child, rival in zip(children, rng.permutation(len(population)), strict=False):
            if archive.scores([child, population[rival]]).beats(0, 1):
                population[rival] = child
        yield


def epsilon_front(archive: Archive, policies: list[Policy]) -> list[Policy]:
    """The ends of the front, and the policy nearest the centre of each box that no other box dominates."""
    scores = archive.scores(policies)
    rows = scores.best_or_nearest()
    if len(rows) > 1:
        costs = scores.costs[rows]
        places = scaled(costs, costs) * _BOXES
        boxes = np.ceil(places)
        order = np.argsort(((places - boxes + 0.5) ** 2).sum(axis=1), kind="stable")
        nearest = order[np.unique(boxes[order], axis=0, return_index=True)[1]]
        rows = rows[np.union1d(nearest[undominated(boxes[nearest])], costs.argmin(axis=0))]
    return [policies[row] for row in rows]


def annealing(archive: Archive, first: list[Policy], budget: SearchBudget, rng: Generator) -> Iterator[None]:
    """Simulated annealing (Kirkpatrick et al., 1983), in several chains from the best of the first policies.

    The energy is cost + penalty * violation. A rise dE is accepted with probability exp(-dE / T), where T falls
    geometrically from the lower quartile of the first changes to a thousandth of that.
    """
    costs = np.abs(archive.scores(first).costs[:, 0])
    # At first, breaking a limit by 1% weighs as much as 2% of a usual cost: a chain may cross it.
    penalty = 2 * (float(np.median(costs[np.isfinite(costs)])) if np.isfinite(costs).any() else 0) or 1.0

    def energies(policies: list[Policy]) -> Any:
        costs, violations = archive.visit(policies)
        return np.nan_to_num(costs[:, 0], posinf=0.0) + penalty * violations

    chains = [first[row] for row in np.argsort(energies(first), kind="stable")[: budget.population]]
    changes: list[float] = []
    for step in range(budget.generations):
        proposals = [archive.problem.space.neighbour(policy, rng) for policy in chains]
        rises = energies(proposals) - energies(chains)
        if step < _PROBING_STEPS or not changes:
            changes.extend(np.abs(rises[rises != 0]))
        start = np.quantile(changes, 0.25) if changes else 0.0
        tolerated = start * _COOLING ** (step / budget.generations) * rng.exponential(size=len(chains))
        moves = zip(proposals, chains, rises <= tolerated, strict=True)
        chains = [proposal if accepted else policy for proposal, policy, accepted in moves]
        if np.median(archive.scores(chains).violations) > 0:
            penalty = min(penalty * _PENALTY_GROWTH, _HIGHEST_PENALTY)
        yield


class Algorithm(NamedTuple):
    title: str
    generations: Callable[[Archive, list[Policy], SearchBudget, Generator], Iterator[None]] | None
    """Takes the first population, and yields after each further generation. None lists every policy."""
    defaults: SearchBudget


ALGORITHMS = {
    "nsga2": Algorithm("NSGA-II", nsga2, SearchBudget(100, 100, 15)),
    "evmoga": Algorithm("ev-MOGA", evmoga, SearchBudget(20, 500, 75)),
    "annealing": Algorithm("Simulated annealing", annealing, SearchBudget(8, 1000, 0)),
    "grid": Algorithm("Enumeration", None, SearchBudget(1, 1, 0)),
}


def default_algorithm(space: PolicySpace) -> Literal["grid", "nsga2"]:
    """For a search that is part of another study: a small space is enumerated."""
    return "grid" if space.size <= _QUICKLY_ENUMERATED else "nsga2"


def budget_for(problem: SearchProblem, algorithm: str, counts: Mapping[str, int]) -> SearchBudget:
    """The algorithm's default budget, changed by `counts`. It refuses a problem that the algorithm cannot take."""
    if algorithm not in ALGORITHMS:
        raise VirmalabError(f"unknown algorithm `{algorithm}`; {suggestion(str(algorithm), ALGORITHMS)}")
    if algorithm == "annealing" and (count := len(problem.goals.objectives)) > 1:
        advice = "choose one with --minimize or --maximize, or use nsga2 or evmoga"
        raise VirmalabError(f"annealing takes one objective, and this search has {count}; {advice}")
    for name, domain in zip(problem.space.names, problem.space.domains, strict=True):
        if algorithm == "grid" and isinstance(domain, RealRange):
            advice = "give it a step, or use nsga2"
            raise VirmalabError(f"`grid` cannot list the real values of `{name}`; {advice}")
    if algorithm == "grid" and problem.space.size > MAX_ENUMERATED:
        advice = "use nsga2 or evmoga, or coarser steps"
        raise VirmalabError(f"this search is over the limit of `grid`, {MAX_ENUMERATED:,} policies; {advice}")
    budget = ALGORITHMS[algorithm].defaults._replace(**counts)
    if budget.population > MAX_POPULATION:
        raise VirmalabError(f"a population of {budget.population:,} is over the limit, {MAX_POPULATION:,}")
    return budget


def run_algorithm(archive: Archive, name: str, budget: SearchBudget, seed: int) -> StopReason:
    """Search until there is a reason to stop, and give that reason."""
    algorithm, space, rng = ALGORITHMS[name], archive.problem.space, np.random.default_rng(seed)
    if algorithm.generations is None:
        archive.visit(list(space.policies()))
        return "exhausted"
    today = space.find(archive.problem.current)
    seeded = dict.fromkeys([*([today] if today else []), *space.periodic(archive.problem.current, rng)])
    first = [*seeded, *space.draw(budget.population - len(seeded), seeded, rng)]
    archive.visit(first)
    generations, stalled = algorithm.generations(archive, first, budget, rng), _stalled_generations(archive)
    for _ in range(1, budget.generations):
        if space.size - len(archive.visited) <= budget.population:
            archive.visit(list(space.policies()))
            break
        if budget.patience and next(stalled) >= budget.patience:
            return "converged"
        check_cancelled()
        next(generations)
    return "exhausted" if len(archive.visited) >= space.size else "generations"


def _stalled_generations(archive: Archive) -> Iterator[int]:
    """Each time that it is asked, how many generations have passed since the front moved noticeably."""
    front, last_moved, read, stalled = list[Policy](), None, 0, 0
    while True:
        policies, read = [*front, *islice(archive.visited, read, None)], len(archive.visited)
        front = [policies[row] for row in archive.scores(policies).best_or_nearest()]
        now, stalled = archive.scores(front), stalled + 1
        if last_moved is None or _has_moved(archive.problem.goals, last_moved, now):
            last_moved, stalled = now, 0
        yield stalled


def _has_moved(goals: Goals, before: Scores, now: Scores) -> bool:
    if before.violations[0]:
        return bool(now.violations[0] < before.violations[0] * (1 - _SHARE_OF_VALUE))
    sizes = goals.sizes(now.costs).max(axis=0)
    tolerance = np.maximum(_SHARE_OF_EXTENT * np.ptp(now.costs, axis=0), _SHARE_OF_VALUE * sizes)
    return not all((before.costs <= row + tolerance).all(axis=1).any() for row in now.costs)
