"""The search and the intervals where the likelihood is awkward: narrow ridges, kinks and held values."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special, stats

import virmalab as vl

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def best(law, times, *, count=1, **settings):
    table = pd.DataFrame({"time": times, "event": "failed", "count": count})
    return vl.fit_law(table, laws=law, settings=settings).best


@pytest.mark.parametrize("route", ["lifetimes", "wear"])
def test_the_interval_along_a_narrow_ridge_is_that_of_the_fisher_information(route):
    draws = np.random.default_rng(0).gamma(1e5, size=100)
    if route == "wear":
        readings = pd.DataFrame({"unit": 1, "time": range(101), "value": np.append(0, draws.cumsum())})
        found = vl.fit_law(readings, process="gamma").best
    else:
        found = best("gamma", draws)
    shape = stats.gamma.fit(draws, floc=0)[0]
    stderr = (100 * shape * (shape * special.polygamma(1, shape) - 1)) ** -0.5
    assert found.intervals["shape"] == approx(shape * np.exp([-1.96 * stderr, 1.96 * stderr]), rel=5e-3)


@pytest.mark.parametrize("count", [1, 1000])
def test_a_level_ridge_that_bends_is_not_a_peak(count):
    # Two constant rates from age 0: only their sum is known.
    with pytest.raises(vl.VirmalabError, match="cannot tell"):
        best("bertholon", np.arange(1, 30), count=count, shape=1, onset=0)


@pytest.mark.parametrize(
    ("law", "name"), [("gamma", "shape"), ("gompertz", "rate"), ("shifted_weibull", "scale")]
)
def test_holding_a_parameter_at_its_estimate_changes_nothing(law, name):
    times = 5 + np.random.default_rng(1).weibull(25, 150)
    free = best(law, times)
    held = best(law, times, **{name: free.parameters[name]})
    assert held.log_likelihood == approx(free.log_likelihood, abs=1e-4)


@pytest.mark.parametrize("seed", [1, 3, 6])
def test_a_sudden_onset_is_the_best_change_of_rate_and_a_doubled_table_agrees(seed):
    random = np.random.default_rng(seed)
    times = np.sort(np.minimum(random.exponential(3, 40), 0.6 + random.exponential(0.5, 40)))
    before, exposure = np.arange(1, 35), np.minimum.outer(times[1:35], times).sum(axis=1)
    heights = before * np.log(before / exposure) + (40 - before) * np.log(
        (40 - before) / (times.sum() - exposure)
    )
    for count in (1, 2):
        found = best("bertholon", times, count=count)
        assert found.log_likelihood / count == approx(heights.max() - 40, abs=1e-3)


def test_a_line_has_the_digits_that_a_narrow_law_needs():
    found = best("lognormal", np.random.default_rng(0).lognormal(np.log(1e6), 1e-3, 30))
    mu = float(found.line.removeprefix("lognormal(mu=").partition(",")[0])
    assert mu == approx(found.parameters["mu"], abs=3e-7)


def test_a_stretch_is_not_lost_in_a_huge_virtual_age():
    table = pd.DataFrame({"unit": 1, "time": np.arange(1, 81), "event": "failure"})
    found = vl.fit_law(table, process="ara_inf", settings={"efficiency": -1, "shape": 1}).best
    # With a shape of 1 the virtual age does not matter, and the scale is the mean time between failures.
    assert (found.parameters["scale"], found.log_likelihood) == approx((1, -80))


def test_perfect_repair_is_not_reported_when_ever_more_harmful_repairs_fit_better():
    # The peak at an efficiency of 1 has a log-likelihood of -32.75, and an efficiency of -4.9 gives -32.56.
    table = pd.DataFrame({"unit": 1, "time": [1, 27, 50, 65, 132, 145, 169, 182], "event": "failure"})
    with pytest.raises(vl.VirmalabError, match="`efficiency` is unbounded"):
        vl.fit_law(table, process="ara1")
    assert vl.fit_law(table, process="ara1", settings={"efficiency": -4.9}).best.log_likelihood == approx(
        -32.557, abs=1e-3
    )
