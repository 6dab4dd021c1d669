"""`evaluate`: from a model and its options to an evaluation."""

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace

from virmalab.core.run import collect_notes
from virmalab.model import ModelLike, as_model, compiled
from virmalab.studies.common.arguments import listed
from virmalab.studies.common.given import Given, evidence_on, read_observations
from virmalab.studies.common.histories import quantile_table
from virmalab.studies.common.method import Method, MethodName
from virmalab.studies.evaluate.figures import find_figures
from virmalab.studies.evaluate.result import Evaluation


def evaluate(
    model: ModelLike,
    *,
    method: MethodName | None = None,
    given: Given | None = None,
    filtered: bool = False,
    measures: str | Iterable[str] = (),
    distributions: str | Iterable[str] = (),
    runs: int | None = None,
    precision: float | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    workers: int | None = None,
) -> Evaluation:
    """The indicators, the probability of every state, and reliability, in each slice.

    Parameters
    ----------
    method
        ``"exact"``, ``"sample"`` or ``"mcmc"``. By default, what can be exact is, and the rest is sampled
        with a warning.
    given
        Evidence: texts such as ``"visit@10=worn|critical"``, or a mapping from ``"visit@10"`` to a state, a
        set of states, or ``{state: likelihood}``.
    filtered
        Condition each slice on the evidence up to it only, instead of on all of it.
    measures
        Further figures to report, such as ``"rate(cost) * year"``.
    distributions
        Indicators or measures whose quantiles, from one history to another, are to be sampled and reported.
    runs
        How many histories to sample, or how many sweeps the Markov chains make in all.
    precision
        Sample until the standard error of each measure, or else of each indicator's total, is this share of
        its value. `runs` is then the most that may be made.
    seed
        One seed gives one result, whoever does the work.
    executor, workers
        Who samples: any `concurrent.futures.Executor`, or that many threads. By default, one for each core.
    """
    way, model = Method(method, runs, precision, seed, executor, workers), as_model(model)
    inner = compiled(model)
    asked = [inner.measure(text) for text in listed(measures)]
    observations = read_observations(inner, given)
    with collect_notes() as cautions:
        figures = find_figures(inner.case, evidence_on(inner, observations), filtered, way, asked)
    way = way.fixed(None if figures.sample is None else figures.sample.runs)
    if figures.sample is not None and figures.series and not figures.is_partly_exact:
        # Later measures need not find out again that exact inference does not fit.
        way = replace(way, name="sample" if figures.sample.mixing is None else "mcmc")
    result = Evaluation(model, figures, observations, filtered, way, _cautions=tuple(cautions))
    spread = replace(result, _method=replace(way, executor=executor))
    return replace(
        result, _quantiles={text: quantile_table(spread.distribution(text)) for text in listed(distributions)}
    )
