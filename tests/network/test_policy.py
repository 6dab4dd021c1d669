"""A policy that is joined to the plant, against the model whose file has that policy written in it."""

import dataclasses

import pytest

import virmalab as vl
from tests.oracles.random_models import random_model
from virmalab.language.expr import ONE, ZERO, equals, op, ref
from virmalab.model import compiled
from virmalab.network.policy import decided, with_policy, with_switch


def pump(*, look="every(2)", gauge="every(3)", renew="look == worn", clean="since(look) >= 1", **more):
    return vl.Model(
        time={"horizon": 8},
        components={
            "pump": {
                "states": ["ok", "worn", "failed"],
                "rates": {"ok": {"worn": 0.3}, "worn": {"failed": 0.4}},
            }
        },
        levels={"dirt": {"growth": "flow(1)", "grid": {"to": 10, "cell": 1}}},
        inspections={
            "look": {"of": "pump", "when": look},
            "gauge": {"of": "pump", "when": gauge, "readings": {"worn": {"ok": 0.2, "worn": 0.8}}},
        },
        actions={
            "renew": {"when": renew, "effect": {"pump": {"ok": 0.9, "unchanged": 0.1}, "dirt": "0"}},
            "clean": {"when": clean, "effect": {"dirt": "1"}},
        },
        indicators={"cost": "5 * renew + done(look) + since(clean)"},
        **more,
    )


def network_of(model):
    return compiled(model).network


def content(network):
    """All that an engine reads, with the order of the draws."""
    fields = [field.name for field in dataclasses.fields(network) if field.init and field.name != "plant"]
    # Only the compiler asks that a term of an indicator be finite, where the term turns out to be a constant.
    required = [needed for needed in network.requirements if needed.location.keys[0] != "indicators"]
    values = {name: getattr(network, name) for name in fields}
    return values | {"order": list(network.draws), "requirements": required}


def expressions(network):
    nodes = {name: (node.value, node.happens) for name, node in network.nodes.items()}
    return nodes, network.components, network.levels, network.draws, network.indicators


CHECKED = "1 / (age(pump) - 20) < -0.06"
"""Its division must be checked in every state, which gives the decision a draw."""


def test_the_plant_with_the_written_policy_is_the_network_of_the_file():
    checked = [pump(look=CHECKED), pump(renew=CHECKED, clean="renew"), pump(gauge=CHECKED)]
    for model in [*vl.examples().index, *checked, *map(random_model, range(25))]:
        network = network_of(model)
        assert content(with_policy(network, {})) == content(network)


def test_the_plant_is_the_same_whatever_the_policy():
    plant = network_of(pump()).plant()
    assert expressions(plant) == expressions(network_of(pump(look="t > 3", renew="pump == failed")).plant())
    assert plant.nodes["renew"].happens is decided("renew")
    assert plant.components["pump"].effect.refs == {ref("draw", "renew:pump")}
    assert plant.draws["renew:pump"].chances[0].refs == {ref("decision", "renew")}


@pytest.mark.parametrize("written", [{}, {"look": CHECKED, "renew": CHECKED}])
@pytest.mark.parametrize("look", ["false", "every(4)", "pump != ok"])
def test_a_new_condition_gives_the_network_of_the_file_that_has_it(written, look):
    wanted = network_of(pump(look=look, renew="look == failed"))
    network = network_of(pump(**written))
    conditions = {"look": wanted.when("look"), "renew": equals(network.plant().nodes["look"].value, 2)}
    assert expressions(with_policy(network, conditions)) == expressions(wanted)


def test_a_condition_may_read_a_draw_that_came_after_it():
    network = network_of(pump(look=CHECKED, variables={"spare": {"probability": "0.5 * done(look)"}}))
    assert list(network.draws) == ["look", "spare", "gauge", "renew:pump"]
    joined = with_policy(network, {"look": equals(ref("draw", "gauge"), 1)})
    assert list(joined.draws) == ["gauge", "renew:pump", "spare"]


@pytest.mark.parametrize("name", ["look", "gauge"])
def test_a_policy_that_needs_its_own_outcome_is_refused(name):
    network = network_of(pump())
    with pytest.raises(vl.ModelError, match="needs its own value within one slice"):
        with_policy(network, {name: equals(network.plant().nodes[name].value, 1)})


def test_a_switch_follows_one_policy_and_then_the_other_and_keeps_the_checks_of_the_first():
    network, switch = network_of(pump(renew=CHECKED)), equals(ref("input", "later"), 1)
    joined = with_switch(network, {"look": ONE}, switch, with_policy(network, {"look": ZERO, "renew": ZERO}))
    assert joined.when("look") is op("not", switch)
    assert joined.when("renew") is op("and", op("not", switch), network.when("renew"))
    assert [needed.guard for needed in joined.draws["renew"].requirements] == [op("not", switch)]
