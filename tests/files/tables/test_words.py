"""A maintenance system's own words for states and events."""

import pandas as pd
import pytest
from pytest import approx

import virmalab as vl
from virmalab.files.fleet import Reading
from virmalab.files.records import read_records
from virmalab.model import compiled

MODEL = vl.Model(
    time={"unit": "month", "horizon": 10},
    parameters={"p": 0.1},
    components={
        "rail": {
            "states": ["ok", "worn", "failed"],
            "transitions": {"ok": {"worn": "p"}, "worn": {"failed": 0.2}},
        },
        "weld": {"states": ["ok", "failed"], "transitions": {"ok": {"failed": 0.1}}},
        "tie": {"states": ["1", "2"], "transitions": {"1": {"2": 0.1}}},
    },
    actions={"renew": {"when": "false", "effect": {"rail": "ok"}}},
    failure="rail == failed",
)


def entries(words=None, **columns):
    table = pd.DataFrame(columns).assign(unit="a", time=lambda table: table.index + 1)
    return read_records(compiled(MODEL), table, Reading(words=words)).histories[0].entries


@pytest.mark.parametrize(
    ("words", "theirs", "ours"),
    [
        (
            {"ok": ["RAS", "bon"], "failed": "HS"},
            {"rail": ["ras", "Bon", "HS|worn"]},
            {"rail": ["ok", "ok", "worn|failed"]},
        ),
        (
            {"worn|failed": "dégradé", "NA": "non vu"},
            {"rail": ["non vu", "Degrade"]},
            {"rail": [None, "worn|failed"]},
        ),
        ({"yes": "fait"}, {"renew": ["fait", "non", "oui"]}, {"renew": [1, 0, 1]}),
        (
            {"worn": 2, "weld.failed": 2},
            {"rail": [2.0], "weld": ["2"]},
            {"rail": ["worn"], "weld": ["failed"]},
        ),
        ({1: 0, 2: 1}, {"tie": [0, 1], "renew": [0, 1]}, {"tie": [1, 2], "renew": ["no", "yes"]}),
    ],
)
def test_records_are_read_as_if_they_held_the_names(words, theirs, ours):
    assert entries(words, **theirs) == entries(**ours)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (None, r"row 1, column `rail`: `RAS` is not one of `ok`, `worn`, `failed`; .* --word NAME=RAS"),
        ({"okay": "RAS"}, "no column that is read can hold `okay`; did you mean `ok`"),
        ({"RAS": "ok"}, 'the name comes first: --word "ok=RAS"'),
        ({"ok": "RAS", "worn": "ras"}, "two meanings in one column"),
    ],
)
def test_a_word_that_cannot_be_read_is_explained(words, message):
    with pytest.raises(vl.VirmalabError, match=message):
        entries(words, rail=["RAS"])


def test_events_coded_the_other_way_round():
    table = pd.DataFrame({"time": [1, 2, 7], "event": [0, 1, 1]})
    found = vl.fit_law(table, laws="exponential", words={"failed": 0, "working": 1}).best
    assert found.parameters == approx({"rate": 0.1})
    with pytest.raises(vl.DataError, match="--word NAME=1"):
        vl.fit_law(table, words={"failed": 0})


@pytest.mark.parametrize("command", ["fit", "prognose"])
def test_the_commands_take_words(cli, tmp_path, command):
    MODEL.save(model := tmp_path / "model.yaml")
    (ours := tmp_path / "ours.csv").write_text("unit,time,rail\na,1,ok\na,2,ok\na,3,worn\n")
    (theirs := tmp_path / "theirs.csv").write_text("unit,time,rail\na,1,RAS\na,2,bon\na,3,worn\n")
    options = ["--json", *(["--free", "p"] if command == "fit" else [])]
    run = cli(command, model, theirs, "--word", "ok=RAS", "--word", "ok=bon", *options)
    assert run.status == 0 and run.json == cli(command, model, ours, *options).json
