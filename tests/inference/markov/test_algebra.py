import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.sparse import csr_array

from virmalab.inference.markov import algebra


def random_chain(size, seed):
    """Irreducible, since it holds a ring, and dense enough to have many renewals."""
    random = np.random.default_rng(seed)
    weights = random.random((size, size)) * (random.random((size, size)) < 0.3) + np.roll(np.eye(size), 1, 1)
    return weights / weights.sum(axis=1, keepdims=True)


def ruin(size, up):
    """The gambler's walk on 0..size, which ends at either edge."""
    matrix = up * np.eye(size + 1, k=1) + (1 - up) * np.eye(size + 1, k=-1)
    matrix[[0, -1]] = 0
    return csr_array(matrix), np.isin(np.arange(size + 1), [0, size])


@pytest.mark.parametrize("cheap_elimination", [0, 1e12], ids=["gmres", "elimination"])
def test_the_stationary_law_is_the_left_null_vector(cheap_elimination, monkeypatch):
    monkeypatch.setattr(algebra, "_CHEAP_ELIMINATION", cheap_elimination)
    matrix = random_chain(60, seed=0)
    (expected,) = null_space(matrix.T - np.eye(60)).T
    law = algebra.stationary_law(csr_array(matrix), np.arange(60))
    assert law == pytest.approx(expected / expected.sum(), rel=1e-9)


def test_a_birth_and_death_chain_keeps_the_digits_of_its_rarest_state():
    matrix = 1e-9 * np.eye(6, k=1) + 0.5 * np.eye(6, k=-1)
    matrix += np.diag(1 - matrix.sum(axis=1))
    expected = 2e-9 ** np.arange(6)
    law = algebra.stationary_law(csr_array(matrix), np.arange(6))
    assert law == pytest.approx(expected / expected.sum(), rel=1e-13, abs=0)


def test_recurrent_classes_with_their_probabilities_and_periods():
    # From 0, the chain ends in state 1 or goes round 2, 3, 4 for ever.
    matrix = np.zeros((5, 5))
    matrix[0, :3], matrix[[1, 2, 3, 4], [1, 3, 4, 2]] = (0.6, 0.1, 0.3), 1
    transitions = csr_array(matrix)
    classes = algebra.recurrent_classes(transitions, np.eye(5)[0])
    periods = {tuple(members): algebra.period_of(transitions, members) for _, members, _ in classes}
    assert periods == {(1,): 1, (2, 3, 4): 3}
    assert algebra.limiting_law(classes, 5) == pytest.approx([0, 0.25, 0.25, 0.25, 0.25], rel=1e-14)


def test_expected_visits_are_a_row_of_the_fundamental_matrix():
    matrix, is_end = random_chain(30, seed=1), np.arange(30) >= 28
    matrix[is_end] = 0
    start = np.random.default_rng(2).dirichlet(np.ones(30))
    expected = start[:28] @ np.linalg.inv(np.eye(28) - matrix[:28, :28])
    assert algebra.expected_visits(csr_array(matrix), start, is_end) == pytest.approx([*expected, 0, 0])


def test_both_solves_give_the_duration_of_a_fair_game():
    transitions, is_end = ruin(12, up=0.5)
    durations = np.arange(13) * (12 - np.arange(13))
    times, escapes = algebra.mean_passage_times(transitions, 1.0 * is_end, np.zeros(13))
    assert times == pytest.approx(durations)
    assert not escapes.any()
    by_visits = [algebra.expected_visits(transitions, start, is_end).sum() for start in np.eye(13)[1:-1]]
    assert by_visits == pytest.approx(durations[1:-1])


def test_the_probability_of_escaping_is_that_of_winning():
    transitions, _ = ruin(8, up=0.4)
    _, escapes = algebra.mean_passage_times(transitions, np.eye(9)[0], np.eye(9)[8])
    assert escapes == pytest.approx((1.5 ** np.arange(9) - 1) / (1.5**8 - 1))


def test_a_passage_that_is_not_certain_has_no_mean():
    # State 0 may fall into the trap 1, but state 2 is sure to end in 3.
    transitions = csr_array([[0, 0.1, 0.9, 0], [0, 1, 0, 0], [0, 0, 0.75, 0.25], [0, 0, 0, 0]])
    is_end = np.arange(4) == 3
    assert algebra.expected_visits(transitions, np.eye(4)[0], is_end) is None
    assert algebra.expected_visits(transitions, np.eye(4)[2], is_end) == pytest.approx([0, 0, 4, 0])
    times, _ = algebra.mean_passage_times(transitions, 1.0 * is_end, np.zeros(4))
    assert times == pytest.approx([np.inf, np.inf, 4, 0])


def test_absorption_is_the_complement_of_the_survival_whatever_the_blocks():
    transitions, is_end = ruin(7, up=0.3)
    absorption = algebra.Absorption(transitions, 1.0 * is_end[:, None])
    ended = np.vstack([absorption.advance(steps, 8) for steps in (3, 4, 1, 6)])
    survival = [np.linalg.matrix_power(transitions.toarray(), k) @ ~is_end for k in range(14)]
    assert ended == pytest.approx(1 - np.array(survival))
