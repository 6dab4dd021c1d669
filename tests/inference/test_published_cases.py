"""Published ageing systems, against their values in continuous time."""

import math
from pathlib import Path

import numpy as np
import pytest

import virmalab as vl
from virmalab.studies.extrapolate import extrapolate

DATA = Path(__file__).parent / "data"


def continuous(model, measure, **options):
    return extrapolate(model, measures=measure, **{"method": "exact"} | options).table["continuous"].iloc[0]


def scenario(name, which, **changes):
    model = vl.load(name)
    return model.with_parameters(**model.to_dict()["scenarios"][which] | changes)


def test_parallel_pair():
    assert continuous(DATA / "parallel_pair.yaml", "total(failures)") == pytest.approx(0.482583, abs=1e-6)


@pytest.mark.parametrize(("idle", "failures"), [("frozen", 0.7025), ("ageing", 0.7149)])
def test_two_branches(idle, failures):
    model = vl.load(DATA / "two_branches.yaml").with_parameters(idle=idle, step=4)
    assert continuous(model, "total(failures)") == pytest.approx(failures, rel=3e-3)


def test_corrective_track_circuit():
    found = extrapolate(scenario("track_circuit", "corrective", step=0.25), method="exact").table[
        "continuous"
    ]
    assert found.to_dict() == pytest.approx({"total(failures)": 6.5646, "total(cost)": 25_213.5}, rel=2e-5)


def test_periodic_track_circuit():
    assert continuous(scenario("track_circuit", "periodic", step=0.25), "total(cost)") == pytest.approx(
        21_444, rel=1e-3
    )


def test_opportunistic_track_circuit():
    model = scenario("track_circuit", "opportunistic", step=0.5)
    found = extrapolate(model, measures="total(cost)", method="sample", runs=20_000).table.iloc[0]
    assert found["stderr"] < 100
    assert found["continuous"] == pytest.approx(23_202, abs=3 * found["stderr"])


def test_degraded_unit():
    found = continuous(DATA / "degraded_unit.yaml", "long_run(mean(availability))")
    assert found == pytest.approx(45 / 52, abs=1e-6)


def test_load_sharing_pair():
    assert continuous("load_sharing", "long_run(mean(unavailability))") == pytest.approx(3.449e-5, rel=1e-3)


def test_faster_wear_does_not_also_multiply_the_hazard():
    model = vl.Model(
        time={"step": 0.25, "horizon": 5},
        levels={"wear": {"growth": "flow(2)", "grid": {"to": 10, "cell": "2 * step"}}},
        components={
            "unit": {
                "states": ["ok", "failed"],
                "rates": {"ok": {"failed": "hazard_rate(weibull(shape=2, scale=10), wear)"}},
            }
        },
        failure="unit == failed",
    )
    # The integral of the hazard at wear 2t is half of H(2t). An accelerated life would give exp(-1).
    assert continuous(model, "reliability()") == pytest.approx(math.exp(-0.5), abs=1e-5)


def test_heated_tank():
    summary = vl.evaluate("heated_tank", method="sample", runs=2000).to_dict()["indicators"]
    for name, target in {"dry_out": 0.0962, "overflow": 0.4871, "overheating": 0.1640}.items():
        assert summary[name]["total"] == pytest.approx(target, abs=3 * summary[name]["stderr"])


def test_mean_life_under_gamma_wear_and_shocks():
    model = vl.load("gamma_wear").with_parameters(policy="block", T="never", alpha=1, beta=1, Ms=15, r2=0.05)
    assert continuous(model, "mttf()") == pytest.approx(23.190, rel=1e-3)


@pytest.mark.parametrize(
    ("policy", "step", "cost"),
    [
        ("wear_limit", 0.5, 4.550),
        ("block", 0.5, 7.189),
        ("repair_by_age", 1, 6.273),
        ("repair_by_wear", 1, 6.466),
    ],
)
def test_policies_on_gamma_wear(policy, step, cost):
    model = scenario("gamma_wear", policy, step=step)
    found = extrapolate(model, measures="long_run(rate(cost))", method="exact").table.iloc[0]
    assert found["continuous"] == pytest.approx(cost, rel=3e-3)
    assert found["continuous"] == pytest.approx(cost, abs=found["uncertainty"] + 5e-4)


def test_both_engines_agree_on_a_fleet_with_a_spread_of_ages():
    model = vl.load("hidden_failures").with_parameters(step=0.5, horizon=8, T=2)
    exact = vl.evaluate(model, method="exact").to_dict()["indicators"]
    for name, sampled in vl.evaluate(model, method="sample", runs=40_000).to_dict()["indicators"].items():
        assert sampled["total"] == pytest.approx(exact[name]["total"], abs=3.5 * sampled["stderr"])


def test_the_air_conditioning_has_17_units_and_prevention_pays():
    model = vl.load("air_conditioning").with_parameters(step=0.5)
    assert sum(int(unit.get("copies", 1)) for unit in model.to_dict()["components"].values()) == 17
    failures = vl.compare(model, method="sample", runs=2000).table.loc["failures"]
    assert failures["corrective"] > 1.1 * max(failures["overhaul"], failures["opportunistic"])


def weibull_unit(**keys):
    return {"states": ["ok", "failed"], "sojourn": {"ok": "weibull(shape=2, scale=10)"}} | keys


def test_a_spread_of_initial_ages_mixes_conditional_survivals():
    unit = weibull_unit(copies=3, initial_age={0: 0.5, 2.3: 0.3, 9: "rest"})
    model = vl.Model(time={"horizon": 6}, components={"unit": unit}, failure="any(unit == failed)")
    ages = np.array([0, 2.3, 9])
    one = np.exp((ages**2 - (ages + 6) ** 2) / 100) @ [0.5, 0.3, 0.2]
    assert vl.evaluate(model).measure("reliability()") == pytest.approx(one**3)


def test_minimal_repair_while_in_service_counts_the_hazard_of_the_age_reached():
    model = vl.Model(
        time={"horizon": 10},
        components={"unit": weibull_unit(ages_when="t < 3 or t >= 5")},
        actions={"mend": {"when": "unit == failed", "effect": {"unit": "resume"}}},
    )
    expected = -np.expm1(-np.diff(np.arange(9) ** 2 / 100)).sum()
    assert vl.evaluate(model).measure("total(mend)") == pytest.approx(expected)
