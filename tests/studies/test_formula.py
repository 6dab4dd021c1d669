import math
import pickle
import random
from fractions import Fraction
from statistics import NormalDist

import numpy as np
import pytest
import sympy as sp

import virmalab as vl
from tests.oracles.random_models import SEEDS, random_model
from virmalab.inference.gradients import measure_gradients
from virmalab.model import compiled

P, Q = sp.symbols("p q")


def numeric(model, text, values=None, **options):
    return vl.evaluate(model.with_parameters(**values or {}), measures=[text], **options).measure(text)


def agrees(model, text, symbols, *, given=None, filtered=False, seed=0):
    """The call, and the expression itself, equal the numeric engine away from the current values."""
    found, rng = vl.formula(model, text, symbols, given=given, filtered=filtered), random.Random(seed)
    values = {name: round(model.parameters[name] * rng.uniform(0.6, 1), 6) for name in symbols}
    expected = pytest.approx(
        numeric(model, text, values, given=given, filtered=filtered), rel=1e-9, abs=1e-300
    )
    assert found(**values) == expected
    precise = {sp.Symbol(name): sp.Float(str(own), 60) for name, own in values.items()}
    assert float(found.expression.xreplace(precise)) == expected
    return found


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


def test_the_static_network_has_its_published_formula():
    first, second = sp.symbols("theta1 theta2")
    share = sp.Rational(4, 5)
    published = {
        "full": share - share * (first + second),
        "reduced": share * first,
        "nil": 1 - share + share * second,
    }
    for state, expected in published.items():
        found = vl.formula(
            "production_static", f"final(output == {state})", "theta1,theta2", given="C2=failed"
        )
        assert found.expression == sp.expand(expected)
        assert found.exact


def test_evidence_gives_a_ratio_in_lowest_terms():
    found = vl.formula("production_static", "final(C1 == failed)", "theta1,theta2", given="output=nil")
    chance = sp.Symbol("theta2")
    assert sp.cancel(found.expression - chance / (chance + (1 - chance) * sp.Rational(3, 100))) == 0
    assert found.expression.free_symbols == {chance}


@pytest.mark.parametrize("seed", SEEDS[:12])
def test_formulas_of_random_models_equal_the_numeric_engine(seed):
    model = random_model(seed, components=2, slices=4)
    symbols = random.Random(seed).sample(sorted(model.parameters), 2)
    agrees(model, "rate(cost) + unreliability()", symbols, seed=seed)
    likeliest = vl.evaluate(model).marginal("check").iloc[2].idxmax()
    given = {f"check@{3 * model.step}": likeliest}
    agrees(model, "total(cost) + reliability()", symbols, given=given, filtered=seed % 3 == 0, seed=seed)


@pytest.mark.parametrize("seed", SEEDS[::3])
def test_taylor_polynomials_of_random_models_have_the_derivatives_of_the_closed_form(seed):
    model = random_model(seed, components=2, slices=4)
    first, second = symbols = random.Random(seed).sample(sorted(model.parameters), 2)
    given = (
        {f"check@{3 * model.step}": vl.evaluate(model).marginal("check").iloc[2].idxmax()}
        if seed % 2
        else None
    )
    whole, series = (
        vl.formula(model, "total(cost) / (1 + reliability())", symbols, order=order, given=given)
        for order in (None, 2)
    )
    for names in ((), (first,), (second,), (first, second), (first, first)):
        left, right = whole, series
        for name in names:
            left, right = left.diff(name), right.diff(name)
        assert right() == pytest.approx(left(), rel=1e-8, abs=1e-10)


def test_the_markov_system_has_an_exact_formula_in_two_rates():
    assert agrees(vl.load("production_markov"), "total(profit)", ["lambda2", "lambda3"]).exact


@pytest.mark.filterwarnings("ignore:this closed form is large")
def test_the_rail_has_a_formula_in_the_detection_rate_over_its_whole_horizon():
    found = agrees(vl.load("rail"), "total(cost)", ["pod"])
    assert not found.exact
    (root,) = found.solve(750)
    assert numeric(vl.load("rail"), "total(cost)", {"pod": root}) == pytest.approx(750, rel=1e-10)


@pytest.mark.parametrize(
    "law",
    [
        "exponential(mean=b)",
        "weibull(shape=2, scale=b)",
        "weibull(shape=a, scale=b, location=2 * c)",
        "gamma(shape=a, scale=b)",
        "gamma(shape=3, scale=b)",
        "lognormal(mu=a, sigma=c)",
        "gompertz(shape=c, rate=a / 10)",
        "bertholon(rate=c / 10, shape=a, scale=b, onset=1.5)",
        "modified_weibull(a=c / 10, b=a, c=b / 100)",
        "mixture((c, weibull(shape=a, scale=b)), (1 - c, fixed(3)))",
        "table([c / 4, 1 / b, 1 - c / 4 - 1 / b])",
    ],
)
def test_the_arguments_of_every_law_can_be_symbols(law):
    model = item({"a": 1.7, "b": 4.2, "c": 0.6}, horizon=4, sojourn={"ok": law})
    whole, series = (
        agrees(model, "total(renew)", ["a", "b", "c"]),
        vl.formula(model, "total(renew)", "a,b,c", order=1),
    )
    inner = compiled(model)
    (gradient,) = measure_gradients(inner.case, [inner.measure("total(renew)")], ["a", "b", "c"])
    for name, expected in gradient.derivatives.items():
        assert [whole.diff(name)(), series.diff(name)()] == pytest.approx([expected] * 2, rel=1e-9, abs=1e-14)


@pytest.mark.parametrize(
    "body",
    [
        {"sojourn": {"ok": "gamma(shape=a, scale=b)"}, "initial_age": 2},
        {"rates": {"ok": {"failed": "hazard_rate(gamma(shape=a, scale=b), age(item))"}}},
    ],
)
def test_a_gamma_survival_can_divide(body):
    agrees(item({"a": 3.4, "b": 1.2}, horizon=3, **body), "total(renew)", ["a", "b"])


def test_a_rate_that_jumps_at_an_onset_has_a_taylor_polynomial_between_slices():
    rates = {"ok": {"failed": "hazard_rate(weibull(shape=1, scale=b, location=a), age(item))"}}
    model = item({"a": 1.5, "b": 3}, renews=False, rates=rates)
    found = vl.formula(model, "reliability()", "a,b", order=1)
    assert [found(), found.diff("a")()] == pytest.approx([math.exp(-4 / 3), 0])


def test_a_survival_is_written_as_the_law_is():
    scale = sp.Symbol("scale")
    model = item({"scale": 9}, renews=False, sojourn={"ok": "weibull(shape=2, scale=scale)"})
    assert vl.formula(model, "reliability()", "scale").expression == sp.exp(-36 / scale**2)
    model = item({"p": 0.2, "q": 0.3}, 2, sojourn={"ok": "table([p, q, 1 - p - q])"})
    found = vl.formula(model, "total(renew)", "p,q")
    assert found.expression == P + P**2 + Q
    assert found(1, 0) == 2


def test_costs_rates_and_the_discount_can_be_symbols():
    model = vl.Model(
        time={"horizon": 1.5, "step": 0.3, "discount": "r"},
        parameters={"a": 0.2, "b": 0.4, "r": 0.05, "price": 7, "age0": 1.2},
        components={
            "c": {
                "states": ["x", "y", "z"],
                "rates": {
                    "x": {"y": "a", "z": "b"},
                    "y": {"x": "hazard_rate(weibull(shape=2, scale=age0), t)"},
                },
            }
        },
    )
    agrees(
        model, "discounted(price * t * (c == z) + max(a, b)) / sqrt(price)", ["a", "b", "r", "price", "age0"]
    )


def test_rates_that_are_whole_and_fractional_multiples_of_one_symbol():
    rates = {"w": {"x": "a"}, "x": {"y": "2 * a"}, "y": {"z": "a / 2"}}
    model = vl.Model(
        time={"horizon": 3}, parameters={"a": 0.2}, components={"c": {"states": list("wxyz"), "rates": rates}}
    )
    expected = math.prod(-math.expm1(-rate) for rate in (0.2, 0.4, 0.1))
    assert vl.formula(model, "final(c == z)", "a")() == pytest.approx(expected, rel=1e-12)


def test_a_hazard_rate_holds_on_both_sides_of_where_wear_begins():
    rate = "hazard_rate(weibull(shape=k, scale=4), age(item) - d)"
    model = item({"k": 2, "d": 0.5}, 3, rates={"ok": {"failed": rate}})
    for values in ({"k": 1, "d": 0}, {"k": 1, "d": 1}, {"k": 2, "d": 1.5}):
        expected = pytest.approx(numeric(model, "total(renew)", values))
        assert vl.formula(model, "total(renew)", "k,d")(**values) == expected
        assert vl.formula(model.with_parameters(d=values["d"]), "total(renew)", "k")(values["k"]) == expected


def test_a_corner_has_a_slope_on_either_side_and_none_on_it():
    slope = vl.formula(wearing(1), "total(abs(p - 0.5) * (item == failed))", "p").diff()
    with pytest.warns(vl.VirmalabWarning, match="no value at 1 of these 3"):
        assert slope([0.1, 0.5, 0.6]) == pytest.approx([0.3, math.nan, 0.7], nan_ok=True)
    assert slope.diff()([0.1, 0.6]) == pytest.approx([-2, 2])


def test_a_high_power_is_not_multiplied_out():
    model = item({"p": 1e-9, "q": 2e-9}, 1, transitions={"ok": {"failed": "1 - (1 - p - q) ** 100000000"}})
    for order in (None, 1):
        assert vl.formula(model, "total(renew)", "p,q", order=order)() == pytest.approx(-math.expm1(-0.3))


def test_a_taylor_polynomial_keeps_a_very_rare_failure():
    model = item({"scale": 1e15}, sojourn={"ok": "weibull(shape=2, scale=scale)"})
    assert vl.formula(model, "unreliability()", "scale", order=1)() == pytest.approx(36e-30, rel=1e-9, abs=0)


def test_a_formula_that_the_numeric_engine_does_not_confirm_is_pointed_out(monkeypatch):
    monkeypatch.setattr("virmalab.inference.symbolic.rings._common_divisor", max)
    model = item({"a": 0.1}, rates={"ok": {"failed": "a * (1 + t)"}})
    with pytest.warns(vl.VirmalabWarning, match="do not rely on it"):
        vl.formula(model, "total(renew)", "a")


def test_a_call_stays_accurate_where_the_polynomial_cancels():
    found = vl.formula(wearing(200), "final(item == ok)", "p")
    chances = np.concatenate([np.linspace(0, 1, 41), [0.999, 1e-300]])
    exact = [float((1 - Fraction(chance)) ** 200) for chance in chances]
    assert found(chances) == pytest.approx(exact, rel=1e-11, abs=0)
    assert found(0.9) == pytest.approx(exact[36], rel=1e-11, abs=0)
    assert found.diff()(0.5) == pytest.approx(-200 * 0.5**199, rel=1e-11, abs=0)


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


def test_arrays_broadcast_and_what_the_model_forbids_is_not_a_number():
    found = vl.formula("production_markov", "mean(down)", "lambda2,lambda3")
    assert found(np.full((2, 1), 0.2), lambda3=[0.3, 0.3, 0.3]) == pytest.approx(np.full((2, 3), found()))
    with pytest.warns(vl.VirmalabWarning, match="2 of these 3"):
        values = found([0.5, 1.2, 0.5], [0.5, 0.5, 0.99])
    assert np.isnan(values).tolist() == [False, True, True]
    with pytest.raises(vl.VirmalabError, match="did you mean `lambda2`"):
        found(lambda_2=0.1)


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


@pytest.mark.filterwarnings("ignore:this closed form is large")
def test_a_formula_that_is_too_large_is_stopped_and_its_taylor_polynomial_is_not():
    with pytest.raises(vl.TooLargeError, match="--order"):
        vl.formula("production", "total(cost)", "pod")
    with pytest.raises(vl.TooLargeError, match="limit is 50"):
        vl.formula(wearing(100), "total(item == ok)", "p", max_terms=50)
    series = vl.formula(wearing(100), "final(item == ok)", "p", order=2, max_terms=50)
    assert series.exact
    assert sp.expand(series.expression) == sp.expand(
        sp.series((1 - P) ** 100, P, sp.Rational(1, 10), 3).removeO()
    )


def test_a_taylor_polynomial_has_the_reference_derivative_of_the_doors():
    assert vl.formula("doors", "total(cost)", "v_life", order=1).diff()() == pytest.approx(-80.1247, rel=1e-6)


@pytest.mark.parametrize(
    ("text", "symbols", "message"),
    [
        ("peak(safety_risk)", "p_roller", "`peak` has no single formula"),
        ("total(cost)", "T_light", "shapes the calendar"),
        ("total(cost)", "horizon", "shapes the calendar"),
        ("total(cost)", "v_lief", "did you mean `v_life`"),
        ("long_run(rate(cost))", "v_life", "have no formula"),
        ("v_life / total(0)", "v_life", "not a finite number"),
        ("total(cost) > 3", "v_life", "cannot compare"),
    ],
)
def test_what_has_no_formula_is_refused(cli, text, symbols, message):
    run = cli("formula", "doors", text, "--symbols", symbols)
    assert run.status == 2
    assert message in run.err


def test_a_symbol_may_not_break_a_sum_nor_the_evidence_be_impossible():
    model = item({"p": 0.4}, initial={"ok": "p", "failed": 0.6})
    with pytest.raises(vl.ModelError, match="sum to 1"):
        vl.formula(model, "total(renew)", "p")
    with pytest.raises(vl.DataError, match="impossible"):
        vl.formula(wearing(3), "total(renew)", "p", given=["item@1=failed", "item@2=ok"])


def test_the_text_is_read_back_whatever_the_names_and_the_length():
    names = ["lambda", "beta", "E", "défaut"]
    model = item(dict.fromkeys(names, 0.1), 7, transitions={"ok": {"failed": " + ".join(names)}})
    found = vl.formula(model, "reliability()", names)
    assert len(found.expression.args) == 330
    assert sp.parse_expr(found.to_dict()["formula"]) == found.expression
    assert "too long" in repr(found)
    assert found._repr_latex_() is None


def test_the_command_differentiates_solves_and_draws(cli, tmp_path):
    asked = (
        "formula",
        "production_static",
        "final(output == nil)",
        "--symbols",
        "theta2",
        "--given",
        "C2=failed",
    )
    assert cli(*asked, "--solve", 0.6, "--json").json["solutions"] == {"theta2": [pytest.approx(0.5)]}
    assert "theta2 = 0.5, and it is lower below that" in cli(*asked, "--solve", 0.6).out
    assert cli(*asked, "--json").json == vl.formula(*asked[1:3], "theta2", given="C2=failed").to_dict()
    near = cli(*asked, "--order", 1, "--solve", 0.6, "--latex").out
    assert all(note in near for note in cli(*asked, "--order", 1, "--solve", 0.6, "--json").json["notes"])
    assert "holds only near" in near
    assert cli(*asked, "--diff", "theta2", "--json").json["formula"] == "4/5"
    assert r"\theta_{2}" in cli(*asked, "--latex", "--out", tmp_path / "curve.svg").out
    assert (tmp_path / "curve.svg").stat().st_size
    cli(*asked, "--out", tmp_path / "terms.csv")
    assert "theta2,0.8,4/5" in (tmp_path / "terms.csv").read_text()


def test_a_formula_is_pickled_plotted_and_typeset():
    found = vl.formula(wearing(3), "unreliability()", "p")
    (line, _) = found.plot().lines
    assert line.get_ydata() == pytest.approx(1 - (1 - line.get_xdata()) ** 3)
    assert pickle.loads(pickle.dumps(found))(0.5) == 0.875
    assert "p^{3}" in found._repr_latex_()
