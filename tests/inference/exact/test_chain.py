"""The front door of the exact engine, against the dense recursions of a textbook."""

from contextlib import contextmanager

import numpy as np
import pytest

import virmalab as vl
from virmalab.inference.exact import Belief, Solver, homogeneous_chain, markov_chain
from virmalab.inference.query import prepare
from virmalab.language.expr import ref
from virmalab.model import compiled
from virmalab.network.evidence import Observation
from virmalab.network.timeline import Timeline

SLICES = 8
MODEL = vl.Model(
    time={"horizon": SLICES},
    components={
        "pump": {"states": ["ok", "failed"], "sojourn": {"ok": "weibull(shape=2, scale=4)"}},
        "seal": {"states": ["ok", "failed"], "rates": {"ok": {"failed": "0.5 if pump == failed else 0.1"}}},
    },
    inspections={"look": {"of": "seal", "when": "every(2)", "readings": {"ok": {"ok": 0.9, "failed": 0.1}}}},
    actions={"renew": {"when": "look == failed", "effect": {"pump": "ok", "seal": "ok"}}},
)
SEEN = (Observation("look", 2, (1.0, 0.0, 0.0), ""), Observation("look", 6, (0.0, 1.0, 0.0), ""))


@contextmanager
def opened(observations=()):
    """The chain whose one output is whether the pump has failed."""
    evidence = prepare(MODEL, (), observations=observations).evidence
    network = evidence.network if evidence else compiled(MODEL).network
    (cluster,) = Solver(network, [network.nodes["pump"].value, network.nodes["seal"].value]).models
    timeline = evidence.timeline if evidence else Timeline.of(SLICES)
    with markov_chain(cluster, compiled(MODEL).case.values, timeline) as chain:
        yield chain


def dense(chain):
    """alpha_0, and the three matrices of each row, on every state."""
    chain.filter()
    states = np.arange(1, chain.state_count, dtype=np.uint32)
    slices = [chain.matrices(states, row) for row in range(SLICES)]
    initial = np.bincount(*chain.initial, chain.state_count)
    return initial, [(ageing.toarray(), decision.toarray(), outputs) for ageing, decision, outputs in slices]


def test_filtering_and_smoothing_are_the_forward_and_backward_recursions():
    with opened(SEEN) as chain:
        alpha, slices = dense(chain)
        filtered = chain.filter(keep_beliefs=True)
        smoothed = chain.smooth(filtered)
        has_failed = np.append(0, chain.labels(np.arange(1, chain.state_count))[ref("state", "pump")])
    predicted, likelihoods, expectations = [], [], []
    for ageing, decision, outputs in slices:
        predicted.append(alpha @ ageing)
        likelihoods.append((predicted[-1] @ decision).sum())
        expectations.append(predicted[-1] @ outputs / likelihoods[-1])
        alpha = predicted[-1] @ decision / likelihoods[-1]
    assert max(likelihoods[1], likelihoods[5]) < 0.9
    np.testing.assert_allclose(filtered.likelihoods, likelihoods, rtol=1e-12)
    np.testing.assert_allclose(filtered.expectations, expectations, rtol=1e-12)
    beta = np.ones(len(alpha))
    for row, (ageing, decision, _) in reversed(list(enumerate(slices))):
        beta = decision @ beta / likelihoods[row]
        assert smoothed[row, 0] == pytest.approx(predicted[row] * beta @ has_failed, rel=1e-12)
        beta = ageing @ beta


def test_a_filter_goes_on_from_a_given_belief():
    with opened(SEEN) as chain:
        whole = chain.filter(keep_beliefs=True)
        rest = chain.filter(whole.belief_after(2), np.arange(3, SLICES))
        np.testing.assert_allclose(rest.expectations, whole.expectations[3:], rtol=1e-13)
        assert np.array_equal(chain.filter().expectations, whole.expectations)


def test_a_failed_pump_stays_failed_until_a_look():
    with opened() as chain:
        belief = chain.filter(keep_beliefs=True).belief_after(0)
        failed = belief.states[chain.labels(belief.states)[ref("state", "pump")] == 1][:1]
        assert chain.filter(Belief(failed, np.ones(1)), np.array([0, 0, 0])).expectations[:, 0].tolist() == (
            pytest.approx([1, 1, 1])
        )


def test_a_repeating_calendar_is_one_matrix():
    with opened() as chain:
        none = np.zeros(chain.local_state_count, dtype=bool)
        phases = np.zeros(1, dtype=np.int64)
        whole = homogeneous_chain(
            chain, np.arange(2), phases, chain.initial.states, never_entered=none, never_left=none
        )
        after_six = np.linalg.matrix_power(whole.transitions.toarray(), 6)[0]
        expected = np.bincount(*chain.filter(keep_beliefs=True).belief_after(5), chain.state_count)
        np.testing.assert_allclose(
            np.bincount(whole.states, after_six, chain.state_count), expected, atol=1e-14
        )
