"""The log-logistic law and the normal law cut at 0, which no engine names, in each study and against SciPy."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, optimize, stats

import virmalab as vl
from virmalab.core.run import collect_warnings


def cut_normal(mean, sigma):
    return stats.truncnorm(-mean / sigma, np.inf, mean, sigma)


def loglogistic(shape, scale):
    return stats.fisk(shape, scale=scale)


ORACLES = {"loglogistic": loglogistic, "normal": cut_normal}
ARGUMENTS = {"loglogistic": {"shape": 9.0, "scale": 4.0}, "normal": {"mean": 3.0, "sigma": 2.0}}
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:scipy")
FAILED = "final(item == failed)"


@pytest.fixture(params=ORACLES)
def name(request):
    return request.param


def written(name):
    return f"{name}({', '.join(f'{key}={key}' for key in ARGUMENTS[name])})"


def oracle(name, **changed):
    return ORACLES[name](**ARGUMENTS[name] | changed)


def item(name, law=None, horizon=5, step=1, **sections):
    component = {"states": ["ok", "failed"], "sojourn": {"ok": law or written(name)}}
    return vl.Model(
        time={"step": step, "horizon": horizon},
        parameters=ARGUMENTS[name],
        **{"components": {"item": component}, "failure": "item == failed", **sections},
    )


def failed_share(result):
    return result.marginal("item")["failed"].to_numpy()


def test_sampling_with_and_without_evidence(name):
    cdf = oracle(name).cdf(np.arange(1, 6))
    assert failed_share(vl.evaluate(item(name), method="sample", runs=20_000))[-5:] == approx(cdf, abs=0.015)
    given = vl.evaluate(item(name), given="item@5=failed", method="mcmc", runs=8000)
    assert failed_share(given)[-5:] == approx(cdf / cdf[-1], abs=0.04)


def test_inside_a_mixture(name):
    model = item(name, f"mixture((0.3, exponential(mean=1)), (rest, {written(name)}))")
    expected = 0.3 * stats.expon.cdf(5) + 0.7 * oracle(name).cdf(5)
    assert vl.evaluate(model).measure(FAILED) == approx(expected, rel=1e-12)
    assert vl.evaluate(model, method="sample", runs=20_000).measure(FAILED) == approx(expected, abs=0.015)


def test_as_a_hazard_rate(name):
    result = vl.evaluate(item(name, indicators={"rate": f"hazard_rate({written(name)}, t)"}))
    times, law = result.times[-5:], oracle(name)
    assert result.series["rate"].to_numpy()[-5:] == approx(law.pdf(times) / law.sf(times), rel=1e-11)


def test_the_mean_life_and_the_long_run(name):
    mean = oracle(name).sf(np.arange(2000)).sum()
    assert vl.evaluate(item(name)).measure("mttf()") == approx(mean, rel=1e-8)
    renewed = item(name, actions={"renew": {"when": "item == failed", "effect": {"item": "ok"}}})
    assert vl.evaluate(renewed).measure("long_run(rate(renew))") == approx(1 / mean, rel=1e-8)


def test_derivatives_and_the_formula(name):
    slopes = vl.sensitivity(item(name), measures=FAILED).table.loc[FAILED]
    for key, value in ARGUMENTS[name].items():
        above, below = (oracle(name, **{key: value + change}).cdf(5) for change in (1e-5, -1e-5))
        assert slopes.loc[key, "slope"] == approx((above - below) / 2e-5, rel=1e-7)
        assert slopes.loc[key, "kind"] == "derivative"
    other = {key: 0.8 * value for key, value in ARGUMENTS[name].items()}
    assert vl.formula(item(name), FAILED, list(other))(**other) == approx(
        oracle(name, **other).cdf(5), rel=1e-11
    )


@pytest.mark.parametrize("cut", [-30, -8, 8, 30, 1000])
def test_the_formula_of_a_normal_law_whose_mean_is_far_from_zero(cut):
    survival = vl.formula(item("normal", horizon=2), "final(item == ok)", ["mean", "sigma"])
    assert survival(mean=-20 * cut, sigma=20) == approx(cut_normal(-20 * cut, 20).sf(2), rel=1e-9, abs=0)


def test_extrapolation_to_no_step(name):
    result = vl.extrapolate(item(name, step=0.25), measures="mean(item == ok)")
    assert result.table["continuous"].iloc[0] == approx(
        integrate.quad(oracle(name).sf, 0, 5)[0] / 5, rel=1e-4
    )


def test_a_prognosis(name):
    result = vl.prognose(item(name), pd.DataFrame({"unit": ["a"], "time": [2], "item": ["ok"]}), within=3)
    assert result.table["risk"].iloc[0] == approx(1 - oracle(name).sf(5) / oracle(name).sf(2), rel=1e-9)


def test_a_belief(name):
    alarm = {"when": "risk(within=1) > 0.5", "effect": {"item": "unchanged"}}
    result = vl.evaluate(item(name, horizon=8, actions={"alarm": alarm}), method="sample", runs=50)
    assert result.measure("total(alarm)") == (oracle(name).cdf(np.arange(2, 10)) > 0.5).sum()


def test_export(name, tmp_path):
    vl.convert(item(name), tmp_path / "item.bif")
    back = vl.evaluate(vl.convert(tmp_path / "item.bif", tmp_path / "back.yaml"))
    assert back.marginal("item_5")["failed"].iloc[-1] == approx(oracle(name).cdf(5), rel=1e-9)


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        ("loglogistic(shape=3, scale=0.8)", loglogistic(3, 0.8)),
        ("loglogistic(shape=300, scale=1.37)", loglogistic(300, 1.37)),
        ("normal(mean=0.5, sigma=1)", cut_normal(0.5, 1)),
        ("normal(mean=1.37, sigma=0.002)", cut_normal(1.37, 0.002)),
    ],
)
def test_the_growth_of_a_level_even_if_far_narrower_than_a_cell(law, expected):
    level = {"initial": 0, "growth": f"per_step({law})", "grid": {"from": 0, "to": 200, "cell": 1}}
    model = vl.Model(time={"horizon": 1}, levels={"wear": level})
    with collect_warnings():
        assert vl.evaluate(model, method="exact").measure("final(wear)") == approx(expected.mean(), rel=1e-5)
        drawn = vl.evaluate(model, method="sample", runs=20_000).distribution("final(wear)")
    assert stats.kstest(drawn, expected.cdf).pvalue > 1e-3


def best_by_scipy(name, log_likelihood, start):
    def loss(values):
        with np.errstate(all="ignore"):
            return -log_likelihood(ORACLES[name](*values * start))

    best = optimize.minimize(loss, [1, 1], method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-8})
    return dict(zip(ARGUMENTS[name], best.x * start, strict=True)), -best.fun


@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("loglogistic", (2.5, 4e4)),
        ("loglogistic", (0.7, 0.01)),
        ("normal", (3, 2)),
        ("normal", (9e4, 50)),
        ("normal", (-1, 2)),
    ],
)
def test_fit_law_on_censored_lives_watched_from_mid_life(name, truth):
    law, random = ORACLES[name](*truth), np.random.default_rng(1)
    entry = np.where(np.arange(600) % 3, 0, law.ppf(0.2))
    lives, end = law.isf(random.random(600) * law.sf(entry)), law.ppf(0.85)
    left, right = np.minimum(lives, end), np.where(lives < end, lives, np.inf)
    visited = (np.arange(600) % 4 == 0) & (lives > law.median()) & (lives < end)
    left[visited], right[visited] = law.median(), end
    exact = left == right

    def log_likelihood(law):
        between = np.log(law.sf(left[~exact]) - law.sf(right[~exact]))
        return law.logpdf(left[exact]).sum() + between.sum() - law.logsf(entry).sum()

    fit = vl.fit_law(pd.DataFrame({"left": left, "right": right, "entry": entry}), laws=name).best
    parameters, highest = best_by_scipy(name, log_likelihood, np.array(truth))
    assert fit.log_likelihood == approx(highest, abs=1e-6)
    assert fit.parameters == approx(parameters, rel=1e-3)
    assert fit.median_life == approx(ORACLES[name](**fit.parameters).median(), rel=1e-9)
    assert all(low < true < high for true, (low, high) in zip(truth, fit.intervals.values(), strict=True))


def test_the_command_fits_them_only_when_named(name, cli):
    assert f"To paste: {name}(" in cli("fit-law", "simulated_visits", "--law", name).out
    assert (
        name
        not in cli(
            "fit-law", "simulated_visits", "--set", "sigma=1" if name == "normal" else "shape=2"
        ).out.split()
    )


@pytest.mark.parametrize(
    ("name", "truth", "step"),
    [
        ("loglogistic", (3, 4e4), 1e4),
        ("normal", (3, 2), 1),
        ("normal", (-2, 4), 1),
        ("normal", (3e4, 2e4), 1e4),
    ],
)
def test_fitting_a_model(name, truth, step):
    visits = step * np.array([2, 4, 6])
    failed = np.round(300 * ORACLES[name](*truth).cdf(visits)).astype(int)
    states = np.where(np.arange(900) % 300 < np.repeat(failed, 300), "failed", "ok")
    records = pd.DataFrame({"unit": np.arange(900), "time": np.repeat(visits, 300), "item": states})
    expected, _ = best_by_scipy(
        name, lambda law: failed @ law.logcdf(visits) + (300 - failed) @ law.logsf(visits), np.array(truth)
    )
    fit = vl.fit(item(name, horizon=6 * step, step=step), records, list(expected), intervals=False)
    assert fit.table["estimate"].to_dict() == approx(expected, rel=1e-3)


def test_their_names_are_still_free_for_anything_else():
    model = vl.Model(
        time={"horizon": 3},
        parameters={"normal": 4},
        priors={"normal": "normal(mean=4, sigma=1)"},
        components={
            "loglogistic": {"states": ["normal", "failed"], "sojourn": {"normal": "exponential(mean=normal)"}}
        },
        levels={"wear": {"initial": 0, "growth": "flow(0)"}},
        inspections={"gauge": {"of": "wear", "when": "true", "noise": "normal(sigma=normal)"}},
    )
    result = vl.evaluate(model, method="sample", runs=5000)
    assert result.measure("final(loglogistic == normal)") == approx(np.exp(-3 / 4), abs=0.02)
    errors = result.distribution("final(gauge)")
    assert stats.kstest(errors, stats.norm(0, 4).cdf).pvalue > 1e-3


def test_a_mean_that_rests_on_a_heavy_tail_says_so():
    """With a shape of 1.2 the true mean life is 5.79 steps, and a sample gives about 5 with a small error."""

    def stay(shape):
        item = {"states": ["ok", "failed"], "sojourn": {"ok": f"loglogistic(shape={shape}, scale=1)"}}
        return vl.Model(time={"horizon": 5}, components={"item": item}, failure="item == failed")

    def notes(model, measure, **options):
        with warnings.catch_warnings(action="ignore"):
            return [
                note for note in vl.evaluate(model, measures=measure, **options).notes if "infinite" in note
            ]

    sampled = {"method": "sample", "runs": 200}
    assert "whose variance is infinite" in notes(stay(1.2), "mttf()", **sampled)[0]
    assert notes(stay(1.2), "unreliability()", **sampled) == notes(stay(4), "mttf()", **sampled) == []
    wear = {"growth": "per_step(loglogistic(shape=1, scale=0.001))", "grid": {"to": 8, "cell": 0.1}}
    for options in (sampled, {"method": "exact"}):
        model = vl.Model(time={"horizon": 5}, levels={"wear": wear})
        assert "whose mean is infinite" in notes(model, "final(wear)", **options)[0]


def test_the_mean_of_a_normal_stay_is_fitted_from_a_start_of_the_wrong_size():
    item = {"states": ["ok", "failed"], "sojourn": {"ok": "normal(mean=m, sigma=s)"}}
    model = vl.Model(
        time={"horizon": 6e4, "step": 2e3}, parameters={"m": 3e4, "s": 6e3}, components={"item": item}
    )
    records = vl.evaluate(model).records(150)
    near, far = (
        vl.fit(start, records, free=["m", "s"]) for start in (model, model.with_parameters(m=1, s=1))
    )
    assert far.model.parameters["m"] == pytest.approx(near.model.parameters["m"], rel=1e-4)
    assert far.model.parameters["m"] == pytest.approx(3e4, abs=4 * 6e3 / 150**0.5)
