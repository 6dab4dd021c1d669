"""What a release offered keeps working, and what was stored with it keeps opening.

The stored checkpoint is opened in `tests/search/test_driver.py`.
"""

import inspect
import re
from functools import cached_property
from pathlib import Path

import pytest

import virmalab as vl
from tests.release.record import PARTS, exported, members, recorded

MODEL = Path(__file__).with_name("model_1.yaml")


@pytest.mark.parametrize("part", PARTS)
def test_nothing_public_is_removed_or_changed_or_added_by_accident(part):
    offered = set(PARTS[part]())
    assert sorted(recorded(part) - offered) == [], "a release offered these, so they must stay"
    assert sorted(offered - recorded(part)) == [], "if it is meant, run: python -m tests.release.record"


def test_help_explains_everything_public():
    unexplained = []
    for name, value in exported().items():
        if inspect.isclass(value):
            for member, attr in members(value):
                is_code = callable(attr) or isinstance(attr, property | cached_property)
                is_named = re.search(rf"\b{member}\b", inspect.getdoc(value) or "")
                if not (inspect.getdoc(getattr(value, member)) if is_code else is_named):
                    unexplained.append(f"{name}.{member}")
        elif callable(value):
            options = (
                arg for arg in inspect.signature(value).parameters.values() if arg.kind is arg.KEYWORD_ONLY
            )
            unexplained += [f"{name}({arg.name})" for arg in options if arg.name not in value.__doc__]
    assert unexplained == []


def test_a_model_of_format_1_opens_whole_and_means_the_same():
    model = vl.load(MODEL)
    assert model.to_yaml() == MODEL.read_text("utf-8")
    assert vl.check(model).clusters["exact"].all()
    # The figures of the first release, which sampling confirms below.
    stored = [0.402174032967, 0.587021270583, 39.0996603308, 50.8007137144]
    exact = vl.compare(model, method="exact").table.loc[["stops", "cost"]]
    assert exact.to_numpy().ravel().tolist() == pytest.approx(stored, rel=1e-9)
    sampled = vl.compare(model, method="sample", runs=20_000)
    assert ((sampled.table.loc[exact.index] - exact).abs() < 4 * sampled.stderr.loc[exact.index]).all(
        axis=None
    )


@pytest.mark.filterwarnings("ignore:the evaluations in")
def test_a_checkpoint_of_a_bundled_model_resumes_although_its_file_has_gained_a_key(tmp_path):
    """The first release wrote it, when `rail` did not say `continuous: false`. One figure is marked, to see it used."""
    stored = MODEL.with_name("checkpoint_1_rail.json").read_text("utf-8")
    (path := tmp_path / "search.json").write_text(stored.replace("[6.0694", "[1.0694"), "utf-8")
    front = vl.optimize("rail", vary={"T_us": [2, 3], "T_renew": [24]}, check_horizon=False, checkpoint=path)
    assert front.table["rate(cost)"].iloc[0] == pytest.approx(1.06946, abs=1e-5)
