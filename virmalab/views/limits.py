"""Whether a model as it stands meets the limits of a search, which the report and the sliders both tell."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

from virmalab.inference.engines import Estimate, Method
from virmalab.inference.query import prepare
from virmalab.model import Model, compiled
from virmalab.network.measures import Limit
from virmalab.studies.common.limits import excess, in_unit, is_doubtful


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
    limits = [compiled(model).limit(text) for text in texts]
    sides = [side for limit in limits for side in (limit.measure, limit.bound)]
    estimates = prepare(model, sides, method).run()
    return list(map(partial(_check_limit, model), limits, estimates[::2], estimates[1::2]))


def _check_limit(model: Model, limit: Limit, measure: Estimate, bound: Estimate) -> LimitCheck:
    return LimitCheck(
        limit.text,
        in_unit(model, limit, measure.value, measure.stderr or 0.0),
        broken=bool(excess(limit, measure.value, bound.value)),
        doubtful=is_doubtful(measure, bound),
    )
