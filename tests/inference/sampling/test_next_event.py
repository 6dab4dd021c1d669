import math
import threading
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import virmalab as vl
from tests.inference.sampling.test_forward import Pickling
from tests.oracles.random_models import random_sections
from virmalab.core import run
from virmalab.inference.exact import exact_series, survival
from virmalab.inference.sampling import next_event
from virmalab.inference.sampling.estimates import SURVIVED, in_each_history, sample
from virmalab.inference.sampling.next_event import NextEventSampler, can_skip_slices
from virmalab.language.expr import STEP, equals, op
from virmalab.model import compiled
from virmalab.network.nodes import TIME

CASES = Path(__file__).parents[2] / "accuracy" / "cases"
SAMPLER = NextEventSampler(threads=1)
SLICE_NUMBER = op("floor", TIME / STEP)
"""It changes in every slice, so a sampler that is asked for it can skip none."""


def item(x="item == failed", step=1, horizon=10, **keys):
    sections = {
        key: keys.pop(key) for key in ("actions", "variables", "levels", "inspections") if key in keys
    }
    return vl.Model(
        time={"step": step, "horizon": horizon},
        components={"item": {"states": ["ok", "failed"], **keys}},
        failure="item == failed",
        indicators={"x": x},
        **sections,
    )


def figures(model, *texts, runs=2048):
    case, measures = compiled(model).case, [compiled(model).measure(text) for text in texts]
    result = sample(SAMPLER, case, runs, asked=[each for measure in measures for each in measure.reductions])
    return [result.figure(case, measure) for measure in measures]


def is_near(figure, truth):
    return abs(figure.value - truth) <= 4 * figure.stderr


def terms_of(network):
    return [term for indicator in network.indicators.values() for term in indicator.terms.values()]


def assert_agrees_with_exact_inference(case, exprs, runs):
    truths = np.array([*exact_series(case, exprs).values, survival(case, case.network.failure).reliability])
    weights = np.linspace(1, 2, case.slices)
    exprs = [*exprs, SURVIVED]
    found = SAMPLER.summary(case, runs, exprs, [(expr, weights) for expr in exprs])
    np.testing.assert_allclose(weights @ found.series, found.path_sums, rtol=1e-9)
    errors = np.sqrt(np.diag(found.covariance)) + 2 * weights.sum() / runs * (np.diag(found.covariance) == 0)
    assert (abs(found.path_sums - truths @ weights) <= 4.5 * errors + 1e-9).all()


def assert_skipping_changes_nothing(case, exprs, runs=64):
    path_sums = [(expr, np.linspace(1, 2, case.slices)) for expr in exprs]
    (skipping,), (stepping,) = (
        SAMPLER.chunks(case, range(runs), series=[*exprs, *more], path_sums=path_sums)
        for more in ([], [SLICE_NUMBER])
    )
    np.testing.assert_array_equal(skipping.path_sums, stepping.path_sums)
    np.testing.assert_allclose(skipping.sums, stepping.sums[:, :-1], rtol=1e-12)


@pytest.fixture
def spent(monkeypatch):
    monkeypatch.setattr(next_event, "spend", (amounts := []).append)
    return amounts


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 5, 7, 8])
def test_random_models_agree_with_exact_inference(seed):
    sections = random_sections(seed, components=2)
    for body in [*sections["components"].values(), *sections["contexts"].values()]:
        body.pop("pace", None)
    case = compiled(vl.Model(**sections)).case
    network = case.network
    states = [equals(node.value, at) for node in network.nodes.values() for at in range(len(node.states))]
    assert_agrees_with_exact_inference(case, [network.indicators["cost"].terms["work"], *states], 4096)


@pytest.mark.parametrize("name", ["production", "rail"])
def test_bundled_models_agree_with_exact_inference(name):
    case = compiled(vl.load(name).with_parameters(horizon=60)).case
    assert_agrees_with_exact_inference(case, terms_of(case.network), 2048)


WEARS = {"sojourn": {"ok": "weibull(shape=2, scale=3)"}}
MENDS = {"mend": {"when": "item == failed", "effect": {"item": "ok"}}}
CLOCKS = {
    "comparisons": {
        "x": "(age(item) == 0.3) + 2 * (t - 2 * age(item) > 1) + 4 * (abs(age(item) / 2 - 1) < 0.25)",
        "actions": MENDS,
    },
    "periods": {"x": "floor(age(item) / 0.7) + 8 * (age(item) % 0.5 < 0.2)", "actions": MENDS},
    "since": {
        "x": "visit + 2 * (min(since(visit), since(mend)) > 0.4) + 4 * (since(check) > age(item))",
        "inspections": {"check": {"of": "item", "when": "every(1.3)"}},
        "actions": {**MENDS, "visit": {"when": "since(visit) >= (0.9 if prev(item) == ok else 0.1)"}},
    },
    "a cost by age": {"x": "mend * sqrt(t) + (age(item) if mend else 0)", "actions": MENDS},
    "a counter": {
        "x": "repairs",
        "sojourn": {"ok": "lognormal(mu=1 / (1 + repairs), sigma=0.5)"},
        "levels": {"repairs": {}},
        "actions": {"mend": {"when": "item == failed", "effect": {"item": "ok", "repairs": "repairs + 1"}}},
    },
    "a law that changes": {
        "sojourn": {"failed": "fixed(0.3)"},
        "hazard": {"ok": "weibull(shape=2, scale=2 if t % 2 < 1 or age(item) > 3 else 5)"},
        "next": {"failed": "ok"},
        "ages_when": "not 4 < t < 5",
        "initial_age": 0.123,
    },
    "a minimal repair": {
        "variables": {"crew": {"rate": "2 if item == failed else 0.1"}},
        "actions": {"patch": {"when": "crew", "effect": {"item": "resume"}}},
    },
    "an effect in every slice": {
        "x": "(item == failed) + 2 * (since(hold) > 0.5)",
        "sojourn": {"ok": "weibull(shape=0.8, scale=6)"},
        "actions": {"hold": {"when": "item == ok and 2 < t < 7", "effect": {"item": "ok"}}},
    },
}


@pytest.mark.parametrize("name", CLOCKS)
def test_skipping_changes_no_history_and_saves_the_work(name, spent):
    model = item(step=0.05, **WEARS | CLOCKS[name])
    case = compiled(model).case
    assert_skipping_changes_nothing(case, exprs := terms_of(case.network))
    spent.clear()
    fine = compiled(model.with_parameters(step=0.0005)).case
    SAMPLER.summary(fine, 64, (), [(expr, np.ones(fine.slices)) for expr in exprs])
    assert len(spent) * next_event._JUMPS_A_CALL < fine.slices / 20


@pytest.mark.parametrize(
    ("law", "truth"),
    [
        ("weibull(shape=0.7, scale=2, location=1)", stats.weibull_min(0.7, 1, 2)),
        ("gamma(shape=3, scale=1.5)", stats.gamma(3, 0, 1.5)),
        ("normal(mean=1, sigma=2)", stats.truncnorm(-0.5, np.inf, 1, 2)),
    ],
)
def test_a_life_on_a_fine_step_has_its_law(law, truth):
    model = item("step * (item == ok)", step=1e-3, horizon=100, sojourn={"ok": law})
    lives = in_each_history(SAMPLER, compiled(model).case, 1024, compiled(model).measure("total(x)"))
    assert stats.kstest(lives, truth.cdf).pvalue > 1e-3


def test_short_repairs_have_their_closed_forms():
    model = vl.load(CASES / "short_repair.yaml").with_parameters(step="1 hour")
    (down,) = figures(model, "long_run(mean(down))", runs=20_000)
    assert is_near(down, 4 / (200 * 24 + 4)) and down.stderr < 0.02 * down.value
    pumps = vl.load(CASES / "two_pumps.yaml").to_dict()
    pumps["components"]["pump"]["rates"]["ok"]["in_repair"] = 0.1
    (life,) = figures(vl.Model(**pumps).with_parameters(step=0.01, horizon=500), "mttf()")
    assert is_near(life, (3 * 0.1 + 3) / (2 * 0.1**2))


def test_a_finer_step_gives_nearly_the_same_histories_for_the_same_work(spent):
    model, works, costs = vl.load(CASES / "points.yaml"), [], []
    for step in (1 / 16, 1 / 256):
        finer = compiled(model.with_parameters(step=step))
        costs.append(in_each_history(SAMPLER, finer.case, 1024, finer.measure("total(cost)")))
        works.append(sum(spent) - sum(works))
    assert np.mean(costs[0] == costs[1]) > 0.8
    assert 0 < works[1] < 1.2 * works[0]


def test_one_seed_gives_one_result_whoever_works(monkeypatch):
    monkeypatch.setattr(next_event, "_WORK_A_CHUNK", 1)
    case = compiled(item(**WEARS, actions=MENDS)).case
    exprs = terms_of(case.network)
    path_sums = [(exprs[0], np.arange(10.0))]
    ways = [{"threads": 1}, {"threads": 2}, {"executor": Pickling()}, {"seed": 1}]
    first, *same, other = (NextEventSampler(**way).summary(case, 1000, exprs, path_sums) for way in ways)
    assert all((each.series == first.series).all() and each.path_sums == first.path_sums for each in same)
    assert other.path_sums != first.path_sums
    (some,), (more,) = (
        SAMPLER.chunks(case, at, path_sums=path_sums) for at in (np.arange(40, 0, -3), range(41))
    )
    np.testing.assert_array_equal(some.path_sums, more.path_sums[:, 40:0:-3])


def test_what_is_the_same_in_every_history_has_no_rounding_error():
    """Only a variance of exactly 0 gets the bound on what was never seen."""
    model = item("0.1 if t > 5 else 1e4 * (item == failed) / 3", step=0.01, **WEARS)
    case = compiled(model).case
    exprs = terms_of(case.network)
    found = SAMPLER.summary(case, 1000, exprs, [(exprs[0], np.exp(-case.times) * (case.times > 6))])
    assert found.series_errors[300] > 0 and not found.series_errors[501:].any()
    assert found.covariance == 0


def test_what_is_not_a_number_spoils_only_its_own_slices():
    case = compiled(item("log(-1 * (item == ok)) if 2 < t < 5 else 1", sojourn={"ok": "fixed(4)"})).case
    exprs = terms_of(case.network)
    found = SAMPLER.summary(case, 2, exprs, [(exprs[0], 1.0 * (case.times > 4)), (exprs[0], np.ones(10))])
    np.testing.assert_array_equal(found.series[:, 0], [1, 1, math.nan, -math.inf, *[1] * 6])
    np.testing.assert_array_equal(found.path_sums, [6, math.nan])


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({"rates": {"ok": {"failed": "-1 * (age(item) > 7)"}}}, "the rate to `failed` is -1"),
        ({"sojourn": {"ok": "fixed(2)"}, "initial_age": 3}, "one that the law cannot reach"),
        ({"x": "odd", "variables": {"odd": {"probability": "2 * (t > 9)"}}}, "the probability is 2"),
    ],
)
def test_a_wrong_value_is_an_error(keys, problem):
    model = item(step=0.01, **keys)
    with pytest.raises(vl.ModelError, match=problem):
        figures(model, "total(x)")


def test_a_wrong_value_beyond_the_horizon_is_no_error():
    model = item(rates={"ok": {"failed": "-1 * (age(item) >= 10)"}})
    assert figures(model, "total(x)")[0].value == 0


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"rates": {"ok": {"failed": "0.01 * age(item)"}}}, "smoothly"),
        ({"hazard": {"ok": "weibull(shape=2, scale=1 + t)"}}, "how `item` leaves `ok`"),
        ({"x": "age(item)", **WEARS}, "a figure that is asked for"),
        ({"x": "age(item) * t > 3", **WEARS}, "a figure that is asked for"),
        ({"x": "wear > 3", "levels": {"wear": {"growth": "flow(1)"}}}, "the growth of `wear`"),
        ({"x": "gauge > 1", "inspections": {"gauge": {"of": "t", "noise": "normal(sigma=1)"}}}, "noise"),
    ],
)
def test_what_varies_between_events_is_refused(keys, cause):
    network = compiled(model := item(**keys)).network
    assert not can_skip_slices(network, terms_of(network))
    assert can_skip_slices(network, [SURVIVED]) == ("x" in keys)
    with pytest.raises(vl.VirmalabError, match=cause):
        figures(model, "total(x)")


def test_a_busy_model_can_be_stopped_within_its_first_histories(monkeypatch):
    model = item("coin", step=1e-4, variables={"coin": {"probability": 0.5}})
    stop, amounts = threading.Event(), []
    monkeypatch.setattr(next_event, "spend", lambda work: (amounts.append(work), stop.set()))
    with run.monitored(cancel=stop), pytest.raises(run.Cancelled):
        figures(model, "total(x)")
    assert 0 < sum(amounts) < 1e6
