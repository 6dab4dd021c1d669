"""The values of an independent evaluator, for every bundled system and for the corners of the language."""

import json
from pathlib import Path

import pytest

import virmalab as vl

DATA = Path(__file__).parents[2] / "data"
ROWS = json.loads((DATA / "expected.json").read_text())


@pytest.mark.parametrize("row", ROWS, ids=[f"{row['model']}{row['set'] or ''}" for row in ROWS])
def test_indicators_and_reliability(row):
    path = DATA / row["model"]
    result = vl.evaluate(vl.load(path if path.exists() else path.stem).with_parameters(**row["set"]))
    for name, figures in row["indicators"].items():
        for figure, value in figures.items():
            assert result.summary.loc[name, figure] == pytest.approx(value, rel=1e-8, abs=1e-15)
            assert result.measure(f"{figure}({name})") == pytest.approx(value, rel=1e-8, abs=1e-15)
    for number, value in row["reliability_at_slice"].items():
        assert result.reliability["reliability"].iloc[int(number) - 1] == pytest.approx(
            value, rel=1e-8, abs=1e-15
        )
