"""Where a model stands against the limits of a search, which the report and the sliders both tell."""

from collections.abc import Iterable
from typing import NamedTuple

from virmalab.model import Model, compiled
from virmalab.network.measures import Limit
from virmalab.studies.common.limits import excess, in_unit, is_doubtful
from virmalab.studies.common.measuring import Estimate, measure_values
from virmalab.studies.common.method import Method


class Standing(NamedTuple):
    limit: str
    value: str
    """In the unit in which the bound is written, with its standard error if it is sampled."""
    broken: bool
    doubtful: bool
    """The sampling error could turn the verdict."""

    @property
    def verdict(self) -> str:
        return ("broken" if self.broken else "met") + ", but the runs are too few to be sure" * self.doubtful


def standings(model: Model, texts: Iterable[str], method: Method) -> list[Standing]:
    inner = compiled(model)
    limits = [inner.limit(text) for text in texts]
    sides = [side for limit in limits for side in (limit.measure, limit.bound)]
    found = measure_values(inner.case, sides, method=method)
    return [_standing(model, *own) for own in zip(limits, found[::2], found[1::2], strict=True)]


def _standing(model: Model, limit: Limit, measure: Estimate, bound: Estimate) -> Standing:
    return Standing(
        limit.text,
        in_unit(model, limit, measure.value, measure.stderr or 0.0),
        broken=bool(excess(limit, measure.value, bound.value)),
        doubtful=is_doubtful(measure, bound),
    )
