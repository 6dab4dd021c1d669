import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest
import sympy as sp

import virmalab as vl
from tests.oracles.formula_cases import item, numeric, wearing

P = sp.Symbol("p")


def test_a_formula_that_the_numeric_engine_does_not_confirm_is_pointed_out(monkeypatch):
    monkeypatch.setattr("virmalab.inference.symbolic.rings._common_divisor", max)
    model = item({"a": 0.1}, rates={"ok": {"failed": "a * (1 + t)"}})
    with pytest.warns(vl.VirmalabWarning, match="do not rely on it"):
        vl.formula(model, "total(renew)", "a")


def test_arrays_broadcast_and_what_the_model_forbids_is_not_a_number():
    formula = vl.formula("production_markov", "mean(down)", "lambda2,lambda3")
    assert formula(np.full((2, 1), 0.2), lambda3=[0.3, 0.3, 0.3]) == pytest.approx(np.full((2, 3), formula()))
    with pytest.warns(vl.VirmalabWarning, match="2 of these 3"):
        values = formula([0.5, 1.2, 0.5], [0.5, 0.5, 0.99])
    assert np.isnan(values).tolist() == [False, True, True]
    with pytest.raises(vl.VirmalabError, match="did you mean `lambda2`"):
        formula(lambda_2=0.1)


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
    formula = vl.formula(wearing(3), "unreliability()", "p")
    (line, _) = formula.plot().lines
    assert line.get_ydata() == pytest.approx(1 - (1 - line.get_xdata()) ** 3)
    assert pickle.loads(pickle.dumps(formula))(0.5) == 0.875
    assert "p^{3}" in formula._repr_latex_()


def test_a_measure_that_is_not_a_number_is_refused_as_evaluate_refuses_it():
    text = "total(sqrt(p - 0.5))"
    with pytest.raises(vl.ModelError) as by_evaluate:
        numeric(wearing(3), text)
    with pytest.raises(vl.ModelError) as by_formula:
        vl.formula(wearing(3), text, "p")
    assert str(by_formula.value) == str(by_evaluate.value)


def test_derivatives_do_not_load_the_libraries_of_formulas():
    script = "import sys, virmalab as vl; vl.sensitivity('doors'); print({'sympy', 'flint'} & {*sys.modules})"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "set()"


def test_a_slow_formula_is_announced_early():
    with warnings.catch_warnings(action="error"), pytest.raises(vl.VirmalabWarning, match="--order 2"):
        vl.formula("rail", "total(cost)", "bar_life")
