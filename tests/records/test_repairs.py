import math

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import virmalab as vl
from benchmarks.repairs import simulated_log
from virmalab.estimation.lifetimes import repairs
from virmalab.estimation.lifetimes.objective import LawLikelihood
from virmalab.estimation.lifetimes.subsamples import maximize_by_subsamples
from virmalab.language.starts import FitPlan, late_wear_ranges

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

ORDERS = [
    *(("T1", 0, "failure"), ("T1", 0, "failure"), ("T1", 42, None), ("T1", 75, "failure")),
    *(("T2", 0, "failure"), ("T2", 82, "failure"), ("T2", 82, None), ("T2", 171, "failure")),
]
"""The case `work-order-log`, in days from each asset's first order."""


def fit(rows, process, *more_columns, **options):
    table = pd.DataFrame(rows, columns=["unit", "time", "event", *more_columns])
    return vl.fit_law(table, process=process, **options)


def drawn(result, line=0):
    return result.plot().lines[line].get_data()


def test_a_row_counts_several_failures(run):
    found = run("repair-counts", "fit-law counts.csv --process minimal --json").json["fits"][0]
    assert found["parameters"] == approx({"shape": 2.14210, "scale": 598.777}, rel=1e-5)


@pytest.mark.parametrize("process", ["minimal", "ara1", "ara_inf", "service_weibull"])
def test_a_count_is_as_many_rows(process):
    log = simulated_log("ara1", 4, 15).assign(count=[1, 1, 1, 3, 1] * 12)
    held = {} if process == "minimal" else {"efficiency": 0.5}
    counted, repeated = (
        vl.fit_law(table, process=process, settings=held).best
        for table in (log, log.loc[log.index.repeat(log["count"])].drop(columns="count"))
    )
    assert counted.parameters == approx(repeated.parameters, rel=1e-5)
    assert counted.log_likelihood == approx(repeated.log_likelihood)
    assert ("very moment of a repair" in counted.notes[-1]) == process.startswith("ara")


def test_histories_that_begin_in_mid_life(run):
    found = run("repairs-from-mid-life", "fit-law locos.csv --process repair --json").json
    (only,) = found["fits"]
    assert only["parameters"] == approx({"shape": 1.487686, "scale": 7.39215}, rel=1e-5)
    assert only["log_likelihood"] == approx(-64.62275)
    assert "No fit for ara1, ara_inf: the virtual age depends on every repair" in found["notes"][1]


@pytest.mark.parametrize(
    ("file", "unit", "shape", "scale"),
    [("Cylinder.txt", "Engine", 4.059137, 1419.233), ("AMSAAWindow1.txt", "Vehicle", 2.508561, 4686.75)],
)
def test_published_tables(shared, file, unit, shape, scale):
    found = vl.fit_law(shared / "data" / file, process="minimal", columns={"unit": unit}).best
    assert found.parameters == approx({"shape": shape, "scale": scale}, rel=1e-5)


def test_windows_by_start_rows_or_by_entries_give_the_same_risk_set():
    by_entries = [
        *(("a", 3, "failure", 2), ("a", 4, "end", None), ("a", 7, "failure", 6), ("a", 8, "end", 6)),
        *(("a", 8, "failure", 6), ("a", 9, "failure", 8), ("a", 10, "end", 8)),
        *(("b", 5, "failure", None), ("b", 8, "end", None), ("c", 3, "end", None)),
    ]
    by_starts = [row[:3] for row in by_entries] + [("a", age, "Start") for age in (2, 6, 8)]
    first, second = fit(by_entries, "minimal", "entry"), fit(by_starts, "minimal")
    assert first.best == second.best
    assert "5 failures in a time watched of 17." in first.best.notes[-1]
    ages, counts = drawn(second)
    assert ages[1:-1].tolist() == [3, 5, 7, 8, 9]
    assert np.diff(counts)[:-1] == approx([1 / 3, 1, 1 / 2, 1 / 2, 1])


def test_the_curves_stand_still_at_ages_that_no_unit_was_watched():
    rows = [("a", 2, "start"), ("a", 3, "failure"), ("a", 4, "end"), ("a", 8, "start"), ("a", 10, "end")]
    result = fit(rows, "minimal", settings={"shape": 2})
    ages, expected = drawn(result, 1)
    assert np.interp([2, 4, 8, 10], ages, expected) == approx([0, 12 / 48, 12 / 48, 1], abs=0.005)


def test_after_a_gap_the_age_is_known_only_from_the_next_service():
    known = [("a", 3, "failure"), ("a", 7, "failure"), ("a", 8, "failure"), ("a", 9, "end")]
    late = [("a", 50, "start"), ("a", 55, "failure"), ("a", 59, "service")]
    found = fit(late + [(unit, 59 + age, event) for unit, age, event in known], "minimal").best
    assert found.parameters["shape"] == approx(3 / sum(math.log(9 / age) for age in (3, 7, 8)), rel=1e-5)
    assert "leaves out 1 failure and 50% of the time watched" in found.notes[-1]


def test_a_constant_rate_counts_every_failure():
    result = fit(ORDERS, "constant")
    assert result.best.parameters == approx({"rate": 6 / 246})
    assert result.best.intervals["rate"] == approx(stats.chi2.ppf([0.025, 0.975], [12, 14]) / (2 * 246))
    assert f"the rate is {3 / 246:.6g}" in result.best.notes[1]
    assert "6 failures, 2 rows with neither failure nor service" in result.notes[0]
    assert drawn(result)[1][-1] == approx(3 / 2 + 1 / 2 + 1 + 1)


@pytest.mark.parametrize("entry", [0, 10])
def test_the_power_law_leaves_out_the_failures_that_open_a_watch(entry):
    rows = [(unit, entry + age, event, entry) for unit, age, event in ORDERS]
    found, without = (
        fit(some, "minimal", "entry").best for some in (rows, [row for row in rows if row[1] > entry])
    )
    assert found.parameters == approx(without.parameters)
    assert f"The mean rate is {6 / 246:.6g}" in found.notes[-2]
    assert "leaves out 3 failures at the very start" in found.notes[-1]


def test_no_failure_gives_a_bound():
    found = fit([("a", 100, "end"), ("b", 300, "end")], "constant").best
    assert found.intervals["rate"] == approx((0, -math.log(0.025) / 400))
    assert f"under {stats.chi2.ppf(0.95, 2) / 800:.6g}" in found.notes[1]


def test_the_breakdowns_of_the_excavators(shared):
    orders = pd.read_csv(shared / "data/excavators.csv", usecols=range(4), index_col=False)
    dates = pd.to_datetime(orders["BscStartDate"])
    days = (dates - dates.groupby(orders["Asset"]).transform("min")).dt.days
    events = orders["PMType"].map({"PM01": "failure"})
    found = fit(list(zip(orders["Asset"], days, events, strict=True)), "constant").best
    assert found.parameters["rate"] == approx(5216 / 11957)


def test_the_trend_test_is_laplace_s():
    ages = np.array([50, 80, 90, 93, 95, 97, 99])
    score = (ages.mean() - 50) / (100 / math.sqrt(12 * len(ages)))
    with pytest.warns(vl.VirmalabWarning, match=f"rises with age .*U = {score:.2f}"):
        fit([*(("a", age, "failure") for age in ages), ("a", 100, "end")], "constant")


@pytest.mark.parametrize("process", ["constant", "minimal"])
def test_an_exposure_of_three_is_three_units(process):
    failures = [("a", 4, "failure"), ("a", 7, "failure"), ("b", 2, "failure")]
    ends = [("a", 10, "end", 3), ("b", 5, "end", 1)]
    long = fit([(*row, None) for row in failures] + ends, process, "exposure")
    many = fit([*failures, ("b", 5, "end"), *((unit, 10, "end") for unit in "axy")], process)
    assert long.best.parameters == approx(many.best.parameters, rel=1e-5)
    assert long.best.log_likelihood == approx(many.best.log_likelihood + 2 * math.log(3))
    for line in (0, 1):
        assert drawn(long, line)[1] == approx(drawn(many, line)[1], rel=1e-4)


@pytest.mark.parametrize(("truth", "units", "events"), [("ara1", 80, 20), ("ara_inf", 2, 800)])
def test_a_fit_by_subsamples_is_the_ordinary_one(monkeypatch, truth, units, events):
    log = simulated_log(truth, units, events)
    ordinary = vl.fit_law(log, process=truth).best
    monkeypatch.setattr(repairs, "_LONG_TABLE", 1000)
    monkeypatch.setattr(repairs, "_FIRST_SUBSAMPLE", 80)
    monkeypatch.delattr(repairs, "maximize_likelihood")
    found = vl.fit_law(log, process=truth).best
    assert (found.log_likelihood, found.bic) == approx((ordinary.log_likelihood, ordinary.bic), abs=1e-5)
    for name, interval in ordinary.intervals.items():
        assert found.intervals[name] == approx(interval, rel=1e-3)


def test_a_subsample_may_put_the_onset_after_a_failure_that_it_lacks():
    ages = np.sort(5 + np.random.default_rng(0).weibull(3, 300))
    plan = FitPlan(late_wear_ranges("onset", 6, 6, closed=False), [{"shape": 3, "scale": 6, "onset": 0}])

    def likelihood(some):
        def score(values):
            return stats.weibull_min.logpdf(some, 3, values["onset"], values["scale"]).sum(axis=1)

        return LawLikelihood(plan, score, *[len(some)] * 3)

    found = maximize_by_subsamples("weibull", [likelihood(ages[150:]), likelihood(ages)], {"shape": 3})
    assert list(found.parameters.values()) == approx(
        np.array(stats.weibull_min.fit(ages, fc=3, loc=5))[[0, 2, 1]], rel=1e-3
    )
    assert "may be too narrow" in found.notes[-1]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"event": ["failure", "start", "end"]}, "row 1: the age 1 is outside every window"),
        ({"event": ["start", "end", "failure"]}, "row 3: the age 3 is outside every window"),
        ({"event": ["start", "start", "end"]}, "row 2: this unit is already watched, since row 1"),
        ({"entry": 1.5}, "row 1: the age 1 is before this unit's entry, 1.5"),
        ({"entry": [1, 0, 0]}, "row 2: this unit has a later entry in row 1"),
        ({"count": [1, 1.5, 0]}, "row 2, .* is not a number of events"),
        ({"count": [1, 1, 2]}, "row 3, .* is over 1 where a watch starts or ends"),
        ({"exposure": [2, 2, 3]}, "row 3, .* differs from the exposure"),
        ({"exposure": 0}, "row 1, .* is not positive"),
        ({"time": 0}, "no unit was watched for any time"),
    ],
)
def test_what_contradicts_itself_is_refused_by_row(columns, message):
    table = pd.DataFrame({"unit": "a", "time": [1, 2, 3], "event": ["failure", "failure", "end"], **columns})
    with pytest.raises(vl.DataError, match=message):
        vl.fit_law(table, process="constant")
