"""The filter on vectors of ages, against the filter on states, which the other tests hold to independent answers."""

import warnings

import numpy as np
import pytest

import virmalab as vl
from tests.oracles.random_models import random_sections
from virmalab.inference.exact import Solver, first_passage, markov_chain, structure
from virmalab.inference.overview import node_exprs
from virmalab.model import compiled
from virmalab.network.timeline import Timeline

WEAR = "weibull(shape=2, scale=12)"


def both_ways(model, survivors=False):
    """How many clusters were filtered on vectors. For each, the two filters must agree."""
    case = compiled(model).case
    network = case.network
    exprs = [expr for node in network.nodes.values() for expr in node_exprs(node)]
    if survivors:
        passage = first_passage(network, network.failure)
        network, exprs = passage.survivors, [*exprs, passage.fails]
    compared = 0
    for cluster in Solver(network, exprs).models:
        with markov_chain(cluster, case.values, Timeline.of(case.slices)) as chain:
            faster = chain.structure.vector_filter
            if faster is None or not np.isfinite(chain.coefficients).all():
                continue
            if finished := faster.filter(chain.probabilities, chain.types, 1e-30, only_if_small=False):
                trace, plain = finished[0], chain.filter(negligible=1e-30)
                np.testing.assert_allclose(trace.likelihoods, plain.likelihoods, rtol=1e-12)
                np.testing.assert_allclose(trace.expectations, plain.expectations, rtol=1e-11, atol=1e-24)
                compared += 1
    return compared


@pytest.fixture(autouse=True)
def short_runs_too(monkeypatch):
    monkeypatch.setattr(structure, "_SHORTEST_RUN", 2)


def pump(effects="immediate", when="look == worn", effect="ok", **changes):
    item = {"states": ["ok", "worn", "failed"], "sojourn": {"ok": WEAR, "worn": "gamma(shape=3, scale=4)"}}
    return vl.Model(
        time={"horizon": 30, "effects": effects},
        contexts={"load": {"states": ["low", "high"], "rates": {"low": {"high": 0.1}, "high": {"low": 0.2}}}},
        components={"pump": item | changes},
        inspections={
            "look": {"of": "pump", "when": "every(4)", "readings": {"worn": {"worn": 0.7, "ok": 0.3}}}
        },
        actions={"mend": {"when": when, "effect": {"pump": effect}}},
        failure="pump == failed",
    )


FEATURES = {
    "renewal into the same run": {"when": "every(7) and load == high"},
    "a skipped step": {"effects": "next_step"},
    "a threshold cuts a run": {"when": "age(pump) >= 9 and load == low"},
    "an effect that may fail": {"effect": {"ok": 0.6, "unchanged": 0.4}},
    "frozen ageing": {"ages_when": "load == high"},
    "a pace": {"pace": {"ok": 2}},
    "a latched law": {
        "sojourn": {"ok": f"{WEAR} if load == low else weibull(shape=3, scale=5)", "worn": WEAR}
    },
    "a new stay in the same state": {"next": {"ok": {"ok": 0.3, "worn": 0.7}}},
    "shares that move with the age": {"next": {"ok": {"worn": "exp(-age(pump) / 9)", "failed": "rest"}}},
    "a share of zero": {"next": {"ok": {"worn": "0 if load == low else 0.4", "failed": "rest"}}},
    "an initial age": {"initial_age": 5},
    "an uncertain start": {"start": {"ok": 0.5, "worn": 0.5}},
}


@pytest.mark.parametrize("survivors", [False, True])
@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature_of_a_component(feature, survivors):
    assert both_ways(pump(**FEATURES[feature]), survivors) == 1


def test_random_models():
    compared = 0
    for seed in range(24):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                compared += both_ways(vl.Model(**random_sections(seed)).with_parameters(horizon=12))
            except vl.TooLargeError:
                continue
    assert compared >= 6


def test_it_gives_up_on_vectors_that_are_mostly_zero():
    """Two units that are renewed together have one age, so each vector would hold a single number."""
    unit = {"states": ["ok", "failed"], "sojourn": {"ok": "weibull(shape=2, scale=80)"}}
    renew = {"when": "a == failed or b == failed", "effect": {"a": "ok", "b": "ok"}}
    model = vl.Model(time={"horizon": 1000}, components={"a": unit, "b": unit}, actions={"renew": renew})
    case = compiled(model).case
    (cluster,) = Solver(case.network, [case.network.nodes["renew"].value]).models
    with markov_chain(cluster, case.values, Timeline.of(1000)) as chain:
        faster = chain.structure.vector_filter
        assert faster.filter(chain.probabilities, chain.types, 1e-20, only_if_small=False) is None
        # The first renewal is at the least of two Weibull lives.
        assert chain.filter_quickly().expectations[0, 0] == pytest.approx(-np.expm1(-2 / 80**2), rel=1e-12)


def test_it_solves_nothing_that_the_other_studies_would_refuse(monkeypatch):
    """A level has many moves, so the graph of its states is large though its vectors are few."""
    model = vl.Model(
        time={"horizon": 100},
        components={"pump": {"states": ["ok", "failed"], "sojourn": {"ok": "weibull(shape=2, scale=40)"}}},
        levels={"wear": {"growth": "gamma_process(shape=1, rate=4)", "grid": {"to": 20, "cell": 0.1}}},
        actions={"renew": {"when": "pump == failed or wear >= 15", "effect": {"pump": "ok", "wear": 0}}},
        indicators={"cost": "renew"},
    )
    monkeypatch.setenv("VIRMALAB_MEMORY_MB", "40")
    assert not vl.check(model).clusters["exact"].any()
    with pytest.raises(vl.TooLargeError):
        vl.evaluate(model, method="exact")
