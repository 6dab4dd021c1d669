"""The meaning of a model file, by enumeration over plain dicts. Slow, and shares nothing with virmalab.

It covers the whole language but levels, beliefs, and copies of anything but components.
"""

import ast
import functools
import itertools
import math
import operator
import re
from collections import Counter, defaultdict
from typing import NamedTuple

from scipy import special

DAYS = {"hour": 1 / 24, "day": 1, "week": 7, "month": 365 / 12, "year": 365}
WORDS = ("unchanged", "initial", "resume")
TRUTH = ("false", "true")


def same(a, b):
    return a == b or (not isinstance(a, str) and not isinstance(b, str) and math.isclose(a, b, rel_tol=1e-9))


def floor(x):
    return round(x) if same(x, round(x)) else math.floor(x)


def at_most(a, b):
    return a < b or same(a, b)


OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.FloorDiv: lambda a, b: floor(a / b),
    ast.Mod: lambda a, b: 0 if same(a, b * floor(a / b)) else a % b,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: operator.not_,
    ast.Eq: same,
    ast.NotEq: lambda a, b: not same(a, b),
    ast.LtE: at_most,
    ast.GtE: lambda a, b: at_most(b, a),
    ast.Lt: lambda a, b: not at_most(b, a),
    ast.Gt: lambda a, b: not at_most(a, b),
    ast.In: lambda a, items: any(same(a, item) for item in items),
    ast.NotIn: lambda a, items: not any(same(a, item) for item in items),
}
OF_ONE = {"abs": abs, "exp": math.exp, "log": math.log, "sqrt": math.sqrt, "floor": floor}
OF_ONE["ceil"] = lambda x: -floor(-x)
OF_MANY = {"count": lambda xs: sum(map(bool, xs)), "sum": sum, "any": any, "all": all, "min": min, "max": max}
SURVIVAL = {
    "exponential": lambda a, rate=None, mean=None: math.exp(-a * (1 / mean if rate is None else rate)),
    "weibull": lambda a, shape, scale, location=0: math.exp(-((max(a - location, 0) / scale) ** shape)),
    "gamma": lambda a, shape, scale: float(special.gammaincc(shape, a / scale)),
    "lognormal": lambda a, mu, sigma: math.erfc((math.log(a) - mu) / sigma / math.sqrt(2)) / 2 if a else 1,
    "gompertz": lambda a, shape, rate: math.exp(-shape * math.expm1(rate * a)),
    "bertholon": lambda a, rate, shape, scale, onset: math.exp(
        -rate * a - (max(a - onset, 0) / scale) ** shape
    ),
    "modified_weibull": lambda age, a, b, c: math.exp(-a * age**b * math.exp(c * age)),
    "loglogistic": lambda a, shape, scale: 1 / (1 + (a / scale) ** shape),
    "normal": lambda a, mean, sigma: float(special.ndtr((mean - a) / sigma) / special.ndtr(mean / sigma)),
}


def survival(law, age, cut):
    """P(stay > age). `cut` is the step or the pace."""
    if law == math.inf:
        return 1
    name, given = law
    if name == "fixed":
        return float(not at_most(given, age))
    if name == "table":
        return sum(given[floor(age / cut) :])
    if name == "mixture":
        return sum(weight * survival(part, age, cut) for weight, part in given)
    return SURVIVAL[name](age, **dict(given))


@functools.cache
def parsed(text):
    text = re.sub(rf"\b([\d.]+) ({'|'.join(DAYS)})s?\b", r"(\1 * \2)", text)
    tree = ast.parse(text, mode="eval").body
    for node in ast.walk(tree):
        node.text = ast.get_source_segment(text, node)
    return tree


def as_text(written):
    """Scalars as a file holds them."""
    if isinstance(written, dict):
        return {as_text(key): as_text(value) for key, value in written.items()}
    if isinstance(written, list | tuple):
        return [as_text(item) for item in written]
    return str(written).lower() if isinstance(written, bool) else str(written)


class Stay(NamedTuple):
    state: str
    origin: str
    age: float = 0
    law_age: float = 0
    law: object = None
    """The sojourn law as it was read on entry; None until then."""
    waits: bool = False
    left: object = None
    """What `resume` would return to."""


class NotYetDrawnError(Exception):
    pass


class Moment:
    """What expressions see."""

    def __init__(self, model, t=0, stays=None, before=None, last=None, drawn=None):
        self.model, self.t, self.stays, self.before, self.last = model, t, stays, before, last
        self.drawn, self.copy = drawn, {}

    def value(self, written, states=()):
        if isinstance(written, list):
            return [self.value(item) for item in written]
        return written if written in states else self.of(parsed(written), states)

    def distribution(self, written, states):
        if not isinstance(written, dict):
            return {self.value(written, states): 1}
        stated = {state: self.value(p) for state, p in written.items() if p != "rest"}
        return {state: stated.get(state, 1 - sum(stated.values())) for state in written}

    def of(self, node, states=()):
        match node:
            case ast.Constant(str(text)):
                return text
            case _ if node.text in states:
                return node.text
            case ast.Constant(number):
                return number
            case ast.Name(name):
                return self.named(self.copy.get(name, name))
            case ast.Tuple(items) | ast.List(items):
                return [self.of(item, states) for item in items]
            case ast.IfExp(test, yes, no):
                return self.of(yes if self.of(test) else no, states)
            case ast.BinOp(left, how, right):
                return OPERATORS[type(how)](self.of(left), self.of(right))
            case ast.UnaryOp(how, operand):
                return OPERATORS[type(how)](self.of(operand))
            case ast.BoolOp(how, operands):
                return (all if isinstance(how, ast.And) else any)(self.of(each) for each in operands)
            case ast.Compare(left, hows, rights):
                return all(map(self.compare, [left, *rights], hows, rights))
            case ast.Call(ast.Name(name), given, named):
                return self.call(name, given, {each.arg: self.of(each.value) for each in named})

    def compare(self, left, how, right):
        if states := self.states_of(left):
            return OPERATORS[type(how)](self.of(left), self.of(right, states))
        return OPERATORS[type(how)](self.of(left, self.states_of(right)), self.of(right))

    def states_of(self, node):
        match node:
            case ast.Name(name) | ast.Call(ast.Name("prev" | "origin"), [ast.Name(name)]):
                return self.model.states.get(self.copy.get(name, name), ())
            case ast.IfExp(_, yes, no):
                return (*self.states_of(yes), *self.states_of(no))
        return ()

    def named(self, name):
        model = self.model
        if name == "t":
            return self.t
        if name in model.constants:
            return model.constants[name]
        if name in model.parameters:
            return self.value(model.parameters[name])
        if name in model.components:
            return self.stays[name].state
        if self.drawn is None:
            (value,) = self.outcomes(name)
            return value
        if name not in self.drawn:
            raise NotYetDrawnError(name)
        return self.drawn[name]

    def call(self, name, given, named):
        if name in OF_ONE:
            return OF_ONE[name](self.of(given[0]))
        if name in OF_MANY:
            return OF_MANY[name]([value for each in given for value in self.over_copies(each)])
        if name == "every":
            return self.every(self.of(given[0]), **named)
        if name == "at":
            dates = [self.of(each) for each in given]
            return self.is_due(dates[0] if isinstance(dates[0], list) else dates)
        if name in SURVIVAL:
            return name, tuple(named.items())
        if name in ("fixed", "table"):
            value = self.of(given[0])
            return name, tuple(value) if name == "table" else value
        if name == "mixture":
            weights = self.distribution({k: each.elts[0].text for k, each in enumerate(given)}, ())
            return name, tuple((weights[k], self.of(each.elts[1])) for k, each in enumerate(given))
        node = self.copy.get(given[0].id, given[0].id)
        return {
            "age": lambda: self.stays[node].age,
            "origin": lambda: self.stays[node].origin,
            "done": lambda: self.named(node) != "unmeasured",
            "since": lambda: self.t - self.last[node],
            "prev": lambda: self.before[node],
        }[name]()

    def over_copies(self, node):
        names = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
        outer, values = self.copy, []
        families = [self.model.copies[name] for name in names & self.model.copies.keys()]
        for members in zip(*families, strict=True) if families else [()]:
            self.copy = outer | {member.rpartition("_")[0]: member for member in members}
            values.append(self.of(node))
        self.copy = outer
        return values

    def every(self, period, first=None):
        first = period if first is None else first
        if not at_most(first, self.t):
            return False
        later = floor(self.t / period) + 1
        return self.is_due([first, *(first + (k + 1) * period for k in range(later))])

    def is_due(self, dates):
        """Whether this is the first slice at or after one of the dates. There is no slice at 0."""
        earlier = self.t - self.model.step
        is_first = same(self.t, self.model.step)
        return self.t > 0 and any(
            at_most(date, self.t) and (is_first or not at_most(date, earlier)) for date in dates
        )

    def outcomes(self, name):
        """The distribution of a variable, an inspection or an action."""
        model = self.model
        if name in model.actions:
            return {bool(self.value(model.actions[name]["when"])): 1}
        if name in model.inspections:
            body = model.inspections[name]
            if not self.value(body.get("when", "true")):
                return {"unmeasured": 1}
            truth = label(self.value(body["of"]))
            return self.distribution(body.get("readings", {}).get(truth, truth), model.states[name])
        body, states = model.variables[name], model.states.get(name, ())
        if isinstance(body, dict) and "first" in body and same(self.t, model.step):
            body = body["first"]
        if not isinstance(body, dict):
            return {self.value(body, states): 1}
        if "value" in body:
            return {self.value(body["value"], states): 1}
        if "probabilities" in body:
            return self.distribution(body["probabilities"], states)
        if "table" in body:
            row = functools.reduce(lambda row, by: row[label(self.value(by))], body["given"], body["table"])
            return self.distribution(row, states)
        written = self.value(body.get("rate") or body["probability"])
        p = -math.expm1(-model.step * written) if "rate" in body else written
        return {True: p, False: 1 - p}


def label(value):
    return TRUTH[value] if isinstance(value, bool) else value


def jointly(choices):
    """Every way to take one (thing, probability) for each name."""
    possible = [[(thing, p) for thing, p in each if p > 1e-300] for each in choices.values()]
    for picked in itertools.product(*possible):
        things = {name: thing for name, (thing, _) in zip(choices, picked, strict=True)}
        yield things, math.prod(p for _, p in picked)


class PlainModel:
    def __init__(self, sections):
        self.sections = sections = as_text(sections)
        self.parameters, self.variables, self.inspections, self.actions = (
            sections.get(key, {}) for key in ("parameters", "variables", "inspections", "actions")
        )
        self.components, self.copies = {}, {}
        for name, body in (sections.get("contexts", {}) | sections.get("components", {})).items():
            if "copies" in body:
                self.copies[name] = [f"{name}_{k + 1}" for k in range(int(body["copies"]))]
            self.components |= dict.fromkeys(self.copies.get(name, [name]), body)
        bodies = self.components | {k: v for k, v in self.variables.items() if isinstance(v, dict)}
        self.states = {name: tuple(body["states"]) for name, body in bodies.items() if "states" in body}
        for name, body in self.inspections.items():
            self.states[name] = (*body.get("states", self.states.get(body["of"], TRUTH)), "unmeasured")
        self.read_time(sections.get("time", {}))

    def read_time(self, time):
        self.constants = {"true": True, "false": False, "never": math.inf}
        if time.get("unit") in DAYS:
            self.constants |= {unit: days / DAYS[time["unit"]] for unit, days in DAYS.items()}
        self.step = self.constants["step"] = Moment(self).value(time.get("step", "1"))
        self.constants["horizon"] = Moment(self).value(time.get("horizon", "step"))
        self.slices = floor(self.constants["horizon"] / self.step)
        self.waits = time.get("effects") == "next_step"

    def mentions(self, call):
        """Histories that differ only in what nothing reads are merged, to keep them few."""
        return call in str(self.sections)

    def view(self, name, t, stays):
        """What a component sees: among copies, its family's name means itself."""
        moment = Moment(self, t, stays)
        moment.copy = {family: name for family, members in self.copies.items() if name in members}
        return moment

    def with_laws(self, stays, t):
        for name, stay in stays.items():
            written = self.components[name].get("sojourn", {}).get(stay.state)
            if written is not None and stay.law is None:
                stays = stays | {name: stay._replace(law=self.view(name, t, stays).value(written))}
        return stays

    def initial(self, name, key="initial"):
        body, states = self.components[name], self.states[name]
        return Moment(self).distribution(body.get(key, body.get("initial", states[0])), states)

    def starts(self, name):
        ages = self.components[name].get("initial_age", "0")
        ages = Moment(self).distribution(ages if isinstance(ages, dict) else {ages: "1"}, ())
        for (state, p), (written, q) in itertools.product(self.initial(name, "start").items(), ages.items()):
            age = Moment(self).value(written)
            yield Stay(state, state, age, age, waits=self.waits), p * q

    def moves(self, name, stays, t):
        """One component, over the step from t."""
        body, stay, moment = self.components[name], stays[name], self.view(name, t, stays)
        if stay.waits or not moment.value(body.get("ages_when", "true")):
            return [(stay._replace(waits=False), 1)]
        older, cut = stay._replace(age=round(stay.age + self.step, 11)), self.step
        if stay.state in body.get("pace", {}):
            cut = moment.value(body["pace"][stay.state])
            if not Moment(self, t + self.step).every(cut):
                return [(older, 1)]
        older = older._replace(law_age=round(stay.law_age + cut, 11))
        exits = self.exits(name, stay, moment, cut)
        left = older._replace(left=None) if self.mentions("resume") else None
        moves = [(Stay(state, stay.state, left=left), p) for state, p in exits.items()]
        stays_on = 1 - sum(exits.values())
        return [*moves, (older, stays_on if stays_on > 1e-15 else 0)]

    def exits(self, name, stay, moment, cut):
        body, states, state = self.components[name], self.states[name], stay.state
        if row := body.get("transitions", {}).get(state):
            exits = moment.distribution(row, states)
            return {to: p for to, p in exits.items() if not (to == state and row[to] == "rest")}
        if row := body.get("rates", {}).get(state):
            rates = moment.distribution(row, states)
            total = sum(rates.values())
            return {to: -math.expm1(-cut * total) * rate / total for to, rate in rates.items() if rate}
        law = moment.value(body["hazard"][state]) if state in body.get("hazard", {}) else stay.law
        if law is None:
            return {}
        leaves = 1 - survival(law, stay.law_age + cut, cut) / survival(law, stay.law_age, cut)
        following = body.get("next", {}).get(state) or states[states.index(state) + 1]
        return {to: leaves * p for to, p in moment.distribution(following, states).items()}

    def readings(self, moment, drawn, wanted=None):
        """Every way to give the remaining nodes a value."""
        missing = [name for name in (*self.variables, *self.inspections, *self.actions) if name not in drawn]
        if not missing:
            yield drawn, 1
            return
        name, moment.drawn = wanted or missing[0], drawn
        try:
            outcomes = moment.outcomes(name)
        except NotYetDrawnError as needed:
            yield from self.readings(moment, drawn, needed.args[0])
            return
        for value, p in outcomes.items():
            for rest, q in self.readings(moment, drawn | {name: value}) if p > 0 else ():
                yield rest, p * q

    def effects(self, name, moment):
        """What the actions that fire make of one component."""
        stay, results = moment.stays[name], {"unchanged": 1}
        for action, body in self.actions.items():
            for target, written in body.get("effect", {}).items():
                if moment.drawn[action] and name in self.copies.get(target, [target]):
                    moment.copy = {target: name}
                    chances = Counter(moment.distribution(written, (*self.states[name], *WORDS)))
                    kept, again, moment.copy = chances.pop("unchanged", 0), chances.pop("initial", 0), {}
                    chances.update({word: kept * p for word, p in results.items()})
                    chances.update({state: again * p for state, p in self.initial(name).items()})
                    results = chances
        left = stay._replace(left=None) if self.mentions("resume") else None
        for word, p in results.items():
            if word == "unchanged" or (word == "resume" and stay.left is None):
                yield stay, p
            elif word == "resume":
                yield stay.left._replace(origin=stay.state, waits=self.waits), p
            else:
                yield Stay(word, stay.state, waits=self.waits, left=left), p

    def at_first(self, name, stays):
        if name in self.components:
            return stays[name].state
        return "unmeasured" if name in self.inspections else self.states.get(name, [False])[0]

    def key(self, stays, before, last, alive):
        if not self.mentions("origin("):
            stays = {name: stay._replace(origin="") for name, stay in stays.items()}
        return tuple(stays.items()), tuple(before.items()), tuple(last.items()), alive

    def evaluate(self):
        """For each slice, the mean of "indicator.term", "node=state", a numeric node, and "reliability"."""
        nodes = [*self.components, *self.variables, *self.inspections, *self.actions]
        remembered = [name for name in nodes if self.mentions(f"prev({name})")]
        last = {name: 0 for name in nodes if self.mentions(f"since({name})")}
        histories, slices = defaultdict(float), []
        for stays, p in jointly({name: self.starts(name) for name in self.components}):
            before = {name: self.at_first(name, stays) for name in remembered}
            histories[self.key(self.with_laws(stays, 0), before, last, True)] += p
        for number in range(self.slices):
            slices.append(defaultdict(float))
            aged = self.aged(histories, number * self.step)
            histories = self.read_and_maintained(aged, (number + 1) * self.step, slices[-1])
        return slices

    def aged(self, histories, t):
        aged = defaultdict(float)
        for (stays, *memory), p in histories.items():
            for moved, q in jointly({name: self.moves(name, dict(stays), t) for name in self.components}):
                aged[tuple(self.with_laws(moved, t).items()), *memory] += p * q
        return aged

    def read_and_maintained(self, aged, t, means):
        histories = defaultdict(float)
        for (stays, before, last, alive), p in aged.items():
            moment = Moment(self, t, dict(stays), dict(before), dict(last))
            for drawn, q in self.readings(moment, {}):
                moment.drawn = drawn
                survives = alive and not moment.value(self.sections.get("failure", "false"))
                for figure, value in self.figures(moment, survives):
                    means[figure] += p * q * value
                now = {name: moment.named(name) for name, _ in before}
                made = {name: t for name, _ in last if drawn[name] not in (False, "unmeasured")}
                for new, r in jointly({name: self.effects(name, moment) for name in self.components}):
                    histories[self.key(self.with_laws(new, t), now, dict(last) | made, survives)] += p * q * r
        return histories

    def figures(self, moment, survives):
        yield "reliability", survives
        for name in (*self.components, *moment.drawn):
            value = moment.named(name)
            yield (f"{name}={value}", 1) if isinstance(value, str) else (name, value)
        for name, body in self.sections.get("indicators", {}).items():
            for term, written in body.items() if isinstance(body, dict) else [("value", body)]:
                if term not in ("unit", "description", "better"):
                    yield f"{name}.{term}", moment.value(written)
