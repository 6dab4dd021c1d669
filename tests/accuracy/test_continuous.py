"""What figures mean in continuous time, and what every study says of them."""

import math
import pickle

import numpy as np
import pytest
from scipy import integrate, special, stats

import virmalab as vl
from benchmarks.accuracy import cases
from virmalab.inference import checks
from virmalab.inference import query as queries
from virmalab.inference.checks import Checked
from virmalab.inference.continuous import CHECKING, REMOVING, Effort, convergence
from virmalab.inference.engines import Method
from virmalab.inference.query import prepare

FAIL, REPAIR, HORIZON = 0.2, 1.0, 10
DOWNTIME = FAIL / (FAIL + REPAIR) * (HORIZON + math.expm1(-(FAIL + REPAIR) * HORIZON) / (FAIL + REPAIR))


def repairable(**sections):
    unit = {"states": ["up", "down"], "rates": {"up": {"down": "fail"}, "down": {"up": REPAIR}}}
    base = {
        "time": {"step": 0.5, "horizon": HORIZON},
        "parameters": {"fail": FAIL},
        "components": {"unit": unit},
        "failure": "unit == down",
        "indicators": {
            "out": "unit == down",
            "cost": {"loss": "5 * (unit == down)", "visits": "3 * every(2)"},
        },
    }
    return vl.Model(**base | sections)


def renewed(life="weibull(shape=2, scale=10)", **sections):
    base = {
        "time": {"horizon": 12},
        "components": {"unit": {"states": ["ok", "failed"], "sojourn": {"ok": life}}},
        "actions": {"mend": {"when": "unit == failed", "effect": {"unit": "ok"}}},
        "indicators": {"mends": "mend"},
    }
    return vl.Model(**base | sections)


def continuous(model, text, **options):
    return prepare(model, [text], Method(continuous=True, **options)).run()[0]


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr(checks, "CHECKING", Effort(((0, 0),), CHECKING.adapts_runs))
    monkeypatch.setattr(queries, "REMOVING", Effort(((0, 0),), REMOVING.adapts_runs))


# The references of `delay_time` are long simulations, which are left to the benchmark.
EXAMPLES = [example for example in cases(0)[3:340:24] if example.family != "delay_time"]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.id)
def test_random_models_with_answers_from_elsewhere(example):
    (accuracy,) = Checked.run(prepare(vl.Model(**example.sections), [example.measure])).accuracies
    assert accuracy.continuous == pytest.approx(example.truth.value, rel=0.01)


def test_series_and_summaries_are_those_of_real_time():
    result = vl.evaluate(repairable(), continuous=True)
    down = FAIL / (FAIL + REPAIR) * -np.expm1(-(FAIL + REPAIR) * result.times)
    assert result.times.tolist() == vl.evaluate(repairable()).times.tolist()
    assert result.marginal("unit")["down"].to_numpy() == pytest.approx(down, rel=0.005)
    assert result.reliability["reliability"].to_numpy() == pytest.approx(
        np.exp(-FAIL * result.times), rel=1e-6
    )
    assert result.series["cost.visits"].tolist() == [0, 0, 0, 3] * 5
    # A state still counts once for each of the model's steps, beside the events.
    assert result.summary["total"]["cost"] == pytest.approx(5 * DOWNTIME / 0.5 + 15, rel=0.002)
    assert result.summary["mean"]["out"] == pytest.approx(DOWNTIME / HORIZON, rel=0.002)
    lived = result.to_dict()["mean_time_to_failure_at_least"]
    assert lived == pytest.approx(-math.expm1(-FAIL * HORIZON) / FAIL, rel=1e-3)
    assert list(result.accuracy.index) == ["mean(out)", "total(cost)", "unreliability()", "mean(failure)"]


def test_the_events_of_a_series_are_added_up_over_each_step():
    result = vl.evaluate(renewed("exponential(mean=4)", failure="unit == failed"), continuous=True)
    assert result.series["mends"].to_numpy() == pytest.approx(0.25, rel=0.005)
    assert result.measure("mean(mends)") == pytest.approx(0.25, rel=0.005)
    assert result.measure("mean(unit == failed)") == 0


def test_the_file_can_ask_for_continuous_time():
    model = repairable(time={"step": 0.5, "horizon": HORIZON, "continuous": True})
    assert vl.evaluate(model).measure("mean(out)") == pytest.approx(DOWNTIME / HORIZON, rel=0.002)


def test_a_state_is_not_taken_for_an_event_while_its_bias_hides_that_it_doubles():
    pump = {"copies": 4, "states": ["ok", "out"], "rates": {"ok": {"out": 0.002}, "out": {"ok": 1.1}}}
    model = vl.Model(time={"horizon": 10}, components={"pump": pump})
    truth = stats.binom.sf(2, 4, 0.002 / 1.102)
    assert continuous(model, "long_run(mean(count(pump == out) >= 3))").value == pytest.approx(
        truth, rel=0.01
    )


def test_a_long_chain_of_phases_is_not_left_at_zero():
    states = [f"p{k}" for k in range(12)]
    wear = {
        "states": [*states, "worn"],
        "rates": {a: {b: 0.5} for a, b in zip(states, [*states[1:], "worn"], strict=True)},
    }
    model = vl.Model(time={"horizon": 2}, components={"x": wear}, failure="x == worn")
    assert continuous(model, "unreliability()").value == pytest.approx(special.gammainc(12, 1), rel=0.01)


def test_a_fixed_stay_that_no_step_divides_keeps_its_mean():
    stay = math.pi / 10
    unit = {"states": ["ok", "out"], "sojourn": {"ok": "exponential(mean=5)", "out": f"fixed({stay})"}}
    sections = {"components": {"unit": unit | {"next": {"out": "ok"}}}, "actions": {}}
    model = renewed(**sections, indicators={})
    # The calendar must be kept, so the step cannot be a fraction of the stay.
    found = continuous(model, "long_run(mean((unit == out) and not every(1)))")
    assert found.value == pytest.approx(stay / (5 + stay), rel=0.002)


def test_a_pace_is_removed():
    unit = {"states": ["ok", "failed"], "sojourn": {"ok": "weibull(shape=2, scale=5)"}, "pace": {"ok": 4}}
    model = vl.Model(time={"horizon": 10}, components={"unit": unit}, failure="unit == failed")
    assert continuous(model, "unreliability(at=3)").value == pytest.approx(-math.expm1(-0.36), rel=1e-6)


def test_a_grid_that_ends_before_its_threshold_is_lengthened():
    wear = {"growth": "gamma_process(shape=2, rate=4)", "grid": {"to": 3, "cell": 0.5}}
    model = vl.Model(time={"horizon": 10}, levels={"wear": wear}, failure="wear >= 7")
    found = continuous(model, "unreliability()", name="exact")
    assert found.value == pytest.approx(stats.gamma.sf(7, 20, scale=0.25), rel=0.01)


def test_evidence_keeps_its_time():
    result = vl.evaluate(repairable(), given="unit@2.2=down", measures="final(out)", continuous=True)
    limit = FAIL / (FAIL + REPAIR)
    truth = limit + (1 - limit) * math.exp(-(FAIL + REPAIR) * (3 - 2.2))
    assert result.marginal("unit")["down"][3] == pytest.approx(truth, rel=0.01)


def test_sampling_jumps_to_real_time():
    model, text = renewed("gamma(shape=2, scale=2)"), "total(mends)"
    found = continuous(model, text, name="sample", runs=20_000)
    assert abs(found.value - (3 - 0.25 + math.exp(-12) / 4)) < 3.5 * found.stderr < 0.04
    counts = vl.evaluate(renewed("exponential(mean=1)"), continuous=True, runs=4000).distribution("mends")
    assert counts.mean() == pytest.approx(12, abs=0.25)
    assert counts.max() > 12, "which is the most that the model's own slices could count"


def test_a_small_bias_gets_one_line_and_no_note():
    result = vl.evaluate(renewed("weibull(shape=2, scale=500)", time={"horizon": 1000}))
    assert result.notes == ()
    assert repr(result).endswith("Accuracy\n  The bias from the step of 1 is under 1%.")


def test_the_check_waits_until_it_is_asked_for(monkeypatch):
    calls = []
    find = convergence._find
    monkeypatch.setattr(convergence, "_find", lambda *arguments: calls.append(1) or find(*arguments))
    result = vl.evaluate(repairable())
    result.measure("total(cost)"), result.summary, result.reliability
    assert not calls
    assert pickle.loads(pickle.dumps(result)).to_dict()["accuracy"] == result.to_dict()["accuracy"]
    assert calls


def test_what_cannot_be_estimated_says_so(no_work):
    content = vl.evaluate(repairable()).to_dict()
    assert (
        content["accuracy"]["total(cost)"]["continuous"]
        is content["accuracy"]["mean(out)"]["uncertainty"]
        is None
    )
    assert "could not be estimated for `mean(out)`, `total(cost)`" in content["notes"][0]
    with pytest.warns(vl.VirmalabWarning, match="tolerance is missed.*as modelled, and not continuous"):
        found = continuous(repairable(), "total(cost)")
    assert (found.value, found.uncertainty) == (vl.evaluate(repairable()).measure("total(cost)"), math.inf)


def test_the_peak_of_an_event_has_no_continuous_value():
    with pytest.warns(vl.VirmalabWarning, match="depends on the length of a slice"):
        continuous(renewed(), "peak(mends)")


SEARCH = {"vary": {"fail": [0.1, 0.2]}, "maximize": "fail"}


def test_a_limit_that_cannot_be_checked_is_not_demonstrated(no_work):
    front = vl.optimize(repairable(), subject_to="mean(out) <= 0.5", **SEARCH)
    (policy,) = front.to_dict()["front"]
    assert policy["limits"]["mean(out) <= 0.5"]["verdict"] == "not demonstrated"
    assert not policy["feasible"] and not front.optimal
    with pytest.warns(vl.VirmalabWarning, match="is not demonstrated"):
        front.choose()


def test_a_limit_that_is_nearer_than_the_error_is_not_demonstrated():
    limit = f"mean(out) <= {DOWNTIME / HORIZON * (1 + 1e-8)}"
    model = repairable(time={"step": 0.5, "horizon": HORIZON, "continuous": True})
    assert vl.sweep(model, {"fail": [0.1, FAIL, 0.3]}, subject_to=limit).verdicts[limit].tolist() == [
        *("met", "not demonstrated", "broken")
    ]


def test_a_sweep_says_where_its_verdict_differs_in_real_time():
    result = vl.sweep(repairable(), {"fail": [0.1, FAIL, 0.3]}, subject_to="mean(out) <= 0.16")
    assert result.table["mean(out) <= 0.16"].tolist() == [True, False, False]
    assert result.to_dict()["verdicts"]["mean(out) <= 0.16"] == ["met", "met", "broken"]
    assert f"At fail = {FAIL:g}, `mean(out) <= 0.16` is met in real time" in result.notes[0]
    assert result.to_dict()["accuracy"]["mean(out)"]["continuous"][1] == pytest.approx(
        DOWNTIME / HORIZON, rel=0.005
    )


def test_a_scenario_does_not_pass_on_a_difference_that_the_step_has_turned(case):
    """On a daily step, a repair of 4 hours and one of 20 last alike."""
    scenarios = {"quick": {"repair": "4 hours"}, "slow": {"repair": "20 hours"}}
    result = vl.compare(case("short_repair"), scenarios)
    assert result.verdicts.loc["slow", ["passes", "undecided"]].tolist() == [False, ["down"]]
    assert vl.compare(case("short_repair"), scenarios, continuous=True).verdicts.loc["slow", "worse"] == [
        "down"
    ]


def test_slopes_in_continuous_time():
    def unavailability(fail):
        return (
            integrate.quad(lambda t: fail / (fail + 1) * -math.expm1(-(fail + 1) * t), 0, HORIZON)[0]
            / HORIZON
        )

    result = vl.sensitivity(repairable(), measures="mean(out)", continuous=True)
    slope = (unavailability(FAIL + 1e-5) - unavailability(FAIL - 1e-5)) / 2e-5
    assert result.gradients["mean(out)"]["fail"] == pytest.approx(slope, rel=0.005)
    assert result.importance["birnbaum"]["unit"] == pytest.approx(1)


def test_a_formula_in_continuous_time():
    formula = vl.formula(repairable(), "mean(out)", "fail", order=1, continuous=True, tolerance=0.05)
    assert formula() == pytest.approx(DOWNTIME / HORIZON, rel=0.05)
    assert "`mean(out)` is 0.15" in vl.formula(repairable(), "mean(out)", "fail", order=1).notes[-1]


def test_the_report_gives_the_verdict_of_real_time(case):
    content = vl.report(case("points"), skip="optimize,sensitivity").to_dict()
    assert content["limits"] == {"rate(jams) <= 0.05 / year": {"verdict": "broken"}}
    assert content["answer"][0].startswith("The current policy breaks `rate(jams) <= 0.05 / year`, at 0.052")


def test_a_checkpoint_does_not_mix_the_two_kinds_of_figure(tmp_path):
    vl.optimize(repairable(), checkpoint=tmp_path / "search.json", **SEARCH)
    with pytest.raises(vl.VirmalabError, match="another choice of --continuous"):
        vl.optimize(repairable(), checkpoint=tmp_path / "search.json", continuous=True, **SEARCH)


@pytest.mark.parametrize(
    ("when", "clause"),
    [
        ("every(2.5)", "the period of 2.5 of `look` varies from 2 to 3"),
        ("at(3.2)", "the date 3.2 of `look` is moved to 4"),
        ("every(5.25)", "the period of 5.25 of `look` is dropped at 10.5, which is after the last slice"),
    ],
)
def test_a_timing_that_the_step_moves_is_named_even_where_the_step_is_part_of_the_model(when, clause):
    look = {"look": {"of": "unit", "when": when}}
    model = renewed(time={"horizon": 10.6, "continuous": False}, inspections=look)
    assert vl.evaluate(model).notes == (f"On this step, {clause}.",)
    assert vl.check(model).warnings == (f"on a step of 1, {clause}",)


@pytest.mark.parametrize(
    ("options", "message"), [({"tolerance": 5}, "write 0.01"), ({"continuous": "no"}, "true or")]
)
def test_bad_options(options, message):
    with pytest.raises(vl.VirmalabError, match=message):
        vl.evaluate(repairable(), **options)
