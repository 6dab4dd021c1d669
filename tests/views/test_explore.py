import math
import sys

import pytest

import virmalab as vl

pytest.importorskip("ipywidgets")


@pytest.fixture
def pump():
    return vl.Model(
        time={"unit": "day", "horizon": 10},
        parameters={"rate": 0.1, "p": 0.3, "q": 0.2, "twice": "2 * rate", "T": "never", "dates": [2, 4]},
        contexts={"site": {"states": ["dry", "wet"]}},
        components={
            "pump": {
                "states": ["ok", "failed"],
                "rates": {"ok": {"failed": "twice if site == wet else rate"}},
            }
        },
        variables={"mood": {"states": ["a", "b", "c"], "probabilities": {"a": "p", "b": "q", "c": "rest"}}},
        actions={"renew": {"when": "every(T)", "effect": {"pump": "ok"}}},
        failure="pump == failed",
        indicators={"down": "pump == failed", "visits": "at(dates)"},
    )


def offered(panel, name):
    return [value for _, value in panel.controls[name].options]


def test_figures_and_plot_follow_the_controls(pump):
    panel = vl.explore(pump, measures="final(down)")._panel
    assert panel.model == pump
    image = bytes(panel._image.value)
    panel.controls["rate"].value = 0.2
    assert panel.result.measures["final(down)"] == pytest.approx(1 - math.exp(-2))
    assert "0.864665" in panel._table.value
    assert bytes(panel._image.value) != image
    panel.controls["site"].value = "wet"
    panel.controls["dates"].value = "1, 2, 1 week"
    assert panel.result.measures["final(down)"] == pytest.approx(1 - math.exp(-4))
    assert panel.result.measure("total(visits)") == 3
    assert panel.model.parameters["twice"] == 0.4


def test_an_invalid_value_shows_a_message_and_no_stale_figure(pump):
    panel = vl.explore(pump)._panel
    panel.controls["p"].value = 0.9
    assert "more than 1" in panel._message.value
    assert panel.result is None
    assert panel._table.layout.visibility == panel._image.layout.visibility == "hidden"
    panel.controls["q"].value = 0.1
    assert "more than 1" not in panel._message.value
    assert panel._table.layout.visibility == "visible"
    panel.controls["dates"].value = "<b>"
    assert "<b>" not in panel._message.value
    assert panel.result is None


def test_ranges_suit_what_a_parameter_is(pump):
    panel = vl.explore(pump)._panel
    assert "twice" not in panel.controls
    assert offered(panel, "p") == [n / 100 for n in range(101)]
    assert offered(panel, "T") == [*range(1, 11), math.inf]
    assert (offered(panel, "rate")[0], offered(panel, "rate")[-1]) == (0.025, 0.4)


def test_ranges_come_from_the_search_and_hold_the_current_value():
    panel = vl.explore(vl.load("rail").with_parameters(T_us=2.5))._panel
    assert offered(panel, "T_us") == [1, 2, 2.5, *range(3, 13)]
    assert panel.controls["T_renew"].label == "2 years"
    chosen = vl.explore("rail", vary={"pod": "0.5:0.9:0.2"})
    assert list(chosen._panel.controls) == ["pod"]
    assert offered(chosen._panel, "pod") == [0.5, 0.7, 0.76, 0.9]


def test_a_computed_parameter_has_the_value_that_its_slider_shows(pump):
    explorer = vl.explore(pump, vary="rate, twice")
    explorer._panel.controls["rate"].value = 0.2
    assert dict(explorer.model.parameters) == dict(pump.parameters) | {"rate": 0.2}
    assert "application/vnd.jupyter.widget-view+json" in explorer._repr_mimebundle_()


def test_it_says_when_a_limit_is_broken(pump):
    panel = vl.explore(vl.Model(**pump.to_dict() | {"search": {"subject_to": "peak(down) <= 0.7"}}))._panel
    assert "is met: 0.6321" in panel._message.value
    panel.controls["rate"].value = 0.2
    assert "is broken: 0.8647" in panel._message.value


def test_refusals(pump, monkeypatch):
    with pytest.raises(vl.VirmalabError, match="did you mean `rate`"):
        vl.explore(pump, vary="rat")
    with pytest.raises(vl.VirmalabError, match="nothing to move"):
        vl.explore(vl.Model(variables={"x": {"probability": 0.5}}))
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    with pytest.raises(vl.VirmalabError, match=r"virmalab\[notebook\]"):
        vl.explore(pump)
