import numpy as np
import pandas as pd
from pytest import approx

import virmalab as vl
from virmalab.estimation.maximum_likelihood import ExpectationMaximization, FitProblem
from virmalab.estimation.parameters import FreeParameters
from virmalab.files.records import read_records
from virmalab.model import compiled


def test_one_step_of_em_by_hand():
    """One unit is found bad after two slices, and one is still ok. The first failed in slice 1 or in slice 2."""
    p = 0.2
    model = vl.Model(
        time={"horizon": 2},
        parameters={"p": p},
        components={"item": {"states": ["ok", "bad"], "transitions": {"ok": {"bad": "p"}}}},
    )
    free = FreeParameters(compiled(model), ["p"])
    records = read_records(free.model, pd.DataFrame({"unit": [1, 2], "time": 2, "item": ["bad", "ok"]}))
    problem = FitProblem.of(free, records, split=False, guess=False, random=np.random.default_rng(0))
    em, (x,) = ExpectationMaximization.of(problem), problem.starts

    log_likelihood, counts = em.e_step(x)
    assert log_likelihood == approx(np.log((1 - (1 - p) ** 2) * (1 - p) ** 2))
    failures, survivals = 1, 2 + (1 - p) / (2 - p)
    assert problem.space.values(em.m_step(x, counts)) == approx([failures / (failures + survivals)])
