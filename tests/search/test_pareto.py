import math

import numpy as np
import pytest

import virmalab as vl
from virmalab.search import pareto


def test_figures_of_merit_by_hand():
    one, other = np.array([[0, 4.0], [1, 1], [4, 0]]), np.array([[0.5, 3], [2, 2]])
    assert pareto.hypervolume(one, one) == pytest.approx(0.25 * 0.1 + 0.75 * 0.85 + 0.1 * 1.1)
    assert pareto.dominated(other, by=one).tolist() == [False, True]
    assert pareto.spacing(np.array([[0, 5.0], [1, 4], [4, 0]])) == pytest.approx(np.std([2, 2, 7], ddof=1))
    assert pareto.knee(one) == 1
    assert pareto.knee(np.array([[0, 4.0], [3, 3], [4, 0]])) is None


def test_two_fronts_are_compared_on_one_scale(plain):
    model = plain(vary={"x": [0, 0.5, 1], "y": [0]}, minimize=["x + y", "1 - x + y"])
    worse = vl.optimize(model, vary={"x": [0.25, 0.5], "y": [0.125]})
    table = vl.optimize(model).compare(worse)
    assert table["coverage"].tolist() == [0.5, 0]
    assert table["extent"].tolist() == pytest.approx([math.sqrt(2), math.sqrt(2) / 4])
    assert table["spacing"].tolist() == [0, 0]
    assert table["hypervolume"][0] == pytest.approx(0.5 * 0.1 + 0.5 * 0.6 + 0.1 * 1.1)
    with pytest.raises(vl.VirmalabError, match="same objectives"):
        worse.compare(vl.optimize(model, minimize="x"))
