"""The price at which the best policy with an inspection only ties with a rival."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from virmalab.errors import VirmalabError
from virmalab.inference.engines import Estimate
from virmalab.model import as_model, compiled
from virmalab.studies.common.limits import ERRORS_OF_DOUBT
from virmalab.studies.worth.searching import Best, Searcher, Vary

_MOST_SEARCHES = 12
_SAME_PRICE = 1e-5
_ROUNDING = 1e-12


class BreakEven(NamedTuple):
    price: float
    stderr: float
    best: Best
    by_price: Mapping[float, float]
    """The objective of the best policy at each price that was searched."""


def break_even(searcher: Searcher, name: str, vary: Vary, best: Best, rival: Estimate) -> BreakEven | None:
    """By Dinkelbach's method: the price at which the best policy ties, then the best policy at that price.

    None if the best policy does not pay the price, and so stays ahead of the rival or behind it.
    """
    sign, by_price = searcher.goals.signs[0], dict[float, float]()
    last_tie: BreakEven | None = None
    for _ in range(_MOST_SEARCHES):
        model, price, value = compiled(best.model), float(best.model.parameters[name]), best.found.value
        by_price[price] = value
        gain, error = sign * (rival.value - value), best.found.error_of_difference(rival)
        is_level = math.isclose(value, rival.value, rel_tol=_ROUNDING)
        if paid := _units_paid(searcher, name, best):
            tie, error = price + gain / paid, error / paid
            if is_level or math.isclose(tie, price, rel_tol=_SAME_PRICE):
                return BreakEven(tie, error, best, by_price)
        else:
            is_level |= abs(gain) <= ERRORS_OF_DOUBT * error
            if gain > 0 and not is_level:
                return None
            if last_tie is not None:
                return last_tie
            if price == 0:
                return BreakEven(0.0, 0.0, best, by_price) if is_level else None
            tie = 0.0  # A policy that never inspects says nothing about lower prices.
        at_tie = model.with_settings({name: tie})
        kept = best._replace(model=as_model(at_tie), found=searcher.measured(at_tie))
        last_tie = BreakEven(tie, error, kept, by_price) if paid else None
        # On these histories, a search by sampling or by chance may choose a worse policy than the last.
        best = min(kept, searcher.best(at_tie, vary), key=lambda own: sign * own.found.value)
    raise VirmalabError(
        f"the break-even value of `{name}` does not settle; the objective should be linear in it"
    )


def _units_paid(searcher: Searcher, name: str, best: Best) -> float:
    """By how much the objective of a policy gets worse for each unit of the price."""
    price = float(best.model.parameters[name])
    nudge = max(abs(price), 1.0)
    nudged = searcher.measured(compiled(best.model).with_settings({name: price + nudge})).value
    if math.isclose(nudged, best.found.value, rel_tol=_ROUNDING):
        return 0.0
    if (paid := searcher.goals.signs[0] * (nudged - best.found.value) / nudge) < 0:
        raise VirmalabError(f"`{name}` is no price: the objective gets better as it rises")
    return paid
