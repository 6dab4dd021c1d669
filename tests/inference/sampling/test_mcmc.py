import numpy as np
import pytest

import virmalab as vl
from tests.oracles.random_models import SEEDS, random_model
from tests.oracles.sampling_cases import evidence_from, fleet_with_a_hidden_mode, scores
from virmalab.inference.sampling import diagnostics
from virmalab.model import compiled


def near(result, node, state, truths, largest_error=0.03):
    values, errors = (tables.marginal(node)[state].to_numpy() for tables in (result, result.stderr))
    return np.all(np.abs(values - truths) <= 4 * errors) and errors.max() < largest_error


def machine(horizon, **sections):
    body = {"states": ["ok", "bad"], "initial": {"bad": 0.2, "ok": 0.8}, "transitions": {"ok": {"bad": 0.1}}}
    return vl.Model(time={"horizon": horizon, "effects": "next_step"}, components={"x": body}, **sections)


def test_uncertain_observation():
    result = vl.evaluate(machine(2), method="mcmc", given={"x@1": {"ok": 1, "bad": 4}})
    assert near(result, "x", "bad", [0.5, 0.55])


def test_an_exact_copy_does_not_freeze_the_chain():
    variables = {
        "alarm": {"probability": "0.8 if x == bad else 0.1"},
        "copy": {"states": ["ok", "bad"], "value": "x"},
    }
    result = vl.evaluate(machine(1, variables=variables), method="mcmc", given="alarm=true")
    assert near(result, "copy", "bad", [2 / 3])
    assert result.to_dict()["diagnostics"]["mixed"]


@pytest.mark.parametrize("seed", SEEDS[:12])
def test_agrees_with_exact_smoothing(seed):
    model = random_model(seed, components=2)
    network, given = compiled(model).network, evidence_from(model, seed)
    if seed % 3 == 0:
        name, component = next(iter(network.components.items()))
        given[f"{name}@0"] = {state: 1 + 3 * position for position, state in enumerate(component.states)}
    result = vl.evaluate(model, method="mcmc", given=given, runs=1000)
    assert scores(result, vl.evaluate(model, method="exact", given=given), network.nodes).max() < 5


def test_mixes_on_a_fleet_that_shares_a_hidden_mode():
    model, given, harsh = fleet_with_a_hidden_mode(12)
    result = vl.evaluate(model, method="mcmc", given=given)
    assert 0.2 < harsh < 0.8
    assert result.diagnostics["mixed"]
    value, error = (tables.marginal("mode").harsh.iloc[0] for tables in (result, result.stderr))
    assert abs(value - harsh) < 4 * error < 0.2


def test_noisy_readings_of_a_level_and_an_action_that_reads_them():
    model = vl.Model(
        time={"horizon": 6},
        levels={"wear": {"initial": 0, "growth": "wiener_process(drift=0, sigma=1)"}},
        inspections={"gauge": {"of": "wear", "when": "every(2)", "noise": "normal(sigma=0.5)"}},
        actions={"report": {"when": "gauge > 2.9"}},
    )
    result = vl.evaluate(model, method="mcmc", given={"gauge@2": 1, "gauge@4": 3})
    covariance = np.minimum.outer(np.arange(1, 7), [2, 4])
    assert near(
        result, "wear", "mean", covariance @ np.linalg.solve(covariance[[1, 3]] + np.eye(2) / 4, [1, 3]), 0.06
    )
    assert result.marginal("report")["true"].iloc[[1, 3]].tolist() == [0, 1]


def rare(chance):
    body = {"states": ["ok", "bad"], "transitions": {"ok": {"bad": chance}}}
    return vl.Model(time={"horizon": 10}, components={"x": body})


@pytest.mark.parametrize("chance", [1e-4, 1e-12])
def test_a_rare_event_moves_in_time(chance):
    result = vl.evaluate(rare(f"{chance} * (t + 1)"), method="mcmc", given="x@10=bad")
    assert near(result, "x", "bad", np.cumsum(np.arange(1, 11)) / 55)


def test_chains_that_stick_say_so():
    sections = rare(1e-12).to_dict()
    sections["components"]["x"]["copies"] = 6
    model = vl.Model(**sections, variables={"down": "any(x == bad)"})
    with pytest.warns(vl.VirmalabWarning, match="have not mixed"):
        result = vl.evaluate(model, method="mcmc", given="down@10=true", runs=128)
    assert not result.diagnostics["mixed"]
    assert "do not rely" in repr(result)


def test_impossible_evidence():
    with pytest.raises(vl.DataError, match=r"no history that agrees with `x@[35]="):
        vl.evaluate(rare(0.1), method="mcmc", given=["x@3=bad", "x@5=ok"])


def test_without_evidence_the_chains_sample_the_model():
    assert near(vl.evaluate(machine(2), method="mcmc"), "x", "bad", [0.2, 0.28])


def test_diagnostics_match_arviz():
    arviz = pytest.importorskip("arviz_stats.base").array_stats
    draws = np.random.default_rng(0).standard_normal((4, 1000))
    for step in range(1, 1000):
        draws[:, step] += 0.8 * draws[:, step - 1]
    for chains in (draws, draws + np.eye(4, 1), np.round(draws)):
        assert diagnostics.r_hat(chains) == pytest.approx(arviz.rhat(chains), abs=1e-3)
        assert diagnostics.effective_size(chains) == pytest.approx(arviz.ess(chains), rel=0.03)
