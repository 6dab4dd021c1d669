import math
import pickle

import numpy as np
import pytest
from scipy import stats

import virmalab as vl
from virmalab.studies.spares import spares

CHANCE = -math.expm1(-0.1)


def lamps(rate=0.1, **sections):
    """Three lamps, each of which fails in a slice with a chance that its past does not change."""
    base = {
        "time": {"horizon": 10},
        "components": {"lamp": {"copies": 3, "states": ["ok", "out"], "rates": {"ok": {"out": rate}}}},
        "actions": {"change": {"copies": 3, "when": "lamp == out", "effect": {"lamp": "ok"}}},
        "indicators": {"used": "count(change)"},
    }
    return vl.Model(**base | sections)


@pytest.mark.filterwarnings("ignore:.*goes above its grid")
def test_a_count_may_round_a_continuous_level():
    level = {
        "growth": "gamma_process(shape=2, rate=1) if t < 1 else flow(0)",
        "grid": {"to": 30, "cell": 0.25},
    }
    result = spares(vl.Model(time={"horizon": 2}, levels={"x": level}), "floor(x / 2)", method="exact")
    expected = np.diff(stats.gamma(2).cdf([0, 2, 4, 6]))
    assert result.distribution().to_numpy().ravel()[:6:2] == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize("fleet", [1, 7, 20_000])
def test_memoryless_parts_are_binomial_in_each_period(fleet):
    result = spares(lamps(), "used", fleet=fleet, period=4, confidence=0.99)
    assert result.table.index.tolist() == [("used", 0, 4), ("used", 4, 8), ("used", 8, 10)]
    for (_, start, end), row in result.table.iterrows():
        law = stats.binom(int(3 * fleet * (end - start)), CHANCE)
        assert (row["mean"], row["variance"]) == pytest.approx(law.stats())
        assert row["spares"] == law.ppf(0.99)
        assert row["shortage_risk"] == pytest.approx(law.sf(row["spares"]), rel=1e-6)
        probabilities = result.distribution()[end]
        assert probabilities.to_numpy() == pytest.approx(law.pmf(probabilities.index), abs=1e-10)


def test_a_shared_context_widens_the_distribution():
    weather = {"weather": {"states": ["mild", "harsh"], "initial": {"mild": 0.9, "harsh": 0.1}}}
    result = spares(lamps("2 if weather == harsh else 0.1", contexts=weather), "used").distribution()[10]
    mixed = 0.9 * stats.binom.pmf(range(31), 30, CHANCE) + 0.1 * stats.binom.pmf(
        range(31), 30, -math.expm1(-2)
    )
    assert result.to_numpy() == pytest.approx(mixed, abs=1e-14)


def test_a_rare_count_keeps_its_small_probabilities():
    result = spares(lamps(1e-7), "used").distribution()[10]
    assert result[2] == pytest.approx(stats.binom.pmf(2, 30, 1e-7), rel=1e-5)


def test_a_count_may_be_whole_only_in_all():
    result = spares(lamps(), "3 - count(lamp == ok)").table.iloc[0]
    assert (result["mean"], result["variance"]) == pytest.approx(stats.binom.stats(30, CHANCE))


def test_a_count_of_chance_events_or_of_dates():
    model = lamps(variables={"theft": {"rate": 0.1}}, time={"horizon": 10, "effects": "next_step"})
    result = spares(model, ["2 * theft", "every(3)"])
    assert [note.split(",")[0] for note in result.notes if "lots" in note] == [
        "`2 * theft` comes in lots of 2"
    ]
    table = result.table
    assert table["mean"].tolist() == pytest.approx([20 * CHANCE, 3])
    assert table["variance"].tolist() == pytest.approx([40 * CHANCE * (1 - CHANCE), 0])


def test_the_variance_of_the_failures_of_a_track_circuit():
    result = spares(vl.load("track_circuit").with_parameters(policy="corrective"), "failures", method="exact")
    assert result.table["variance"].iloc[0] == pytest.approx(3.38, rel=0.01)


def test_sampling_agrees_with_exact_counts_of_ageing_units():
    model = vl.load("track_circuit").with_parameters(step=0.5)
    exact, sampled = (
        spares(model, "count(new_tuner)", fleet=10, period=5, **options).table
        for options in ({"method": "exact"}, {"method": "sample", "runs": 20_000})
    )
    assert np.all(abs(sampled["mean"] - exact["mean"]) < 3.5 * sampled["stderr"])
    assert sampled["variance"].to_numpy() == pytest.approx(exact["variance"].to_numpy(), rel=0.06)
    assert np.all(abs(sampled["spares"] - exact["spares"]) <= 1)


def test_too_few_histories_for_a_fleet_are_reported():
    with pytest.warns(vl.VirmalabWarning, match="few for this fleet.*--runs 50000"):
        spares(lamps(), "used", fleet=1000, method="sample", runs=500)


def test_a_demand_that_sampling_never_saw_is_bounded():
    result = spares(lamps(1e-9), "used", method="sample", runs=1000).to_dict()
    assert (result["method"], result["runs"], result["counts"]["used"][0]["exact"]) == ("sample", 1000, False)
    assert "probability of up to 0.003" in result["notes"][-1]


@pytest.mark.filterwarnings("ignore:.*few for this fleet")
def test_a_demand_too_wide_to_hold_is_refused():
    with pytest.raises(vl.TooLargeError, match="larger lots"):
        spares(lamps(), "3000 * used", fleet=1_000_000, method="sample", runs=100)


@pytest.mark.parametrize("method", ["exact", "sample"])
@pytest.mark.parametrize("count", ["used / 2", "used - 1", "log(used)"])
def test_what_is_no_count_is_refused(count, method):
    with pytest.raises(vl.ModelError, match="is not a count"):
        spares(lamps(), count, method=method)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fleet": 0}, "`fleet` is a whole number"),
        ({"confidence": 95}, "write 0.95"),
        ({"period": 0.5}, "at least one step"),
        ({"period": 11}, "longer than the horizon"),
        ({"period": "used"}, "`period`"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(vl.VirmalabError, match=message):
        spares(lamps(), "used", **options)


def test_the_command(cli, tmp_path):
    lamps().save(path := tmp_path / "lamps.yaml")
    for period in (10, 5):
        run = cli(
            "spares", path, "used", "--fleet", 50, "--period", period, "--json", "--out", tmp_path / "s.png"
        )
        assert run.json["counts"]["used"][0]["spares"] == stats.binom.ppf(0.95, 150 * period, CHANCE)
    assert "did you mean `used`" in cli("spares", path, "usde").err


def test_the_result_can_be_pickled():
    result = spares(lamps(), "used", fleet=3)
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()


def test_a_sampled_demand_keeps_the_note_on_a_grid_that_is_too_short():
    model = vl.Model(
        time={"horizon": 8},
        levels={"x": {"growth": "gamma_process(shape=1, rate=1)", "grid": {"to": 3, "cell": 1}}},
        inspections={"gauge": {"of": "x", "when": "every(2)", "noise": "normal(sigma=1)"}},
        actions={"order": {"when": "expected(x) > 2"}},
    )
    with pytest.warns(vl.VirmalabWarning, match="above its grid"):
        result = spares(model, "order", method="sample", runs=400)
    assert "`x` often goes above its grid" in result.notes[0]
