import numpy as np
import pytest
from pytest import approx
from scipy.optimize import approx_fprime

from virmalab.estimation.parameters import LinearTransform, LogTransform, StickBreaking


@pytest.mark.parametrize(
    "transform",
    [
        LogTransform((0,), 40.0),
        LinearTransform((0,), -3.0, 0.5, (-9, 9)),
        StickBreaking((0, 1, 2), 0.8, has_rest=True),
        StickBreaking((0, 1, 2), 1.0, has_rest=False),
    ],
)
def test_a_transform_has_its_inverse_and_its_jacobian(transform):
    x = np.random.default_rng(0).normal(size=transform.size)
    assert transform.coordinates(transform.values(x)) == approx(x)
    differences = approx_fprime(x, transform.values).reshape(-1, transform.size)
    assert transform.jacobian(x) == approx(differences, rel=1e-5, abs=1e-7)


def test_each_probability_takes_a_fraction_of_what_is_left():
    assert StickBreaking((0, 1, 2), 0.8, has_rest=True).values(np.zeros(3)) == approx([0.4, 0.2, 0.1])
    assert StickBreaking((0, 1, 2), 0.8, has_rest=False).values(np.zeros(2)) == approx([0.4, 0.2, 0.2])
