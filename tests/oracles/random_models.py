"""Seeded small models that between them use every feature of the language but levels and beliefs.

Every parameter is a real number that the results depend on smoothly, so gradients can be taken in any.
Every model has a `failure`, the indicators `cost` (several terms) and `downtime`, and the inspection `check`.
"""

import random
from dataclasses import dataclass

import virmalab as vl

SEEDS = range(24)
"""Enough for every feature to occur."""
STATES = ("ok", "worn", "failed")
LOGNORMAL = "lognormal(mu=log({}), sigma={})"
BELLS = (
    LOGNORMAL,
    "loglogistic(scale={}, shape=7 / {})",
    "normal(mean={}, sigma=3 * {step} * {})",
    LOGNORMAL,
)
"""Laws of a centre and a width. The seed chooses among them."""


def random_model(seed, *, components=None, slices=None):
    """`components` counts contexts and copies too: 2 or 3 by default. `slices` is 4 to 6 by default."""
    return vl.Model(**random_sections(seed, components=components, slices=slices))


def random_sections(seed, *, components=None, slices=None):
    """The same model as the arguments of `vl.Model`."""
    return _Generator(seed, components, slices).sections()


@dataclass
class _Part:
    name: str
    states: tuple[str, ...]
    copies: int | None = None
    is_context: bool = False
    resumes: bool = False

    @property
    def members(self):
        return [f"{self.name}_{copy + 1}" for copy in range(self.copies)] if self.copies else [self.name]


class _Generator:
    def __init__(self, seed, components, slices):
        self.random = random.Random(seed)
        self.pick = self.random.choice
        self.name = f"Random model {seed}"
        self.bell = BELLS[seed % len(BELLS)]
        self.step = self.pick([1, 1, 0.5, 2, 0.1])
        self.slices = slices or self.random.randint(4, 6)
        self.parameters, self.variables, self.inspections, self.actions = {}, {}, {}, {}
        self.parts = self.draw_parts(components or self.pick([2, 2, 3]))
        # Independent parts meet only in the indicators and in `failure`.
        self.independent = self.chance(0.3)
        self.signals = {part.name: [] for part in self.parts}
        """For each part, conditions of the decision stage that tell something of it."""

    def sections(self):
        bodies = [(part, self.component(part)) for part in self.parts]
        for number, part in enumerate(self.parts):
            if number == 0 or self.chance(0.5):
                self.add_variable(part)
        self.add_inspection("check", self.parts[-1])
        if self.chance(0.3):
            self.add_inspection("probe", self.parts[0])
        for number in range(self.random.randint(1, 3)):
            self.add_action(f"work_{number}", self.parts[-1] if number == 0 else self.pick(self.parts))
        failure, indicators = self.failure(), self.indicators()
        effects = self.pick(["immediate", "next_step"])
        return {
            "name": self.name,
            "time": {"step": self.step, "horizon": self.steps(self.slices), "effects": effects},
            "parameters": self.parameters,
            "contexts": {part.name: body for part, body in bodies if part.is_context},
            "components": {part.name: body for part, body in bodies if not part.is_context},
            "variables": self.variables,
            "inspections": self.inspections,
            "actions": self.actions,
            "failure": failure,
            "indicators": indicators,
        }

    def chance(self, probability):
        return self.random.random() < probability

    def steps(self, count):
        return round(count * self.step, 9)

    def number(self, stem, low, high):
        """A value, as often as not through a new parameter."""
        value = float(f"{self.random.uniform(low, high):.3g}")
        if self.chance(0.5) and any(name.startswith(stem) for name in self.parameters):
            return str(value)
        name = f"{stem}_{len(self.parameters)}"
        self.parameters[name] = value
        return name

    def probability(self, high=0.45):
        return self.number("p", 0.05, high)

    def duration(self):
        return self.number("scale", 1.5 * self.step, 5 * self.step)

    def rate(self):
        return self.number("rate", 0.1 / self.step, 0.5 / self.step)

    def distribution(self, states):
        chosen = self.random.sample(list(states), self.random.randint(2, min(3, len(states))))
        return {**{state: self.probability() for state in chosen[1:]}, chosen[0]: "rest"}

    def draw_parts(self, count):
        parts = []
        if count > 1 and self.chance(0.4):
            parts.append(_Part("weather", ("dry", "wet"), is_context=True))
        while left := count - sum(len(part.members) for part in parts):
            states = STATES if self.chance(0.6) else ("ok", "failed")
            copies = 2 if left >= 2 and self.chance(0.2) else None
            parts.append(_Part(f"unit{len(parts)}", states, copies, resumes=self.chance(0.2)))
        return parts

    def near(self, part):
        """A part that this one may read."""
        return part if self.independent else self.pick(self.parts)

    def member(self, part, reader=None):
        return part.name if part is reader else self.pick(part.members)

    def physical(self, part, reader=None):
        """A condition on a part that ageing may read too."""
        name, state = self.member(part, reader), self.pick(part.states)
        kind = self.pick(["state"] * 4 + ["age", "origin", "time", "variable"])
        if kind == "age":
            return f"age({name}) >= {self.steps(self.pick([1, 2]))}"
        if kind == "origin":
            return f"origin({name}) == {self.pick(part.states[:-1])}"
        if kind == "time":
            return self.pick([f"t >= {self.steps(2)}", f"t < {self.steps(3)}", f"every({self.steps(2)})"])
        if kind == "variable":
            self.variables[f"{part.name}_strained"] = f"{part.members[0]} != {part.states[0]}"
            return f"{part.name}_strained"
        return f"{name} {self.pick(['==', '!='])} {state}"

    def varying(self, part, value, share=0.45):
        if not self.chance(share):
            return value()
        return f"{value()} if {self.physical(self.near(part), part)} else {value()}"

    def law(self, part, bounded):
        def shape():
            return self.number("shape", 0.7, 2.5)

        def scale():
            return self.varying(part, self.duration, 0.35)

        laws = [
            lambda: f"weibull(shape={shape()}, scale={scale()})",
            lambda: f"weibull(shape={shape()}, scale={scale()}, location={self.steps(0.6)})",
            lambda: f"exponential(rate={self.varying(part, self.rate)})",
            lambda: f"exponential(mean={scale()})",
            lambda: f"gamma(shape={shape()}, scale={scale()})",
            lambda: self.bell.format(scale(), self.number("sigma", 0.4, 1), step=self.step),
            lambda: f"gompertz(shape={self.probability()}, rate={self.rate()})",
            lambda: f"bertholon(rate={self.rate()}, shape=2, scale={scale()}, onset={self.steps(1.5)})",
            lambda: f"modified_weibull(a={self.probability()}, b={shape()}, c={0.1 / max(self.step, 1)})",
            lambda: (
                f"mixture(({self.probability()}, fixed({self.steps(2)})), "
                f"(rest, weibull(shape={shape()}, scale={scale()})))"
            ),
            lambda: f"never if {self.physical(self.near(part), part)} else gamma(shape=2, scale={scale()})",
        ]
        if bounded and self.chance(0.3):
            first = self.probability()
            laws = [
                lambda: f"fixed({self.steps(self.pick([1, 1.5, 3]))})",
                lambda: f"table([{first}, 0.25, 0.75 - {first}])",
            ]
        return self.pick(laws)()

    def component(self, part):
        body = {"states": list(part.states)}
        if part.copies:
            body["copies"] = part.copies
        if part.is_context or self.chance(0.4):
            body["initial"] = self.distribution(part.states)
        if self.chance(0.25):
            spread = {"0": self.probability(), str(self.steps(self.pick([1, 0.5]))): "rest"}
            body["initial_age"] = spread if self.chance(0.5) else self.steps(self.pick([1, 1.5]))
        if self.chance(0.2):
            body["ages_when"] = self.physical(self.near(part), part)
        for state in part.states:
            if self.chance(0.7 if part.is_context else 0.3 if state == "failed" else 1):
                self.add_dynamics(part, body, state)
        return body

    def add_dynamics(self, part, body, state):
        way = self.pick(["sojourn", "sojourn", "hazard", "transitions", "rates"])
        following = part.states[(part.states.index(state) + 1) % len(part.states)]
        targets = dict.fromkeys([following, self.pick(part.states)])
        if way == "transitions":
            written = {target: self.varying(part, self.probability, 0.3) for target in targets}
        elif way == "rates":
            written = {target: self.varying(part, self.rate, 0.3) for target in targets}
        else:
            # A law with a longest stay could be handed an age that it cannot reach.
            written = self.law(part, bounded="initial_age" not in body and not part.resumes)
            if self.chance(0.35):
                body.setdefault("next", {})[state] = self.distribution(part.states)
            elif self.chance(0.15):
                condition = self.physical(self.near(part), part)
                body.setdefault("next", {})[state] = f"{following} if {condition} else {state}"
            elif state == part.states[-1]:
                body.setdefault("next", {})[state] = following
        body.setdefault(way, {})[state] = written
        if self.chance(0.15):
            body.setdefault("pace", {})[state] = self.steps(self.pick([2, 1.5]))

    def signal(self, part):
        """A condition of the decision stage."""
        part = self.near(part)
        if self.signals[part.name] and self.chance(0.7):
            return self.pick(self.signals[part.name])
        if self.chance(0.2):
            return f"prev({self.member(part)}) == {self.pick(part.states)}"
        return f"{self.member(part)} != {part.states[0]}" if self.chance(0.6) else self.physical(part)

    def calendar(self):
        period, first = self.steps(self.pick([2, 1.5, 3])), self.steps(1)
        dates = [self.steps(1), self.steps(2.5)]
        return self.pick([f"every({period})", f"every({period}, first={first})", f"at({dates})"])

    def add_variable(self, part):
        name, levels = f"{part.name}_sign", ["low", "mid", "high"]

        def either(value):
            return f"{value()} if {self.signal(part)} else {value()}"

        def table():
            rows = {
                state: {level: self.distribution(levels) for level in levels[:2]} | {"high": "high"}
                for state in part.states
            }
            return {"states": levels, "given": [self.member(part), f"prev({name})"], "table": rows}

        body = self.pick(
            [
                lambda: {"value": f"{self.signal(part)} or prev({name})"},
                lambda: {"probability": either(self.probability)},
                lambda: {"rate": either(self.rate)},
                lambda: {"states": levels, "value": f"high if {self.signal(part)} else low"},
                lambda: {
                    "states": levels,
                    "probabilities": {"high": either(self.probability), "low": "rest"},
                },
                table,
            ]
        )()
        if self.chance(0.3):
            early = self.distribution(levels) if "states" in body else self.probability()
            body["first"] = {"probabilities" if "states" in body else "probability": early}
        self.variables[name] = body
        self.signals[part.name].append(f"{name} == high" if "states" in body else name)

    def add_inspection(self, name, part):
        when = self.pick(
            [
                lambda: "true",
                self.calendar,
                self.calendar,
                lambda: f"since({name}) >= {self.steps(2)} or {self.signal(part)}",
            ]
        )()
        body = {"of": self.member(part), "when": when}
        if self.chance(0.4):
            body["states"] = ["clear", "alarm"]
            body["readings"] = {state: self.distribution(body["states"]) for state in part.states}
            alarm = "alarm"
        else:
            body["readings"] = {state: self.distribution(part.states) for state in part.states[:-1]}
            alarm = part.states[-1]
        self.inspections[name] = body
        self.signals[part.name] += [f"{name} == {alarm}", f"prev({name}) == {alarm}"]
        if self.chance(0.4):
            self.signals[part.name].append(f"done({name}) and {name} != {alarm}")

    def add_action(self, name, part):
        when = self.pick(
            [
                lambda: self.signal(part),
                lambda: self.signal(part),
                self.calendar,
                lambda: f"({self.signal(part)}) and since({name}) >= {self.steps(2)}",
                lambda: f"({self.signal(part)}) and not prev({name})",
            ]
        )()
        targets = {each.name: each for each in (part, self.near(part) if self.chance(0.3) else part)}
        effect = {
            target.name if self.chance(0.5) else self.member(target): self.effect(target)
            for target in targets.values()
        }
        self.actions[name] = {"when": when, "effect": effect}
        self.signals[part.name].append(self.pick([name, f"since({name}) > {self.steps(1)}"]))

    def effect(self, part):
        if part.resumes and self.chance(0.7):
            return self.pick(["resume", {"resume": "rest", part.states[0]: self.probability()}])
        return self.pick(
            [
                lambda: part.states[0],
                lambda: "initial",
                lambda: {"unchanged": self.probability(), part.states[0]: "rest"},
                lambda: self.distribution([*part.states, "unchanged", "initial"]),
                lambda: f"{part.states[0]} if {self.signal(part)} else unchanged",
            ]
        )()

    def failure(self):
        failed = [f"{name} == failed" for part in self.parts if not part.is_context for name in part.members]
        if self.chance(0.2):
            failed.append(f"({self.signal(self.parts[0])}) and t > {self.steps(2)}")
        if len(failed) > 1 and self.chance(0.4):
            return f"count({', '.join(failed)}) >= 2"
        return " or ".join(failed)

    def indicators(self):
        first, last = self.parts[0], self.parts[-1]
        cost = {
            "work": " + ".join(f"{self.number('cost', 1, 20)} * {name}" for name in self.actions),
            "checks": f"{self.number('cost', 1, 5)} * done(check) + 0.5 * t",
            "loss": f"{self.number('cost', 5, 50)} * ({self.signal(first)}) * ({self.physical(last)})",
        }
        if self.chance(0.3):
            cost["wear"] = f"sqrt(1 + age({self.member(last)})) * {self.number('cost', 1, 3)}"
        if self.chance(0.3):
            cost["waiting"] = f"since({self.pick([*self.actions, *self.inspections])})"
        return {"cost": cost, "downtime": f"step * any({last.name} == failed)"}
