"""Every engine is held to the one definition of a slice, which is worked out here by listing all its outcomes."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import virmalab as vl
from tests.oracles.belief_cases import histories, probing
from tests.oracles.random_models import SEEDS, random_sections
from virmalab.language.expr import STEP, ZERO, op, parts, ref
from virmalab.language.numeric import evaluate
from virmalab.model import compiled
from virmalab.network.nodes import TIME, TIME_BEFORE
from virmalab.network.timeline import calendar
from virmalab.network.transition import Transition, needed_by, starting_ages


class Enumeration:
    """The joint law of all that is carried: a row for each of its values, with a probability."""

    def __init__(self, model):
        self.case = compiled(model).case
        network = self.case.network
        names = {"state": network.components, "level": network.levels, "draw": network.draws}
        names |= {"prev": network.nodes, "since": network.nodes}
        read = network.ancestors(
            each.value for each in [*network.nodes.values(), *network.indicators.values()]
        )
        sources = [ref(kind, name) for kind in names for name in names[kind] if ref(kind, name) in read]
        self.transition = Transition(network, sources)
        self.columns, self.chances = {}, np.ones(1)

    def slices(self):
        """Pauses in each slice once its draws are made, where nodes and indicators are read."""
        initial, ageing, decision = (
            self.transition.initial(),
            self.transition.ageing(),
            self.transition.decision(),
        )
        self._date(0, 0)
        self._draw(initial)
        self._apply(initial)
        for number in range(1, self.case.slices + 1):
            self._date(number - 1, number)
            self._draw(ageing)
            self._apply(ageing)
            self._date(number, number)
            self.columns |= self._each(self.transition.since)
            self._draw(decision)
            yield number - 1
            self._apply(decision)

    def value(self, expr):
        # `since` of a calendar is an operation on all the dates, and no ref.
        dated = [part for part in parts([expr]) if part.op == "since"]
        columns = calendar(dated, self.case.values, self.slice)
        known = (
            self.columns
            | self.times
            | {part: column[-1] for part, column in zip(dated, columns, strict=True)}
        )
        return evaluate([expr], self.case.values, known)[0] + np.zeros(len(self.chances))

    def mean(self, expr):
        return self.value(expr) @ self.chances / self.chances.sum()

    def observe(self, expr, seen):
        self._keep(np.flatnonzero(self.value(expr) == seen))

    def _date(self, before, now):
        self.slice, self.times = now, {TIME_BEFORE: before * self.case.step, TIME: now * self.case.step}

    def _each(self, assignments):
        return {source: self.value(expr) for source, expr in assignments.items()}

    def _keep(self, rows):
        self.columns = {source: column[rows] for source, column in self.columns.items()}
        self.chances = self.chances[rows]

    def _draw(self, stage):
        for draw, exprs in stage.draws.items():
            chances = np.column_stack([self.value(expr) for expr in exprs])
            rows, outcomes = np.nonzero(chances > 0)
            self._keep(rows)
            self.chances, self.columns[draw] = self.chances * chances[rows, outcomes], 1.0 * outcomes

    def _apply(self, stage):
        self.columns |= self._each(stage.entered)
        levels = {level: _new_level(level, change) for level, change in stage.levels.items()}
        self.columns |= self._each(stage.updates | levels)
        self.columns |= self._each(stage.afterwards)
        passing = {*stage.draws, *stage.entered, *self.transition.since}
        carried = [source for source in self.columns if source not in passing]
        table = np.column_stack([self.columns[source] for source in carried]).round(9)
        rows, merged = np.unique(table, axis=0, return_inverse=True)
        self.columns = dict(zip(carried, rows.T, strict=True))
        self.chances = np.bincount(merged.ravel(), self.chances)


def _new_level(level, change):
    """These models' levels grow by `flow` alone, at speeds that depend on random states."""
    if change.op == "if":
        return op("if", change.args[0], *(_new_level(level, branch) for branch in change.args[1:]))
    assert change.op in ("set", "flow")
    return change.args[0] if change.op == "set" else op("add", level, op("mul", change.args[0], STEP))


MISSES = {"failed": {"worn": 0.2, "failed": "rest"}}


def pump(part=(), effect="ok", effects="immediate", when="look == failed", **sections):
    """A pump in changing weather, which an imperfect inspection watches."""
    body = {
        "states": ["ok", "worn", "failed"],
        "sojourn": {"ok": "weibull(shape=2, scale=2.5)", "worn": "weibull(shape=3, scale=2)"},
    }
    return {
        "time": {"horizon": 7, "effects": effects},
        "contexts": {
            "sky": {"states": ["dry", "wet"], "transitions": {"dry": {"wet": 0.3}, "wet": {"dry": 0.4}}}
        },
        "components": {"pump": body | dict(part)},
        "inspections": {"look": {"of": "pump", "when": "every(2)", "readings": MISSES}},
        "actions": {"mend": {"when": when, "effect": {"pump": effect, **sections.pop("also", {})}}},
        **sections,
    }


BY_WEATHER = {"ok": "weibull(shape=2, scale=1.5 if sky == wet else 4)", "worn": "gamma(shape=2, scale=1)"}
RUST = {"rust": {"growth": "flow(2 if sky == wet else 1)", "grid": {"to": 20, "cell": 1}}}
RESUMES = {"resume": 0.6, "ok": 0.3, "unchanged": "rest"}
FEATURES = {
    "age and origin": pump({"next": {"ok": {"worn": 0.5, "ok": 0.2, "failed": "rest"}}}),
    "initial ages": pump({"initial": {"ok": 0.7, "worn": "rest"}, "initial_age": {"1.5": 0.4, "0": "rest"}}),
    "pace": pump({"pace": {"ok": 2}}),
    "ages_when": pump({"ages_when": "sky == dry or t >= 4"}),
    "latches": pump({"sojourn": BY_WEATHER}),
    "resume": pump({"sojourn": BY_WEATHER}, RESUMES, when="look == failed or at([1, 5])"),
    "skipped step": pump({}, RESUMES, "next_step", when="look == failed or at([1, 5])"),
    "prev and since": pump(when="prev(look) == failed or (since(mend) >= 3 and prev(pump) == worn)"),
    "level": pump(levels=RUST, also={"rust": 1}, when="look == failed or rust >= 7"),
    "skipped growth": pump(effects="next_step", levels=RUST, also={"rust": 0}),
}
CASES = [*FEATURES, *SEEDS[:8]]


@cache
def case_of(name):
    """The sections, the expressions to probe by name, and the model that has those as its indicators."""
    sections = FEATURES[name] if name in FEATURES else random_sections(name, components=2, slices=4)
    network, asked = compiled(vl.Model(**sections)).network, []
    for part, component in network.components.items():
        asked += [f"{part} == {state}" for state in component.states[1:]]
        asked += [f"age({part})", f"origin({part}) == {component.states[0]}"]
        asked += [f"prev({part}) == {component.states[0]}"]
    asked += [*network.levels, *(f"since({node})" for node in list(network.policy)[-1:])]
    probes = {f"belief_{number}": text for number, text in enumerate(asked)}
    return sections, probes, vl.Model(**sections | {"indicators": probes})


@cache
def defined_means(name):
    _, probes, model = case_of(name)
    joint = Enumeration(model)
    indicators = joint.case.network.indicators
    return np.array([[joint.mean(indicators[probe].value) for probe in probes] for _ in joint.slices()])


@pytest.mark.parametrize("name", CASES)
def test_the_exact_engine_follows_the_definition(name):
    sections, probes, _ = case_of(name)
    # One at a time, since the engine's tables grow with the product of what is read.
    for text, defined in zip(probes.values(), defined_means(name).T, strict=True):
        result = vl.evaluate(vl.Model(**sections | {"indicators": {"asked": text}}), method="exact")
        np.testing.assert_allclose(result.series["asked"], defined, rtol=1e-10, atol=1e-12, err_msg=text)


@pytest.mark.parametrize("name", CASES)
def test_the_sampler_follows_the_definition(name):
    _, probes, model = case_of(name)
    result = vl.evaluate(model, method="sample", runs=40_000, seed=1, workers=1)
    errors = result.stderr.series[list(probes)].fillna(0).to_numpy()
    assert (abs(result.series[list(probes)].to_numpy() - defined_means(name)) <= 5 * errors + 1e-9).all()


@pytest.mark.parametrize("name", CASES)
def test_the_filter_gives_the_law_of_the_definition_given_each_historys_decisions(name):
    sections, probes, model = case_of(name)
    network = compiled(model).network
    probed = probing(sections, **{probe: f"expected({text})" for probe, text in probes.items()})
    recorded = histories(probed, [*network.policy, *probes], 3)
    for history in range(3):
        joint = Enumeration(model)
        for row in joint.slices():
            for decision in network.policy:
                joint.observe(network.nodes[decision].value, recorded[decision][row, history])
            believed = [recorded[probe][row, history] for probe in probes]
            defined = [joint.mean(network.indicators[probe].value) for probe in probes]
            np.testing.assert_allclose(believed, defined, rtol=1e-9, atol=1e-12)


def test_the_features_between_them_read_all_that_the_definition_carries():
    carried, read = set(), set()
    for name in FEATURES:
        joint = Enumeration(case_of(name)[2])
        stages = joint.transition.ageing(), joint.transition.decision()
        exprs = [indicator.value for indicator in joint.case.network.indicators.values()]
        exprs += [chance for stage in stages for chances in stage.draws.values() for chance in chances]
        updates = [joint.transition.since, *(stage.updates for stage in stages)]
        carried |= {source.kind for source in joint.transition.initial().updates}
        read |= {source.kind for source in needed_by(exprs, updates)}
    assert carried - read == {"clock"}


@pytest.mark.parametrize("name", ["initial ages", "pace", "resume"])
def test_the_clock_is_the_position_of_the_laws_age_in_a_table(name):
    joint = Enumeration(case_of(name)[2])
    component = joint.case.network.components["pump"]
    starts = np.array(evaluate(starting_ages(component), joint.case.values))
    widths = np.array(evaluate([stay.pace or STEP for stay in component.stays], joint.case.values))
    for _ in joint.slices():
        state, clock = (joint.value(ref(kind, "pump")).astype(int) for kind in ("state", "clock"))
        steps, start = np.divmod(clock, len(starts))
        np.testing.assert_allclose(starts[start] + steps * widths[state], joint.value(ref("law_age", "pump")))


def test_a_row_that_is_no_slice_leaves_the_memories_and_the_ages_alone():
    joint = Enumeration(case_of("skipped step")[2])
    network = replace(joint.case.network, remembers=ZERO)
    transition = Transition(network, [ref("state", "pump"), ref("prev", "pump"), ref("since", "mend")])
    ageing, decision = transition.ageing(), transition.decision()
    assert ageing.draws[ref("move", "pump")][:-1] == (ZERO, ZERO, ZERO)
    for source in (ref("prev", "pump"), ref("last", "mend"), ref("skips", "pump")):
        assert ageing.updates.get(source, source) is decision.updates[source] is source
