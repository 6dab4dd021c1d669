"""Small models for formulas, and the check of a formula against the numeric engine."""

import random

import pytest
import sympy as sp

import virmalab as vl


def numeric(model, text, values=None, **options):
    return vl.evaluate(model.with_parameters(**values or {}), measures=[text], **options).measure(text)


def agrees(model, text, symbols, *, given=None, filtered=False, seed=0):
    """The call, and the expression itself, equal the numeric engine away from the current values."""
    formula, rng = vl.formula(model, text, symbols, given=given, filtered=filtered), random.Random(seed)
    values = {name: round(model.parameters[name] * rng.uniform(0.6, 1), 6) for name in symbols}
    expected = pytest.approx(
        numeric(model, text, values, given=given, filtered=filtered), rel=1e-9, abs=1e-300
    )
    assert formula(**values) == expected
    precise = {sp.Symbol(name): sp.Float(str(value), 60) for name, value in values.items()}
    assert float(formula.expression.xreplace(precise)) == expected
    return formula


def item(parameters, horizon=6, renews=True, **body):
    return vl.Model(
        time={"horizon": horizon},
        parameters=parameters,
        components={"item": {"states": ["ok", "failed"], **body}},
        actions={"renew": {"when": "item == failed" if renews else "false", "effect": {"item": "ok"}}},
        failure="item == failed",
    )


def wearing(horizon, chance=0.1):
    return item({"p": chance}, horizon, renews=False, transitions={"ok": {"failed": "p"}})
