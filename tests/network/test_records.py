"""Records and evidence as the engines get them, against probabilities worked out by hand."""

import numpy as np
import pytest
from pytest import approx

import virmalab as vl
from virmalab.inference.exact import Solver
from virmalab.language.expr import ZERO
from virmalab.model import compiled
from virmalab.network.evidence import Observation, with_evidence
from virmalab.network.policy import with_policy
from virmalab.network.records import History, Roles, SliceRecord, encode_records

P = 0.1


def pump(when):
    model = vl.Model(
        time={"horizon": 10},
        components={"pump": {"states": ["ok", "bad"], "transitions": {"ok": {"bad": P}}}},
        actions={"repair": {"when": when, "effect": {"pump": "ok"}}},
    )
    return compiled(model)


def history(*rows):
    entries = tuple(SliceRecord(at, (("pump", (state,)),), (), (), at, at) for at, state in rows)
    return History(entries, "new", entries[-1].slice, "A")


def solved(model, encoded):
    solver = Solver.of(encoded.network, (encoded.network.nodes["pump"].value,))
    return solver.solve(model.case.on(encoded.network), encoded.timeline)


def test_the_same_states_as_records_and_as_evidence_are_as_likely():
    model, rows = pump("every(3)"), [(0, 0), (2, 1), (5, 0)]
    records = encode_records(Roles(model.case, ("pump",)), [history(*rows)])
    observations = [Observation("pump", at, (1.0 - state, 1.0 * state), "") for at, state in rows]
    evidence = with_evidence(model.network, [observations], [5])
    for encoded in (records, evidence):
        assert np.exp(solved(model, encoded).log_likelihoods.sum()) == approx(
            (1 - (1 - P) ** 2) * (1 - P) ** 2
        )


@pytest.mark.parametrize("when", ["pump == bad", "1 / (pump == ok or t < 99) > 0 and pump == bad"])
def test_the_future_follows_its_own_policy_whatever_the_when_of_the_past_requires(when):
    model = pump(when)
    roles = Roles(model.case, ("pump",), future=with_policy(model.network, {"repair": ZERO}))
    encoded = encode_records(roles, [history((3, 0))], future_slices=4)
    (bad,) = solved(model, encoded).series
    assert encoded.last_rows.tolist() == [2]
    assert bad[:3] == approx([P, P, 0])
    assert bad[3:] == approx(1 - (1 - P) ** np.arange(1, 5))
