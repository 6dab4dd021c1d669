"""Figures that rest on what a sample did not show: rare, costly events, and long runs that have not settled."""

import math
from pathlib import Path

import pytest
from scipy.stats import chi2

import virmalab as vl
from virmalab.inference.engines import Method
from virmalab.inference.query import prepare

CASES = Path(__file__).parents[2] / "accuracy" / "cases"
RUNS = 2000
CHANCE = 1 - 0.05 ** (1 / RUNS)
UNSETTLED = (math.inf, math.inf)

pytestmark = pytest.mark.filterwarnings("ignore::virmalab.VirmalabWarning")


def estimate(model, measure, runs=RUNS, seed=0):
    (found,) = prepare(model, [measure], Method("sample", runs, seed=seed)).run()
    return found


def changed(case, **sections):
    content = vl.load(CASES / f"{case}.yaml").to_dict()
    return vl.Model(**content | {key: content.get(key, {}) | new for key, new in sections.items()})


def vessel(**keys):
    return {"components": {"vessel": {"states": ["ok", "burst"], **keys}}}


def test_a_costly_action_that_never_fired_is_named_with_what_it_could_add():
    result = vl.evaluate(CASES / "rare_cost.yaml", method="sample", measures="total(cost)")
    assert result.measures["total(cost)"] == pytest.approx(1878, abs=1)
    (note,) = (note for note in result.notes if "never seen" in note)
    assert "`rebuild` was never seen in 10,000 histories, so `total(cost)` may be up to 60,000 higher" in note


def test_the_margin_holds_the_truth_whether_or_not_the_action_fired():
    model, fired = vl.load(CASES / "rare_cost.yaml"), set()
    for seed in range(10):
        found = estimate(model, "total(cost)", runs=10_000, seed=seed)
        assert abs(found.value - 7865.89) < 2 * found.stderr + found.sampled.unseen[1]
        fired.add(found.value > 2000)
    assert fired == {True, False}


@pytest.mark.parametrize(
    ("measure", "below", "above"),
    [
        ("rate(cost) * 12", 0, 2e8 / 5),
        ("mean(cost)", 0, 2e8 / 60),
        ("final(cost)", 0, 2e8),
        ("discounted(cost)", 0, 2e8 * math.exp(-0.01)),
        ("5 - total(cost) / 2", 1e8, 0),
        ("total(2e8 if vessel == burst else 1000 * repair)", 0, 2e8),
        ("total(1000 * repair - 2e8 * (vessel != ok))", 2e8, 0),
        ("total(1000 * repair + 2e8 * (1 - (vessel == ok)))", 0, 2e8),
        ("total(repair * (1000 + 2e8 * severe))", 0, 2e8),
        ("total(1000 * repair * 10 ** (6 * severe))", 0, 1e9),
        ("total(max(1000 * repair, 2e8 * rebuild))", 0, 2e8),
    ],
)
def test_every_reduction_and_every_way_of_writing_the_part(measure, below, above):
    model = changed("rare_cost", variables={"severe": {"probability": 1e-5}}, time={"discount": 0.01})
    found = estimate(model, measure)
    assert found.sampled.unseen == pytest.approx((below * CHANCE, above * CHANCE), rel=0.01)
    assert "never seen" in found.notes[0]


@pytest.mark.parametrize(("when", "slices"), [("every(12)", 12), ("false", 60)])
def test_a_state_that_lasts_counts_until_it_is_ended(when, slices):
    model = changed("rare_cost", actions={"rebuild": {"when": when, "effect": {"vessel": "ok"}}})
    found = estimate(model, "total(1000 * repair + 1e8 * (vessel == burst))")
    assert found.sampled.unseen == pytest.approx((0, 1e8 * slices * CHANCE))
    assert "`vessel == burst` was never seen" in found.notes[0]


def test_a_lasting_cause_of_unavailability_among_brief_ones():
    model = changed(
        "rare_cost",
        actions={"rebuild": {"when": "false"}},
        variables={"down": "pump == failed or vessel == burst"},
        **vessel(rates={"ok": {"burst": 1e-5}}),
    )
    found = estimate(model, "mean(down)")
    assert found.sampled.unseen == pytest.approx((0, CHANCE))
    assert "`vessel == burst` was seen fewer than 10 times" in found.notes[0]


def test_an_amount_with_no_bound():
    model = changed("rare_cost", levels={"wear": {"growth": "gamma_process(shape=1, rate=1)"}})
    found = estimate(model, "total(1000 * repair + wear * rebuild)")
    assert found.sampled.unseen == (0, math.inf)
    assert "any amount higher" in found.notes[0]


@pytest.mark.parametrize(
    "sections",
    [
        {"parameters": {"r": 0}, **vessel(rates={"ok": {"burst": "r"}})},
        vessel(rates={"ok": {"burst": 1e-14}}),
        vessel(sojourn={"ok": "fixed(61)"}),
        vessel(sojourn={"ok": "weibull(shape=2, scale=30, location=70)"}),
        {"actions": {"rebuild": {"when": "pump == failed and at(70)"}}},
        {"parameters": {"T": "never"}, "actions": {"rebuild": {"when": "age(pump) >= T"}}},
        {"parameters": {"on": 0}, "actions": {"rebuild": {"when": "on == 1 and pump == failed"}}},
        {"actions": {"rebuild": {"when": "pump == failed and not repair"}}},
        {"indicators": {"cost": "1000 * repair + 5000 * rebuild"}},
        {
            **vessel(states=["ok", "worn", "burst"], rates={"ok": {"worn": 0.1}, "worn": {"burst": 0.1}}),
            "actions": {"mend": {"when": "vessel == worn", "effect": {"vessel": "ok"}}},
        },
    ],
)
def test_a_part_that_cannot_matter_gets_no_note(sections):
    found = estimate(changed("rare_cost", **sections), "total(cost)")
    assert (found.sampled.unseen, found.notes) == ((0, 0), ())


def test_an_event_seen_a_few_times_reaches_its_poisson_limit():
    model = changed("rare_cost", **vessel(rates={"ok": {"burst": 2e-5}}))
    found = estimate(model, "total(rebuild)")
    limit = chi2.ppf(0.975, 2 * (found.value * RUNS + 1)) / 2 / RUNS
    assert 0 < found.value + 1.96 * found.stderr < limit
    assert found.value + 1.96 * found.stderr + found.sampled.unseen[1] == pytest.approx(1.1 * limit, rel=0.1)


def test_markov_chains_name_what_they_never_saw():
    result = vl.evaluate(CASES / "rare_cost.yaml", method="mcmc", given="pump@2=failed", runs=128)
    assert any("`rebuild` was never seen in the Markov chains" in note for note in result.notes)


def test_a_long_run_names_a_costly_event_that_it_never_met():
    model = changed("rare_cost", variables={"fire": {"rate": 1e-8}})
    found = estimate(model, "long_run(rate(1000 * repair + 1e10 * fire))")
    assert found.value < 1e10 * 1e-8 < found.sampled.unseen[1] < math.inf
    assert "`fire` was never seen" in found.notes[0]


def test_a_long_run_waits_for_a_flood():
    model = changed("flood", variables={"flood": {"rate": "1 / (20 years)"}})
    found = estimate(model, "long_run(rate(repairs))", runs=1000)
    assert found.value == pytest.approx(-math.expm1(-0.05), abs=4 * found.stderr)
    assert (found.sampled.unseen, found.notes) == ((0, 0), ())


def settling(when, **sections):
    return {"actions": {"settle": {"when": when, "effect": {"base": "settled"}}}, **sections}


@pytest.mark.parametrize(
    "sections",
    [
        {},
        {
            "actions": {
                "settle": {"when": "repair", "effect": {"base": {"settled": 1e-9, "unchanged": "rest"}}}
            }
        },
        settling(
            "visit == failed and pump == ok",
            inspections={"visit": {"of": "pump", "readings": {"ok": {"failed": 1e-9, "ok": "rest"}}}},
        ),
        settling("gauge > 7", inspections={"gauge": {"of": "1 * repair", "noise": "normal(sigma=1)"}}),
        settling("repair and a and b", variables={name: {"probability": 0.002} for name in "ab"}),
    ],
)
def test_a_long_run_that_cannot_wait_says_so(sections, monkeypatch):
    monkeypatch.setattr("virmalab.inference.sampling.long_run.MAX_SLICES", 3000)
    found = estimate(changed("flood", **sections), "long_run(rate(repairs))")
    assert found.sampled.unseen == UNSETTLED
    assert "has not settled" in found.notes[0]


def test_a_rare_event_that_is_soon_repaired_needs_no_wait():
    model = changed("flood", actions={"settle": {"when": "flood", "effect": {"pump": "failed"}}})
    found = estimate(model, "long_run(rate(repairs))")
    truth = -math.expm1(-0.01) + 1 / (200 * 365)
    assert found.value == pytest.approx(truth, abs=4 * found.stderr)
    assert (found.sampled.unseen, found.notes) == ((0, 0), ())
