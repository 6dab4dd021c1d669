"""Intervals where the likelihood is far from quadratic, and the search among a mixture's maxima.

How often the intervals hold the truth is measured by `benchmarks/fit_law.py`. The tables are simulated.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, stats

import virmalab as vl
from virmalab.estimation.lifetimes.condensed import condensed
from virmalab.estimation.lifetimes.newton import Surface
from virmalab.estimation.lifetimes.parametric import hazards, log_likelihood
from virmalab.estimation.lifetimes.profile import ConfidenceRegion
from virmalab.files.lifetimes import Lifetimes

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CASES = Path(__file__).parents[2] / "accuracy" / "cases"


def case(name):
    table = pd.read_csv(CASES / name)
    return table["time"].to_numpy(), table["event"].eq("failed").to_numpy()


def fit(law, ages, failed=True):
    return vl.fit_law(pd.DataFrame({"time": ages, "event": failed}), laws=law).best


def mixture_score(ages, failed, *parts):
    each = [
        weight
        * np.where(failed, *(f(ages, shape, 0, scale) for f in (stats.weibull_min.pdf, stats.weibull_min.sf)))
        for weight, shape, scale in parts
    ]
    return np.log(sum(each)).sum()


def test_a_region_in_two_pieces_is_spanned():
    # Two round hills, of heights 0 and -1.5. At -2 their radii are 2 and 1.
    def scores(points):
        return np.maximum(-(points**2).sum(axis=1) / 2, -1.5 - ((points - [6, -3]) ** 2).sum(axis=1) / 2)

    limits = np.array([[-20.0, -20], [20, 20]])
    region = ConfidenceRegion(Surface(scores, *limits), np.asarray, limits, 0, 2)
    with np.errstate(all="ignore"):
        found = region.intervals(np.array([[0.0, 0], [6, -3]]), np.ones(2))
    assert found == approx(np.array([[-2, -4], [7, 2]]), abs=0.05)


def test_bertholon_intervals_hold_the_truth_and_end_where_the_profile_falls():
    ages, failed = case("bertholon.csv")
    found = fit("bertholon", ages, failed)
    low, high = found.intervals["scale"]
    assert low < 10 < high and found.intervals["onset"][0] == 0

    def loss(x, scale):
        rate, shape, onset = x
        worn = np.maximum(ages - onset, 0) / scale
        rates = rate + shape / scale * worn ** (shape - 1)
        return (rate * ages + worn**shape).sum() - np.log(rates[failed]).sum()

    bounds = [(1e-3, 1), (1.01, 20), (0, 15)]
    for scale in (low, high):
        runs = (
            optimize.minimize(loss, [0.03, 2, onset], scale, "Nelder-Mead", bounds=bounds)
            for onset in (0.1, 4, 8.5, 9.2)
        )
        # 1.92, and its calibration for 99 failures and a shape of 2.31.
        assert found.log_likelihood + min(run.fun for run in runs) == approx(2.343, abs=0.06)


def test_a_location_has_an_interval_when_the_shape_is_low():
    ages = 5 + 10 * np.random.default_rng(1).weibull(1.2, 40)
    low, high = fit("shifted_weibull", ages).intervals["location"]
    assert 3 < low < 5 < high <= ages.min()


def test_a_weibull_law_on_five_failures_takes_its_profile():
    ages, failed = np.r_[1.1, 1.9, 2.2, 2.6, 2.9, [3] * 55], np.arange(60) < 5
    found = fit("weibull", ages, failed)
    for shape in found.intervals["shape"]:
        scale = ((ages**shape).sum() / 5) ** (1 / shape)
        drop = found.log_likelihood - mixture_score(ages, failed, (1, shape, scale))
        assert drop == approx(1.92 * (1 + 2 / 5), abs=0.06)


def test_a_mixture_is_no_lower_than_a_known_point_and_says_that_a_part_is_steep():
    ages, failed = case("mixture.csv")
    known = mixture_score(ages, failed, (0.8086, 2.0384, 27.7067), (0.1914, 13.523, 25.6418))
    found = fit("mixture", ages, failed)
    parts = np.reshape(list(found.parameters.values()), (2, 3))
    assert found.log_likelihood == approx(mixture_score(ages, failed, *parts))
    assert found.log_likelihood > known == approx(-194.379, abs=1e-3)
    assert found.intervals["shape_1"][0] < 13.523 and found.intervals["shape_1"][1] == np.inf
    assert any("chance cluster" in note for note in found.notes)
    assert any("do not bound `shape_1`" in note for note in found.notes)


def test_a_narrow_part_inside_a_wide_one_is_found():
    random = np.random.default_rng(0)
    ages = np.r_[12 * random.weibull(15, 14), 20 * random.weibull(1.2, 66)]
    best = optimize.minimize(
        lambda x: -mixture_score(ages, True, x[:3], (1 - x[0], *x[3:])),
        [0.2, 15, 12, 1.2, 20],
        bounds=[(0.05, 0.5), (5, 50), (10, 14), (0.5, 3), (10, 40)],
    )
    assert fit("mixture", ages).log_likelihood == approx(-best.fun, abs=1e-3)


def test_three_close_failures_are_no_part():
    shares = (np.arange(20) + 0.5) / 20
    ages = np.r_[
        stats.weibull_min.ppf(shares, 2, 0, 10), stats.weibull_min.ppf(shares, 3, 0, 22), 5, 5.01, 5.02
    ]
    found = fit("mixture", ages)
    assert max(found.parameters["shape_1"], found.parameters["shape_2"]) < 10
    assert any("closes in on a few failures" in note for note in found.notes)


def test_a_condensed_table_has_the_same_likelihood():
    random = np.random.default_rng(2)
    entry = random.uniform(0, 5, 3000) * (random.random(3000) < 0.5)
    left = entry + 10 * random.weibull(2, 3000)
    right = np.where(random.random(3000) < 0.3, np.inf, left + (np.arange(3000) < 20))
    data = Lifetimes(entry, left, right, random.integers(1, 4, 3000).astype(float))
    short, laws = condensed(data), hazards("weibull", {"shape": np.array([[0.8], [3]]), "scale": 12})
    assert len(short.count) < 400
    assert log_likelihood(short, *laws) == approx(log_likelihood(data, *laws), abs=0.01)


@pytest.mark.parametrize("width", [1e-6, 1e-8])
def test_a_very_narrow_normal_law_is_fitted(width):
    ages = np.random.default_rng(0).normal(1000, 1000 * width, 50)
    found = fit("normal", ages)
    assert found.parameters["sigma"] == approx(ages.std(), rel=1e-4)
    reach = 1.96 * ages.std() / 50**0.5
    assert np.array(found.intervals["mean"]) - ages.mean() == approx([-reach, reach], rel=1e-3)
