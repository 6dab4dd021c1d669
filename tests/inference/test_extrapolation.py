import math

import pytest

import virmalab as vl
from virmalab.inference.extrapolation import shortest_mean_stay
from virmalab.model import compiled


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
