import itertools

import numpy as np
import pytest

from virmalab.search.domains import FreeCalendar, Steps


@pytest.mark.parametrize(("slots", "at_most"), [(1, 1), (5, 5), (7, 2)])
def test_the_operators_reach_every_calendar_and_no_other(slots, at_most):
    calendar, rng = FreeCalendar(Steps(0.1, 0.1, slots), at_most), np.random.default_rng(0)
    dates = [round(0.1 * slot, 1) for slot in range(1, slots + 1)]
    allowed = {chosen for count in range(at_most + 1) for chosen in itertools.combinations(dates, count)}
    walk = list(itertools.accumulate(range(1500), lambda last, _: calendar.mutate(last, rng), initial=()))
    assert set(walk) == set(calendar.values()) == allowed
    assert calendar.size == len(allowed)
    assert set(calendar.cross(walk, walk[::-1], rng)) <= allowed
    periodic = {tuple(dates[period - 1 :: period]) for period in range(1, slots + 2)}
    assert set(calendar.periodic()) == periodic & allowed == set(filter(calendar.is_periodic, allowed))
