"""What pgmpy's variable elimination says of a model's unrolled network."""

import numpy as np
from pgmpy.factors.discrete import TabularCPD
from pgmpy.inference import VariableElimination

import virmalab as vl
from tests.oracles.random_models import random_model
from virmalab.model import compiled

_WAYS = ("smoothed", "filtered")
_MOST_CELLS = 12_000
"""pgmpy can take minutes on a larger network, so such a model is cut short."""


class Oracle:
    """Evidence is `{node of the unrolled network: {state: likelihood}}`."""

    def __init__(self, model, slices=None):
        self.network = vl.to_pgmpy(model, slices=slices)
        self._cpds = {cpd.variable: cpd for cpd in self.network.cpds}
        self._elimination = None
        number = 1
        while f"failure_{number}" in self._cpds:
            parents = [f"failure_{number}", *([f"ever failed {number - 1}"] if number > 1 else [])]
            self._add(f"ever failed {number}", parents, np.arange(2 ** len(parents)) > 0)
            number += 1

    def states(self, node):
        return self._cpds[node].state_names[node]

    def marginals(self, nodes, evidence=None):
        """`{node: {state: probability}}`, from one elimination."""
        seen = {self._witness(node, weights): "true" for node, weights in (evidence or {}).items()}
        found = self._query(list(nodes), seen, joint=False)
        return {node: dict(zip(self.states(node), found[node].values, strict=True)) for node in nodes}

    def marginal(self, node, evidence=None):
        return self.marginals([node], evidence)[node]

    def expected(self, node, evidence=None):
        return sum(float(value) * chance for value, chance in self.marginal(node, evidence).items())

    def reliability(self, number, evidence=None):
        return self.marginal(f"ever failed {number}", evidence)["false"]

    def likelihood(self, evidence):
        witnesses = [self._witness(node, weights) for node, weights in evidence.items()]
        joint = self._query(witnesses)
        return joint.get_value(**dict.fromkeys(witnesses, "true"))

    def history(self, random):
        """One draw of every node."""
        drawn = {}
        for node, cpd in self._cpds.items():
            chances = cpd.values[(slice(None), *(drawn[parent] for parent in cpd.variables[1:]))]
            drawn[node] = random.choice(len(chances), p=chances / chances.sum())
        return {node: self.states(node)[position] for node, position in drawn.items()}

    def _query(self, *arguments, **options):
        if self._elimination is None:
            self._elimination = VariableElimination(self.network)
        return self._elimination.query(*arguments, **options, show_progress=False)

    def _witness(self, node, weights):
        """A child that is true with these probabilities: to see it true is to weigh the node by them."""
        name = f"{node} seen as {weights}"
        if name not in self._cpds:
            self._add(name, [node], np.array([weights.get(state, 0.0) for state in self.states(node)]))
        return name

    def _add(self, name, parents, chance_of_true):
        states = {parent: self.states(parent) for parent in parents}
        self._cpds[name] = cpd = TabularCPD(
            name,
            2,
            [1.0 - chance_of_true, 1.0 * chance_of_true],
            evidence=parents,
            evidence_card=[len(names) for names in states.values()],
            state_names={name: ["false", "true"], **states},
        )
        self.network.add_edges_from([(parent, name) for parent in parents])
        self.network.add_cpds(cpd)
        self._elimination = None


def compared_figures(seed):
    """The same figures of a random model from `evaluate` and from pgmpy: as it is, smoothed and filtered.

    Each is read in one slice, drawn at random; the last slice is always among them.
    """
    model, random = random_model(seed), np.random.default_rng(seed)
    oracle, last = Oracle(model), compiled(model).case.slices
    while last > 3 and sum(cpd.values.size for cpd in oracle.network.cpds) > _MOST_CELLS:
        last -= 1
        model = model.with_parameters(horizon=last * model.step)
        oracle = Oracle(model)
    observed = random_evidence(model, oracle, random)
    given = {f"{node}@{number * model.step}": weights for (node, number), weights in observed.items()}
    ours, theirs = {}, {}
    for way, number in (("plain", last), *((way, random.integers(1, last + 1)) for way in _WAYS)):
        result = vl.evaluate(
            model, method="exact", given={} if way == "plain" else given, filtered=way == "filtered"
        )
        known = {"plain": -1, "filtered": number, "smoothed": last}[way]
        evidence = {f"{node}_{at}": weights for (node, at), weights in observed.items() if at <= known}
        pairs = dict(_pairs(result, oracle, number, evidence))
        if way == "smoothed":
            pairs["likelihood"] = np.exp(result.log_likelihood), oracle.likelihood(evidence)
        for figure, pair in pairs.items():
            key = f"{way}, slice {number}: {figure}"
            ours[key], theirs[key] = pair
    return ours, theirs


def random_evidence(model, oracle, random):
    """`{(node, slice): {state: likelihood}}` that can happen: single states, sets and likelihoods."""
    network, history = compiled(model).network, oracle.history(random)
    observed = {}
    for _ in range(random.integers(2, 5)):
        node = "check" if random.random() < 0.3 else str(random.choice(list(network.nodes)))
        number = random.integers(0 if node in network.components else 1, compiled(model).case.slices + 1)
        true, states = history[f"{node}_{number}"], oracle.states(f"{node}_{number}")
        observed[node, int(number)] = [
            {true: 1.0},
            {true: 1.0, str(random.choice(states)): 1.0},
            {state: round(random.uniform(0.05, 1), 2) for state in states},
        ][random.integers(3)]
    return observed


def _pairs(result, oracle, number, evidence):
    network = compiled(result.model).network
    nodes = [f"{node}_{number}" for node in network.nodes]
    for node, found in zip(network.nodes, oracle.marginals(nodes, evidence).values(), strict=True):
        row = result.marginal(node).iloc[number - 1]
        yield from ((f"{node} = {state}", (row[state], chance)) for state, chance in found.items())
    terms = [f"cost.{term}" for term in network.indicators["cost"].terms]
    for term in ("downtime", *terms):
        expected = oracle.expected(f"{term.replace('.', '_')}_{number}", evidence)
        yield term, (result.series[term].iloc[number - 1], expected)
    row = result.reliability.iloc[number - 1]
    yield "availability", (row["availability"], oracle.marginal(f"failure_{number}", evidence)["false"])
    yield "reliability", (row["reliability"], oracle.reliability(number, evidence))
