import math
from dataclasses import replace

import numpy as np
import pytest

from tests.oracles.random_models import SEEDS, random_model
from virmalab import Model, evaluate, load, sensitivity
from virmalab.errors import ModelError
from virmalab.inference.exact import log_likelihoods
from virmalab.inference.gradients import log_likelihood_gradient, measure_gradients
from virmalab.inference.query import prepare
from virmalab.model import compiled
from virmalab.network.evidence import with_evidence
from virmalab.studies.common.given import read_observations


def gradient(model, text):
    inner = compiled(model)
    names = [name for name, value in model.parameters.items() if isinstance(value, float)]
    return measure_gradients(inner.case, [inner.measure(text)], names)[0]


def difference(function, case, name, side=0):
    """Of order 2: central, or towards one side."""
    at = case.values[name]
    width = 1e-5 * (abs(at) or 1)
    stencil = {0: -1.5 * side, side: 2 * side, 2 * side: -0.5 * side} if side else {1: 0.5, -1: -0.5}
    return sum(w * function(case.with_values({name: at + k * width})) for k, w in stencil.items()) / width


def check(model, text, sides=None):
    inner, found = compiled(model), gradient(model, text)

    def value(case):
        return prepare(replace(inner, case=case), [text]).run()[0].value

    assert found.value == pytest.approx(value(inner.case), rel=1e-9, abs=0)
    for name, derivative in found.derivatives.items():
        expected = difference(value, inner.case, name, (sides or {}).get(name, 0))
        noise = 1e-9 * abs(found.value) / (abs(model.parameters[name]) or 1)
        assert derivative == pytest.approx(expected, rel=2e-6, abs=noise), (text, name)
    return found


def item(parameters, horizon=8, **body):
    return Model(
        time={"horizon": horizon},
        parameters=parameters,
        components={"item": {"states": ["ok", "failed"], **body}},
        actions={"renew": {"when": "item == failed", "effect": {"item": "ok"}}},
        failure="item == failed",
    )


@pytest.mark.parametrize(
    ("text", "name", "expected"),
    [
        ("total(cost)", "v_life", -80.1247),
        ("total(unavailability)", "p_sensor", 671.914),
        ("total(safety_risk)", "p_roller", 441.878),
    ],
)
def test_the_doors_have_the_reference_derivatives(text, name, expected):
    found = gradient(load("doors"), text)
    assert found.derivatives[name] == pytest.approx(expected, rel=1e-6)
    assert found.obstacles == {"T_light": "stepped", "T_full": "stepped"}


@pytest.mark.parametrize("seed", SEEDS[:16])
def test_gradients_of_random_models_equal_central_differences(seed):
    model = random_model(seed, components=2)
    first = next(iter(compiled(model).network.indicators))
    assert check(model, f"total({first}) + final({first}) ** 2").derivatives
    check(model, "unreliability()")


def test_derived_parameters_carry_the_derivatives_of_theirs():
    assert check(load("rail").with_parameters(horizon=30), "rate(cost) * year").derivatives["dispersion"] != 0


LAWS = [
    "exponential(rate=a / 10)",
    "exponential(mean=b)",
    "weibull(shape=a, scale=b, location=c)",
    "weibull(shape=c, scale=b)",
    "gamma(shape=a, scale=b)",
    "gamma(shape=c, scale=a)",
    "gamma(shape=100 * b, scale=c / 100)",
    "lognormal(mu=a, sigma=c)",
    "gompertz(shape=c, rate=a / 10)",
    "bertholon(rate=c / 10, shape=a, scale=b, onset=2 * c)",
    "modified_weibull(a=c / 10, b=a, c=b / 100)",
    "mixture((c, weibull(shape=a, scale=b)), (1 - c, fixed(3)))",
    "table([c / 2, 1 / b, 1 - c / 2 - 1 / b])",
    "weibull(shape=a, scale=b) if t < 3 else never",
]


@pytest.mark.parametrize("law", LAWS)
def test_every_law_has_its_derivatives(law):
    model = item({"a": 1.7, "b": 4.2, "c": 0.6, "age0": 0.3}, hazard={"ok": law}, initial_age="age0")
    found = check(model, "total(renew)")
    assert set(found.obstacles) == ({"age0"} if "fixed" in law or "table" in law else set())


@pytest.mark.parametrize(
    "law", [*LAWS[:3], *LAWS[4:6], *LAWS[7:11], "mixture((c, gamma(shape=a, scale=b)), (1 - c, never))"]
)
def test_hazard_rates_have_their_derivatives(law):
    model = item(
        {"a": 1.7, "b": 4.2, "c": 0.6, "d": 0.9}, rates={"ok": {"failed": f"hazard_rate({law}, d * (1 + t))"}}
    )
    assert not check(model, "total(renew)").obstacles


def test_competing_rates_and_discounting():
    model = Model(
        time={"horizon": 9, "discount": "r"},
        parameters={"a": 0.2, "b": 1e-4, "r": 0.05},
        components={
            "c": {"states": ["x", "y", "z"], "rates": {"x": {"y": "a", "z": "b"}, "y": {"x": "b", "z": "b"}}}
        },
    )
    assert not check(model, "discounted(c == z) / mean(sqrt(a * t) * (c == y)) + b").obstacles


def test_a_parameter_at_the_end_of_its_range_has_its_one_sided_derivative():
    model = load("rail").with_parameters(horizon=14, pod=1, false_alarm=0, p_weld=0, c_run=0)
    found = check(model, "total(cost)", {"pod": -1, "false_alarm": 1, "p_weld": 1, "c_run": 1})
    assert all(found.derivatives[name] != 0 for name in ("pod", "false_alarm", "p_weld", "c_run"))


@pytest.mark.parametrize("chance", [0, 1e-200, 1e-25, 1e-12])
def test_a_chance_too_small_to_show_in_the_value_still_has_its_derivative(chance):
    model = item({"p": chance}, transitions={"ok": {"failed": "p"}})
    for text in ("total(renew)", "unreliability()"):
        found = gradient(model, text)
        assert found.derivatives["p"] == pytest.approx(8, rel=1e-9)
        assert found.value == pytest.approx(8 * chance, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "body",
    [
        {"transitions": {"ok": {"failed": "sqrt(w) + q * (t > 6)"}}},
        {"sojourn": {"ok": "mixture((w, never), (q, fixed(1)), (rest, fixed(2)))"}},
        {"sojourn": {"ok": "mixture((w, weibull(shape=2, scale=9)), (q, fixed(1)), (rest, fixed(2)))"}},
    ],
)
def test_a_chance_that_rises_abruptly_from_zero_is_not_given_a_slope_of_zero(body):
    model = item({"w": 0, "q": 0.3}, **body)
    assert check(model, "total(renew)").obstacles == {"w": "corner"}
    assert check(model, "unreliability()").obstacles == {"w": "corner"}


def test_a_hazard_that_overflows_where_nothing_survives_leaves_the_derivatives_whole():
    model = item({"a": 0.001, "b": 4}, horizon=200, sojourn={"ok": "gompertz(shape=a, rate=b)"})
    assert not check(model, "total(renew)").obstacles


def growing(growth, **parameters):
    level = {"growth": growth, "grid": {"from": -8, "to": 40, "cell": 1}}
    return Model(time={"step": 0.5, "horizon": 1.5}, parameters=parameters, levels={"x": level})


@pytest.mark.parametrize(
    "growth",
    [
        "gamma_process(shape=a, rate=b / 2) if t < 1 else wiener_process(drift=a - x / 10, sigma=c)",
        "per_step(gamma(shape=a, scale=c))",
        "per_step(lognormal(mu=-a, sigma=c))",
        "per_step(weibull(shape=a, scale=c, location=1 / b))",
        "per_step(bertholon(rate=c, shape=2 * a, scale=b, onset=c / 3))",
        "per_step(mixture((c, exponential(mean=1 / a)), (rest, table([1 / b, 1 - 1 / b]))))",
    ],
)
@pytest.mark.filterwarnings("ignore:.*exact inference blurs")
def test_every_growth_has_its_derivatives(growth):
    model = growing(growth, a=1.7, b=4.2, c=0.6)
    assert not check(model, "final(x > 1.2) + 1e4 * final(x > 9.2)").obstacles


@pytest.mark.parametrize(
    ("growth", "value", "slope"),
    [
        ("wiener_process(drift=a, sigma=0.5)", 1e-12, 1.5),
        ("gamma_process(shape=1 + a, rate=2)", 1e-14, 0.75),
        ("gamma_process(shape=a, rate=2)", 0, 0.75),
        ("per_step(mixture((a, exponential(mean=0.5)), (rest, fixed(0.1))))", 0, 1.2),
        ("gamma_process(shape=max(a, 1), rate=2)", 1, None),
    ],
)
def test_the_mean_growth_has_its_slope_at_awkward_values(growth, value, slope):
    found = gradient(growing(growth, a=value), "final(x)").derivatives.get("a")
    assert found == (slope and pytest.approx(slope, rel=1e-9))


def test_independent_components_are_joined():
    model = Model(
        time={"horizon": 6},
        parameters={"p": 0.1, "q": 0.2, "s": 0.0, "c": 3},
        components={
            name: {"states": ["ok", "failed"], "transitions": {"ok": {"failed": chance}}}
            for name, chance in (("a", "p"), ("b", "q"))
        },
        variables={"hit": {"probability": "s if a == failed else q * (b == failed)"}},
        failure="a == failed or b == failed",
    )
    check(model, "total(c * hit * (b == failed))", {"s": 1})
    assert gradient(model, "reliability(4)").derivatives["p"] == pytest.approx(-4 * 0.9**3 * 0.8**4)


def test_parameters_without_a_derivative_say_why():
    model = Model(
        time={"horizon": 6},
        parameters={"p": 0.3, "q": 0.7, "base": 1, "life": "2 * base", "m": 2, "when": 3},
        components={
            "c": {
                "states": ["x", "y", "z"],
                "sojourn": {"x": "fixed(life)"},
                "next": {"x": {"y": "p", "z": "q"}},
            }
        },
        failure="c == z",
    )
    assert gradient(model, "total(min(m, 2) * (c == y)) + reliability(when)").obstacles == {
        "p": "sum",
        "q": "sum",
        "base": "stepped",
        "life": "stepped",
        "m": "corner",
        "when": "stepped",
    }


def test_a_shared_peak_has_a_derivative_only_where_the_slices_agree():
    model = Model(
        time={"horizon": 2},
        parameters={"p": 0.3, "q": 0.3, "c": 2},
        variables={"x": {"probability": "p if t == 1 else q"}},
    )
    found = gradient(model, "peak(c * x)")
    assert found.obstacles == {"p": "corner", "q": "corner"}
    assert found.derivatives == {"c": pytest.approx(0.3)}
    assert len(check(load("doors"), "peak(safety_risk)").derivatives) == 4


def observed(model, histories, lengths):
    inner = compiled(model)
    evidence = with_evidence(inner.network, [read_observations(inner, seen) for seen in histories], lengths)
    return inner.case.on(evidence.network), evidence.timeline


def test_the_gradient_of_a_likelihood_equals_central_differences():
    histories = [
        ["us_bar@4=unconfirmed", "weld@7=minor"],
        ["welded@0=present", "replace@9=true"],
        ["bar@12=sound"],
    ]
    case, timeline = observed(load("rail"), histories, [8, 9, 12])
    counts, names = (
        np.array([2.0, -1.0, 3.0]),
        ["bar_life", "weld_life", "p_weld", "dispersion", "pod", "false_alarm"],
    )

    def total(case):
        scales = log_likelihoods(case, timeline)
        return np.add.reduceat(scales, timeline.bounds[:-1]) @ counts

    logs, found = log_likelihood_gradient(case, timeline, names, counts)
    assert logs @ counts == pytest.approx(total(case))
    assert found == pytest.approx({name: difference(total, case, name) for name in names}, rel=1e-5, abs=1e-9)
    with pytest.raises(ModelError, match="T_us"):
        log_likelihood_gradient(case, timeline, ["T_us"])


def test_an_impossible_history_stays_impossible_at_a_boundary():
    model = item({"p": 0}, transitions={"ok": {"failed": "p"}})
    logs, found = log_likelihood_gradient(
        *observed(model, [["item@1=failed"], [f"item@{t}=ok" for t in (1, 2)]], [1, 2]), ["p"]
    )
    assert logs.tolist() == [-math.inf, 0]
    assert found["p"] == pytest.approx(-2)


def test_a_table_of_stays_has_the_gradient_of_its_normalised_form():
    model = item({"stays": [0.2, 0.5, 0.3]}, sojourn={"ok": "table(stays)"})
    _, found = log_likelihood_gradient(*observed(model, [["item@1=ok", "item@2=failed"]], [2]), ["stays"])
    assert found["stays"] == pytest.approx([-1, 1 / 0.5 - 1, -1])


@pytest.mark.parametrize(("step", "onset"), [(1, 3), (0.1, 0.3), (0.3, 0.9)])
def test_an_onset_falls_on_its_slice_whatever_the_rounding(step, onset):
    def model(**body):
        return Model(
            time={"step": step, "horizon": 4 * step},
            parameters={"onset": onset},
            components={"item": {"states": ["ok", "failed"], **body}},
            failure="item == failed",
        )

    steep = model(sojourn={"ok": "weibull(shape=0.1, scale=step, location=onset)"})
    assert evaluate(steep).measure("unreliability(onset)") == 0
    assert sensitivity(steep, measures="total(item == ok)").table["kind"].item() == "difference"
    rate = "hazard_rate(weibull(shape=1, scale=step, location=onset), age(item))"
    for method, error in (("exact", 1e-12), ("sample", 0.02)):
        found = evaluate(model(rates={"ok": {"failed": rate}}), method=method)
        assert found.measure("reliability()") == pytest.approx(math.exp(-1), abs=error)
