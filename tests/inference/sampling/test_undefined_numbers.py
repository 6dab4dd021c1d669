"""A comparison that has no value is refused also where it reads a level, a measured number or a belief."""

import pytest

import virmalab as vl

pytestmark = pytest.mark.filterwarnings("ignore::virmalab.VirmalabWarning")
WEAR = {"growth": "gamma_process(shape=1, rate=1)", "grid": {"to": 8, "cell": 1}}


def fires(when, method="sample", **action):
    model = vl.Model(
        time={"horizon": 4},
        levels={"x": WEAR, "y": WEAR, "unused": {"grid": {"to": 1, "cell": 1}}},
        inspections={"gauge": {"of": "x", "when": "every(2)", "noise": "normal(sigma=1)"}},
        actions={"act": {"when": when, **action}},
    )
    runs = None if method == "exact" else 200
    return vl.evaluate(model, method=method, runs=runs).measure("total(act)")


@pytest.mark.parametrize(
    ("when", "method", "problem"),
    [
        ("sqrt(3 - x) > 1", "exact", "the `sqrt` of a negative"),
        ("sqrt(3 - x) > 1", "sample", "the `sqrt` of a negative"),
        ("(3 - x) ** 0.5 > 1", "sample", "a fractional power of a negative"),
        ("x * unused / unused > 1", "sample", "0 / 0"),
        ("x / y > 1", "exact", "0 / 0"),
        ("log(gauge) > 1", "sample", "the `log` of a negative"),
        ("sqrt(2 - expected(x)) > 1", "sample", "the `sqrt` of a negative"),
        ("expected(x / y) > 1", "sample", "not finite in some state, or at some point of a grid"),
        ("expected(log(x)) > 1", "sample", "not finite in some state"),
    ],
)
def test_it_is_refused(when, method, problem):
    with pytest.raises(vl.ModelError, match=f"actions.act.when: .*{problem}"):
        fires(when, method)


@pytest.mark.parametrize(
    ("when", "same", "method"),
    [
        ("sqrt(x) > 2", "x > 4", "exact"),
        ("x < 3 and sqrt(3 - x) > 1", "x < 3 and x < 2", "exact"),
        ("2 / unused > 1", "unused < 1", "sample"),
        ("sqrt(gauge + 99) > 10", "gauge > 1", "sample"),
        ("expected(gauge / 2) > 1", "gauge > 2", "sample"),
        ("expected(x / 2) > 1", "expected(x) > 2", "sample"),
    ],
)
def test_what_has_a_value_or_was_not_measured_is_as_before(when, same, method):
    assert fires(when, method) == pytest.approx(fires(same, method), rel=1e-9)


@pytest.mark.parametrize("value", ["sqrt(3 - x)", "gauge"])
def test_an_effect_cannot_set_a_level_to_what_has_no_value(value):
    with pytest.raises(vl.ModelError, match="the new value of `y` is not a number"):
        fires("true", effect={"y": value})
