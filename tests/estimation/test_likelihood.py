"""What a table of records means, against likelihoods worked out by hand."""

import math
from datetime import date

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import virmalab as vl
from virmalab.estimation.likelihood import Likelihood
from virmalab.files.fleet import Reading
from virmalab.files.records import read_records
from virmalab.inference.exact import Solver
from virmalab.model import compiled
from virmalab.network.records import encode_records

P, Q = 0.1, 0.9


def pump(when="every(3)", unit="day", **sections):
    return vl.Model(
        time={"unit": unit, "horizon": 10},
        components={"pump": {"states": ["ok", "bad"], "transitions": {"ok": {"bad": P}}}},
        actions={"repair": {"when": when, "effect": {"pump": "ok"}}},
        **sections,
    )


def table(headings, *rows):
    return pd.DataFrame(rows, columns=headings.split())


def read(model, rows, split=False, columns=None, **options):
    return read_records(compiled(model), rows, Reading(columns), **options).checked(split=split)


def chance(model, rows, **options):
    return math.exp(Likelihood(read(model, rows, **options)).value({}))


def test_an_action_without_a_column_follows_the_model():
    assert chance(pump(), table("unit time pump", (1, 5, "ok"))) == approx(Q**2)


def test_the_table_overrides_a_calendar():
    rows = table("unit time pump repair", (1, 5, "ok", None), (1, 1, None, "oui"))
    assert chance(pump(), rows) == approx(Q**4)


def test_the_table_overrides_a_decision_on_what_is_recorded():
    model = pump("visit == bad", inspections={"visit": {"of": "pump", "when": "every(9)"}})
    assert chance(model, table("unit time visit repair", (1, 2, "bad", "no"), (1, 4, "bad", "no"))) == approx(
        1 - Q**2
    )


@pytest.mark.parametrize("when", ["pump == bad", "visit == bad", "down"])
def test_an_action_on_a_hidden_state_is_evidence(when):
    model = pump(when, inspections={"visit": {"of": "pump"}}, variables={"down": "pump == bad"})
    assert chance(model, table("unit time repair", (1, 3, "yes"), (1, 5, None))) == approx(Q**2 * P * Q**2)


def test_an_inspection_on_a_hidden_state_is_evidence():
    model = pump("false", inspections={"call": {"of": "pump", "when": "pump == bad"}})
    assert chance(model, table("unit time call", (1, 3, "bad"))) == approx(Q**2 * P)


def test_a_row_belongs_to_the_first_slice_at_or_after_it():
    rows = table("unit time pump", (1, 1.01, "ok"), (2, 0.1 * 3 / 0.3, "ok"), (3, 2, "ok|bad"))
    assert chance(pump(), rows) == approx(Q**3)


def test_a_row_at_time_0_conditions_the_initial_state():
    model = pump().with_parameters(pump={"ok": 0.7, "bad": "rest"})
    assert chance(model, table("unit time pump", (1, 0, "ok"), (1, 1, "bad"))) == approx(0.7 * P)
    with pytest.warns(vl.VirmalabWarning, match="row 1: an action at time 0"):
        read(model, table("unit time repair", (1, 0, "yes")))


@pytest.mark.parametrize(("column", "state"), [("pump", "bad"), ("visit", "bad"), ("down", "true")])
def test_an_exact_row(column, state):
    model = pump("false", inspections={"visit": {"of": "pump"}}, variables={"down": "pump == bad"})
    assert chance(model, table(f"unit time {column} exact", (1, 4, state, "yes"))) == approx(Q**3 * P)
    assert chance(model, table(f"unit time {column} exact", (1, 4, state, "no"))) == approx(1 - Q**4)


@pytest.mark.parametrize("effects", ["immediate", "next_step"])
@pytest.mark.parametrize("ages_when", ["pump == ok", "pump == ok and t != 1"])
def test_an_exact_row_of_a_component_that_freezes_once_failed(ages_when, effects):
    body = {"states": ["ok", "bad"], "transitions": {"ok": {"bad": P}}, "ages_when": ages_when}
    model = vl.Model(time={"horizon": 10, "effects": effects}, components={"pump": body})
    steps = 3 - ("t != 1" in ages_when) - (effects == "next_step")
    assert chance(model, table("unit time pump exact", (1, 4, "bad", "yes"))) == approx(Q**steps * P)


def test_an_exact_row_must_say_what_moved():
    rows = table("unit time V roller exact", (1, 40, "wide", "worn", "yes"))
    with pytest.raises(vl.DataError, match="write which of `V`, `roller`"):
        read("doors", rows)
    assert read("doors", rows.assign(exact="roller")).histories[0].entries[0].entered == ("roller",)


def test_a_noisy_number():
    model = pump("false", inspections={"heat": {"of": "10 * (pump == bad)", "noise": "normal(sigma=4)"}})
    expected = Q * stats.norm(0, 4).pdf(6.5) + P * stats.norm(10, 4).pdf(6.5)
    assert chance(model, table("unit time heat", (1, 1, 6.5))) == approx(expected)


def test_dates(tmp_path):
    path = tmp_path / "visites.csv"
    path.write_text(
        "Unité;Date;Mise en service;État\nA;15/03/2021;13/03/2021;OK\nA;14/03/2021;;ok\n", "cp1252"
    )
    assert chance(pump(), path, columns={"pump": "État"}) == approx(Q**2)
    records = read(pump(), path, columns={"pump": "État"})
    assert records.slice_at(records.histories[0], date(2021, 3, 20)) == 7


def test_before_the_first_record_the_model_is_followed():
    noisy = {"visit": {"of": "pump", "readings": {"ok": {"bad": 0.2, "ok": "rest"}}}}
    rows = table("unit time visit repair", (1, 4, "bad", None), (1, 5, "ok", None))
    sound = Q * 0.2 / (Q * 0.2 + P)
    assert chance(pump(inspections=noisy), rows, start="first-record") == approx(sound * Q * 0.8)


@pytest.mark.parametrize("when", ["heat > 5", "expected(pump == bad) > 0.5"])
def test_a_decision_that_cannot_be_followed_before_the_first_record_is_said(when):
    model = pump(when, inspections={"heat": {"of": "10 * (pump == bad)", "noise": "normal(sigma=4)"}})
    rows = table("unit time pump heat repair", (1, 4, "ok|bad", None, None), (1, 5, "ok", None, None))
    with pytest.warns(vl.VirmalabWarning, match="`repair` reads a belief or a noisy number"):
        assert chance(model, rows, start="first-record") == approx(Q**5)


def test_a_split_keeps_the_calendar_and_the_action_of_its_row():
    rows = table("unit time pump", (1, 1, "bad"), (1, 2, "ok"), (1, 5, "ok"))
    with pytest.warns(vl.VirmalabWarning, match="a new history starts at 1 row"):
        assert chance(pump(), rows, split=True) == approx(P * Q**2)
    rows = table("unit time pump repair", (1, 1, "bad", "yes"), (1, 3, "ok", None))
    assert chance(pump(), rows, start="unknown-age") == approx(Q**2)


def test_an_unknown_age_is_remarked_on_where_it_matters():
    with pytest.warns(vl.VirmalabWarning, match="unknown age"):
        read("two_modes", table("unit time visit", (1, 7, "worn"), (1, 12, "worn")), start="unknown-age")


def test_a_log_of_corrective_repairs_can_start_at_its_first_one():
    rows = table("unit date repair", (1, "2020-01-01", "yes"), (1, "2020-01-04", "yes"))
    with pytest.warns(vl.VirmalabWarning, match="unknown age"):
        assert chance(pump("pump == bad"), rows, start="first-record") == approx(Q**2 * P)


@pytest.mark.parametrize("dtype", ["float32", "Float32"])
def test_times_in_single_precision_keep_their_slices(dtype):
    rows = table("unit time pump", (1, 0.3, "ok")).astype({"time": dtype})
    model = vl.Model(**pump("false").to_dict() | {"time": {"step": 0.1, "horizon": 1}})
    assert chance(model, rows) == approx(Q**3)


def zoned(ok="exponential(rate=1 if zone == wet else 0.1)", **time):
    return vl.Model(
        time={"horizon": 10, **time},
        contexts={"zone": {"states": ["dry", "wet"], "initial": {"wet": 0.3, "dry": "rest"}}},
        components={"pump": {"states": ["ok", "bad"], "sojourn": {"ok": ok}}},
    )


@pytest.mark.filterwarnings("ignore::virmalab.VirmalabWarning")
@pytest.mark.parametrize("effects", ["immediate", "next_step"])
@pytest.mark.parametrize("first", ["ok", None])
def test_a_unit_of_unknown_age_wears_at_once_and_as_in_its_zone(first, effects):
    rows = table("unit time zone pump", (1, 5, "wet", first), (1, 7, None, "ok"))
    assert chance(zoned(effects=effects), rows, start="unknown-age") == approx(math.exp(-2))


@pytest.mark.filterwarnings("ignore::virmalab.VirmalabWarning")
@pytest.mark.parametrize(("harsh", "at_first"), [("zone == wet", 1), ("t > 1", 0.1)])
def test_a_law_read_at_a_split_knows_the_zone_and_the_time(harsh, at_first):
    rows = table("unit time zone pump", (1, 1, "wet", "bad"), (1, 2, None, "ok"), (1, 5, None, "ok"))
    model = zoned(f"exponential(rate=1 if {harsh} else 0.1)")
    assert chance(model, rows, split=True) == approx(0.3 * -math.expm1(-at_first) * math.exp(-3))


def test_a_history_can_be_extended():
    records = read(pump(), table("unit time pump repair", (1, 1, "ok", "no"), (1, 2, "bad", "no")))
    laid_out = encode_records(records.roles, [records.histories[0].until(1).until(4)])
    network = laid_out.network
    solver = Solver.of(network, [network.nodes["pump"].value])
    bad = solver.solve(records.roles.case.on(network), laid_out.timeline).series[0]
    assert laid_out.last_rows.tolist() == [3]
    assert bad == approx(1 - Q ** np.arange(4))


@pytest.mark.parametrize(
    ("headings", "rows", "message"),
    [
        ("unit time pump", [(7, 1.2, "ok"), (7, 1.7, "bad")], r"unit 7, rows 1, 2 .*\n.*--set step=0\.5"),
        ("unit time pump", [(7, 1, "ok"), (7, 1, "bad")], "No step separates"),
        ("unit time pump repair", [(7, 1.2, None, 1), (7, 1.7, "ok", 0)], "a reading follows `repair`"),
        ("unit time repair", [(7, 1.2, 1), (7, 1.7, 1)], "`repair` is done twice"),
        ("unit time pump", [(7, -1, "ok")], "before the start"),
        ("unit time pump", [(7, 1e12, "ok")], "steps from the start"),
        ("unit time pump", [(7, None, "ok")], "is blank"),
        ("unit time state", [(7, 1, "ok")], "--column NODE=HEADING"),
        ("unit year pump", [(7, 2004, "ok")], "--column time=HEADING"),
        ("unit date pump", [(7, "2020-01-02", "ok")], "needs each unit's `installed`"),
        (
            "unit date installed pump",
            [(7, "2020-01-02", "2020-01-03", "ok")],
            "before the unit was installed",
        ),
    ],
)
def test_refusals(headings, rows, message):
    with pytest.raises(vl.DataError, match=message):
        read(pump(), table(headings, *rows))


def test_calendar_years_are_not_ages():
    rows = table("unit time pump", (1, 2004, "ok"), (1, 2006, "ok"))
    with pytest.raises(vl.DataError, match="calendar years"):
        read(pump("false", "year"), rows)
    assert chance(pump("false", "year"), rows, start="first-record") == approx(Q**2)


def test_nothing_is_dropped_in_silence():
    with pytest.warns(vl.VirmalabWarning, match="no node is named like `reapir`"):
        read(pump(), table("unit time pump reapir", (1, 1, "ok", "yes")))
    with pytest.warns(vl.VirmalabWarning, match="row 2: a reading is repeated"):
        read(pump(), table("unit time pump", (1, 1, "ok"), (1, 1, "ok")))


def test_every_missing_column_is_named_at_once():
    with pytest.raises(vl.DataError) as error:
        read(pump(), table("essieu relevé état", (1, 5, "ok")))
    for part in ("--column unit=", "--column time=", "date= and installed=", "--column NODE=", "`état`"):
        assert part in str(error.value)


def test_dates_are_not_offered_to_a_model_in_kilometres():
    with pytest.raises(vl.DataError, match=r"has no column `time`; .* with --column time=HEADING$"):
        read(pump(unit="km"), table("unit relevé pump", (1, 5, "ok")))


@pytest.mark.parametrize(("unit", "read_as", "steps"), [("day", "date", 2), ("km", "Kilométrage", 5)])
def test_the_model_s_unit_chooses_between_dates_and_a_mileage(unit, read_as, steps):
    rows = table("unit date Kilométrage pump", (1, "2020-01-01", 0, "ok"), (1, "2020-01-03", 5, "ok"))
    with pytest.warns(vl.VirmalabWarning, match=f"only `{read_as}` is read"):
        assert chance(pump("false", unit), rows, start="first-record") == approx(Q**steps)


def test_an_unread_column_comes_with_what_is_supposed_instead():
    with pytest.warns(vl.VirmalabWarning, match="`réparé`.*own policy is supposed for `repair`"):
        read(pump(), table("unit time pump réparé", (1, 5, "ok", "non")))


@pytest.mark.parametrize(
    ("time", "oddity"), [(1500, "over 100 times the horizon"), (0.5, "less than one step")]
)
def test_times_on_another_scale_draw_a_warning(time, oddity):
    with pytest.warns(vl.VirmalabWarning, match=f"{oddity}; check that it is in the model's unit"):
        read(pump(), table("unit time pump", (1, time, "ok")))


def test_a_mistyped_year_is_pointed_out():
    rows = table(
        "unit date installed pump", *[(k, f"2017-{k % 12 + 1:02}-15", "2016-01-01", "ok") for k in range(24)]
    )
    read(pump(), rows)
    rows.loc[6, "date"] = "2071-07-15"
    with pytest.warns(vl.VirmalabWarning, match="row 7: `date` makes the unit over 3 times as old"):
        read_records(compiled(pump()), rows)


def test_a_repair_that_was_put_off_is_explained_and_the_advice_works():
    visit = {"visit": {"of": "pump", "when": "every(9)"}}
    rows = table("unit time visit repair", (1, 2, "bad", "no"))
    with pytest.raises(vl.DataError, match="must have `repair` wherever the `when` holds"):
        read(pump("visit == bad and pump == bad", inspections=visit), rows)
    assert chance(pump("visit == bad", inspections=visit), rows) == approx(1 - Q**2)


@pytest.mark.parametrize("slip", ["Z2N 001", "Z2N001", "z2n_001"])
@pytest.mark.filterwarnings("error")
def test_a_unit_typed_in_two_ways_is_pointed_out(slip):
    read(
        pump(), table("unit time pump", ("1-12", 1, "ok"), ("11-2", 2, "ok"), ("1", 1, "ok"), ("-1", 1, "ok"))
    )
    with pytest.warns(vl.VirmalabWarning, match="taken as different"):
        read(pump(), table("unit time pump", ("Z2N-001", 1, "ok"), (slip, 2, "ok")))


def test_a_column_named_the_wrong_way_round():
    with pytest.raises(vl.VirmalabError, match='the name comes first: --column "unit=essieu"'):
        read(pump(), table("essieu time pump", (1, 1, "ok")), columns={"essieu": "unit"})


def dated_ages(age):
    return table("unit installed date age pump", (1, "2020-01-01", "2020-01-06", age, "ok"))


def test_ages_may_repeat_the_dates():
    with pytest.warns(vl.VirmalabWarning, match="only `date` is read"):
        assert chance(pump("false"), dated_ages(4.6)) == approx(Q**5)


@pytest.mark.filterwarnings("ignore:.*no node is named like `age`")
def test_ages_that_disagree_with_the_dates_are_refused_with_a_way_on():
    with pytest.raises(vl.DataError, match=r'`2` is not the time from `installed` .* --column "time=date"'):
        read(pump("false"), dated_ages(2))
    assert chance(pump("false"), dated_ages(2), columns={"time": "date"}) == approx(Q**5)


def test_a_model_in_kilometres_passes_over_the_date_of_installation():
    rows = table("unit installed Kilométrage pump", (1, "2020-01-01", 3, "ok"))
    with pytest.warns(vl.VirmalabWarning, match="`installed` is not read, since the model counts in km"):
        assert chance(pump("false", "km"), rows) == approx(Q**3)
