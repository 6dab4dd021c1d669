import pickle
import random

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import virmalab as vl
from tests.oracles.plain_records import Recorded
from tests.oracles.random_models import random_sections
from tests.records.conftest import CASES
from virmalab.estimation.goodness import agreement_table
from virmalab.estimation.predictions import Predicted, Predictions, Subject, predictions
from virmalab.files.records import read_records
from virmalab.inference.refusals import NotExactError
from virmalab.model import compiled
from virmalab.network.observed import dated_states
from virmalab.network.records import Roles
from virmalab.plots.style import drawn

WEIBULL = "weibull(shape=2, scale=life)"
REPAIR = {"repair": {"when": "part == failed", "effect": {"part": "ok"}}}


def part(law=WEIBULL, **sections):
    components = {"part": {"states": ["ok", "failed"], "sojourn": {"ok": law}}}
    return vl.Model(time={"horizon": 40}, parameters={"life": 10}, components=components, **sections)


def predicted(model, table, **options):
    records = read_records(compiled(model), pd.DataFrame(table), **options)
    return predictions(records.roles, records.histories, records.roles.case)


def totals(model, table, **options):
    found = agreement_table(predicted(model, table, **options))
    return found[found["by"] == "all"].set_index(["node", "outcome"])[["observed", "expected"]]


def hazards(last, first=0):
    """Their sum over the steps of `WEIBULL` between two ages."""
    return -np.expm1(-np.diff((np.arange(first, last + 1) / 10) ** 2)).sum()


def test_the_case(run):
    ran = run("model-misfit", "fit markov.yaml visits.csv --free r --json")
    rate, table = ran.json["parameters"]["r"]["estimate"], pd.DataFrame(ran.json["agreement"])
    by_age = table[(table["outcome"] == "worn") & (table["by"] == "age")]
    worn_before = np.array([0, 0, 8, 43, 93])
    assert rate == approx(0.108618, rel=1e-5)
    assert by_age["observed"].tolist() == [0, 8, 43, 93, 99]
    assert by_age["expected"].tolist() == approx(worn_before - (100 - worn_before) * np.expm1(-3 * rate))
    assert ran.json["notes"][0].startswith(
        "Misfit in `part`: at 3 months 0 of 100 were worn, against 28 expected"
    )
    assert "`weibull`" in ran.json["notes"][0] and "contradicts the records of `part`" in ran.err


def test_the_right_law_agrees_and_is_drawn_and_saved(tmp_path):
    table = pd.read_csv(CASES / "model-misfit/visits.csv").replace("worn", "failed")
    found = vl.fit(part("weibull(shape=4, scale=life)"), table, "life", searches=1)
    assert not found.agreement["misfit"].any() and "no misfit found." in repr(found)
    (ax,) = drawn(lambda ax: pickle.loads(pickle.dumps(found)).plot("agreement", ax=ax)).axes
    assert ax.lines[0].get_ydata() == approx([0, 0.08, 0.43, 0.93, 0.99])
    found.save(tmp_path / "fit.xlsx")
    assert pd.read_excel(tmp_path / "fit.xlsx", "agreement")["expected"].tolist() == approx(
        found.agreement["expected"].tolist()
    )
    with pytest.raises(vl.VirmalabError, match="did you mean `part`"):
        found.plot("agreement prat")
    with pytest.raises(vl.VirmalabError, match="no plot `residuals`"):
        found.plot("residuals")


LIVES = {
    "unit": [1, 2, 3],
    "time": [4, 9, 12],
    "part": ["failed", "ok", "failed"],
    "exact": ["yes", "", "yes"],
}


def test_dated_failures_are_counted_against_the_cumulative_hazard():
    found = totals(part(), LIVES)
    assert found.index.tolist() == [("part", "became failed")]
    assert found.iloc[0].tolist() == approx([2, hazards(4) + hazards(9) + hazards(12)])


def test_dated_failures_of_a_variable():
    table = pd.DataFrame(LIVES).assign(down=["true", "false", "true"]).drop(columns="part")
    found = totals(part(variables={"down": "part == failed"}), table)
    assert found.loc["down", "became true"].tolist() == approx([2, hazards(4) + hazards(9) + hazards(12)])


def test_late_entry_is_not_counted_before_the_first_row():
    table = {"unit": 1, "time": [5, 12], "part": ["ok", "failed"], "exact": ["", "yes"]}
    assert totals(part(), table, start="first-record").iloc[0].tolist() == approx([1, hazards(12, 5)])


def test_a_state_noted_at_a_repair_is_no_surprise():
    table = {"unit": 1, "time": [4, 11, 14], "repair": ["yes", "yes", ""], "part": ["failed", "failed", ""]}
    found = totals(part(actions=REPAIR), table)
    assert found.index.tolist() == [("repair", "done")]
    assert found.iloc[0].tolist() == approx([2, hazards(4) + hazards(7) + hazards(3)])


def test_a_logged_event_is_counted_in_every_slice():
    model = part(variables={"trip": {"rate": "1 / life"}})
    found = totals(model, {"unit": [1, 1, 1, 2], "time": [3, 8, 20, 15], "trip": ["yes", "yes", "", ""]})
    assert found.loc["trip", "happened"].tolist() == approx([2, -35 * np.expm1(-0.1)])


def test_a_second_test_is_predicted_knowing_the_first():
    noisy = {"ok": {"ok": 0.9, "failed": 0.1}}
    inspections = {
        "confirm": {"of": "part", "when": "alarm == failed"},
        "alarm": {"of": "part", "when": "every(5)", "readings": noisy},
    }
    found = totals(
        part(inspections=inspections), {"unit": [1], "time": 5, "confirm": "ok", "alarm": "failed"}
    )
    failed = 1 - np.exp(-0.25)
    assert found["expected"]["confirm", "failed"] == approx(failed / (failed + 0.1 * (1 - failed)))


def test_groups_of_units_add_up():
    records = read_records(compiled(part()), pd.DataFrame(LIVES))
    roles, dated = records.roles, dated_states(records.histories)
    apart = Predictions.joined(predictions(roles, [each], roles.case, dated) for each in records.histories)
    pd.testing.assert_frame_equal(agreement_table(apart), agreement_table(predicted(part(), LIVES)))


def test_says_so_when_only_some_failures_are_dated():
    found = vl.fit(part(), pd.DataFrame(LIVES | {"exact": ["yes", "", ""]}), "life", searches=1)
    assert found.agreement.empty and "not compared with the records of `part`" in found.notes[0]
    assert "no misfit" not in repr(found)


def test_a_failure_that_was_certain_and_did_not_come_is_a_misfit():
    table = {"unit": 1, "time": [2, 6], "part": "failed", "exact": "yes"}
    found = agreement_table(predicted(part("fixed(2)", actions=REPAIR), table))
    assert found.iloc[0][["observed", "expected", "misfit"]].tolist() == [1, 2, True]


def test_says_so_when_it_cannot_be_computed(monkeypatch):
    def refuse(*_):
        raise NotExactError("`part` has states and ages over the budget")

    monkeypatch.setattr("virmalab.inference.exact.one_step_ahead", refuse)
    found = vl.fit(part(), pd.DataFrame(LIVES), "life", searches=1)
    assert found.notes[0].startswith("The model was not compared with its records: `part` has states")
    assert found.to_dict()["agreement"] == [] and "no misfit" not in repr(found)


def test_innovations_are_those_of_a_kalman_filter():
    model = vl.Model(
        time={"horizon": 4},
        levels={
            "x": {"growth": "wiener_process(drift=1, sigma=0.5)", "grid": {"from": -3, "to": 8, "cell": 0.05}}
        },
        inspections={"gauge": {"of": "x", "noise": "normal(mean=0, sigma=0.4)"}},
    )
    readings, mean, variance, innovations = [1.6, 1.7, 3.9], 0, 0, []
    for reading in readings:
        mean, variance = mean + 1, variance + 0.25
        innovations.append((reading - mean) / np.sqrt(variance + 0.16))
        gain = variance / (variance + 0.16)
        mean, variance = mean + gain * (reading - mean), (1 - gain) * variance
    ((found,),) = predicted(model, {"unit": 1, "time": [1, 2, 3], "gauge": readings}).parts.values()
    assert found.observed[:, 0] == approx(innovations, abs=2e-3)
    assert found.previous == approx([np.nan, 1.6, 1.7], nan_ok=True)


@pytest.mark.filterwarnings("ignore::virmalab.VirmalabWarning")
@pytest.mark.parametrize("seed", range(100, 103))
def test_the_predictions_multiply_to_the_enumerated_likelihood(seed):
    chance, sections = random.Random(seed), random_sections(seed, components=1)
    model = vl.Model(**sections)
    columns = tuple(
        name for name in compiled(model).network.nodes if name == "check" or chance.random() < 0.6
    )
    plain = Recorded(sections, columns, Roles(compiled(model).case, columns).overridden)
    rows, belief = list(plain.simulated(5, chance)), plain.new()
    for number, row in enumerate(rows, 1):
        belief = plain.given(belief, number, row)
    table = pd.DataFrame(rows, columns=columns).assign(unit="u", time=np.arange(1, 6) * plain.step)
    table["exact"] = "no"  # So that a blank is not seen, even for a random condition.
    product = 1.0
    for subject, (found,) in predicted(model, table).parts.items():
        chances = np.where(
            found.observed > 0, found.expected, (subject.kind == "event") * (1 - found.expected)
        )
        product *= chances.sum(axis=1).prod()
    assert product == approx(sum(belief.values()))


def judged(seen, trials, chance):
    rows = Predicted(
        np.array([seen, trials - seen]), np.array([[1.0], [0]]), np.full((2, 1), chance), *np.zeros((3, 2))
    )
    return agreement_table(Predictions({Subject("x", "event", ("done",)): [rows]}, frozenset())).iloc[0]


@pytest.mark.parametrize(("seen", "trials", "chance"), [(12, 100, 0.28), (5, 1000, 0.001), (620, 1000, 0.57)])
def test_the_score_gives_the_binomial_tail(seen, trials, chance):
    law = stats.binom(trials, chance)
    tail = min(law.cdf(seen), law.sf(seen - 1))
    assert 0.5 * tail < stats.norm.sf(abs(judged(seen, trials, chance)["z"])) < tail


def test_a_trifle_in_a_huge_table_is_no_misfit():
    trifle, plain = judged(310_000, 1_000_000, 0.3), judged(3600, 10_000, 0.3)
    assert trifle["z"] > plain["z"] > 10
    assert plain["misfit"] and not trifle["misfit"]
