import itertools
import math
import random
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.stats import norm

import virmalab as vl
from tests.oracles.plain_evaluator import label
from tests.oracles.plain_records import Recorded
from tests.oracles.random_models import random_sections
from virmalab.core.memory import memory_at_most
from virmalab.errors import TooLargeError
from virmalab.model import compiled
from virmalab.network.records import Roles


def test_the_case(run):
    command = "prognose n14.yaml n14.csv --history"
    found = run("decode-history", f"{command} --json").json["units"]["A"]["history"]
    moves, looks = np.array([[0.7, 0.3, 0], [0, 0.6, 0.4], [0, 0, 1]]), 0.1 + 0.7 * np.eye(3)
    total = sum(
        moves[(0, *path[:-1]), path].prod() * looks[(0, *path), (0, 1, 0, 1, 2)].prod()
        for path in itertools.product(range(3), repeat=4)
    )
    assert found["states"] == {"part": ["s1", "s1", "s1", "s2", "s3"]}
    assert found["joint_probability"] == approx(0.002408448)
    assert found["probability"] == approx(0.002408448 / total)
    text = run("decode-history", command).out
    assert "s1 from 0 to 2, s2 at 3, s3 at 4" in text and "0.002408448" in text
    assert "one among many" in text
    assert "history" not in run("decode-history", "prognose n14.yaml n14.csv").out


def enumerated(plain, rows):
    """The probability of each sequence of states, as found and as left, together with the rows."""

    def states(key):
        return tuple(stay.state for _, stay in key[0])

    paths = {(states(key),): {} for key in plain.new()}
    for key, p in plain.new().items():
        paths[states(key),][key] = p
    for number, row in enumerate(rows, 1):
        forced = {name: row[name] != {plain.idle(name)} for name in plain.overridden}
        longer = defaultdict(lambda: defaultdict(float))
        for path, belief in paths.items():
            for key, p, values in plain.ways(belief, number, forced):
                if all(values[name] in cell for name, cell in row.items()):
                    found = tuple(label(values[name]) for name in plain.components)
                    longer[(*path, found, states(key))][key] += p
        paths = longer
    return {path: sum(belief.values()) for path, belief in paths.items()}


def path_of(table, names):
    found = table[list(names)].to_numpy()
    left = table[[f"{x}: after actions" if f"{x}: after actions" in table else x for x in names]].to_numpy()
    return (tuple(found[0]), *(tuple(row) for pair in zip(found[1:], left[1:], strict=True) for row in pair))


COUPLED = {
    "time": {"horizon": 5},
    "contexts": {"site": {"states": ["dry", "wet"], "initial": {"dry": 0.6, "wet": 0.4}}},
    "components": {
        "pump": {
            "states": ["ok", "worn", "failed"],
            "sojourn": {
                "ok": "weibull(shape=2, scale=2 if site == wet else 3.5)",
                "worn": "table([0.2, 0.5, 0.3])",
            },
        },
        "seal": {"states": ["ok", "leaks"], "rates": {"ok": {"leaks": "0.1 if pump == ok else 0.9"}}},
        "lamp": {"states": ["on", "off"], "transitions": {"on": {"off": 0.2}}},
    },
    "inspections": {
        "look": {"of": "pump", "when": "every(2)", "readings": {"worn": {"worn": 0.7, "ok": "rest"}}}
    },
    "actions": {
        "repair": {"when": "pump == failed", "effect": {"pump": {"ok": 0.6, "worn": 0.4}, "seal": "ok"}}
    },
    "failure": "pump == failed",
}


@pytest.mark.parametrize("columns", [("look", "repair"), ("look", "seal")])
def test_ages_actions_and_coupling_against_enumeration(columns):
    plain = Recorded(COUPLED, columns, ("look",))
    histories = [list(plain.simulated(4, random.Random(seed))) for seed in range(2)]
    table = pd.concat(
        pd.DataFrame(rows, columns=columns).assign(unit=unit, time=range(1, 5))
        for unit, rows in enumerate(histories)
    )
    result = vl.prognose(vl.Model(**COUPLED), table, history=True)
    for unit, rows in enumerate(histories):
        paths, found = enumerated(plain, rows), result.history(unit)
        best, total = max(paths.values()), sum(paths.values())
        assert paths[path_of(found, plain.components)] == approx(best)
        assert (found.attrs["joint_probability"], found.attrs["probability"]) == approx((best, best / total))
        for number, state in enumerate(found["pump"]):
            chances = defaultdict(float)
            for path, p in paths.items():
                chances[path[max(2 * number - 1, 0)][1]] += p / total
            assert found["pump: probability"].iloc[number] == approx(chances[state])
            assert chances[found["pump: likeliest"].iloc[number]] == approx(max(chances.values()))


@pytest.mark.filterwarnings("ignore::virmalab.VirmalabWarning")
@pytest.mark.parametrize("seed", range(100, 102))
def test_random_models_against_enumeration(seed):
    """Here a path also fixes hidden ages and memories, so it can be less probable than its states alone."""
    chance, sections = random.Random(seed), random_sections(seed, components=1)
    model = vl.Model(**sections | {"failure": "unit0 == failed"})
    columns = tuple(
        name for name in compiled(model).network.nodes if name == "check" or chance.random() < 0.6
    )
    plain = Recorded(sections, columns, Roles(compiled(model).case, columns).overridden)
    rows = list(plain.simulated(4, chance))
    table = pd.DataFrame(rows, columns=columns).assign(unit="u", time=np.arange(1, 5) * plain.step)
    table["exact"] = "no"  # So that a blank is not seen, even for a random condition.
    paths, found = enumerated(plain, rows), vl.prognose(model, table).history("u")
    assert 0 < found.attrs["joint_probability"] <= paths[path_of(found, plain.components)] * (1 + 1e-9)
    assert found.attrs["joint_probability"] / found.attrs["probability"] == approx(sum(paths.values()))


def model_of(part, **sections):
    components = {"part": {"states": ["ok", "failed"], **part}}
    return vl.Model(time={"horizon": 10}, components=components, failure="part == failed", **sections)


def test_says_where_the_likeliest_state_differs():
    """The likeliest single date is the first, but by then most have not failed."""
    model = model_of({"sojourn": {"ok": "table([0.4, 0.3, 0.3])"}})
    result = vl.prognose(
        model, pd.DataFrame({"unit": ["A"], "time": 3, "part": "failed", "exact": "no"}), history=True
    )
    found = result.history("A")
    assert found["part"].tolist() == ["ok", "failed", "failed", "failed"]
    assert found["part: likeliest"].tolist() == ["ok", "ok", "failed", "failed"]
    assert found["part: probability"].tolist() == approx([1, 0.4, 0.7, 1])
    assert any("likelier in unit A: `part` ok at 1" in note for note in result.notes)


def test_a_renewal_parts_two_spells_of_one_state():
    actions = {"renew": {"when": "every(4)", "effect": {"part": "ok"}}}
    model = model_of({"sojourn": {"ok": "weibull(shape=2, scale=30)"}}, actions=actions)
    table = pd.DataFrame(
        {"unit": "A", "time": [3, 6], "part": ["ok", "failed"], "renew": "yes", "exact": ["", "yes"]}
    )
    result = vl.prognose(model, table, history=True)
    assert "ok from 0 to 3, ok from 4 to 5, failed at 6, ok after the actions at 6" in repr(result)
    assert result.history("A").attrs["probability"] == approx(1)
    assert not any("among many" in note for note in result.notes)


@pytest.mark.filterwarnings("ignore::virmalab.VirmalabWarning")
@pytest.mark.parametrize("start", ["first-record", "unknown-age"])
def test_a_unit_first_seen_in_mid_life_starts_at_its_first_row(start):
    table = pd.DataFrame({"unit": "A", "time": [5, 7], "part": ["ok", "failed"], "exact": "no"})
    found = vl.prognose(model_of({"transitions": {"ok": {"failed": 0.2}}}), table, start=start).history("A")
    assert found["part"].tolist() == ["ok", "failed", "failed"]
    assert (found.attrs["joint_probability"], found.attrs["probability"]) == approx((0.2, 0.2 / 0.36))


def test_a_log_with_no_event_is_evidence(tmp_path):
    model = model_of(
        {"transitions": {"ok": {"failed": 0.6}}},
        variables={"trip": {"probability": "0.9 if part == failed else 0.1"}},
    )
    result = vl.prognose(
        model, pd.DataFrame({"unit": ["A"], "time": 2, "trip": "yes"}), history=True, layout="log"
    )
    assert result.history("A").attrs["joint_probability"] == approx(0.4 * 0.9 * 0.6 * 0.9)
    result.save(tmp_path / "out.xlsx")
    assert pd.read_excel(tmp_path / "out.xlsx", "Most probable history")["part"].tolist() == [
        "ok",
        "ok",
        "failed",
    ]


def test_a_long_history_does_not_underflow():
    look = {"look": {"of": "part", "readings": {"ok": {"ok": 0.5, "failed": 0.5}, "failed": {"failed": 1}}}}
    model = model_of({"transitions": {"ok": {"failed": 0.01}}}, inspections=look)
    table = pd.DataFrame({"unit": "A", "time": range(1, 1501), "look": "ok"})
    result = vl.prognose(model, table, history=True)
    assert result.history("A").attrs["log_joint_probability"] == approx(1500 * math.log(0.99 * 0.5))
    assert "e-459" in repr(result)


def test_a_level_read_with_noise():
    model = vl.Model(
        time={"horizon": 4},
        levels={"depth": {"growth": "per_step(fixed(1))", "grid": {"to": 8, "cell": 1}}},
        inspections={"gauge": {"of": "depth", "noise": "normal(mean=0, sigma=0.5)"}},
        failure="depth > 5.5",
    )
    result = vl.prognose(model, pd.DataFrame({"unit": "A", "time": [2], "gauge": [2.3]}), history=True)
    found = result.history("A")
    assert found["depth"].tolist() == approx([0, 1, 2])
    assert found.attrs["joint_probability"] == approx(norm.pdf(2.3, 2, 0.5))
    assert "joint: the density" in repr(result)


def test_a_model_too_large_is_refused():
    model = model_of({"sojourn": {"ok": "weibull(shape=6, scale=30)"}, "rates": {"failed": {"ok": 0.1}}})
    result = vl.prognose(model, pd.DataFrame({"unit": ["A"], "time": 1000, "part": "ok"}))
    with (
        memory_at_most(2e6),
        pytest.raises(TooLargeError, match=r"most probable history.*`part`.*longer step"),
    ):
        result.history("A")
