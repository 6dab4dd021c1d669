"""`fit`, `prognose` and `monitor` against continuous time. All the records are simulated."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, linalg, optimize, stats

import virmalab as vl

CASES = Path(__file__).parent / "cases"
VISITS, READINGS = ((CASES / f"{name}.yaml", CASES / f"{name}.csv") for name in ("visits", "readings"))
RENEW = {"renew": {"when": "seal == failed", "effect": {"seal": "ok"}}}


def seal(life=8, law="weibull(shape=2, scale=life)", time=(), **sections):
    return vl.Model(
        time={"unit": "month", "horizon": 12, **dict(time)},
        parameters={"life": life, **sections.pop("parameters", {})},
        components={"seal": {"states": ["ok", "failed"], "sojourn": {"ok": law}}},
        failure="seal == failed",
        **sections,
    )


def scipy_life(left, right):
    """The scale of a Weibull law of shape 2, from lives between these bounds."""
    left, right = np.asarray(left, float), np.asarray(right, float)

    def loss(life):
        law, is_exact = stats.weibull_min(2, scale=life), left == right
        return -law.logpdf(left[is_exact]).sum() - np.log((law.sf(left) - law.sf(right))[~is_exact]).sum()

    return optimize.minimize_scalar(loss, bounds=(3, 30), options={"xatol": 1e-6}).x


def lives(count):
    return 8 * np.random.default_rng(0).weibull(2, count)


def quick_fit(model, rows, free="life", **options):
    return vl.fit(model, pd.DataFrame(rows), free, searches=1, intervals=False, **options)


def assert_right(accuracy, truth, widest=0.012):
    assert abs(accuracy["continuous"] - truth) <= 2 * accuracy["uncertainty"] + 1e-4 * truth < widest * truth


# fit


def test_visits_are_fitted_on_the_step_with_the_continuous_value_beside():
    found = pickle.loads(pickle.dumps(vl.fit(*VISITS, "life", searches=1)))
    assert found.table.loc["life"].tolist()[:3] == approx([8.71, 8.35, 9.09], abs=0.005)
    assert found.to_dict()["accuracy"]["life"] == approx(
        {"modelled": 8.7104, "continuous": 8.023, "uncertainty": 0}, abs=0.005
    )
    (note,) = found.notes
    assert "`life` is 8.023" in note and "--continuous" in note and "8.023" in repr(found)


def test_visits_in_continuous_time(cli, tmp_path):
    run = cli("fit", *VISITS, "--free", "life", "--continuous", "--json", "--save", tmp_path / "fitted.yaml")
    life = run.json["parameters"]["life"]
    assert [life[key] for key in ("estimate", "low", "high")] == approx([8.023, 7.689, 8.372], abs=0.005)
    assert run.json["accuracy"]["life"]["modelled"] == approx(8.71, abs=0.005) and run.json["notes"] == []
    assert "continuous: true" in (tmp_path / "fitted.yaml").read_text()
    assert vl.load(tmp_path / "fitted.yaml").parameters["life"] == approx(life["estimate"], rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*much less than a cell")
def test_readings_are_off_on_their_grid_and_right_without_it():
    """2.07 and 10.4 are still on cells of 0.06. The maximum of a likelihood with no grid is 2.0085 and 10.062."""
    model = vl.load(READINGS[0])
    rough = quick_fit(model, pd.read_csv(READINGS[1]), "a,b")
    assert rough.table["estimate"].tolist() == approx([3.84, 19.2], rel=0.002)
    assert rough.accuracy["continuous"].tolist() == approx([2.0085, 10.062], rel=0.002)
    assert "`a` is 2.008" in rough.notes[-1]
    found = quick_fit(model, pd.read_csv(READINGS[1]), "a,b", continuous=True)
    assert found.table["estimate"].tolist() == approx([2.0085, 10.062], rel=0.002) and found.notes == ()

    # A Newton step on a filter of SciPy's densities, from visit to visit, stays there.
    levels, seen = np.arange(0, 12, 0.02), pd.read_csv(READINGS[1])["gauge"].to_numpy().reshape(40, 6)

    def log_likelihood(logs):
        a, b = found.table["estimate"] * np.exp([logs[0], logs[0] + logs[1]])
        growth = 0.02 * stats.gamma.pdf(levels, 6 * a, scale=1 / b)
        gaps = np.subtract.outer(range(len(levels)), range(len(levels))).T
        belief, kernel = np.tile(levels == 0, (40, 1)), np.where(gaps >= 0, growth[gaps], 0)
        for readings in seen.T:
            belief = belief @ kernel * np.exp(-(((readings[:, None] - levels) / 0.15) ** 2) / 2)
        return np.log(belief.sum(axis=1)).sum()

    for move in 0.003 * np.eye(2):
        assert log_likelihood([0, 0]) > max(log_likelihood(move), log_likelihood(-move))


def test_exact_times_of_failure():
    times = lives(40)
    found = quick_fit(seal(), {"unit": range(40), "time": times, "seal": "failed", "exact": "yes"})
    assert_right(found.accuracy.loc["life"], np.sqrt(np.mean(times**2)))


@pytest.mark.parametrize("column", ["seal", "down"])
def test_exact_rows_on_whole_steps_are_known_only_to_a_step(column):
    times, model = np.ceil(lives(40)), seal(variables={"down": "seal == failed"})
    rows = {
        "unit": range(40),
        "time": times,
        column: "failed" if column == "seal" else "true",
        "exact": "yes",
    }
    found = quick_fit(model, rows, continuous=True)
    assert found.table["estimate"]["life"] == approx(scipy_life(times - 1, times), rel=1e-3)
    assert "in the last 1 month" in found.notes[0]


def test_dated_visits_of_which_some_share_a_slice():
    times, days = lives(25), np.array([100, 104, 230, 300])
    visits = days / (365 / 12)
    ended = times[:, None] <= visits
    kept = np.flatnonzero(ended[:, 0] == ended[:, 1])
    rows = {
        "unit": np.repeat(kept, 4),
        "installed": "2020-01-01",
        "date": np.tile(np.datetime64("2020-01-01") + days, len(kept)),
        "seal": np.where(ended[kept], "failed", "ok").ravel(),
    }
    bounds = np.where(ended, 0, visits).max(axis=1), np.where(ended, visits, np.inf).min(axis=1)
    assert_right(quick_fit(seal(), rows).accuracy.loc["life"], scipy_life(*(each[kept] for each in bounds)))


def test_renewals_at_failure():
    times = lives(12).reshape(3, 4)
    rows = {
        "unit": np.repeat(range(3), 4),
        "time": times.cumsum(axis=1).ravel(),
        "seal": "failed",
        "renew": "yes",
    }
    found = quick_fit(seal(actions=RENEW), rows, continuous=True)
    assert found.table["estimate"]["life"] == approx(np.sqrt(np.mean(times**2)), rel=0.005)


def test_rows_that_the_step_cannot_tell_apart_are_fitted_in_continuous_time():
    rows = {"unit": [0, 0, 1], "time": [5.1, 5.9, 9], "seal": ["ok", "failed", "ok"]}
    with pytest.raises(vl.DataError, match="disagree in one slice"):
        quick_fit(seal(), rows)
    found = quick_fit(seal(), rows, continuous=True)
    assert found.table["estimate"]["life"] == approx(scipy_life([5.1, 9], [5.9, np.inf]), rel=0.005)
    assert found.model.step == 1 and "cannot happen on the model's step" in found.notes[0]


def test_a_record_that_a_finer_step_forbids_is_no_error():
    """The repair is immediate, so it cannot come 0.4 after the failure."""
    rows = {"unit": 0, "time": [5.3, 5.7, 9], "seal": ["failed", None, "ok"], "renew": ["no", "yes", "no"]}
    found = quick_fit(seal(actions=RENEW), rows)
    assert found.to_dict()["accuracy"]["life"]["continuous"] is None
    assert "could not be estimated for `life`" in found.notes[0] and "forbids row" in found.notes[0]
    forced = quick_fit(seal(actions=RENEW), rows, continuous=True)
    assert "tolerance is missed" in forced.notes[0] and "as modelled" in forced.notes[0]
    assert forced.table.equals(found.table) and forced.model == found.model


def test_a_rate_of_events_that_are_recorded_slice_by_slice_has_no_limit():
    """On a finer step the rows say nothing of the time between them."""
    model = vl.Model(time={"horizon": 4}, parameters={"r": 0.2}, variables={"shock": {"rate": "r"}})
    found = quick_fit(model, {"unit": 0, "time": [1, 2, 3, 4], "shock": ["true", "false"] * 2}, "r")
    assert found.table["estimate"]["r"] == approx(np.log(2), rel=1e-4)
    assert found.accuracy["continuous"].isna().all() and "do not settle" in found.notes[0]


def test_a_panel_of_three_states_against_the_matrix_exponential():
    rates = {"ok": {"worn": "a"}, "worn": {"failed": "b"}}
    states = ["ok", "worn", "failed"]
    model = vl.Model(
        time={"horizon": 4},
        parameters={"a": 0.2, "b": 0.3},
        components={"x": {"states": states, "rates": rates}},
    )
    counts = np.array([20, 9, 11])
    rows = {"unit": range(40), "time": 3, "x": np.repeat(states, counts)}

    def loss(logs):
        a, b = np.exp(logs)
        return -counts @ np.log(linalg.expm(3 * np.array([[-a, a, 0], [0, -b, b], [0, 0, 0]]))[0])

    expected = np.exp(optimize.minimize(loss, [-1, -1]).x)
    found = quick_fit(model, rows, "a,b", continuous=True)
    assert found.table["estimate"].tolist() == approx(expected, rel=0.01)


def test_a_rate_that_only_the_step_needs_goes_to_zero():
    """On the step, a unit that is found failed after one slice cannot have been worn first."""
    states, rates = ["ok", "worn", "failed"], {"ok": {"worn": "a", "failed": "c"}, "worn": {"failed": 1}}
    components = {"x": {"states": states, "rates": rates}}
    model = vl.Model(time={"horizon": 4}, parameters={"a": 0.5, "c": 0.1}, components=components)
    rows = {"unit": range(40), "time": 1, "x": np.repeat(states, [20, 16, 4])}
    found = quick_fit(model, rows, "a,c", continuous=True)

    def loss(a):
        return -np.log(linalg.expm(np.array([[-a, a, 0], [0, -1, 1], [0, 0, 0]]))[0]) @ [20, 16, 4]

    expected = optimize.minimize_scalar(loss, bounds=(0.1, 2)).x
    assert found.accuracy["modelled"]["c"] == approx(np.log(2) / 5, rel=1e-3) and found.notes == ()
    assert found.table["estimate"].tolist() == approx([expected, 0], rel=0.01, abs=1e-4)


def test_a_bias_that_is_small_beside_the_standard_error_needs_no_note():
    found = quick_fit(seal(), {"unit": range(4), "time": [4.7, 6.8, 7.7, 9.9], "seal": ["ok", "failed"] * 2})
    life = found.accuracy.loc["life"]
    assert life["modelled"] > 1.015 * life["continuous"]
    assert found.notes == () and "The bias from the step of 1 month is under" in repr(found)


def test_a_step_that_is_part_of_the_model_stays():
    rows = {"unit": range(4), "time": [4.1, 6.1, 7.1, 9.1], "seal": ["ok", "failed"] * 2}
    found = quick_fit(seal(time={"continuous": False}), rows, continuous=True)
    assert found.table["estimate"]["life"] == approx(
        scipy_life([5, 0, 8, 0], [np.inf, 7, np.inf, 10]), rel=1e-4
    )
    assert found.model.to_dict()["time"]["continuous"] in (False, "false")


def test_the_posterior_in_continuous_time():
    ages, has_failed = np.tile([1.1, 2.1], 30), np.arange(60) % 3 == 0
    model = seal(1, "exponential(mean=life)", priors={"life": "uniform(1, 12)"})
    rows = pd.DataFrame({"unit": range(60), "time": ages, "seal": np.where(has_failed, "failed", "ok")})
    found = vl.fit(model, rows, method="mcmc", searches=1, draws=200, continuous=True)
    means = np.linspace(1, 12, 2000)
    survival = np.exp(-ages / means[:, None])
    posterior = np.where(has_failed, 1 - survival, survival).prod(axis=1).cumsum()
    median, low, high = np.interp([0.5, 0.025, 0.975], posterior / posterior[-1], means)
    assert found.table["estimate"]["life"] == approx(median, rel=0.05)
    assert found.draws["life"].median() == approx(found.table["estimate"]["life"], rel=1e-3)
    assert found.table.loc["life", ["low", "high"]].tolist() == approx([low, high], rel=0.15)
    assert found.accuracy["modelled"]["life"] > 1.4 * median


# prognose


def time_left(survival, within):
    shares = {"q05": 0.05, "q50": 0.5, "q95": 0.95}
    figures = {
        key: optimize.brentq(lambda t, p=p: 1 - survival(t) - p, 1e-9, 99) for key, p in shares.items()
    }
    return {"mean": integrate.quad(survival, 0, 99)[0], **figures, "risk": 1 - survival(within)}


def from_age(age, seen=None):
    return lambda t: np.exp(((age if seen is None else seen) / 8) ** 2 - ((age + t) / 8) ** 2)


AGES = pd.DataFrame({"unit": ["A", "B", "C"], "time": [0.04, 3.37, 9.81], "seal": "ok"})


def test_a_prognosis_has_its_continuous_figures_beside_it():
    found = pickle.loads(pickle.dumps(vl.prognose(seal(), AGES, within=2.5)))
    assert found.table["risk"]["B"] == approx(1 - from_age(4)(2))
    for unit, age in zip(AGES["unit"], AGES["time"], strict=True):
        accuracy = found.to_dict()["units"][unit]["accuracy"]
        for figure, truth in time_left(from_age(age), 2.5).items():
            assert accuracy[figure]["modelled"] == found.table[figure][unit]
            assert_right(accuracy[figure], truth)
    assert "--continuous" in found.notes[-1]


def test_within_and_as_of_are_kept_exactly_in_continuous_time():
    rows = pd.DataFrame({"unit": "A", "time": [3.37, 3.9], "seal": "ok"})
    found = vl.prognose(seal(time={"continuous": True}), rows, within=0.3, as_of=3.6)
    survival = from_age(3.6, seen=3.37)
    expected = {"time": 3.6, "failed": 1 - survival(0), **time_left(survival, 0.3)}
    assert found.table.loc["A"].to_dict() == approx(expected, rel=0.01)
    assert found.to_dict()["within"] == 0.3 and found.notes == ()
    assert found.marginal("seal")["failed"]["A"] == approx(expected["failed"], rel=0.01)
    risk = found.distribution("A")["risk"]
    assert risk.to_numpy() == approx(1 - survival(risk.index.to_numpy()), rel=0.01)
    evolution = found.evolution("A")
    assert evolution.index.tolist() == [0, 3.37, 3.6]
    assert evolution["mean"][3.37] == approx(time_left(from_age(3.37), 1)["mean"], rel=0.01)


@pytest.mark.parametrize(("time", "age"), [(5.99, 5.99), (6.02, 0.02)])
def test_a_unit_stays_on_its_side_of_a_renewal(time, age):
    model = seal(actions={"renew": {"when": "every(6)", "effect": {"seal": "ok"}}})
    found = vl.prognose(model, AGES.head(1).assign(time=time))
    # The other side is 50% away. A check does not work for more digits of a bias that is so plain.
    assert_right(found.accuracy.loc["A", "mean"], time_left(from_age(age), 1)["mean"], widest=0.03)


def test_gamma_wear_has_the_time_left_of_its_closed_form():
    levels = {"wear": {"growth": "gamma_process(shape=1.5, rate=2)", "grid": {"to": 6, "cell": 0.25}}}
    gauge = {"of": "wear", "when": "every(2)", "noise": "normal(sigma=0.4)"}
    model = vl.Model(time={"horizon": 4}, levels=levels, inspections={"gauge": gauge}, failure="wear >= 5")
    found = vl.prognose(
        model, pd.DataFrame({"unit": ["A"], "time": 2.3, "gauge": 1.5}), within=1.5, continuous=True
    )
    wear = np.linspace(0, 5, 501)[1:]
    weights = stats.gamma.pdf(wear, 1.5 * 2.3, scale=0.5) * stats.norm.pdf(1.5, wear, 0.4)
    expected = time_left(
        lambda t: np.average(stats.gamma.cdf(5 - wear, 1.5 * t, scale=0.5), weights=weights), 1.5
    )
    assert found.table.loc["A", list(expected)].to_dict() == approx(expected, rel=0.01)
    mean = np.average(wear, weights=weights)
    deviation = np.sqrt(np.average((wear - mean) ** 2, weights=weights))
    assert found.marginal("wear").loc["A"].tolist() == approx([mean, deviation], rel=0.01)


def test_only_the_most_urgent_of_a_large_fleet_are_checked():
    found = vl.prognose(seal(), pd.DataFrame({"unit": range(22), "time": range(22), "seal": "ok"})).to_dict()
    means = [found["units"][unit]["accuracy"]["mean"] for unit in ("21", "0")]
    assert_right(means[0], time_left(from_age(21), 1)["mean"])
    assert (
        means[1]["continuous"] is None and "the 20 most urgent units in service, of 22" in found["notes"][-1]
    )


# monitor

AGE = 186 / (365 / 12)
LIFE = AGE / np.sqrt(np.log(2))
REPLAY = {"free": "life", "reference": "9 months"}


def visited_once(pairs=40):
    """Half of the seals have failed at an age of 6.1 months, which the step takes for 7."""
    installed = np.datetime64("2020-01-01") + 10 * np.repeat(np.arange(pairs) % 40, 2)
    rows = {"installed": installed, "date": installed + 186, "seal": ["ok", "failed"] * pairs}
    return pd.DataFrame(rows).assign(unit=range(2 * pairs))


def test_a_plan_that_breaks_a_limit_in_real_time_is_not_called_safe():
    """The risk by 3 months is 0.12 at the life of the step, and 0.154 at the true one."""
    model, risk = seal(search={"subject_to": ["unreliability(at=3) <= 0.14"]}), 1 - np.exp(-((3 / LIFE) ** 2))
    found = pickle.loads(pickle.dumps(vl.monitor(model, visited_once(), confidence=0.5, **REPLAY)))
    limit = found.to_dict()["limits"]["unreliability(at=3) <= 0.14"]
    assert limit["value"] < 0.14 and limit["verdict"] == "broken" and not found.feasible
    assert "is broken in real time (0.154" in found.log["message"].iloc[-1]
    assert found.accuracy["continuous"].tolist() == approx([LIFE, risk], rel=0.005)

    continuous = vl.monitor(model, visited_once(), continuous=True, **REPLAY)
    assert continuous.model.parameters["life"] == approx(LIFE, rel=0.005) and not continuous.feasible
    assert continuous.measures["updated_plan"].iloc[-1] == approx(risk, rel=0.005)
    assert continuous.accuracy["modelled"].tolist() == approx(found.accuracy["modelled"].tolist(), rel=1e-3)


def test_a_limit_within_the_error_of_the_estimates_is_not_demonstrated():
    limits = ["unreliability(at=3) <= 0.17", "unreliability(at=3) <= 0.3"]
    found = vl.monitor(seal(search={"subject_to": limits}), visited_once(), **REPLAY)
    assert found.limits["verdict"].tolist() == ["not demonstrated", "met"] and found.feasible


def test_values_that_are_true_in_real_time_raise_no_alarm_there():
    options = {"free": "life", "reference": 0, "window": "1 year"}
    assert not vl.monitor(seal(LIFE), visited_once(160), **options).alarms.empty
    found = vl.monitor(seal(LIFE), visited_once(160), continuous=True, **options)
    assert found.alarms.empty and found.accuracy["continuous"]["life"] == approx(LIFE)


def test_a_new_plan_meets_its_limit_in_real_time():
    search = {
        "vary": {"T": [2, 3, 6]},
        "minimize": ["total(renew)"],
        "subject_to": ["unreliability() <= 0.41"],
    }
    model = seal(
        parameters={"T": 6}, actions={"renew": {"when": "every(T)", "effect": {"seal": "ok"}}}, search=search
    )
    found = vl.monitor(model, visited_once().assign(renew="no"), confidence=0.5, **REPLAY)
    # The risk in 12 months is 1 - exp(-12 T / life^2): with T = 3, 0.40 at the step's estimate and 0.49 in truth.
    assert found.plans["T"].iloc[-1] == 2 and found.limits["verdict"].tolist() == ["met"]
