"""What has no value is refused wherever it is read, by every engine. It is never taken as false."""

import pytest

import virmalab as vl

PUMP = {"states": ["ok", "failed"], "transitions": {"ok": {"failed": 0.3}}}
UNDEFINED = "sqrt(age(pump) - 1) > 1"


def model(**sections):
    components = {"pump": PUMP, **sections.pop("components", {})}
    return vl.Model(time={"horizon": 3}, components=components, **sections)


def seal(**keys):
    return {"components": {"seal": {"states": ["ok", "failed"], **keys}}}


PLACES = {
    "variables.odd": {"variables": {"odd": UNDEFINED}},
    "variables.grade": {"variables": {"grade": {"states": ["a", "b"], "value": f"a if {UNDEFINED} else b"}}},
    "actions.fix.when": {"actions": {"fix": {"when": UNDEFINED}}},
    "actions.fix.effect.pump": {
        "actions": {"fix": {"when": "true", "effect": {"pump": f"ok if {UNDEFINED} else failed"}}}
    },
    "inspections.look.when": {"inspections": {"look": {"of": "pump", "when": UNDEFINED}}},
    "failure": {"failure": UNDEFINED},
    "components.seal.ages_when": seal(ages_when=UNDEFINED, sojourn={"ok": "fixed(9)"}),
    "components.seal.sojourn.ok": seal(sojourn={"ok": f"fixed(1 if {UNDEFINED} else 2)"}),
    "components.seal.rates.ok.failed": seal(rates={"ok": {"failed": f"1 if {UNDEFINED} else 2"}}),
}


@pytest.mark.parametrize("options", [{"method": "exact"}, {"method": "sample", "runs": 100}])
@pytest.mark.parametrize("place", PLACES)
def test_a_comparison_with_no_value_is_refused_where_it_stands(place, options):
    with pytest.raises(vl.ModelError, match=f"{place}: .*the `sqrt` of a negative"):
        vl.evaluate(model(**PLACES[place]), **options)


@pytest.mark.parametrize(
    "text",
    [
        UNDEFINED,
        "age(pump) / age(pump) == 1",
        "t % age(pump) in (0, 1)",
        "(age(pump) - 1) ** 0.5 < 1",
        "log(2 - t) < 1",
        "hazard_rate(exponential(rate=age(pump) - 1), 1)",
    ],
)
def test_an_indicator_or_a_measure_that_meets_one_is_refused(text):
    with pytest.raises(vl.ModelError, match="`x` is not a finite number"):
        vl.evaluate(model(indicators={"x": text}))
    with pytest.raises(vl.ModelError, match="is not a number"):
        vl.evaluate(model(), measures=f"total({text})")


def test_a_comparison_of_measures_that_has_no_value_is_refused():
    result = vl.evaluate(model(failure="pump == failed"))
    assert result.measure("1 / reliability(at=1) > 1.4") == 1
    with pytest.raises(vl.ModelError, match="is not a number"):
        result.measure("total(t > 9) / total(t > 9) > 1")
    assert result.measure("not reliability(at=0)") == 0


def test_a_failure_that_is_checked_is_a_variable_like_any_other():
    loaded = model(parameters={"failure": 1}, failure="age(pump) > 0 and t / age(pump) > failure")
    assert list(vl.evaluate(loaded).marginal("failure_")["true"]) == pytest.approx([0, 0.3, 0.51])
    assert "failure_" in [text.get_text() for text in loaded.plot().texts]


def test_a_divisor_that_is_a_parameter_is_checked_when_it_is_set():
    loaded = model(parameters={"limit": 2}, variables={"old": "age(pump) / limit >= 1"})
    with pytest.raises(vl.ModelError, match=r"division by zero.*limit = 0"):
        loaded.with_parameters(limit=0)


@pytest.mark.parametrize(
    "text",
    [
        "period > 0 and pump == ok and every(period)",
        "not (period == 0 or pump == failed or not every(period))",
        "((every(period) if t > 1 else false) if pump == ok else false) if period > 0 else false",
    ],
)
def test_a_parameter_that_is_ruled_out_is_not_refused(text):
    result = vl.evaluate(model(parameters={"period": 0}, indicators={"x": text}))
    assert result.measure("total(x)") == 0


def test_a_probability_that_rounding_makes_negative_points_to_rest():
    chances = {"states": ["a", "b", "c"], "probabilities": {"a": "p", "b": "q", "c": "1 - p - q"}}
    with pytest.raises(vl.ModelError, match="write `rest`"):
        model(parameters={"p": 0.9, "q": 0.1}, variables={"v": chances})


def test_setting_a_context_replaces_both_its_initial_and_its_start():
    weather = {"states": ["dry", "wet"], "initial": "dry", "start": "dry"}
    loaded = model(
        contexts={"weather": weather}, actions={"redraw": {"when": "true", "effect": {"weather": "initial"}}}
    )
    assert list(vl.evaluate(loaded.with_parameters(weather="wet")).marginal("weather")["wet"]) == [1, 1, 1]


def test_many_actions_may_read_the_clocks_of_one_another():
    rested = f"min({', '.join(f'since(job_{k})' for k in range(30))}) > 1"
    jobs = {f"job_{k}": {"when": rested + (f" and not job_{k - 1}" if k else "")} for k in range(30)}
    result = vl.evaluate(model(actions=jobs), method="sample", runs=100)
    assert [result.measure(f"total(job_{k})") for k in (0, 1, 28, 29)] == [1, 0, 1, 0]


def test_series_that_cannot_be_held_are_refused(monkeypatch):
    monkeypatch.setenv("VIRMALAB_MEMORY_MB", "1")
    fleet = vl.Model(time={"horizon": 5000}, components={"pump": PUMP | {"copies": 20}})
    with pytest.raises(vl.TooLargeError, match="40 figures in each of 5,000 slices"):
        vl.evaluate(fleet, method="exact")


@pytest.mark.parametrize("options", [{"method": "exact"}, {"method": "sample", "runs": 100}])
def test_a_level_is_not_set_by_a_comparison_with_no_value(options):
    loaded = model(
        levels={"wear": {"growth": "flow(1)", "grid": {"to": 9, "cell": 1}}},
        actions={"fix": {"when": "true", "effect": {"wear": f"1 if {UNDEFINED} else 0"}}},
    )
    with pytest.raises(vl.ModelError, match="the new value of `wear` is not a number"):
        vl.evaluate(loaded, **options)
