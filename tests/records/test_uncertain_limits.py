"""A fit's uncertainty, carried to the limits of a search. The references are closed forms."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import virmalab as vl
from virmalab.estimation.uncertainty import Uncertainty
from virmalab.inference.engines import Method
from virmalab.model import compiled
from virmalab.views.limits import check_limits

LEAKS = stats.lognorm(0.3, scale=0.1).ppf((np.arange(64) + 0.5) / 64)
LIMIT = "mean(escape) <= 0.0205"


def filters(**changes):
    """Each of n filters halves what escapes, so the least n within the limit is known for each draw."""
    sections = {
        "time": {"horizon": 1},
        "parameters": {"leak": 0.1, "n": 3},
        "variables": {"escape": {"probability": "leak / 2 ** n"}},
        "search": {"vary": {"n": [1, 2, 2.5, 3, 3.5, 4]}, "minimize": ["n"], "subject_to": [LIMIT]},
        "uncertainty": {"leak": {"estimate": 0.1, "draws": LEAKS}},
    }
    return vl.Model(**sections | changes)


def search(model, **options):
    return vl.optimize(model, algorithm="grid", check_horizon=False, workers=1, **options)


def test_chances_losses_and_the_policy_that_is_demonstrated():
    front, choices = search(filters()), np.array([1, 2, 2.5, 3, 3.5, 4])
    is_within = LEAKS[:, None] / 2**choices <= 0.0205
    (first,), best = front.to_dict()["front"], choices[is_within.argmax(axis=1)]
    assert first["parameters"] == {"n": 2.5} and not first["feasible"] and not front.optimal
    assert first["limits"][LIMIT]["verdict"] == "not demonstrated"
    assert first["limits"][LIMIT]["chance"] == is_within[:, 2].mean()
    assert first["expected_loss"] == pytest.approx(np.maximum(2.5 - best, 0).mean())
    assert front.choose("demonstrated").parameters["n"] == choices[is_within.mean(axis=0) >= 0.95][0] == 3
    assert "demonstrated under the fit's uncertainty is n = 3" in str(front)
    with pytest.warns(vl.VirmalabWarning, match="not demonstrated"):
        front.choose(under="n <= 4")


def test_the_report_and_a_comparison_agree():
    model = filters(indicators={"escapes": "escape"}, scenarios={"few": {"n": 2.5}, "many": {"n": 4}})
    assert check_limits(model.with_parameters(n=2.5), [LIMIT], Method())[0].verdict == "not demonstrated"
    assert check_limits(model, [LIMIT], Method())[0].verdict == "met"
    assert "the chance that it is met is 68%" in str(vl.compare(model))


def test_the_uncertainty_is_never_dropped_in_silence():
    for front, note in (
        (search(filters().with_parameters(leak=0.11)), "on `leak` no longer applies"),
        (search(filters(), uncertainty=False), "is left out"),
        (search(filters(uncertainty={"leak": {"estimate": 0.1}})), "is not known"),
    ):
        assert front.optimal and note in " ".join(front.notes)


def test_the_chance_is_that_of_real_time():
    """Within 4 steps, a part fails twice with a chance that the step understates by a fifth."""
    rates = stats.lognorm(0.3, scale=0.1).ppf((np.arange(64) + 0.5) / 64)
    model = vl.Model(
        time={"horizon": 4},
        parameters={"wear": 0.1, "idle": 0},
        components={"part": {"states": ["a", "b", "c"], "rates": {"a": {"b": "wear"}, "b": {"c": "wear"}}}},
        failure="part == c",
        search={"vary": {"idle": [0]}, "minimize": ["idle"], "subject_to": ["unreliability() <= 0.1"]},
        uncertainty={"wear": {"estimate": 0.1, "draws": rates}},
    )
    (limit,) = search(model).current["limits"].values()
    assert limit["chance"] == pytest.approx(np.mean(stats.gamma(2).cdf(4 * rates) <= 0.1), abs=0.01)


PUMP = """\
time: {horizon: 10}
parameters:
  jam: 0.1  # a guess
components:
  pump:
    states: [good, worn, failed]
    transitions:
      good: {worn: 0.3, failed: 0.05}
      worn: {failed: jam}
"""


def test_a_fit_saves_draws_that_agree_with_its_intervals(tmp_path):
    (path := tmp_path / "pump.yaml").write_text(PUMP)
    lives = [["good"] * (unit % 5) + ["worn"] * (1 + unit % 3) + ["failed"] for unit in range(20)]
    rows = [(unit, time, state) for unit, life in enumerate(lives) for time, state in enumerate(life, 1)]
    records = pd.DataFrame(rows, columns=["unit", "time", "pump"])
    first = vl.fit(path, records, "pump", searches=1)
    first.model.save(path)
    second = vl.fit(path, records, "jam", searches=1)
    second.model.save(path)
    assert "# a guess" in path.read_text() and path.read_text().count("# Written by a fit") == 1
    assert vl.load(path).to_dict() == second.model.to_dict()
    uncertainty = Uncertainty.of(compiled(path))
    worn, failed, jam = pd.DataFrame(uncertainty.draws).to_numpy().T
    assert np.quantile(worn, [0.025, 0.5, 0.975]) == pytest.approx(first.table.iloc[0, [1, 0, 2]], rel=0.05)
    assert np.quantile(jam, [0.025, 0.975]) == pytest.approx(second.table.iloc[0, [1, 2]], rel=0.02)
    # No pump failed in the 60 steps that it was good: the rule of three.
    assert first.table["estimate"].iloc[1] == 0
    assert np.quantile(failed, 0.95) == pytest.approx(-math.log(0.05) / 60, rel=0.1)


@pytest.mark.parametrize(("draws", "message"), [("1 2", "fewer than 40"), ("2 years", "plain numbers")])
def test_a_section_that_cannot_be_used_is_refused(draws, message):
    with pytest.raises(vl.ModelError, match=message):
        filters(uncertainty={"leak": {"estimate": 0.1, "draws": draws}})
