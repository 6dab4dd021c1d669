"""Which policies are worth considering? The work is done in `virmalab.search`."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Literal

from virmalab.core.storage import PathLike
from virmalab.inference.engines import Method
from virmalab.model import ModelLike
from virmalab.search.algorithms import budget_for
from virmalab.search.driver import UnfinishedSearch, run_search
from virmalab.search.problem import read_problem
from virmalab.studies.common.arguments import listed, whole_number
from virmalab.studies.optimize.front import Front, SearchInterrupted

__all__ = ["Front", "SearchInterrupted", "optimize"]


def optimize(
    model: ModelLike,
    *,
    algorithm: Literal["nsga2", "evmoga", "annealing", "grid"] = "nsga2",
    population: int | None = None,
    generations: int | None = None,
    patience: int | None = None,
    seed: int = 0,
    vary: Mapping[str, object] | None = None,
    minimize: str | Sequence[str] | None = None,
    maximize: str | Sequence[str] | None = None,
    subject_to: str | Sequence[str] | None = None,
    method: Literal["exact", "sample"] | None = None,
    runs: int | None = None,
    check_horizon: bool = True,
    checkpoint: PathLike | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
) -> Front:
    """The policies worth considering among those that the model's `search` section allows.

    Parameters
    ----------
    algorithm
        NSGA-II, ev-MOGA, simulated annealing (one objective), or `grid`, which evaluates every policy.
    population, generations
        Policies a generation (for annealing, chains), and the most generations, the first included.
    patience
        Stop after this many generations with no better front; 0 never stops early.
    seed
        One seed gives one front, whoever does the work.
    vary
        Entries to add to the file's, or to replace them: `{"T_us": "1:12:1", "pod": [0.7, 0.9]}`.
    minimize, maximize
        If either is given, they replace the file's objectives.
    subject_to
        Limits in place of the file's.
    method, runs
        With "sample", every policy is judged on the same `runs` histories, and the front again on new ones.
        By default the search is exact if the model allows it.
    check_horizon
        Evaluate the leading policies over two other horizons, and say if the choice changes.
    checkpoint
        A file that keeps the evaluations. If it exists, the search resumes from it.
    workers, executor
        A number of local processes, or any executor. By default all cores are used where that pays.
    """
    goals = (None if texts is None else listed(texts) for texts in (minimize, maximize, subject_to))
    problem = read_problem(model, vary, *goals)
    given = (("population", population, 1), ("generations", generations, 1), ("patience", patience, 0))
    counts = {name: whole_number(name, count, least) for name, count, least in given if count is not None}
    budget, options = (
        budget_for(problem, algorithm, **counts),
        Method.of(method, runs, seed, executor, workers),
    )
    try:
        outcome = run_search(
            problem, options, algorithm, budget, check_horizon=check_horizon, checkpoint=checkpoint
        )
    except UnfinishedSearch as unfinished:
        raise SearchInterrupted(Front(algorithm, "interrupted", None, unfinished.outcome)) from None
    return Front(algorithm, outcome.stopped, outcome.depends_on_horizon, outcome)
