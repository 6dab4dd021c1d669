"""`examples`, `new`, `check`, `evaluate` and `compare`, as a user types them."""

import gc
import subprocess
import sys

import pandas as pd
import pytest

import virmalab as vl
from virmalab.cli.commands import COMMANDS
from virmalab.inference.query import prepare


def test_examples_lists_what_load_opens(cli):
    listed = cli("examples", "--json").json["examples"]
    assert {"rail", "doors", "metro", "production"} <= listed.keys()
    assert all(vl.load(name).name == example["title"] for name, example in listed.items())
    assert "rail: Repair or renew" in cli("examples").out


def test_new_copies_a_model_and_overwrites_nothing(cli, tmp_path):
    path = tmp_path / "line.yaml"
    assert cli("new", path, "--from", "rail", "--set", "T_us=4").status == 0
    assert cli("new", path, "--from", "doors").status == 2
    assert vl.load(path) == vl.load("rail").with_parameters(T_us=4)


def test_evaluate_json(cli):
    found = cli(
        "evaluate", "rail", "--json", "--measure", "rate(breaks) * year", "--measure", "total(cost.renewal)"
    ).json
    assert found["method"] == "exact"
    assert found["times"] == list(range(1, 121))
    assert found["measures"] == pytest.approx(
        {"rate(breaks) * year": 3.1024549219, "total(cost.renewal)": 343.5}
    )
    assert found["reliability"][-1] == pytest.approx(0.897457882127)
    cost = found["indicators"]["cost"]
    assert [cost["total"], 120 * cost["mean"], sum(cost["series"])] == pytest.approx([728.335343179] * 3)
    assert list(found["marginals"]["renew"]) == ["true", "false"]
    assert found["marginals"]["renew"]["true"][22:25] == pytest.approx([0, 1, 0])


def test_evaluate_shows_units_and_terms(cli):
    out = cli("evaluate", "rail").out
    assert all(
        text in out for text in ("to 10 years", "per year", "cost.renewal", "cut short by the horizon")
    )


def test_measures():
    model = vl.Model(time={"step": 2, "horizon": 7, "discount": 0.1}, indicators={"x": "10 - abs(t - 4)"})
    result = vl.evaluate(model)
    assert [
        result.measure(f"{name}(x)") for name in ("total", "mean", "rate", "peak", "final")
    ] == pytest.approx([26, 26 / 3, 26 / 6, 10, 8])
    assert result.measure("discounted(x)") == pytest.approx(
        8 * 0.8187307531 + 10 * 0.670320046 + 8 * 0.5488116361
    )
    with pytest.raises(vl.ModelError, match=r"reduce it with total"):
        result.measure("x")


def test_the_mean_life_of_a_new_unit(cli):
    assert "Mean time to the first failure: 49.4915." in cli("evaluate", "two_modes").out


@pytest.mark.parametrize("ending", ["csv", "xlsx", "png", "svg", "json"])
@pytest.mark.parametrize("command", ["evaluate", "compare"])
def test_out(cli, tmp_path, command, ending):
    path = tmp_path / f"result.{ending}"
    assert cli(command, "production", "--set", "horizon=20", "--out", path).status == 0
    if ending in ("csv", "xlsx"):
        table = (pd.read_csv if ending == "csv" else pd.read_excel)(path, index_col=0)
        assert table.loc["cost.inspection"].iloc[0] == pytest.approx(2)
    else:
        assert path.read_bytes().startswith({"png": b"\x89PNG", "svg": b"<?xml", "json": b"{"}[ending])


def test_a_file_that_cannot_be_written_is_refused_first(cli, tmp_path):
    assert cli("evaluate", "rail", "--out", tmp_path / "result.pdf")[:2] == (2, "")
    assert cli("evaluate", "rail", "--out", tmp_path / "none" / "result.csv")[:2] == (2, "")


def test_compare_gives_the_recomputed_costs(cli):
    scenarios = cli("compare", "production", "--json").json["scenarios"]
    assert [scenario["values"]["cost"] for scenario in scenarios.values()] == pytest.approx(
        [141.122532652, 152.036051593]
    )
    assert scenarios["heavy"]["verdict"] == {
        "passes": False,
        "better": ["unavailability"],
        "worse": ["cost"],
        "undecided": [],
    }


def test_a_probability_near_1_is_judged_by_what_it_leaves():
    model = vl.Model(
        time={"horizon": 3},
        parameters={"p": 1e-10},
        variables={"down": {"probability": "p"}},
        failure="down",
        indicators={"up": {"value": "not down", "better": "higher"}},
    )
    assert vl.compare(model, {"now": {}, "then": {"p": 1e-9}}).verdicts.loc["then", "worse"] == ["up"]
    front = vl.optimize(
        model, vary={"p": [3e-10, 4e-10]}, maximize="p", subject_to="reliability() >= 1 - 1e-9"
    )
    assert front.table["p"].tolist() == [3e-10]
    assert "0.9999999997" in repr(vl.evaluate(model))


def test_no_scenario_passes_on_nothing():
    model = vl.Model(
        parameters={"p": 1e-9}, variables={"crash": {"probability": "p"}}, indicators={"crashes": "crash"}
    )
    scenarios = {"now": {}, "then": {"p": 1e-6}}
    unseen = vl.compare(model, scenarios, method="sample", runs=100).verdicts.loc["then"]
    assert (unseen["passes"], unseen["undecided"]) == (False, ["crashes"])
    unjudged = vl.Model(**model.to_dict() | {"indicators": {}})
    found = vl.compare(unjudged, scenarios, measures="total(crash)")
    assert found.verdicts.empty
    assert found.to_dict()["scenarios"]["then"]["verdict"] is None


def test_compare_and_evaluate_have_the_same_rows():
    model = vl.Model(indicators={"cost": {"labour": 2}, "risk": 0.1, "delay": {"a": 1, "b": 2}})
    rows = ["cost", "cost.labour", "risk", "delay", "delay.a", "delay.b"]
    assert list(vl.compare(model, {"now": {}}).table.index) == list(vl.evaluate(model).summary.index) == rows


def test_a_measure_of_an_indicator_is_read_off_its_series(monkeypatch):
    texts = ["peak(cost)", "rate(cost.renewal) * year", "discounted(breaks)"]
    model = vl.load("rail").with_parameters(discount=0.01)
    solved = {text: prepare(model, [text]).run()[0].value for text in texts}
    monkeypatch.setattr("virmalab.inference.engines.ExactEngine._reduce", None)
    assert vl.evaluate(model, measures=texts).measures == pytest.approx(solved, rel=1e-12)
    assert {text: vl.evaluate(model).measure(text) for text in texts} == pytest.approx(solved, rel=1e-12)


def test_what_was_never_seen_is_noted_in_the_json():
    model = vl.Model(
        variables={"crash": {"probability": 1e-9}}, indicators={"crashes": "crash"}, failure="crash"
    )
    assert vl.evaluate(model, method="sample", runs=100).to_dict()["notes"] == [
        "`total(crashes)` was 0 in every run: with 95% confidence it is under 0.03.",
        "No failure was seen: with 95% confidence its risk is under 0.03.",
    ]


def test_a_measured_number_has_no_marginal():
    model = vl.Model(
        levels={"wear": {"growth": "flow(1)"}},
        inspections={"gauge": {"of": "wear", "noise": "normal(sigma=1)"}},
    )
    with pytest.raises(vl.VirmalabError, match="has no marginal"):
        vl.evaluate(model, method="sample", runs=10).marginal("gauge")


def test_the_game_rule_respects_the_better_side():
    model = vl.Model(
        parameters={"a": 1, "b": 1, "c": 1},
        indicators={
            "risk": "a",
            "output": {"value": "b", "better": "higher"},
            "found": {"value": "c", "better": "neither"},
        },
    )
    scenarios = {
        "safer": {"a": 0.5, "c": 9},
        "today": {},
        "less": {"b": 0.9},
        "more": {"b": 2},
        "mixed": {"a": 2, "b": 2},
    }
    verdicts = vl.compare(model, scenarios, baseline="today").verdicts
    assert verdicts["passes"].to_dict() == {"safer": True, "less": False, "more": True, "mixed": False}


def test_scenarios_on_the_command_line(cli):
    found = cli(
        "compare", "rail", "--scenario", "now:", "--scenario", "rare:T_us=7;T_renew=1 year", "--json"
    ).json
    assert found["scenarios"]["rare"]["values"]["cost"] == pytest.approx(875.353730345)
    assert "add `scenarios`" in cli("compare", "rail").err


def test_check_reports_clusters_and_work(cli):
    assert vl.check("doors").clusters["members"].tolist() == ["V", "sensor", "roller"]
    (cluster,) = cli("check", "production", "--json").json["clusters"]
    assert cluster["members"] == ["C1", "C2", "C3"]
    assert 18_000 < cluster["largest_belief"] < 20_000


def test_check_warns_of_likely_mistakes():
    sections = vl.load("production").to_dict()
    assert vl.check(vl.Model(**sections).with_parameters(horizon=5)).warnings == ()
    sections["actions"]["repair_C1"]["when"] = "D1 != ok"
    sections["components"]["C2"]["sojourn"]["ok"] = "exponential(mean=2) if C3 == failed else fixed(9)"
    checked = vl.check(vl.Model(**sections).with_parameters(horizon=5))
    unmeasured, short = checked.warnings
    assert "actions.repair_C1.when" in unmeasured
    assert "`C2` in `ok` is 2," in short
    assert checked.exact_readings == {"D1": ["ok", "failed"]}


@pytest.mark.parametrize(
    ("section", "content", "message"),
    [
        ("scenarios", {"other": {"T_uss": 3}}, "scenarios.other.T_uss.*did you mean `T_us`"),
        ("search", {"vary": {"T_us": [1, 2]}, "minimize": ["rate(cots)"]}, "did you mean `cost`"),
        ("search", {"vary": {"T_uss": [1, 2]}, "minimize": ["rate(cost)"]}, "did you mean `T_us`"),
    ],
)
def test_check_reads_the_scenarios_and_the_search(section, content, message):
    with pytest.raises(vl.ModelError, match=message):
        vl.check(vl.Model(**vl.load("rail").to_dict() | {section: content}))


def test_the_collector_is_running_again_when_a_study_works(cli, monkeypatch):
    evaluate, states = vl.evaluate, []

    def watched(**arguments):
        states.append(gc.isenabled())
        return evaluate(**arguments)

    monkeypatch.setattr("virmalab.studies.evaluate.evaluate", watched)
    assert cli("evaluate", "production_static").status == 0
    assert states == [True]


@pytest.mark.parametrize("name", COMMANDS)
def test_help_shows_every_option(cli, name):
    shown = cli(name, "--help").out
    assert [option for option in COMMANDS[name].options if (option.flag or option.metavar) not in shown] == []
    assert f"  {name}  " in cli("--help").out


def test_help_loads_no_heavy_library():
    probe = "import sys; from virmalab.cli import build_app; build_app(); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", probe], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {"numpy", "numba", "pandas", "pydantic", "matplotlib"} & set(loaded)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vl.evaluate("rail", distributions=[0.5]), "as text, not 0.5"),
        (lambda: vl.compare("rail", {"often": "T_us=1"}), "takes a dict"),
        (lambda: vl.worth("rail", without="T_us=never"), "takes a dict"),
        (lambda: vl.fit_law("simulated_lifetimes", columns="time=km"), "takes a dict"),
        (lambda: vl.load("pumps.xdsl"), "virmalab convert pumps.xdsl pumps.yaml"),
    ],
)
def test_an_argument_of_the_wrong_kind_is_named(call, message):
    with pytest.raises(vl.VirmalabError, match=message):
        call()
