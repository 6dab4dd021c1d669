"""Small tables whose right answer is known in closed form."""

import math

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, stats

import virmalab as vl

CHANCE = {"transitions": {"ok": {"bad": "p"}}}
HALF_CHI_SQUARE = stats.chi2.ppf(0.95, 1) / 2


def lifetimes(rows):
    return pd.DataFrame(rows, columns=["unit", "time", "item", "exact"])


@pytest.mark.parametrize("method", ["em", "gradient"])
def test_moves_are_not_counted_across_units(item, histories, method):
    found = vl.fit(item({"p": 0.9}, **CHANCE), histories("ok ok bad", "ok ok ok ok"), "p", method=method)
    estimate, low, high = found.table.loc["p", ["estimate", "low", "high"]]
    assert estimate == approx(1 / 5, rel=1e-4)
    for end in (low, high):
        assert found.log_likelihood - math.log(end * (1 - end) ** 4) == approx(HALF_CHI_SQUARE, abs=0.02)


def test_scattered_blanks(item, histories):
    found = vl.fit(item({"p": 0.5}, **CHANCE), histories("ok . bad", *["ok . ok"] * 3), "p")
    assert (found.method, found.table.estimate["p"]) == ("em", approx(0.133975, abs=1e-6))


def test_em_leaves_a_symmetric_start():
    even = {"0": 0.5, "1": 0.5}
    reading = {"states": ["0", "1"], "given": ["cause"], "table": {"a": even, "b": even}}
    cause = {"states": ["a", "b"], "probabilities": {"a": 0.5, "b": "rest"}}
    model = vl.Model(variables={"cause": cause, "x": reading, "y": reading, "z": reading})
    found = vl.fit(model, pd.DataFrame([[0] * 3] * 50 + [[1] * 3] * 50, columns=list("xyz")), "cause,x,y,z")
    assert found.log_likelihood == approx(-69.3147, abs=1e-4)
    assert vl.evaluate(found.model).marginal("x").iloc[0].tolist() == approx([0.5, 0.5])


def test_the_published_em_iterations():
    states = ["ok", "degraded", "failed"]
    chances = {"ok": "a", "degraded": "b", "failed": "rest"}
    model = vl.Model(
        parameters={"a": "1/3", "b": "1/3"}, variables={"door": {"states": states, "probabilities": chances}}
    )
    days = (
        ["ok"] * 20
        + ["degraded"] * 3
        + ["failed"] * 2
        + ["degraded|failed", "ok|degraded", "ok|failed", None, None]
    )
    trace = vl.fit(
        model, pd.DataFrame({"unit": range(30), "door": days}), "a,b", method="em", searches=1
    ).trace
    assert trace.loc[1:2, ["a", "b"]].to_numpy() == approx(
        np.array([[0.7222, 0.1556], [0.7707, 0.1349]]), abs=5e-5
    )


def test_the_time_unit_and_the_written_values_do_not_matter(item):
    years = np.ceil(4 * 9 * np.random.default_rng(0).weibull(2.5, 60)) / 4
    found = []
    for unit, length in (("year", 1), ("day", 365)):
        time = {"unit": unit, "step": "3 months", "horizon": "10 years"}
        model = item({"k": 30, "life": 1}, time=time, sojourn={"ok": "weibull(shape=k, scale=life)"})
        table = lifetimes(
            [(k, min(t, 10) * length, "bad" if t <= 10 else "ok", t <= 10) for k, t in enumerate(years)]
        )
        found.append(
            vl.fit(model, table, "k,life").table[["estimate", "low", "high"]].to_numpy() / [[1], [length]]
        )
    failed = years[years <= 10]
    data = stats.CensoredData(interval=np.c_[failed - 0.25, failed], right=[10] * (60 - len(failed)))
    assert found[0] == approx(found[1], rel=1e-4)
    assert found[0][:, 0] == approx(stats.weibull_min.fit(data, floc=0)[::2], rel=1e-3)


def test_nothing_to_learn_from(item, histories):
    model = item(
        {"a": 0.1, "b": 0.2}, ["new", "worn", "failed"], rates={"new": {"worn": "a"}, "worn": {"failed": "b"}}
    )
    found = vl.fit(model, histories(*[". new new"] * 10), "a,b")
    assert "`a` is at zero" in str(found)
    assert "`b` cannot be estimated" in str(found)
    assert found.table.loc["a", ["estimate", "low", "high"]].tolist() == approx(
        [0, 0, HALF_CHI_SQUARE / 20], rel=0.01
    )
    assert found.to_dict()["parameters"]["b"]["estimate"] is None
    assert dict(found.model.parameters) == {"a": 0, "b": 0.2}


@pytest.mark.parametrize(
    ("rate", "combined"),
    [("a * b", math.prod), ("a + b", sum), ("1 / (a * b)", lambda values: 1 / math.prod(values))],
)
def test_only_a_combination_can_be_told(item, histories, rate, combined):
    model = item({"a": 0.1, "b": 0.2}, rates={"ok": {"bad": rate}})
    found = vl.fit(model, histories(*["ok ok bad", "ok ok ok ok"] * 20), "a,b")
    assert found.table.estimate.isna().all()
    assert combined(found.model.parameters.values()) == approx(-math.log(0.8), rel=1e-3)


@pytest.mark.parametrize("method", ["em", "gradient"])
def test_free_stay_tables(item, histories, method):
    model = item({"stay": [0.2, 0.3, 0.5]}, sojourn={"ok": "table(stay)"})
    found = vl.fit(
        model, histories("ok ok bad", "ok ok bad", "ok ok ok bad", "ok ok ok"), "stay", method=method
    )
    assert found.to_dict()["parameters"]["stay"]["estimate"] == approx([0, 0.5, 0.5], abs=1e-5)
    assert np.diff(found.trace["log_likelihood"]).min() > -1e-12


def test_a_fitted_table_can_be_used(item, histories):
    sections = {
        "actions": {"renew": {"when": "item == bad", "effect": {"item": "ok"}}},
        "indicators": {"renewals": "renew"},
    }
    model = item({}, time={"horizon": 3}, sections=sections, sojourn={"ok": "table([0.1, 0.1, 0.8])"})
    fitted = vl.fit(model, histories("ok bad ok bad"), "item").model
    assert vl.evaluate(fitted).measure("total(renewals)") == approx(1.875)


def test_too_little_data(item):
    model = item({"k": 1, "life": 50}, sojourn={"ok": "weibull(shape=k, scale=life)"})
    table = lifetimes([(1, 900, "bad", True), (2, 500, "ok", False), (3, 700, "ok", False)])
    assert "`k` is unbounded" in str(vl.fit(model, table, "k,life"))
    # The failure is somewhere in the step that ends at 900.
    assert vl.fit(model, table, "life").table.estimate["life"] == approx(2100 - 0.5, rel=1e-5)


def test_late_entry(item):
    model = item({"r": 3}, time={"step": 0.01}, sojourn={"ok": "exponential(rate=r)"})
    table = lifetimes([(1, 5, "ok", False), (1, 11, "bad", True), (2, 0, "ok", False), (2, 4, "ok", False)])
    assert vl.fit(model, table, "r", start="first-record").table.estimate["r"] == approx(1 / 10, rel=1e-3)


def test_late_entry_keeps_the_age(item):
    random = np.random.default_rng(1)
    life, entry = np.ceil(20 * random.weibull(3, 80)), random.integers(1, 20, 80)
    life, entry = life[life > entry], entry[life > entry]
    rows = [
        row
        for k, (a, b) in enumerate(zip(entry, life, strict=True))
        for row in [(k, a, "ok", False), (k, b, "bad", True)]
    ]
    model = item({"k": 1, "life": 1}, sojourn={"ok": "weibull(shape=k, scale=life)"})

    def deficit(x):
        survival = stats.weibull_min(x[0], scale=x[1]).sf
        return -np.log((survival(life - 1) - survival(life)) / survival(entry)).sum()

    direct = optimize.minimize(deficit, [3, 20], method="Nelder-Mead")
    found = vl.fit(model, lifetimes(rows), "k,life", start="first-record")
    assert (*found.table.estimate, found.log_likelihood) == approx((*direct.x, -direct.fun), rel=1e-4)


def test_left_censoring_with_late_entry(item, histories):
    model = item({"r": 3}, sojourn={"ok": "exponential(rate=r)"})
    found = vl.fit(model, histories("ok bad", "ok ok"), "r", start="first-record")
    assert found.table.estimate["r"] == approx(math.log(2), rel=1e-4)


def test_forbidden_records_are_named_before_fitting(item, histories):
    model = item({"a": 0}, ["new", "worn"], rates={"new": {"worn": "a"}})
    table = histories(*["new new worn"] * 6, "new worn new")
    with pytest.raises(vl.DataError, match=r"forbids 1 row,.*\n  unit 7, row 21 \(item = new\)\n.*--split"):
        vl.fit(model, table, "a")
    with pytest.warns(vl.VirmalabWarning, match="unit 7, row 21"):
        assert vl.fit(model, table, "a", split=True).table.estimate["a"] == approx(math.log(13 / 6), rel=1e-4)
