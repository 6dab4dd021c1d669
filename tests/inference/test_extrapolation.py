import math

import numpy as np
import pytest

import virmalab as vl
from virmalab.inference.extrapolation import richardson, shortest_mean_stay
from virmalab.model import compiled

STEPS = 0.1 / 2.0 ** np.arange(3)


@pytest.mark.parametrize(
    ("values", "note"), [(7 + 3 * STEPS + STEPS**2, ""), (7 + STEPS**0.5 + STEPS / 10, "settles slowly")]
)
def test_a_polynomial_in_the_step_or_in_its_root_is_extrapolated_exactly(values, note):
    limit = richardson(values, np.zeros(3))
    assert limit.value == pytest.approx(7, rel=1e-12)
    assert limit.note.partition(",")[0] == note


@pytest.mark.parametrize("values", [[1.0, 1.01, 0.995], [1.0, 1.0, 1.02]])
def test_uneven_values_get_a_wide_uncertainty(values):
    limit = richardson(np.array(values), np.zeros(3))
    assert limit.uncertainty >= 0.03
    assert "unevenly" in limit.note


def test_the_shortest_mean_stay_is_that_of_the_fastest_branch():
    law = "weibull(shape=2, scale=10 if site == mild else 4)"
    model = vl.Model(
        time={"horizon": 5},
        contexts={"site": {"states": ["mild", "harsh"], "initial": {"mild": 0.5, "harsh": 0.5}}},
        components={"item": {"states": ["ok", "failed"], "sojourn": {"ok": law}}},
    )
    case = compiled(model).case
    stay = case.network.components["item"].stays[0]
    assert shortest_mean_stay(stay, case.values) == pytest.approx(4 * math.gamma(1.5), rel=1e-5)
