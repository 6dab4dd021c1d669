"""The likelihood and the prognosis of random records of random models, against plain enumeration."""

import math
import random

import pandas as pd
import pytest
from pytest import approx

import virmalab as vl
from tests.oracles.plain_records import Recorded
from tests.oracles.random_models import random_sections
from virmalab.estimation.likelihood import Likelihood
from virmalab.files.records import read_records
from virmalab.model import compiled
from virmalab.network.records import Roles

AHEAD = 3


@pytest.mark.filterwarnings("ignore::virmalab.VirmalabWarning")
@pytest.mark.parametrize("start", ["new", "first-record"])
@pytest.mark.parametrize("seed", range(100, 112))
def test_random_records(seed, start):
    chance, sections = random.Random(seed), random_sections(seed, components=1)
    model = vl.Model(**sections | {"failure": "unit0 == failed"})
    columns = tuple(
        name for name in compiled(model).network.nodes if name == "check" or chance.random() < 0.6
    )
    plain = Recorded(sections, columns, Roles(compiled(model).case, columns).overridden)
    rows = list(plain.simulated(5, chance))
    first = 0
    if start == "first-record":
        first = next(k for k, row in enumerate(rows) if any(row[name] != {plain.idle(name)} for name in row))
    belief, totals = plain.new(), [1]
    for place, row in enumerate(rows):
        belief = plain.given(belief, place + 1, row if place >= first else {})
        totals.append(sum(belief.values()))
    table = pd.DataFrame(rows, columns=columns).assign(unit="u")
    table["time"] = (table.index + [chance.choice([0.1, 1]) for _ in rows]) * plain.step
    table = table[first:].sample(frac=1, random_state=seed)

    likelihood = Likelihood(read_records(compiled(model), table, start=start)).value({})
    assert math.exp(likelihood) == approx(totals[-1] / totals[0 if start == "new" else first + 1])

    found = vl.prognose(model, table, start=start, within=AHEAD * plain.step)
    by_state = {state: {} for state in plain.states["unit0"]}
    for state, p in belief.items():
        by_state[dict(state[0])["unit0"].state][state] = p / totals[-1]
    assert found.marginal("unit0").loc["u"].tolist() == approx(
        [sum(chances.values()) for chances in by_state.values()]
    )
    alive = by_state["ok"] | by_state.get("worn", {})
    for number in range(len(rows) + 1, len(rows) + 1 + AHEAD):
        alive = plain.given(alive, number, {"unit0": {"ok", "worn"}}, dict.fromkeys(plain.actions, False))
    assert found.table.loc["u", "risk"] == approx(1 - sum(alive.values()))
