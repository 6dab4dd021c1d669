"""Any input gives a model or a VirmalabError, and what is past a limit is refused before it is built."""

import contextlib
import random
import warnings
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import virmalab as vl
from virmalab.core.storage import BUNDLED

CORNERS = Path(__file__).parents[1] / "data" / "corners.yaml"
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=300)
OPERANDS = "1 0 2.5 1e308 -1 x dates pump ok failed 'ok' visit fix t step never true years"
OPERATORS = "+ - * / // % ** == != < >= and or not in if else ( ) [ ] , = . \\"
CALLS = "age( prev( since( done( origin( every( at( count( min( log( floor( total( weibull( risk("
WORDS = f"{OPERANDS} {OPERATORS} {CALLS}".split()


def loaded(tmp_path, text):
    path = tmp_path / "model.yaml"
    path.write_text(text)
    return vl.load(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("parameters: {x: 9**9**9}\nvariables: {v: x > 1}", "overflow"),
        (f"variables:\n  v: {'(' * 1000}1{')' * 1000}", "limit on nesting"),
        (f"variables:\n  v: {'not ' * 1000}true", "limit on nesting"),
        (f"variables:\n  v: 1{' / 2' * 1000}", "limit on nesting"),
        (f"variables:\n  v: {'1 + ' * 60_000}1", "limit on length"),
        ("variables:\n  v: 1e999999999", "too large"),
        (f"name: {'[' * 1000}{']' * 1000}", "limit on nesting"),
        (
            "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}]\n" for n in range(30)),
            "alias expansion",
        ),
        ("name: &a [*a]", "no anchor"),
        ("time: {horizon: 1e12}\nvariables: {v: t > 1}", "limit on the number of slices"),
        (
            "components:\n" + "".join(f"  c{n}x: {{copies: 10000, states: [a]}}\n" for n in range(9)),
            "limit on names",
        ),
        (
            "variables:\n  v0: t > 1\n" + "".join(f"  v{n + 1}: not v{n}\n" for n in range(2000)),
            "limit on nesting",
        ),
        ("#" * 5_000_000, "limit on file size"),
    ],
    ids=lambda text: text[:24],
)
def test_limits(tmp_path, text, message):
    with pytest.raises(vl.VirmalabError, match=message):
        loaded(tmp_path, text)


def test_doubling_definitions_stay_small(tmp_path):
    squares = "".join(f"  v{n + 1}: v{n} * v{n}\n" for n in range(60))
    sums = "".join(f"  w{n + 1}: w{n} + 0.5 * w{n}\n" for n in range(60))
    model = loaded(
        tmp_path,
        f"variables:\n  v0: 1.0000001\n{squares}  w0: {{probability: 0.5}}\n{sums}indicators: {{x: w60}}",
    )
    assert vl.evaluate(model).measure("total(x)") == pytest.approx(0.5 * 1.5**60)


@SEEDED
@given(st.lists(st.sampled_from(WORDS), max_size=9).map(" ".join) | st.text(max_size=20), st.integers(0, 2))
def test_any_expression(text, place):
    places = ["true", "0.1", "1"]
    places[place] = text
    with contextlib.suppress(vl.VirmalabError):
        model = vl.Model(
            time={"unit": "year", "horizon": 3},
            parameters={"x": 0.5, "dates": [1, 2]},
            components={"pump": {"states": ["ok", "failed"], "rates": {"ok": {"failed": places[1]}}}},
            inspections={"visit": {"of": "pump"}},
            actions={"fix": {"when": places[0], "effect": {"pump": "ok"}}},
            indicators={"cost": places[2]},
        )
        assert vl.evaluate(model, method="exact").marginal("pump").sum(axis=1).tolist() == pytest.approx(
            [1, 1, 1]
        )


@pytest.mark.parametrize(
    "source", [CORNERS, BUNDLED / "doors.yaml", BUNDLED / "production_static.yaml"], ids=lambda p: p.stem
)
def test_any_damage_to_a_file(tmp_path, source):
    choose, text, outcomes = random.Random(source.stem), source.read_text("utf-8"), set()
    for _ in range(120):
        start, other = choose.randrange(len(text)), choose.randrange(len(text))
        patch = choose.choice(["", text[other : other + 9], *"{}[]:,-&*?!|>'\"#%\n\0", ": ", "- ", "<<: "])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                outcomes.add(
                    type(loaded(tmp_path, text[:start] + patch + text[start + choose.choice([0, 1, 12]) :]))
                )
            except vl.VirmalabError:
                outcomes.add(vl.VirmalabError)
    assert outcomes == {vl.Model, vl.VirmalabError}
