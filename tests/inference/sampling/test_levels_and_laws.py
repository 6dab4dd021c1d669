"""Real values: growth, noise, and the laws as the kernel computes them, against SciPy and numpy."""

import numpy as np
import pytest
from scipy import stats

import virmalab as vl
from virmalab.language.numeric import evaluate
from virmalab.model import compiled


def wear(growth, horizon=1, step=1, **sections):
    time = {"horizon": horizon, "step": step, **sections.pop("time", {})}
    model = vl.Model(time=time, levels={"wear": {"initial": 0, "growth": growth}}, **sections)
    return vl.evaluate(model, method="sample", runs=20_000)


def by_hazard(cumulative):
    return lambda x: -np.expm1(-cumulative(x))


@pytest.mark.parametrize(
    ("growth", "law"),
    [
        ("gamma_process(shape=0.3, rate=2)", stats.gamma(0.3, scale=0.5).cdf),
        ("gamma_process(shape=30, rate=2)", stats.gamma(30, scale=0.5).cdf),
        ("wiener_process(drift=1, sigma=3)", stats.norm(1, 3).cdf),
    ],
)
def test_a_process_does_not_depend_on_the_step(growth, law):
    assert stats.kstest(wear(growth, step=0.25).distribution("final(wear)"), law).pvalue > 1e-3


@pytest.mark.parametrize(
    ("written", "law"),
    [
        ("exponential(mean=3)", stats.expon(scale=3).cdf),
        ("weibull(shape=2, scale=3, location=1)", stats.weibull_min(2, 1, 3).cdf),
        ("gamma(shape=2.5, scale=3)", stats.gamma(2.5, scale=3).cdf),
        ("lognormal(mu=1, sigma=0.5)", stats.lognorm(0.5, scale=np.e).cdf),
        ("gompertz(shape=0.2, rate=2)", stats.gompertz(0.2, scale=0.5).cdf),
        (
            "bertholon(rate=0.2, shape=2, scale=3, onset=1)",
            by_hazard(lambda x: x / 5 + (np.maximum(x - 1, 0) / 3) ** 2),
        ),
        ("modified_weibull(a=0.1, b=0.7, c=0.9)", by_hazard(lambda x: 0.1 * x**0.7 * np.exp(0.9 * x))),
        (
            "mixture((0.3, exponential(mean=1)), (rest, gamma(shape=9, scale=1)))",
            lambda x: 0.3 * stats.expon.cdf(x) + 0.7 * stats.gamma(9).cdf(x),
        ),
    ],
)
def test_growth_by_a_law(written, law):
    assert stats.kstest(wear(f"per_step({written})").distribution("final(wear)"), law).pvalue > 1e-3


@pytest.mark.parametrize("chances", ["shares", "[0.2, 0, 0.8]"])
def test_growth_by_a_table(chances):
    found = wear(f"per_step(table({chances}))", parameters={"shares": [0.2, 0, 0.8]}).distribution(
        "final(wear)"
    )
    assert found.value_counts(normalize=True).to_dict() == pytest.approx({1: 0.2, 3: 0.8}, abs=0.01)


@pytest.mark.parametrize(
    "text",
    [
        "hazard_rate(weibull(shape=0.7, scale=3, location=2.2), wear)",
        "hazard_rate(gamma(shape=2.5, scale=0.02), wear) + hazard_rate(gamma(shape=400, scale=0.1), wear)",
        "hazard_rate(gamma(shape=0.2, scale=9), wear) + hazard_rate(exponential(rate=wear), 1)",
        "hazard_rate(lognormal(mu=0, sigma=0.05), wear) + hazard_rate(lognormal(mu=3, sigma=1), wear)",
        "hazard_rate(gompertz(shape=0.1, rate=0.2) if wear > 9 else never, wear)",
        "hazard_rate(bertholon(rate=0.1, shape=2, scale=3, onset=5), wear)",
        "hazard_rate(modified_weibull(a=0.1, b=0.7, c=0.1), wear)",
        "hazard_rate(mixture((0.4, weibull(shape=2, scale=3)), (rest, gamma(shape=2, scale=7))), wear)",
        "wear % 2.1 + floor(wear / 0.7) + abs(5 - wear) + min(wear, 9, t) + sqrt(wear) * log(wear) + wear ** 2",
        "(wear in marks) + 2 * (wear in (1.4, t)) + 4 * (wear == 2.1) + 8 * (wear < 2.1) + 16 * (wear <= 2.1)",
    ],
)
def test_the_kernel_computes_what_numpy_does(text):
    result = wear("flow(0.7)", horizon=80, parameters={"marks": [2.1, 7]}, indicators={"x": text})
    case = compiled(result.model).case
    expr = case.network.indicators["x"].value
    columns = {source: case.times * (0.7 if source.kind == "level" else 1) for source in expr.refs}
    np.testing.assert_allclose(result.series.x, evaluate([expr], case.values, columns)[0], rtol=1e-8)


@pytest.mark.parametrize(
    ("effects", "levels"), [("immediate", [1, 2, 3, 2.5, 3.5]), ("next_step", [0, 1, 2, 1, 2])]
)
def test_an_effect_sets_a_level(effects, levels):
    grind = {"grind": {"when": "at([3])", "effect": {"wear": "wear / 2"}}}
    result = wear("flow(1)", horizon=5, time={"effects": effects}, actions=grind)
    assert result.marginal("wear")["mean"].tolist() == levels


def test_a_noisy_reading_and_a_rate_that_follows_a_level():
    result = wear(
        "flow(1)",
        horizon=4,
        components={"item": {"states": ["ok", "failed"], "rates": {"ok": {"failed": "0.1 * wear"}}}},
        inspections={"gauge": {"of": "wear", "when": "every(2)", "noise": "normal(mean=1, sigma=2)"}},
    )
    records = result.records(5000)
    assert stats.kstest(records.gauge - records.time, stats.norm(1, 2).cdf).pvalue > 1e-3
    assert result.measure("final(item == ok)") == pytest.approx(np.exp(-0.6), abs=0.015)
