"""Whether a model as it stands meets the limits of a search, which the report and the sliders both tell."""

from collections.abc import Iterable
from typing import NamedTuple

from virmalab.inference.engines import Method
from virmalab.model import Model, compiled
from virmalab.search.goals import judge_limits
from virmalab.studies.optimize import in_unit


class LimitCheck(NamedTuple):
    """A limit such as `peak(risk) <= 0.02`, with the measure's value and the verdict."""

    limit: str
    value: str
    """In the unit in which the bound is written, with its standard error if it is sampled."""
    broken: bool
    doubtful: bool
    """The sampling error could turn the verdict."""

    @property
    def is_alarming(self) -> bool:
        return self.broken or self.doubtful

    @property
    def verdict(self) -> str:
        return ("broken" if self.broken else "met") + ", but the runs are too few to be sure" * self.doubtful


def check_limits(model: Model, texts: Iterable[str], method: Method) -> list[LimitCheck]:
    limits, checks = [compiled(model).limit(text) for text in texts], []
    for judged in judge_limits(compiled(model), limits, method, {}):
        value = in_unit(model, judged.limit, judged.measure.value, judged.measure.stderr or 0.0)
        checks.append(LimitCheck(judged.limit.text, value, judged.is_broken, judged.is_doubtful))
    return checks
