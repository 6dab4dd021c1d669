import numpy as np
from pytest import approx

from virmalab.errors import ModelError
from virmalab.estimation.intervals import DeltaMethod, wald_intervals
from virmalab.estimation.parameters import LogTransform, ParameterSpace, Unknown

SPACE = ParameterSpace(
    tuple(Unknown(name, None, name, None, 1.0) for name in "ab"),
    (LogTransform((0,), 10.0), LogTransform((1,), 1.0)),
)
COVARIANCE = np.diag([0.3**2, 0.4**2])


def test_a_wald_interval_is_symmetric_in_the_logarithm():
    first, _ = wald_intervals(SPACE, np.zeros(2), COVARIANCE)
    assert first[:2] == approx(10 * np.exp([-1.96 * 0.3, 1.96 * 0.3]), rel=1e-4)


def test_a_linear_margin_loses_so_many_standard_errors():
    delta = DeltaMethod(lambda x: x.sum(), SPACE, np.zeros(2), COVARIANCE)
    x, total, error = delta.least_favourable(lambda total: 3 - total, 2)
    assert (error, total) == approx((0.5, 1.0))
    assert x == approx([0.36, 0.64])


def test_the_least_favourable_values_stop_where_the_model_is_not_valid():
    def total(x):
        if x.sum() > 0.7:
            raise ModelError("a probability is over 1")
        return x.sum()

    _, reached, _ = DeltaMethod(total, SPACE, np.zeros(2), COVARIANCE).least_favourable(np.negative, 2)
    assert 0.699 < reached <= 0.7
