"""Each law, through the engine, against SciPy or its stated cumulative hazard."""

import numpy as np
import pytest
from scipy import stats

import virmalab as vl
from virmalab.language.laws import LAWS
from virmalab.language.numeric import array_law

SURVIVALS = {
    "weibull(shape=2.5, scale=7)": stats.weibull_min(2.5, scale=7).sf,
    "weibull(shape=0.6, scale=7, location=2.2)": stats.weibull_min(0.6, 2.2, 7).sf,
    "exponential(rate=0.3)": stats.expon(scale=1 / 0.3).sf,
    "exponential(mean=4)": stats.expon(scale=4).sf,
    "gamma(shape=3, scale=2)": stats.gamma(3, scale=2).sf,
    "lognormal(mu=1.5, sigma=0.4)": stats.lognorm(0.4, scale=np.exp(1.5)).sf,
    "gompertz(shape=0.05, rate=0.3)": stats.gompertz(0.05, scale=1 / 0.3).sf,
    "bertholon(rate=0.02, shape=3, scale=5, onset=4)": lambda t: np.exp(
        -0.02 * t - (np.maximum(t - 4, 0) / 5) ** 3
    ),
    "modified_weibull(a=0.1, b=0.5, c=0.15)": lambda t: np.exp(-0.1 * t**0.5 * np.exp(0.15 * t)),
    "loglogistic(shape=3, scale=4)": stats.fisk(3, scale=4).sf,
    "normal(mean=3, sigma=2)": stats.truncnorm(-1.5, np.inf, 3, 2).sf,
    "normal(mean=-400, sigma=20)": stats.truncnorm(20, np.inf, -400, 20).sf,
    "fixed(3.2)": lambda t: 1.0 * (t < 3.2),
    "fixed(3)": lambda t: 1.0 * (t < 3),
    "table([0.2, 0, 0.8])": lambda t: np.select([t < 0.5, t < 1.5], [1, 0.8], 0),
    "mixture((0.3, exponential(mean=1)), (rest, fixed(5)))": lambda t: 0.3 * np.exp(-t) + 0.7 * (t < 5),
    "mixture((0.9, exponential(mean=1)), (0.1, never))": lambda t: 0.9 * np.exp(-t) + 0.1,
    "never": np.ones_like,
}


def item(law, **keys):
    component = {"states": ["ok", "failed"], "sojourn": {"ok": law}, **keys}
    return vl.Model(
        time={"step": 0.5, "horizon": 15}, components={"item": component}, failure="item == failed"
    )


@pytest.mark.parametrize("law", SURVIVALS)
def test_reliability_is_the_survival_function_on_the_grid(law):
    result = vl.evaluate(item(law))
    expected = SURVIVALS[law](result.times)
    assert result.reliability["reliability"].to_numpy() == pytest.approx(expected, rel=1e-11, abs=1e-300)
    assert result.marginal("item")["ok"].to_numpy() == pytest.approx(expected, rel=1e-11, abs=1e-19)


def test_an_initial_age_conditions_on_survival():
    result, law = (
        vl.evaluate(item("weibull(shape=2, scale=9)", initial_age=3.2)),
        stats.weibull_min(2, scale=9),
    )
    assert result.marginal("item")["ok"].to_numpy() == pytest.approx(law.sf(result.times + 3.2) / law.sf(3.2))


def test_an_age_that_the_law_cannot_reach_is_refused():
    with pytest.raises(vl.ModelError, match="age of `item` in `ok` is one that the law cannot reach"):
        vl.evaluate(item("fixed(3)", initial_age=4))


@pytest.mark.parametrize("name", LAWS)
def test_the_hazard_rate_is_the_slope_of_the_cumulative_hazard(name):
    law, ages = array_law(name), np.array([2.0, 3.5, 6.0])
    arguments = [1.7, 0.9, 0.6, 1.2][: len(LAWS[name].arguments)]
    slope = (
        law.cumulative_hazard(ages + 1e-6, *arguments) - law.cumulative_hazard(ages - 1e-6, *arguments)
    ) / 2e-6
    assert law.hazard_rate(ages, *arguments) == pytest.approx(slope, rel=1e-6)


def test_the_gamma_law_holds_where_its_survival_underflows():
    ages = np.array([10.0, 800.0, 5000.0])
    with np.errstate(all="ignore"):
        found = array_law("gamma").cumulative_hazard(ages, 3.0, 1.0)
    assert found == pytest.approx(ages - np.log(1 + ages + ages**2 / 2), rel=1e-12)


def test_the_formula_of_a_lognormal_law_holds_in_its_far_tail():
    component = {
        "states": ["ok", "failed"],
        "initial_age": 1,
        "sojourn": {"ok": "lognormal(mu=mu, sigma=10)"},
    }
    model = vl.Model(time={"horizon": 1}, parameters={"mu": 1}, components={"item": component})
    law = stats.lognorm(10, scale=np.exp(-80))
    assert vl.formula(model, "final(item == ok)", "mu")(-80) == pytest.approx(
        law.sf(2) / law.sf(1), rel=1e-11
    )
