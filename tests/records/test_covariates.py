"""Each unit at its own value of a parameter, against SciPy, closed forms and each unit taken alone."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import virmalab as vl
from virmalab.estimation.likelihood import Likelihood
from virmalab.files.records import read_records
from virmalab.model import compiled

RAILS = Path(__file__).with_name("cases") / "numeric-covariate"


def part(law="weibull(shape=2, scale=life * exp(beta * load))", **parameters):
    return vl.Model(
        time={"unit": "month", "horizon": 50},
        parameters={"life": 20, "beta": -0.5, "load": 1} | parameters,
        components={"part": {"states": ["ok", "failed"], "sojourn": {"ok": law}}},
        failure="part == failed",
    )


def seen(loads, units="ABC", **columns):
    return pd.DataFrame({"unit": list(units), "time": [3, 5, 8], "part": "ok", "load": loads} | columns)


def test_tonnage_shortens_the_life_of_rails(run):
    found = run(
        RAILS.name, "fit rail.yaml rails_exact.csv --free k,life,beta --column rail=event --searches 1 --json"
    ).json
    rails = pd.read_csv(RAILS / "rails_exact.csv")

    def loss(x):
        law = stats.weibull_min(x[0], scale=np.exp(x[1] + x[2] * rails["tonnage"]))
        in_the_month = law.sf(rails["time"] - 1) - law.sf(rails["time"])
        return -np.log(np.where(rails["event"] == "failed", in_the_month, law.sf(rails["time"]))).sum()

    best = optimize.minimize(loss, [2.5, 5.8, -0.06], method="Nelder-Mead", options={"xatol": 1e-6})
    k, life, beta = (found["parameters"][name] for name in ("k", "life", "beta"))
    assert [k["estimate"], np.log(life["estimate"]), beta["estimate"]] == pytest.approx(best.x, rel=1e-4)
    assert found["log_likelihood"] == pytest.approx(-best.fun, abs=1e-6)
    # lifelines' WeibullAFTFitter, which takes the ages as exact and gives Wald's interval.
    assert [beta["estimate"], beta["low"], beta["high"]] == pytest.approx(
        [-0.0631, -0.0830, -0.0433], abs=0.005
    )
    assert any("holds the file's value, 15" in note for note in found["notes"])


def test_readings_of_one_shared_number_are_refused_with_advice_that_works():
    asked = RAILS / "rail_noise.yaml", RAILS / "rails_exact.csv", "k,life,beta"
    with pytest.raises(vl.DataError, match="give --column load=HEADING"):
        vl.fit(*asked, columns={"rail": "event"})
    found = vl.fit(*asked, columns={"rail": "event", "load": "tonnage"}, searches=1, intervals=False)
    assert found.table["estimate"]["beta"] == pytest.approx(-0.0631, abs=0.002)


def wearing(growth, sigma=0.3):
    return vl.Model(
        time={"horizon": 10},
        parameters={"speed": 1, "sigma": sigma},
        levels={"wear": {"growth": growth, "grid": {"from": 0, "to": 12, "cell": 0.25}}},
        inspections={"gauge": {"of": "wear", "noise": "normal(sigma=sigma)"}},
        failure="wear >= 10",
    )


def gauged(speeds):
    times, own = np.tile([2, 3, 4], len(speeds)), np.repeat(speeds, 3)
    errors = np.random.default_rng(0).normal(0, 0.3, len(times))
    units = np.arange(len(speeds)).repeat(3)
    return pd.DataFrame({"unit": units, "time": times, "gauge": own * times + errors, "rate": own})


def test_readings_that_differ_by_unit_are_not_put_down_to_noise_in_silence():
    model, table = wearing("flow(speed)"), gauged([0.5, 1, 1.5] * 3)
    quick = {"searches": 1, "intervals": False}
    with pytest.warns(vl.VirmalabWarning, match="differ from unit to unit"):
        vl.fit(model, table.drop(columns="rate"), "sigma", **quick)
    found = vl.fit(model, table, "sigma", covariates="speed", columns={"speed": "rate"}, **quick)
    residuals = table["gauge"] - table["rate"] * table["time"]
    assert found.table["estimate"]["sigma"] == pytest.approx(np.sqrt(np.mean(residuals**2)), rel=1e-4)


@pytest.mark.filterwarnings("error")
def test_readings_far_beyond_sigma_draw_a_warning():
    model, table = wearing("flow(speed)"), gauged([1] * 9).drop(columns="rate")
    vl.prognose(model, table)
    with pytest.warns(vl.VirmalabWarning, match="than its `sigma` allows"):
        vl.prognose(model.with_parameters(sigma=0.1), table)


@pytest.mark.parametrize(
    ("changes", "passes"),
    [
        ({"stay": "scale"}, 1),
        ({"pod": "share / (1 + load)", "fix": "1 / (1 + load)"}, 1),
        ({"stay": "scale if load > 1.2 else life"}, 1),
        ({"stay": "life", "or else": "if load > 1.7 else exponential(mean=scale)"}, 1),
        ({"pod": "share if age(pump) > load else 0.5"}, 4),
        ({"start": "load / 4"}, 4),
        ({"period": "2 * load"}, 4),
    ],
)
def test_the_likelihood_is_that_of_each_unit_alone(changes, passes):
    uses = {"stay": "life", "pod": "share", "fix": "0.9", "start": "0.1", "period": "3"} | changes
    model = vl.Model(
        time={"horizon": 20},
        parameters={"life": 8, "share": 0.8, "load": 1, "scale": "life / load"},
        components={
            "pump": {
                "states": ["ok", "worn"],
                "initial": {"worn": uses["start"], "ok": "rest"},
                "sojourn": {"ok": f"weibull(shape=2, scale={uses['stay']}) {uses.get('or else', '')}"},
            }
        },
        inspections={"visit": {"of": "pump", "readings": {"worn": {"worn": uses["pod"], "ok": "rest"}}}},
        actions={
            "grease": {
                "when": f"every({uses['period']})",
                "effect": {"pump": {"ok": uses["fix"], "unchanged": "rest"}},
            }
        },
    )
    visits = ["ok", "worn", "ok", "ok", "worn", "ok", "ok", "worn"]
    table = pd.DataFrame({"unit": list("AABBCCDD"), "time": [2, 5, 4, 7] * 2, "visit": visits})
    loads, values = {"A": 0.5, "B": 1.5, "C": 2.0, "D": 3.0}, {"life": 6.0, "share": 0.7}
    alone = [
        Likelihood(read_records(compiled(model.with_parameters(load=loads[unit])), rows)).with_gradient(
            values
        )
        for unit, rows in table.groupby("unit")
    ]
    table["load"] = table["unit"].map(loads).where(table.index % 2 == 1)
    together = Likelihood(read_records(compiled(model), table, covariates=["load"]))
    value, gradient = together.with_gradient(values)
    assert len(together._batches) == passes
    assert value == pytest.approx(sum(each for each, _ in alone), rel=1e-12)
    assert gradient == pytest.approx(
        {name: sum(each[name] for _, each in alone) for name in values}, rel=1e-9
    )


def test_em_and_the_posterior_take_each_units_own_value():
    model = vl.Model(
        parameters={"p": 0.5, "pod": 0.5},
        priors={"p": "beta(1, 1)"},
        variables={"crack": {"probability": "p"}, "found": {"probability": "pod if crack else 0"}},
    )
    table = pd.DataFrame({"pod": [0.2, 0.6, 0.9] * 8, "found": [False, True, True] * 3 + [False] * 15})
    grid = np.linspace(0, 1, 20_001)
    chances = grid[:, None] * table["pod"].to_numpy()
    likelihood = np.where(table["found"], chances, 1 - chances).prod(axis=1)
    by_em = vl.fit(model, table, covariates="pod", method="em", searches=1, intervals=False)
    assert by_em.table["estimate"]["p"] == pytest.approx(grid[likelihood.argmax()], abs=1e-4)
    drawn = vl.fit(model, table, covariates="pod", method="mcmc", searches=1, draws=200)
    median = np.interp(0.5, likelihood.cumsum() / likelihood.sum(), grid)
    assert drawn.table["estimate"]["p"] == pytest.approx(median, abs=0.05)


def test_a_continuous_fit_is_that_of_exact_ages():
    loads, ages = np.linspace(1, 3, 8), np.array([9.3, 14.1, 2.6, 7.7, 5.2, 3.9, 6.4, 1.8])
    table = pd.DataFrame({"unit": range(8), "time": ages, "part": "failed", "exact": "yes", "load": loads})
    model = part("exponential(mean=life / load)")
    found = vl.fit(model, table, "life", covariates="load", continuous=True, searches=1, intervals=False)
    assert found.table["estimate"]["life"] == pytest.approx(np.mean(loads * ages), rel=0.005)


def test_the_files_own_value_limits_no_estimate_in_silence():
    model = part("exponential(rate=0.3 + beta * load)", load=50, beta=0)
    with pytest.raises(vl.ModelError, match="give `load` a usual value"):
        vl.fit(model, seen([0, 2, 3], part=["failed", "ok", "failed"]), "beta", covariates="load", searches=1)


def test_a_condition_and_a_time_in_another_unit():
    model = part("exponential(mean=life / 2 if wet else life)", wet=False)
    table = seen([365, 730, 730], wet=["no", "no", "yes"]).rename(columns={"load": "life (days)"})
    with pytest.warns(vl.VirmalabWarning, match="converted to the model's unit, the month"):
        found = vl.prognose(model, table, covariates="life,wet", within=6).table
    assert found["risk"].sort_index().tolist() == pytest.approx(1 - np.exp([-0.5, -0.25, -0.5]))


def test_a_category_is_a_context():
    model = vl.Model(
        time={"horizon": 10},
        parameters={"p_a": 0.1, "p_b": 0.1},
        contexts={"maker": {"states": ["A", "B"], "initial": {"A": 0.5, "B": 0.5}}},
        components={
            "part": {
                "states": ["ok", "failed"],
                "transitions": {"ok": {"failed": "p_a if maker == A else p_b"}},
            }
        },
    )
    states = np.repeat(["failed", "ok", "failed", "ok"], [40, 160, 100, 100])
    table = pd.DataFrame({"unit": range(400), "time": 1, "maker": np.repeat(["A", "B"], 200), "part": states})
    found = vl.fit(model, table, "p_a,p_b", searches=1).table
    for name, p in {"p_a": 0.2, "p_b": 0.5}.items():
        wald = special.expit(special.logit(p) + 1.96 * np.array([0, -1, 1]) / np.sqrt(200 * p * (1 - p)))
        assert found.loc[name, ["estimate", "low", "high"]].tolist() == pytest.approx(wald, rel=1e-3)


@pytest.mark.parametrize("continuous", [False, True])
def test_each_unit_has_its_own_time_left(continuous):
    table = seen([0, 2, 0])
    found = vl.prognose(part(), table, covariates="load", within=4, continuous=continuous)
    assert found.table.index[0] == "B"
    for unit, age, load in table[["unit", "time", "load"]].itertuples(index=False):
        law, row = stats.weibull_min(2, scale=20 * np.exp(-0.5 * load)), found.table.loc[unit]
        real = law.expect(lb=age, conditional=True) - age
        mean = real if continuous else law.sf(age + np.arange(500)).sum() / law.sf(age)
        risk = 1 - law.sf(age + 4) / law.sf(age)
        assert [row["load"], row["mean"], row["risk"]] == pytest.approx(
            [load, mean, risk], rel=2e-3 * continuous + 1e-9
        )
        assert found.accuracy.loc[(unit, "mean"), "continuous"] == pytest.approx(real, rel=0.01)
    if not continuous:
        copy = pickle.loads(pickle.dumps(found))
        assert copy.distribution("B")["risk"][4] == pytest.approx(found.table["risk"]["B"])
        assert copy.evolution("B")["risk"].iloc[0] == pytest.approx(1 - np.exp(-((4 * np.e / 20) ** 2)))


def test_a_parameters_column_is_read_only_if_it_is_asked_for():
    with pytest.warns(vl.VirmalabWarning, match="give --covariates load"):
        assert "load" not in vl.prognose(part(), seen([1, 2, 3])).table
    with pytest.raises(vl.VirmalabError, match="give --covariates load"):
        vl.prognose(part(), seen([1, 2, 3]), columns={"load": "load"})
    with pytest.warns(vl.VirmalabWarning, match="`load` has no effect"):
        vl.prognose(part("exponential(mean=life)"), seen([1, 1, 1]), covariates="load")


@pytest.mark.parametrize(
    ("table", "free", "covariate", "message"),
    [
        (seen([1, None, 3]), "life", "load", "row 2, column `load`: the cell is blank in every row"),
        (seen([1, 2, 3], "ABA"), "life", "load", "row 3, column `load`: `3` differs from an earlier row"),
        (seen([1, 2, -3]), "life", "load", "row 3: the model does not allow load = -3"),
        (seen([1, "2o", 3]), "life", "load", "row 2, column `load`: `2o` is not a number"),
        (seen(["low", "high", "low"]), "life", "load", r"context instead, with `states: \[low, high\]`"),
        (seen([1, 2, 3]), "load", "load", "both free and a covariate"),
        (seen([1, 2, 3]), "mean", "load", "defined from the covariate"),
        (seen([1, 2, 3]), "life", "lod", "there is no `lod`"),
        (seen([1, 2, 3]), "life", "beta", "no column `beta`"),
        (seen([1, 2, 3]), "life", "chance", "tied to the step"),
        (seen([1, 2, 3]), "life", "part", "its column is read as it is"),
    ],
)
def test_what_is_refused(table, free, covariate, message):
    model = part("exponential(mean=mean)", mean="life / load", chance="0.1 * step")
    with pytest.raises(vl.VirmalabError, match=message):
        vl.fit(model, table, free, covariates=covariate)


def test_a_value_that_fails_only_in_some_state_names_its_row():
    moves = {"ok": {"failed": "p * load * (1 + age(part))"}}
    model = vl.Model(
        time={"horizon": 10},
        parameters={"p": 0.01, "load": 1},
        components={"part": {"states": ["ok", "failed"], "transitions": moves}},
        failure="part == failed",
    )
    with pytest.raises(vl.DataError, match="unit B, row 2: the model does not allow load = 45"):
        vl.prognose(model, seen([1, 45, 2]), covariates="load")
