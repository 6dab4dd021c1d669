"""How figures are found: exactly, by sampling, or by whichever fits. And how much sampling is enough."""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Literal, get_args

from virmalab.core.run import warn
from virmalab.core.workers import check_workers
from virmalab.errors import TooLargeError, VirmalabError, suggestion
from virmalab.inference.refusals import NotExactError
from virmalab.inference.sampling.estimates import Figure, Sample, sample
from virmalab.inference.sampling.forward import Sampler
from virmalab.language.expr import Expr
from virmalab.network.case import Case
from virmalab.network.evidence import Evidence, with_evidence
from virmalab.network.measures import Measure, reductions

MethodName = Literal["exact", "sample", "mcmc"]

_HISTORIES, _SWEEPS = 10_000, 2_048
_FEWEST_SWEEPS = 128
_MOST_RUNS = 10**10
# What a default, and a precision with no `runs`, may cost in slices of one history.
_DEFAULT_WORK, _PRECISE_WORK = 5 * 10**8, 2 * 10**10
_SWEEP_IN_HISTORIES = 2_000


@dataclass(frozen=True)
class Method:
    """With no `name`, what can be exact is, and the rest is sampled with a warning."""

    name: MethodName | None = None
    runs: int | None = None
    """Histories, or sweeps of the chains. With `precision`, the most that may be made."""
    precision: float | None = None
    """The standard error to reach, relative to each figure."""
    seed: int = 0
    executor: Executor | None = None
    workers: int | None = None

    def __post_init__(self) -> None:
        if self.name is not None and self.name not in (known := get_args(MethodName)):
            raise VirmalabError(f"unknown method `{self.name}`; {suggestion(str(self.name), known)}")
        if self.runs is not None and not (
            isinstance(self.runs, Integral) and 2 <= int(self.runs) <= _MOST_RUNS
        ):
            raise VirmalabError(f"`runs` is a whole number from 2 to {_MOST_RUNS:,}, not {self.runs!r}")
        if self.precision is not None and not (
            isinstance(self.precision, Real) and 0 < float(self.precision) < 1
        ):
            advice = "for a standard error of 1%, write 0.01"
            raise VirmalabError(f"`precision` is between 0 and 1, not {self.precision!r}; {advice}")
        if not (isinstance(self.seed, Integral) and int(self.seed) >= 0):
            raise VirmalabError(f"`seed` is a whole number, 0 or more, not {self.seed!r}")
        if self.name == "exact" and (self.runs or self.precision):
            raise VirmalabError("exact inference takes no `runs` or `precision`; use --method sample")
        check_workers(self.executor, self.workers)

    @classmethod
    def of(
        cls,
        name: MethodName | None,
        runs: int | None,
        seed: int,
        executor: Executor | None,
        workers: int | None,
    ) -> "Method":
        """From the options of a study that takes no evidence."""
        if name not in (None, "exact", "sample"):
            raise VirmalabError(f"this study has no method `{name}`; choose from `exact`, `sample`")
        return cls(name, runs, None, seed, executor, workers)

    @property
    def may_be_exact(self) -> bool:
        return self.name in (None, "exact")

    @property
    def sampler(self) -> Sampler:
        return Sampler(int(self.seed), self.executor, self.workers)

    def runs_for(self, case: Case, *, chained: bool = False) -> int:
        """How many runs are made, or made first if there is a `precision`."""
        usual = _SWEEPS if chained else max(min(_HISTORIES, _DEFAULT_WORK // case.slices), 256)
        runs = min(usual, self.runs or usual) if self.precision else self.runs or usual
        return max(int(runs), _FEWEST_SWEEPS * chained)

    def fixed(self, runs: int | None) -> "Method":
        """What repeats a sample of `runs`, and can be pickled."""
        return replace(self, runs=runs or self.runs, precision=None, executor=None)

    def fall_back(self, refusal: TooLargeError, subject: str, *, filtered: bool) -> str:
        """Warn that what exact inference refuses will be sampled, if it may be. Returns the warning."""
        if self.name == "exact":
            raise refusal
        reason = refusal.cause if isinstance(refusal, NotExactError) else str(refusal)
        if filtered:
            raise TooLargeError(f"{reason}; filtering is exact only, so drop --filtered to use --method mcmc")
        notice = f"Sampled {subject}, because {reason}."
        warn(notice)
        return notice

    def check_evidence(self, evidence: Evidence | None, filtered: bool) -> None:
        if self.name == "sample" and evidence is not None:
            raise VirmalabError("independent histories ignore evidence; use --method mcmc, or exact")
        if self.name == "mcmc" and filtered:
            raise VirmalabError("Markov chains take all the evidence at once; drop --filtered, or use exact")

    def sample(
        self,
        case: Case,
        measures: Sequence[Measure],
        exact: Mapping[Expr, float],
        evidence: Evidence | None = None,
        *,
        series: Sequence[Expr] = (),
        others: Sequence[Expr] = (),
    ) -> Sample:
        """Sample the reductions of `measures` that are not `exact`, until the measures reach the precision.

        The `series` and the `others`, which are reductions too, come with them.
        """
        if evidence is None and self.name == "mcmc":
            evidence = with_evidence(case.network, [()], [case.slices])
        asked = [own for own in (*reductions(measures), *others) if own not in exact]
        runs = self.runs_for(case, chained=evidence is not None)
        cost = case.slices * (1 if evidence is None else _SWEEP_IN_HISTORIES)
        most = self.runs or max(_PRECISE_WORK // (cost + 20), runs)
        while True:
            found = sample(self.sampler, case, runs, series, asked, evidence)
            errors = {
                own.text: _relative_error(found.figure(case, own, exact))
                for own in measures
                if self.precision
            }
            worst = max(errors, key=errors.__getitem__, default="")
            if not errors or self.precision is None or errors[worst] <= self.precision:
                break
            if runs >= most:
                reached = f"{errors[worst]:.2g}" if math.isfinite(errors[worst]) else "none, being 0 so far"
                problem = (
                    f"after {runs:,} runs the precision of `{worst}` is {reached}; allow more with --runs"
                )
                warn(problem)
                break
            runs = min(most, int(runs * min(1.2 * (errors[worst] / self.precision) ** 2, 30)))
        if found.mixing is not None and not found.mixing.has_mixed:
            warn(found.mixing.verdict)
        return found


def _relative_error(figure: Figure) -> float:
    if figure.stderr == 0 or (figure.bounds and figure.value):
        return 0.0
    return figure.stderr / abs(figure.value) if figure.value and math.isfinite(figure.stderr) else math.inf
