import base64
import re
from itertools import combinations, pairwise

import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch

import virmalab as vl
from tests.oracles.random_models import random_model
from virmalab.model import compiled
from virmalab.plots.diagram import diagram_of, lay_out
from virmalab.plots.style import drawn
from virmalab.studies.common.result import Result, Section

ITEM = {"states": ["ok", "failed"], "rates": {"ok": {"failed": 0.1}}}


def content(model):
    return diagram_of(compiled(model).network, compiled(model).names)


def arcs(model, kind):
    return {(arc.source.name, arc.target.name) for arc in content(model).arcs if arc.kind == kind}


def test_the_arcs_of_rail_are_those_of_its_file():
    read = {
        "bar": "us_bar circuit_bar breaks cost failure",
        "weld": "us_weld circuit_weld breaks cost failure",
        "us_bar": "defect_found cost",
        "us_weld": "defect_found cost",
        "circuit_bar": "defect_found",
        "circuit_weld": "defect_found",
        "defect_found": "replace",
        "renew": "replace cost",
        "replace": "cost",
    }
    lasting = ["bar", "weld", "welded"]
    assert arcs("rail", "reads") == {(name, other) for name in read for other in read[name].split()}
    assert arcs("rail", "carries") == {("welded", "weld"), *((name, name) for name in lasting)}
    assert arcs("rail", "sets") == {(action, name) for action in ("replace", "renew") for name in lasting}


def test_a_variable_joins_the_last_group_that_it_reads():
    groups = {box.name: box.group.name for box in content("production").boxes}
    expected = ["DEGRADATION", "DIAGNOSIS", "MAINTENANCE", "EVALUATION"]
    assert [groups[name] for name in ("down", "blame_pair", "repair_C1", "cost")] == expected


def test_a_family_is_drawn_once():
    model = vl.Model(
        time={"horizon": 5},
        components={"fan": {**ITEM, "copies": 400}},
        indicators={"n": "count(fan == failed)"},
    )
    assert [(box.name, box.caption) for box in content(model).boxes] == [
        ("fan", "×400"),
        ("n", ""),
        ("fan", "×400"),
    ]


def test_what_effects_and_indicators_read_is_drawn():
    model = vl.Model(
        time={"horizon": 5},
        components={"a": ITEM, "b": ITEM},
        actions={"swap": {"when": "every(2)", "effect": {"a": "b"}}},
        indicators={"falls": "a == failed and prev(b) == ok"},
    )
    assert arcs(model, "carries") == {("a", "a"), ("b", "b"), ("b", "a"), ("b", "falls")}


def test_a_belief_is_drawn_from_the_readings_and_not_from_the_truth():
    model = vl.Model(
        time={"horizon": 5},
        components={"a": ITEM},
        inspections={"look": {"of": "a"}},
        actions={"mend": {"when": "expected(a == failed) > 0.5", "effect": {"a": "ok"}}},
    )
    assert arcs(model, "reads") == {("a", "look"), ("look", "mend")}
    read = {source for source, target in arcs("crack_environment", "reads") if target == "replace"}
    assert read == {"visit", "weather", "ultrasound"}


RISING = {
    "time": {"horizon": 5},
    "components": {"a": ITEM},
    "inspections": {"look": {"of": "a", "when": "costly"}},
    "actions": {"visit": {"when": "every(2)"}},
    "variables": {"costly": "cost > 0"},
    "indicators": {"cost": "3 * visit"},
}


@pytest.mark.parametrize("source", [*vl.examples().index, *range(8), "rising"])
def test_the_lines_join_exactly_what_the_arcs_do_and_no_boxes_overlap(source):
    model = (
        vl.Model(**RISING) if source == "rising" else random_model(source) if source in range(8) else source
    )
    diagram = content(model)
    layout = lay_out(diagram, dict.fromkeys(diagram.boxes, 60.0))
    onward = {}
    for segment in layout.segments:
        start, end = (segment.lower, segment.upper) if segment.upwards else (segment.upper, segment.lower)
        onward.setdefault(start, []).append((end, segment.kind))

    def ends(vertex):
        return [
            end
            for other, kind in onward.get(vertex, [])
            for end in ([(other.box, kind)] if other.box else ends(other))
        ]

    followed = [(vertex.box, *end) for vertex in onward if vertex.box for end in ends(vertex)]
    assert sorted(followed) == sorted(diagram.arcs)
    for row in layout.rows:
        assert all(left.x + left.width / 2 < right.x - right.width / 2 for left, right in pairwise(row))


def assert_legible(figure):
    FigureCanvasAgg(figure).draw()
    children = figure.axes[0].get_children()
    labels = [child.get_window_extent() for child in children if getattr(child, "get_text", str)()]
    assert not any(one.overlaps(other) for one, other in combinations(labels, 2))
    for box in (child.get_window_extent() for child in children if isinstance(child, FancyBboxPatch)):
        inside = [label for label in labels if box.overlaps(label)]
        assert inside
        assert all(box.x0 < label.x0 and label.x1 < box.x1 for label in inside)


def test_names_fit_their_boxes_on_the_users_own_small_axes():
    figure = Figure(figsize=(4, 3), dpi=200)
    ax = figure.add_subplot()
    assert vl.load("metro").plot(ax=ax) is ax
    assert tuple(figure.get_size_inches()) == (4, 3)
    assert_legible(figure)


def test_an_imported_network_of_37_nodes(shared, tmp_path):
    vl.convert(shared / "networks" / "alarm.bif", tmp_path / "alarm.yaml")
    model = vl.load(tmp_path / "alarm.yaml")
    assert (len(content(model).boxes), len(content(model).arcs)) == (37, 46)
    assert_legible(drawn(lambda ax: model.plot(ax=ax)))


def test_check_writes_the_diagram(cli, tmp_path):
    assert cli("check", "doors", "--out", tmp_path / "doors.svg").status == 0
    assert "light_visit" in (tmp_path / "doors.svg").read_text("utf-8")


def test_a_model_shows_its_diagram_and_its_values_in_a_notebook():
    shown = vl.load("rail").with_parameters(T_us="1 year")._repr_html_()
    cells = re.findall(r"<td[^>]*>([^<]*)", shown)
    assert cells[:4] == ["T_us", "12", "1 year", "period of the ultrasonic vehicle"]
    assert b"defect_found" in base64.b64decode(re.search(r'base64,([^"]+)', shown)[1])


def test_a_model_too_large_to_draw_still_shows_and_its_text_stays_text():
    model = vl.Model(
        name="<b>", description="<i>", variables={f"v{n}": {"probability": 0.5} for n in range(201)}
    )
    with pytest.raises(vl.TooLargeError, match="201 nodes"):
        model.plot()
    shown = model._repr_html_()
    assert "Not drawn" in shown
    assert "&lt;b&gt;" in shown
    assert "<i>" not in shown


def test_a_long_table_does_not_flood_a_notebook():
    class Long(Result):
        def _sections(self):
            return [Section("Units", pd.DataFrame({"life": range(5000)}))]

        def _json(self):
            return {}

    shown = Long()._repr_html_()
    assert shown.count("<td") == 200
    assert "first 200 of 5,000 rows" in shown
