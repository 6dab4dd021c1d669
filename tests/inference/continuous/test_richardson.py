import numpy as np
import pytest

from virmalab.inference.continuous.richardson import cell_limit, linear_limit, richardson

STEPS = 0.1 / 2.0 ** np.arange(4)[:, None]


@pytest.mark.parametrize(
    ("values", "may_be_slow", "truth"),
    [
        (7 + 3 * STEPS[:3] + STEPS[:3] ** 2, False, 7),
        (7 + STEPS[:3] ** 0.5 + STEPS[:3] / 10, True, 7),
        (7 + STEPS**2, False, 7),
        (1e-9 * np.exp(40 * STEPS), False, 1e-9),
    ],
)
def test_each_expansion_is_extrapolated_exactly(values, may_be_slow, truth):
    assert richardson(values, may_be_slow=may_be_slow).values == pytest.approx([truth], rel=1e-9)


def test_the_uncertainty_covers_a_power_that_is_not_fitted():
    (limit,), (uncertainty,) = richardson(7 + STEPS**0.7)
    assert abs(limit - 7) < 2 * uncertainty < STEPS[-1, 0] ** 0.7


def test_the_bias_of_cells_is_of_the_second_order():
    (limit,), (uncertainty,) = cell_limit(7 + STEPS[:3] ** 2 + STEPS[:3] ** 4)
    assert limit == pytest.approx(7, rel=1e-12)
    assert uncertainty < 1e-5


@pytest.mark.parametrize("values", [[1.0, 1.01, 0.995], [1.0, 1.0, 1.02]])
def test_uneven_values_are_not_extrapolated_and_get_a_wide_uncertainty(values):
    (limit,), (uncertainty,) = richardson(np.array(values)[:, None])
    assert (limit, uncertainty >= 0.03) == (values[-1], True)


@pytest.mark.parametrize("values", [[1.0, 2.0, 4.0], [0.0, 0.0, 1e-3], [1.0, np.nan, 1.0]])
def test_values_that_have_not_settled_get_no_limit(values):
    assert richardson(np.array(values)[:, None]).uncertainty == [np.inf]


def test_only_a_bend_that_stands_out_of_the_noise_is_uncertain():
    values = 7 + STEPS[:3] + 10 * STEPS[:3] ** 2
    quiet, noisy = (linear_limit(values, lambda _, error=error: np.array([error])) for error in (1e-6, 1))
    assert abs(quiet.values - 7) < quiet.uncertainty
    assert noisy.uncertainty == [0]
