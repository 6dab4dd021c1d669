"""Every operation and every law in every evaluator: numpy, the sampler's kernel, derivatives, sympy and intervals.

An operation or a law that is added to its table fails here until it has an example, and until each evaluator
computes it or is listed as refusing it.
"""

import mpmath
import numpy as np
import pytest
import sympy as sp
from pytest import approx
from scipy import special, stats

import virmalab as vl
from virmalab.inference.gradients.tangents import Tangents
from virmalab.inference.sampling import kernel
from virmalab.inference.sampling.lowering import LANE, Lookups, Stage
from virmalab.inference.sampling.ranges import Ranges
from virmalab.inference.symbolic.translator import Translator
from virmalab.language.expr import ONE, STEP, Expr, const, op, param, ref, substitute
from virmalab.language.laws import LAWS
from virmalab.language.numeric import evaluate
from virmalab.language.operations import OPERATIONS
from virmalab.model import compiled

X, Y, x, y = param("x"), param("y"), 1.3, 2.4
VALUES = {"x": x, "y": y, "step": 0.1}
BOTH = op("list", X, Y)
HAZARDS = [op("cumulative_hazard", op("exponential", ONE), age, ONE) for age in (X, Y)]


def hazard_rate(law, age):
    return law.pdf(age) / law.sf(age)


EXAMPLES = {
    "add": ((X, Y, X), 2 * x + y),
    "mul": ((X, Y, X), x * x * y),
    "min": ((X, Y), x),
    "max": ((X, Y), y),
    "rest": ((X / 10, Y / 10), 0.63),
    "list": (op("list_sum", BOTH), x + y),
    "list_sum": ((BOTH,), x + y),
    "and": ((op("lt", X, Y), op("lt", Y, X)), 0),
    "or": ((op("lt", X, Y), op("lt", Y, X)), 1),
    "not": ((op("lt", X, Y),), 0),
    "eq": ((X + 1.1, Y), 1),
    "lt": ((X + 1.1, Y), 0),
    "le": ((Y, X + 1.1), 1),
    "member": ((X + 1.1, BOTH), 1),
    "if": ((op("lt", X, Y), X * X, Y), x * x),
    "select": ((op("floor", X), X, X * Y, Y), x * y),
    "every": ((const(2.6), STEP, X, X), 1),
    "at": ((const(2.5), STEP, BOTH), 0),
    "div": ((X, Y), x / y),
    "pow": ((X, Y), x**y),
    "mod": ((Y, X), 1.1),
    "abs": ((X - Y,), 1.1),
    "floor": ((Y,), 2),
    "exp": ((X,), np.e**x),
    "expm1": ((X,), special.expm1(x)),
    "exprel": ((X,), special.exprel(x)),
    "log": ((X,), special.log1p(x - 1)),
    "log1p": ((X,), special.log1p(x)),
    "sqrt": ((X,), x**0.5),
    "position": ((X, op("list", const(0), ONE, const(3))), 1.15),
    "stays": (HAZARDS, stats.expon.sf(y - x)),
    "leaves": (HAZARDS, stats.expon.cdf(y - x)),
    "normal_hazard": ((X,), -stats.norm.logsf(x)),
    "normal_rate": ((X,), hazard_rate(stats.norm, x)),
    "inverse_normal_hazard": ((X,), stats.norm.isf(np.exp(-x))),
    "gamma_hazard": ((X, Y), -stats.gamma(y).logsf(x)),
    "gamma_rate": ((X, Y), hazard_rate(stats.gamma(y), x)),
    "lambert": ((X * op("exp", X),), x),
}
"""The arguments of each operation, or a whole expression that holds it, and its value."""
VARIATES = {"another": stats.uniform, "normal_variate": stats.norm, "gamma_variate": stats.gamma(y)}
NOT_IN_THE_KERNEL = {"every", "at", "position"}
"""The calendar is the same in every history, so numpy works it out; and the sampler has no grid."""
NO_FORMULA = {"position", "normal_rate", "inverse_normal_hazard", "gamma_rate", "lambert"}

LAW_EXAMPLES = {
    "exponential": ([0.3], stats.expon(scale=1 / 0.3)),
    "weibull": ([1.7, 3, 0.4], stats.weibull_min(1.7, 0.4, 3)),
    "gamma": ([2.5, 1.2], stats.gamma(2.5, scale=1.2)),
    "lognormal": ([0.9, 0.6], stats.lognorm(0.6, scale=np.exp(0.9))),
    "gompertz": ([0.2, 0.5], stats.gompertz(0.2, scale=2)),
    "bertholon": ([0.1, 2.5, 3, 1], lambda t: -0.1 * t - (np.maximum(t - 1, 0) / 3) ** 2.5),
    "modified_weibull": ([0.1, 0.7, 0.3], lambda t: -0.1 * t**0.7 * np.exp(0.3 * t)),
    "loglogistic": ([2.5, 2.2], stats.fisk(2.5, scale=2.2)),
    "normal": ([1.8, 2], stats.truncnorm(-0.9, np.inf, 1.8, 2)),
}
"""The arguments of each law, and SciPy's law or else the logarithm of its survival."""
FUNCTIONS = ["cumulative_hazard", "hazard_rate"]


def example(name):
    given, value = EXAMPLES[name]
    return given if isinstance(given, Expr) else op(name, *given), value


def law_example(name):
    """The law on parameters, their values, and its cumulative hazard."""
    arguments, oracle = LAW_EXAMPLES[name]
    values = {f"argument_{k}": float(value) for k, value in enumerate(arguments)}
    return op(name, *map(param, values)), values, lambda t: -getattr(oracle, "logsf", oracle)(t)


def law_function(name, function, age):
    law, values, hazard = law_example(name)
    expected = (
        hazard(age) if function == "cumulative_hazard" else (hazard(age + 1e-5) - hazard(age - 1e-5)) / 2e-5
    )
    return op(function, law, X, ONE), values | {"x": age}, expected


def in_the_kernel(expr, columns, lower=Stage.__call__):
    """Each parameter becomes a register with a value for each lane, and each lowered part an instruction."""
    inputs = {param(name): ref("level", name) for name in columns}
    registers = [np.atleast_1d(column) for column in columns.values()]
    places, code = {source: place for place, source in enumerate(inputs.values())}, []

    def place(part):
        if part not in places:
            operands = [place(arg) for arg in part.args if arg is not LANE] if part.refs else []
            places[part] = len(registers)
            registers.append(0.0 if part.refs else evaluate([part], VALUES)[0])
            if part.op in ("add", "mul", "min", "max", "and", "or") and len(operands) > 2:
                places[part] = place(op(part.op, op(part.op, *part.args[:-1]), part.args[-1]))
            elif part.op == "select":
                places[part] = place(op("if", op("eq", part.args[0], ONE), *part.args[2:0:-1]))
            elif operands:
                instruction = kernel.Op[{"and": "min", "or": "max"}.get(part.op, part.op).upper()]
                code.append([instruction, places[part], *(operands * 4)[:4]])
        return places[part]

    result = place(lower(Stage(Lookups(0, {}), {}), substitute(expr, inputs)))
    return run(code, np.broadcast_arrays(*registers))[result]


def run(code, registers):
    spans, whole = np.array([[0, len(code)]]), np.zeros(1, np.int64)
    code, streams = np.array(code, np.uint32).reshape(-1, 6), np.zeros(0, np.uint64)
    program = kernel.Program(
        code, spans, whole, np.zeros((1, 1)), np.zeros(1), whole, streams, np.zeros(len(registers)), 0
    )
    lanes = kernel.new_lanes(program, len(registers[0]), np.zeros((1, 1, 2)))
    lanes.registers[:] = registers
    kernel.advance(program, lanes, 0, 1, 0.0)
    return lanes.registers


def derivatives(expr, values):
    with np.errstate(all="ignore"):
        tangent = Tangents(values, {}, {param(name): {name: 1.0} for name in values}).of(expr)
    return {name: float(tangent.get(name, 0.0)) for name in values}


def differences(expr, values):
    def moved(name, change):
        return float(evaluate([expr], values | {name: values[name] + change})[0])

    return {name: (moved(name, 1e-5) - moved(name, -1e-5)) / 2e-5 for name in values}


def case_with(values):
    parameters = {name: value for name, value in values.items() if name != "step"}
    time, components = {"step": 0.1, "horizon": 1}, {"item": {"states": ["ok", "failed"]}}
    return compiled(vl.Model(time=time, parameters=parameters, components=components)).case


def by_sympy(expr, values):
    names = [name for name in values if name != "step"]
    with np.errstate(all="ignore"):
        form = Translator(case_with(values), names).constant.of(expr)
    return float(sp.sympify(form).subs({sp.Symbol(name): values[name] for name in names}))


def test_every_operation_and_every_law_has_an_example():
    assert {*EXAMPLES, *VARIATES, "since"} == set(OPERATIONS)
    assert set(LAW_EXAMPLES) == set(LAWS)
    assert not set(LAWS) & set(OPERATIONS)


def test_since_counts_from_the_last_slice_in_which_it_happened():
    since = OPERATIONS["since"].value(np.arange(5) / 10, 0.1, np.array([0, 0, 1, 0, 0]))
    assert since == approx([0, 0.1, 0.2, 0.1, 0.2])


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_operation_in_numpy_and_in_the_kernel(name):
    expr, value = example(name)
    assert evaluate([expr], VALUES)[0] == approx(value, rel=1e-13)
    if name in NOT_IN_THE_KERNEL:
        assert name.upper() not in kernel.Op.__members__
    else:
        assert in_the_kernel(expr, {"x": x, "y": y}) == approx(value, rel=1e-13)


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_derivatives_of_an_operation(name):
    expr, values = example(name)[0], {"x": x, "y": y}
    if OPERATIONS[name].partials == "zero":
        assert expr.whole and expr.stepped >= expr.params
    elif OPERATIONS[name].partials == "none":
        assert np.isnan(derivatives(expr, values)["x"])
    else:
        assert derivatives(expr, values) == approx(differences(expr, values), rel=1e-7, abs=1e-10)


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_operation_in_sympy(name):
    expr, value = example(name)
    if name in NO_FORMULA:
        with pytest.raises(vl.ModelError, match=f"acts through `{name}`, which has no formula"):
            by_sympy(expr, VALUES)
    else:
        assert by_sympy(expr, VALUES) == approx(value, rel=1e-13)


@pytest.mark.parametrize("name", sorted(EXAMPLES.keys() - {"every", "at"}))
def test_the_range_of_an_operation_holds_its_value(name):
    expr, value = example(name)
    is_up = ref("survived")
    uncertain = {X: op("if", is_up, X, X / 2), Y: op("if", is_up, Y, Y * 2)}
    low, high = Ranges(case_with(VALUES))(substitute(expr, uncertain))
    assert low - 1e-12 <= value <= high + 1e-12


@pytest.mark.parametrize("name", VARIATES)
def test_a_variate_has_its_law_in_the_kernel_and_no_value_elsewhere(name):
    expr = op(name, X, Y) if name == "gamma_variate" else op(name, X)
    uniforms = np.random.default_rng(0).random(20_000)
    assert stats.kstest(in_the_kernel(expr, {"x": uniforms, "y": y}), VARIATES[name].cdf).pvalue > 1e-3
    with pytest.raises(NotImplementedError, match="only in the sampler"):
        evaluate([expr], VALUES)


def test_the_kernel_refuses_an_instruction_that_it_does_not_know():
    with pytest.raises(NotImplementedError, match="no code for this instruction"):
        run([[max(kernel.Op) + 1, 1, 0, 0, 0, 0]], np.ones((2, 1)))


@pytest.mark.parametrize("score", [-30, -6, -1e-3, 0, 0.7, 4.9, 5.1, 36, 99, 101, 1e4])
def test_the_normal_functions_in_both_tails(score):
    with mpmath.workdps(250):
        survival = mpmath.ncdf(-score)
        rate = mpmath.npdf(score) / survival
        hazard, rate, slope = float(-mpmath.log(survival)), float(rate), float(rate * (rate - score))
    cases = [
        ("normal_hazard", score, hazard),
        ("normal_rate", score, rate),
        ("inverse_normal_hazard", hazard, score),
    ]
    for name, at, expected in cases:
        expected = approx(expected, rel=1e-12, abs=1e-15 if name.startswith("inverse") else 0)
        assert evaluate([op(name, X)], {"x": float(at)})[0] == expected
        assert in_the_kernel(op(name, X), {"x": float(at)}) == expected
    assert derivatives(op("normal_rate", X), {"x": float(score)})["x"] == approx(slope, rel=1e-10, abs=0)


@pytest.mark.parametrize("age", [0.2, 2.0, 6.5])
@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("name", LAWS)
def test_a_law_in_every_evaluator(name, function, age):
    expr, values, expected = law_function(name, function, age)
    value = float(evaluate([expr], values)[0])
    assert value == approx(expected, rel=1e-12 if function == "cumulative_hazard" else 1e-7)
    assert in_the_kernel(expr, values) == approx(value, rel=1e-12)
    assert by_sympy(expr, values) == approx(value, rel=1e-10)
    assert derivatives(expr, values) == approx(differences(expr, values), rel=1e-6, abs=1e-10)


@pytest.mark.parametrize("name", LAWS)
def test_the_variates_of_a_law(name):
    law, values, hazard = law_example(name)
    values["u"] = np.random.default_rng(0).random(20_000)
    drawn = in_the_kernel(law, values, lambda stage, law: stage.variate(law, ref("level", "u")))
    assert stats.kstest(hazard(drawn), stats.expon.cdf).pvalue > 1e-3


@pytest.mark.parametrize("name", LAWS)
def test_the_shares_of_a_law_on_a_grid(name):
    law, values, hazard = law_example(name)
    share = op("share", op("per_step", law), ONE, *map(const, (1.5, 2, 3)))
    left, right = (
        np.exp(-hazard(a + (np.arange(10_000) + 0.5) * (b - a) / 1e4)).mean() for a, b in ((1.5, 2), (2, 3))
    )
    assert evaluate([share], values)[0] == approx(left - right, rel=1e-7)
    assert derivatives(share, values) == approx(differences(share, values), rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("name", LAWS)
def test_nothing_moves_the_cumulative_hazard_at_age_zero(name):
    law, values, _ = law_example(name)
    expr = op("cumulative_hazard", law, const(0), ONE)
    assert evaluate([expr], values)[0] == by_sympy(expr, values) == 0
    assert derivatives(expr, values) == approx(dict.fromkeys(values, 0), abs=1e-16)


@pytest.mark.parametrize("score", [7, 8, 20])
def test_the_derivatives_of_a_lognormal_law_in_its_far_tail(score):
    expr = op("cumulative_hazard", op("lognormal", X, Y), ONE, ONE)
    rate = hazard_rate(stats.norm, score)
    assert derivatives(expr, {"x": -score, "y": 1.0}) == approx({"x": -rate, "y": -score * rate}, rel=1e-11)


def test_the_rate_of_a_gamma_law_of_shape_1_moves_with_its_scale_at_age_zero():
    expr = op("hazard_rate", op("gamma", ONE, X), const(0), ONE)
    assert derivatives(expr, {"x": 2.0}) == approx({"x": -1 / 4})


NORMALS = [(1e3, 1), (30, 1), (2, 1), (0, 1), (-0.01, 1), (-4, 1), (-40, 1), (-1e3, 1), (-1e7, 10)]


def exact_normal_hazard(age, mean, sigma):
    def hazard(at):
        score = (mpmath.mpf(at) - mean) / sigma
        return -mpmath.log(mpmath.ncdf(-score)) if score > 0 else -mpmath.log1p(-mpmath.ncdf(score))

    return hazard(age) - hazard(0)


@pytest.mark.parametrize(("mean", "sigma"), NORMALS)
def test_the_normal_law_keeps_its_digits_in_both_tails(mean, sigma):
    ages = np.array([*np.geomspace(1e-12, 1e4, 33), *(abs(mean) + sigma * np.array([0.1, 3, 50]))])
    expr = op("cumulative_hazard", op("normal", param("mean"), param("sigma")), X, ONE)
    values = {"mean": float(mean), "sigma": float(sigma)}
    with mpmath.workdps(60):
        expected = np.array([float(exact_normal_hazard(age, mean, sigma)) for age in ages])
        some = [age for age in ages[::5] if exact_normal_hazard(age, mean, sigma) > 1e-290]
        by_mean = [float(mpmath.diff(lambda m, t=t: exact_normal_hazard(t, m, sigma), mean)) for t in some]
    assert evaluate([expr], values | {"x": ages})[0] == approx(expected, rel=1e-10, abs=1e-300)
    assert in_the_kernel(expr, values | {"x": ages}) == approx(expected, rel=1e-10, abs=1e-300)
    assert [derivatives(expr, values | {"x": t})["mean"] for t in some] == approx(by_mean, rel=1e-6, abs=0)


@pytest.mark.parametrize(("mean", "sigma"), NORMALS)
def test_a_normal_variate_is_the_quantile_of_its_uniform_number(mean, sigma):
    law, uniforms = op("normal", const(mean), const(sigma)), np.array([1e-300, 1e-9, 0.3, 0.9, 1 - 1e-9])
    drawn = in_the_kernel(law, {"u": uniforms}, lambda stage, law: stage.variate(law, ref("level", "u")))
    with mpmath.workdps(60):
        hazards = [float(exact_normal_hazard(age, mean, sigma)) for age in drawn]
    assert hazards == approx(-np.log(uniforms), rel=1e-9, abs=0)


def test_the_loglogistic_law_holds_where_its_power_overflows():
    law, ages = op("loglogistic", const(400), ONE), np.array([0, 1e-3, 0.5, 1e3])
    for function, expected in zip(
        FUNCTIONS, ([0.5**400, 400 * np.log(1e3)], [800 * 0.5**400, 0.4]), strict=True
    ):
        expr, expected = op(function, law, X, ONE), approx([0, 0, *expected], rel=1e-13, abs=0)
        assert evaluate([expr], {"x": ages})[0] == expected
        assert in_the_kernel(expr, {"x": ages}) == expected
