"""Exact inference against pgmpy's variable elimination. `benchmarks.against_pgmpy` runs many more seeds."""

import math

import numpy as np
import pytest
from pgmpy.factors.discrete import TabularCPD
from pgmpy.inference import VariableElimination
from pgmpy.models import DiscreteBayesianNetwork

import virmalab as vl
from tests.oracles.pgmpy_oracle import compared_figures
from tests.oracles.random_models import SEEDS

MANY_CLOCKS = pytest.mark.xfail(
    raises=vl.TooLargeError, reason="four clocks and four `prev` in one cluster are over the memory limit"
)


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=[MANY_CLOCKS] * (seed == 6)) for seed in SEEDS])
def test_a_random_model_agrees_with_and_without_evidence(seed):
    ours, theirs = compared_figures(seed)
    assert len(theirs) > 30
    assert ours == pytest.approx(theirs, rel=1e-8, abs=1e-12)


STATES, LONGEST, SLICES = ["ok", "worn", "failed"], 4, 7
STAYS = {
    ("ok", "light"): [0.1, 0.2, 0.3, 0.4],
    ("ok", "heavy"): [0.5, 0.3, 0.2, 0.0],
    ("worn", "light"): [0.3, 0.3, 0.2, 0.2],
    ("worn", "heavy"): [0.6, 0.4, 0.0, 0.0],
}
TRACK = vl.Model(
    time={"horizon": SLICES, "effects": "next_step"},
    contexts={
        "traffic": {
            "states": ["light", "heavy"],
            "initial": {"light": 0.6, "heavy": 0.4},
            "transitions": {"light": {"heavy": 0.2}, "heavy": {"light": 0.3}},
        }
    },
    components={
        "track": {
            "states": STATES,
            "sojourn": {
                state: f"table({STAYS[state, 'light']}) if traffic == light "
                f"else table({STAYS[state, 'heavy']})"
                for state in STATES[:2]
            },
            "next": {"ok": {"worn": 0.9, "failed": 0.1}},
        }
    },
    inspections={"visit": {"of": "track", "readings": {"worn": {"worn": 0.7, "ok": 0.3}}}},
    actions={"renew": {"when": "visit == failed", "effect": {"track": "ok"}}},
)


def textbook_network():
    """The same track as a graphical duration model: a state, and the slices that it has left to stay."""
    network = DiscreteBayesianNetwork()
    states = {"traffic": ["light", "heavy"], "track": STATES, "visit": STATES, "left": range(1, LONGEST + 1)}

    def add(node, parents, distribution):
        names = {name: list(states[name.partition("_")[0]]) for name in (node, *parents)}
        sizes = [len(names[parent]) for parent in parents]
        rows = [
            distribution(*(names[parent][index] for parent, index in zip(parents, row, strict=True)))
            for row in np.ndindex(*sizes)
        ]
        table = [[row.get(state, 0.0) for row in rows] for state in names[node]]
        network.add_node(node)
        network.add_edges_from([(parent, node) for parent in parents])
        network.add_cpds(TabularCPD(node, len(table), table, parents or None, sizes or None, names))

    def new_stay(state, traffic):
        return dict(enumerate(STAYS.get((state, traffic), [1.0]), 1))

    def next_state(state, left, seen):
        if seen == "failed":
            return {"ok": 1}
        if left > 1:
            return {state: 1}
        return {"worn": 0.9, "failed": 0.1} if state == "ok" else {"failed": 1}

    def next_left(state, left, seen, traffic, earlier_traffic):
        if seen == "failed":
            return new_stay(state, earlier_traffic)
        return {left - 1: 1} if left > 1 else new_stay(state, traffic)

    def next_traffic(traffic):
        return {"light": 0.8, "heavy": 0.2} if traffic == "light" else {"light": 0.3, "heavy": 0.7}

    add("traffic_1", [], lambda: {"light": 0.6, "heavy": 0.4})
    add("track_1", [], lambda: {"ok": 1})
    add("left_1", ["track_1", "traffic_1"], new_stay)
    for now in range(1, SLICES + 1):
        if before := now - 1:
            add(f"traffic_{now}", [f"traffic_{before}"], next_traffic)
            add(f"track_{now}", [f"track_{before}", f"left_{before}", f"visit_{before}"], next_state)
            given = [
                f"track_{now}",
                f"left_{before}",
                f"visit_{before}",
                f"traffic_{now}",
                f"traffic_{before}",
            ]
            add(f"left_{now}", given, next_left)
        add(
            f"visit_{now}",
            [f"track_{now}"],
            lambda true: {"worn": 0.7, "ok": 0.3} if true == "worn" else {true: 1},
        )
    return network


@pytest.mark.parametrize("seen", [{}, {2: "ok", 4: "failed", 7: "worn"}], ids=["no evidence", "evidence"])
def test_the_textbook_form_built_by_hand_agrees(seen):
    elimination = VariableElimination(textbook_network())
    evidence = {f"visit_{time}": state for time, state in seen.items()}
    result = vl.evaluate(TRACK, given={f"visit@{time}": state for time, state in seen.items()})
    for node in ("track", "traffic"):
        theirs = [
            elimination.query([f"{node}_{time}"], evidence, show_progress=False).values
            for time in range(1, SLICES + 1)
        ]
        np.testing.assert_allclose(result.marginal(node), theirs, rtol=1e-10, atol=1e-14)
    if seen:
        likelihood = elimination.query(list(evidence), show_progress=False).get_value(**evidence)
        assert result.log_likelihood == pytest.approx(math.log(likelihood), rel=1e-10)
