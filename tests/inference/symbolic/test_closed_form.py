import math
from fractions import Fraction
from statistics import NormalDist

import numpy as np
import pytest
import sympy as sp

import virmalab as vl
from tests.oracles.formula_cases import item, wearing

P = sp.Symbol("p")


def test_a_corner_has_a_slope_on_either_side_and_none_on_it():
    slope = vl.formula(wearing(1), "total(abs(p - 0.5) * (item == failed))", "p").diff()
    with pytest.warns(vl.VirmalabWarning, match="no value at 1 of these 3"):
        assert slope([0.1, 0.5, 0.6]) == pytest.approx([0.3, math.nan, 0.7], nan_ok=True)
    assert slope.diff()([0.1, 0.6]) == pytest.approx([-2, 2])


def test_a_call_stays_accurate_where_the_polynomial_cancels():
    formula = vl.formula(wearing(200), "final(item == ok)", "p")
    chances = np.concatenate([np.linspace(0, 1, 41), [0.999, 1e-300]])
    exact = [float((1 - Fraction(chance)) ** 200) for chance in chances]
    assert formula(chances) == pytest.approx(exact, rel=1e-11, abs=0)
    assert formula(0.9) == pytest.approx(exact[36], rel=1e-11, abs=0)
    assert formula.diff()(0.5) == pytest.approx(-200 * 0.5**199, rel=1e-11, abs=0)


def test_a_rare_failure_keeps_its_digits():
    model = item({"rate": 0.1}, 50, rates={"ok": {"failed": "rate"}})
    rates = np.geomspace(1e-18, 1, 19)
    assert vl.formula(model, "unreliability()", "rate")(rates) == pytest.approx(
        -np.expm1(-50 * rates), rel=1e-11, abs=0
    )


def test_floats_in_the_text_have_the_digits_that_their_sum_needs():
    model = item({"p": 0.9}, 60, renews=False, transitions={"ok": {"failed": "p / sqrt(2)"}})
    read_back = sp.parse_expr(vl.formula(model, "final(item == ok)", "p").to_dict()["formula"])
    assert float(read_back.subs(P, sp.Rational(9, 10))) == pytest.approx(
        (1 - 0.9 / math.sqrt(2)) ** 60, rel=1e-12, abs=0
    )


def test_solving_finds_every_crossing():
    assert vl.formula(wearing(10), "unreliability()", "p").solve(1e-9) == pytest.approx(
        [1e-10], rel=1e-8, abs=0
    )
    hump = vl.formula(wearing(1), "final(item == ok) * p", "p")
    assert hump.solve(0.16) == pytest.approx([0.2, 0.8])
    assert hump.solve(0.16, between=(0.5, 1)) == pytest.approx([0.8])
    assert hump.solve(0.3) == hump.solve(-1) == []
    assert hump.solve(0.16, between=np.array([0, 0.5])) == pytest.approx([0.2])
    drifting = item({"mu": 1}, 1, sojourn={"ok": "lognormal(mu=mu, sigma=1)"})
    assert vl.formula(drifting, "unreliability()", "mu").solve(NormalDist().cdf(2)) == pytest.approx([-2])
    assert vl.formula(wearing(1), "1 / (final(item == ok) - 0.4321)", "p").solve(0) == []


def test_the_text_is_read_back_whatever_the_names_and_the_length():
    names = ["lambda", "beta", "E", "défaut"]
    model = item(dict.fromkeys(names, 0.1), 7, transitions={"ok": {"failed": " + ".join(names)}})
    formula = vl.formula(model, "reliability()", names)
    assert len(formula.expression.args) == 330
    assert sp.parse_expr(formula.to_dict()["formula"]) == formula.expression
    assert "too long" in repr(formula)
    assert formula._repr_latex_() is None


def test_solving_holds_the_other_symbols_where_it_is_told_to():
    model = item({"p": 0.1, "q": 0.5}, 1, transitions={"ok": {"failed": "p * q"}})
    formula = vl.formula(model, "unreliability()", "p,q")
    assert formula.solve(0.08, "p") == pytest.approx([0.16])
    assert formula.solve(0.08, "q", at={"p": 0.4}) == pytest.approx([0.2])
