"""`optimize`: from a model and its options to a front."""

import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from typing import Literal

from virmalab.core.run import collect_notes, task
from virmalab.core.storage import PathLike
from virmalab.core.workers import Workers
from virmalab.errors import TooLargeError, VirmalabError, suggestion
from virmalab.inference.engines import Method
from virmalab.model import ModelLike, as_model, compiled
from virmalab.studies.common.arguments import whole_number
from virmalab.studies.common.vary.entries import time_parameters
from virmalab.studies.common.vary.variables import Interval
from virmalab.studies.optimize.algorithms import ALGORITHMS, Budget
from virmalab.studies.optimize.checkpoint import Checkpoint
from virmalab.studies.optimize.confirming import confirmed
from virmalab.studies.optimize.findings import Findings
from virmalab.studies.optimize.front import Front, SearchInterrupted
from virmalab.studies.optimize.goals import Texts, read_goals
from virmalab.studies.optimize.horizon import horizon_notes
from virmalab.studies.optimize.ledger import Evaluate, Ledger
from virmalab.studies.optimize.problem import Appraisal, Problem, Sampling, Trial
from virmalab.studies.optimize.running import Stop, run
from virmalab.studies.optimize.space import Policy, Space

MAX_ENUMERATED = 1_000_000
MAX_POPULATION = 100_000
DEFAULT_RUNS = 2_000


def optimize(
    model: ModelLike,
    *,
    algorithm: Literal["nsga2", "evmoga", "annealing", "grid"] = "nsga2",
    population: int | None = None,
    generations: int | None = None,
    patience: int | None = None,
    seed: int = 0,
    vary: Mapping[str, object] | None = None,
    minimize: Texts = None,
    maximize: Texts = None,
    subject_to: Texts = None,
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
    problem = read_problem(model, vary, minimize, maximize, subject_to)
    budget = _budget(problem, algorithm, population, generations, patience)
    problem, known = _settled(problem, Method.of(method, runs, seed, executor, workers))
    saved = None if checkpoint is None else Checkpoint(checkpoint, problem, known)
    size, earlier = problem.space.size, set(known)
    expected = int(size if algorithm == "grid" else min(size, budget.population * budget.generations))
    with (
        Workers(problem, executor=executor, workers=workers, expected=expected - len(known)) as pool,
        task("Policies evaluated", expected) as advance,
        _noting_interrupts() as interrupted,
        collect_notes() as cautions,
    ):

        def after_each() -> None:
            advance(1)
            if interrupted():
                raise KeyboardInterrupt
            if saved:
                saved.save_if_due()

        ledger = Ledger(problem, pool.map, known, after_each)
        try:
            next(ledger.appraisals([problem.current]))
            stopped = run(ledger, ALGORITHMS[algorithm], budget, seed)
            _evaluate_again(ledger, pool.map, earlier)
            return _concluded(ledger, pool.map, algorithm, stopped, check_horizon, cautions)
        except BaseException as error:
            if (interrupted() or isinstance(error, KeyboardInterrupt)) and ledger.seen:
                raise SearchInterrupted(_so_far(ledger, algorithm, cautions)) from None
            raise
        finally:
            if saved:
                saved.save()


def read_problem(
    source: ModelLike,
    vary: Mapping[str, object] | None = None,
    minimize: Texts = None,
    maximize: Texts = None,
    subject_to: Texts = None,
) -> Problem:
    model = compiled(source)
    space = Space.of(model, vary)
    goals = read_goals(model, minimize, maximize, subject_to)
    return Problem(as_model(model), space, goals, space.current(model), time_parameters(model, vary))


def _evaluate_again(ledger: Ledger, evaluate: Evaluate, earlier: set[Policy]) -> None:
    """For the cautions on their grids, those of the policies to be shown that were known before the search."""
    problem = ledger.problem
    if any(level.grid for level in compiled(problem.model).network.levels.values()):
        shown = dict.fromkeys([problem.current, *ledger.front()])
        list(evaluate([Trial(policy) for policy in shown if policy in earlier]))


def _concluded(
    ledger: Ledger,
    evaluate: Evaluate,
    algorithm: str,
    stopped: Stop,
    check_horizon: bool,
    cautions: Sequence[str],
) -> Front:
    # Copied now: what the other horizons add to the cautions is not about these figures.
    sampling, notes = ledger.problem.sampling, list(cautions)
    found = Findings.of(ledger, confirmed(ledger, evaluate) if sampling else None)
    if sampling:
        notes.append(
            f"Searched on {sampling.runs:,} histories; the figures and their errors are from new ones."
        )
        if lucky := sum(
            not found.is_feasible(policy) for policy in found.candidates if not ledger.seen[policy][1]
        ):
            notes.append(f"Policies struck off for breaking a limit on the new histories: {lucky}.")
    depends = None
    if check_horizon:
        depends, on_horizon = horizon_notes(ledger, evaluate, found)
        notes += on_horizon
    return Front(algorithm, stopped, depends, replace(found, notes=tuple(notes)))


def _so_far(ledger: Ledger, algorithm: str, cautions: Sequence[str]) -> Front:
    warning = "These figures are from the histories of the search itself, so they flatter the front."
    notes = (*cautions, warning) if ledger.problem.sampling else tuple(cautions)
    return Front(algorithm, "interrupted", None, replace(Findings.of(ledger), notes=notes))


@contextmanager
def _noting_interrupts() -> Iterator[Callable[[], bool]]:
    """Compiled code and finalizers can swallow a KeyboardInterrupt or turn it into another error."""
    noted = []

    def note(*_: object) -> None:
        noted.append(True)
        raise KeyboardInterrupt

    in_main_thread = threading.current_thread() is threading.main_thread()
    ours = in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, note)
    try:
        yield lambda: bool(noted)
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def _budget(
    problem: Problem, algorithm: str, population: int | None, generations: int | None, patience: int | None
) -> Budget:
    if algorithm not in ALGORITHMS:
        raise VirmalabError(f"unknown algorithm `{algorithm}`; {suggestion(str(algorithm), ALGORITHMS)}")
    if algorithm == "annealing" and (count := len(problem.goals.objectives)) > 1:
        advice = "choose one with --minimize or --maximize, or use nsga2 or evmoga"
        raise VirmalabError(f"annealing takes one objective, and this search has {count}; {advice}")
    if algorithm == "grid":
        _check_enumerable(problem)
    defaults = ALGORITHMS[algorithm].defaults
    budget = Budget(
        defaults.population if population is None else whole_number("population", population, 1),
        defaults.generations if generations is None else whole_number("generations", generations, 1),
        defaults.patience if patience is None else whole_number("patience", patience, 0),
    )
    if budget.population > MAX_POPULATION:
        raise VirmalabError(f"a population of {budget.population:,} is over the limit, {MAX_POPULATION:,}")
    return budget


def _check_enumerable(problem: Problem) -> None:
    for name, variable in zip(problem.space.names, problem.space.variables, strict=True):
        if isinstance(variable, Interval):
            raise VirmalabError(
                f"`grid` cannot list the real values of `{name}`; give it a step, or use nsga2"
            )
    if problem.space.size > MAX_ENUMERATED:
        advice = "use nsga2 or evmoga, or coarser steps"
        raise VirmalabError(f"this search is over the limit of `grid`, {MAX_ENUMERATED:,} policies; {advice}")


def _settled(problem: Problem, method: Method) -> tuple[Problem, dict[Policy, Appraisal]]:
    """The problem with one method for all its policies, and what was found out in choosing it."""
    if method.name is None:
        try:
            return problem, {problem.current: problem(Trial(problem.current))}
        except TooLargeError as refusal:
            method.fall_back(refusal, "every policy")
    if method.name == "exact":
        return problem, {}
    return replace(problem, sampling=Sampling(int(method.runs or DEFAULT_RUNS), int(method.seed))), {}
