"""Every parametric lifetime law and growth process, each defined once, in one class.

A law gives its cumulative hazard H, its hazard rate h = H' and the inverse of H as expressions (`Expr`); its
survival is exp(-H). numpy, the sampler, gradients, formulas, grids of levels and `fit-law` derive what they need
from those, and none of them names a law. To add one, write a subclass of `Law` here. No other source file
changes; the tests then ask for an example of it, its line in the manual, and its entry in the release record.

The laws that have no formula of their own, or are made of others, are cases in each evaluator: `never()`,
`fixed(duration)`, `table(list)`, `mixture(weight, law, weight, law, ...)` and `if(condition, law, law)`. So is
`per_step(law)`, by which a level grows by a draw from a law in each step.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from virmalab.language import increments
from virmalab.language.expr import INFINITY, ONE, STEP, ZERO, Expr, const, op, ref
from virmalab.language.increments import PartialMeans
from virmalab.language.special import Numbers as Numbers
from virmalab.language.starts import (
    FitPlan,
    Pilot,
    SearchRange,
    late_wear_ranges,
    rate_range,
    shape_range,
    time_range,
)

Domain = Literal["positive", "nonnegative", "finite"]
Dimension = Literal["time", "delay", "rate", "shape", "log time", "signed time"]

LAWS: dict[str, type["Law"]] = {}
PROCESSES: dict[str, type["Process"]] = {}
"""Each subclass of `Law` or of `Process` enters its table when it is defined."""

AGE = ref("argument", "age")
"""Stands for the age in the formulas of a `Family.generic`."""


class Argument(NamedTuple):
    domain: Domain
    dimension: Dimension | None = None
    """What it measures, which tells the fit of a model what size to expect."""
    default: float | None = None


def argument(domain: Domain, dimension: Dimension | None = None, default: float | None = None) -> Any:
    """Declares an argument in the body of a class. On an instance, that attribute is the argument's `Expr`."""
    return Argument(domain, dimension, default)


class Family:
    """A parametric family of distributions. An instance is one member: `Weibull(*expr.args)`."""

    name: ClassVar[str]
    """Its word in a model file, and the `op` of its expressions."""
    arguments: ClassVar[Mapping[str, Argument]]
    """In the order in which expressions hold them."""
    partial_means: ClassVar[PartialMeans | None] = None
    """For grids of levels, in closed form. A law without them is averaged by quadrature."""

    def __init_subclass__(cls) -> None:
        cls.arguments = {name: value for name, value in vars(cls).items() if isinstance(value, Argument)}

    def __init__(self, *values: Expr) -> None:
        self.values = values
        vars(self).update(zip(self.arguments, values, strict=True))

    @classmethod
    def generic(cls) -> Any:
        """The member whose arguments are refs, from which an evaluator derives its formulas once."""
        return cls(*(ref("argument", name) for name in cls.arguments))

    def variate(self, uniform: Expr) -> Expr:
        """A random value, from one uniform number. Seeded results depend on its exact form."""
        raise NotImplementedError


class Law(Family):
    """The law of a stay. It defines `cumulative_hazard`, `hazard_rate`, `inverse_hazard` (or `variate`) and `fit_plan`.

    The first three count the age from the `start` of wear. The other members are optional.
    """

    memoryless: ClassVar[bool] = False
    closed_survival: ClassVar[bool] = False
    """Whether H is minus the logarithm of a closed form. A formula is then shorter as a ratio of survivals."""
    fitted_by_default: ClassVar[bool] = False
    """Whether `fit-law` tries it when no law is named."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        LAWS[cls.name] = cls

    def cumulative_hazard(self, age: Expr) -> Expr:
        raise NotImplementedError

    def hazard_rate(self, age: Expr) -> Expr:
        raise NotImplementedError

    def inverse_hazard(self, hazard: Expr) -> Expr:
        """The age at which H reaches `hazard`. A law that has no such formula defines `variate` instead."""
        raise NotImplementedError

    @classmethod
    def fit_plan(cls, pilot: Pilot) -> FitPlan:
        """The range and some starting values of each argument that has no default, from a table's rough estimates."""
        raise NotImplementedError

    @classmethod
    def shifted_fit_plan(cls, pilot: Pilot) -> FitPlan:
        """For a law whose `start` is an argument with a default: how to fit that too."""
        raise NotImplementedError

    def accurate_hazard(self, age: Expr) -> Expr:
        """H for floating point, where the plain formula would overflow or cancel."""
        return self.cumulative_hazard(age)

    def start(self) -> Expr | None:
        """The argument that delays wear. The law has a kink there, so an age within rounding of it is moved to it."""
        return None

    def near_start(self) -> tuple[Expr, Expr] | None:
        """If the formulas are singular at age 0: the power p with which H leaves 0, and h(0) when p is 1.

        With a higher power h(0) is 0, and with a lower one it is infinite.
        """
        return None

    def peak(self) -> Expr | None:
        """Where the law gathers when it is narrow, if that is away from 0. Quadrature puts more points there."""
        return None

    def tail_power(self) -> Expr | None:
        """If survival falls only as age^-p: that p. The mean is then finite only if p > 1, the variance if p > 2."""
        return None

    def risks(self) -> Sequence["Law"]:
        """The independent laws of which it is the least. A law that has several needs no formula of its own."""
        return (self,)

    def variate(self, uniform: Expr) -> Expr:
        age, start = self.inverse_hazard(-op("log", uniform)), self.start()
        return age if start is None else start + age

    def at(self, function: str, age: Expr) -> Expr:
        """The `cumulative_hazard` or the `hazard_rate` at any age, before the start of wear too."""
        terms = []
        for risk in self.risks():
            start = risk.start()
            worn = age if start is None else op("max", age - start, ZERO)
            if function == "cumulative_hazard":
                terms.append(risk.accurate_hazard(worn))
            else:
                has_started = ONE if start is None else op("le", ZERO, age - start)
                terms.append(op("if", has_started, risk.hazard_rate(worn), ZERO))
        return op("add", *terms)


class Exponential(Law):
    name, memoryless, fitted_by_default = "exponential", True, True
    rate: Expr = argument("nonnegative", "rate")

    def cumulative_hazard(self, age: Expr) -> Expr:
        return age * self.rate

    def hazard_rate(self, age: Expr) -> Expr:
        return self.rate

    def inverse_hazard(self, hazard: Expr) -> Expr:
        return hazard / self.rate

    @classmethod
    def fit_plan(cls, pilot: Pilot) -> FitPlan:
        return FitPlan([time_range("rate", 1 / pilot.typical)], [{"rate": 1 / pilot.mean}])


class Weibull(Law):
    name, fitted_by_default, partial_means = "weibull", True, increments.WEIBULL
    shape: Expr = argument("positive", "shape")
    scale: Expr = argument("positive", "time")
    location: Expr = argument("nonnegative", "delay", default=0)

    def cumulative_hazard(self, age: Expr) -> Expr:
        return (age / self.scale) ** self.shape

    def hazard_rate(self, age: Expr) -> Expr:
        return self.shape / self.scale * (age / self.scale) ** (self.shape - 1)

    def inverse_hazard(self, hazard: Expr) -> Expr:
        return self.scale * hazard ** (1 / self.shape)

    def start(self) -> Expr:
        return self.location

    def near_start(self) -> tuple[Expr, Expr]:
        return self.shape, 1 / self.scale

    @classmethod
    def fit_plan(cls, pilot: Pilot) -> FitPlan:
        starts = [{"shape": pilot.shape, "scale": pilot.scale}, {"shape": 1, "scale": pilot.mean}]
        return FitPlan([shape_range(), time_range("scale", pilot.typical)], starts)

    @classmethod
    def shifted_fit_plan(cls, pilot: Pilot) -> FitPlan:
        starts = []
        for share in (0, 0.5, 0.9):
            shape, location = max(pilot.shape * (1 - share), 1.5), share * pilot.first_failure
            starts.append({"shape": shape, "scale": pilot.scale_for(shape, location), "location": location})
        return FitPlan(late_wear_ranges("location", pilot.typical, pilot.first_failure, closed=True), starts)


class Gamma(Law):
    name, fitted_by_default, closed_survival, partial_means = "gamma", True, True, increments.GAMMA
    shape: Expr = argument("positive", "shape")
    scale: Expr = argument("positive", "time")

    def cumulative_hazard(self, age: Expr) -> Expr:
        return op("gamma_hazard", age / self.scale, self.shape)

    def hazard_rate(self, age: Expr) -> Expr:
        return op("gamma_rate", age / self.scale, self.shape) / self.scale

    def variate(self, uniform: Expr) -> Expr:
        return self.scale * op("gamma_variate", uniform, self.shape)

    def near_start(self) -> tuple[Expr, Expr]:
        return self.shape, 1 / self.scale

    @classmethod
    def fit_plan(cls, pilot: Pilot) -> FitPlan:
        shape = pilot.shape**2
        starts = [{"shape": shape, "scale": pilot.scale / shape}, {"shape": 1, "scale": pilot.mean}]
        return FitPlan([shape_range(most=1e6), time_range("scale", pilot.typical)], starts)


class Lognormal(Law):
    name, fitted_by_default, closed_survival, partial_means = "lognormal", True, True, increments.LOGNORMAL
    mu: Expr = argument("finite", "log time")
    sigma: Expr = argument("positive", "shape")

    def _score(self, age: Expr) -> Expr:
        return (op("log", age) - self.mu) / self.sigma

    def cumulative_hazard(self, age: Expr) -> Expr:
        return op("normal_hazard", self._score(age))

    def hazard_rate(self, age: Expr) -> Expr:
        score = self._score(age)
        ratio = op("exp", self.cumulative_hazard(age) - 0.5 * (score * score))
        return op("if", op("lt", ZERO, age), ratio / (age * self.sigma * math.sqrt(2 * math.pi)), ZERO)

    def variate(self, uniform: Expr) -> Expr:
        return op("exp", self.mu + self.sigma * op("normal_variate", uniform))

    def near_start(self) -> tuple[Expr, Expr]:
        return INFINITY, ZERO

    @classmethod
    def fit_plan(cls, pilot: Pilot) -> FitPlan:
        mu = math.log(pilot.typical)
        return FitPlan(
            [SearchRange("mu", mu - 60, mu + 60, logarithmic=False), SearchRange("sigma", 1e-4, 100)],
            [{"mu": math.log(pilot.scale), "sigma": 1.3 / pilot.shape}, {"mu": mu, "sigma": 1}],
        )


class Gompertz(Law):
    name, fitted_by_default = "gompertz", True
    shape: Expr = argument("positive", "shape")
    rate: Expr = argument("positive", "rate")

    def cumulative_hazard(self, age: Expr) -> Expr:
        return self.shape * op("expm1", self.rate * age)

    def hazard_rate(self, age: Expr) -> Expr:
        return self.shape * self.rate * op("exp", self.rate * age)

    def inverse_hazard(self, hazard: Expr) -> Expr:
        return op("log1p", hazard / self.shape) / self.rate

    @classmethod
    def fit_plan(cls, pilot: Pilot) -> FitPlan:
        def start(rate: float) -> dict[str, float]:
            factor = pilot.factor_for(lambda age: np.exp(rate * (age - pilot.oldest)))
            return {"shape": factor * math.exp(-rate * pilot.oldest), "rate": rate}

        return FitPlan(
            [SearchRange("shape", 1e-200, 1e6), SearchRange("rate", 1e-6, 500, 1 / pilot.typical)],
            [start(steepness / pilot.oldest) for steepness in (0.5, 2 * pilot.shape)],
        )


class Bertholon(Law):
    """Accidents at a constant rate, which compete with Weibull wear from an onset."""

    name, fitted_by_default = "bertholon", True
    rate: Expr = argument("nonnegative", "rate")
    shape: Expr = argument("positive", "shape")
    scale: Expr = argument("positive", "time")
    onset: Expr = argument("nonnegative", "delay")

    def risks(self) -> Sequence[Law]:
        return Exponential(self.rate), Weibull(self.shape, self.scale, self.onset)

    def start(self) -> Expr:
        return self.onset

    def variate(self, uniform: Expr) -> Expr:
        accident, wear = self.risks()
        return op("min", accident.variate(uniform), wear.variate(op("another", uniform)))

    @classmethod
    def fit_plan(cls, pilot: Pilot) -> FitPlan:
        wear = late_wear_ranges("onset", pilot.typical, pilot.last_failure, closed=False)
        starts = [
            {"rate": 0.3 / pilot.mean, "shape": shape, "scale": pilot.scale_for(shape, onset), "onset": onset}
            for onset in (0, *0.9 * pilot.failure_ages([0.05, 0.2, 0.5, 0.8]))
            for shape in (2, 5)
        ]
        return FitPlan([rate_range("rate", 1 / pilot.mean), *wear], starts)


class ModifiedWeibull(Law):
    """The bathtub law of Lai, Xie and Murthy (2003)."""

    name, fitted_by_default = "modified_weibull", True
    a: Expr = argument("positive")
    b: Expr = argument("positive", "shape")
    c: Expr = argument("nonnegative", "rate")

    def cumulative_hazard(self, age: Expr) -> Expr:
        return self.a * age**self.b * op("exp", self.c * age)

    def hazard_rate(self, age: Expr) -> Expr:
        return self.a * (self.b + self.c * age) * age ** (self.b - 1) * op("exp", self.c * age)

    def inverse_hazard(self, hazard: Expr) -> Expr:
        weibull, speed = (hazard / self.a) ** (1 / self.b), self.c / self.b
        return op("if", op("eq", self.c, ZERO), weibull, op("lambert", speed * weibull) / speed)

    def near_start(self) -> tuple[Expr, Expr]:
        return self.b, self.a

    @classmethod
    def fit_plan(cls, pilot: Pilot) -> FitPlan:
        # `a` has the unit time^-b, so it is searched as the cumulative hazard at the typical age.
        a, b, c = (pilot.typical / pilot.scale) ** pilot.shape, pilot.shape, 1 / pilot.oldest
        return FitPlan(
            [SearchRange("a", 1e-100, 1e6), shape_range("b", most=100), rate_range("c", c)],
            [{"a": a, "b": b, "c": 0}, {"a": a / math.e, "b": b / 2, "c": c}],
            lambda searched: {**searched, "a": searched["a"] / pilot.typical ** searched["b"]},
        )


class Loglogistic(Law):
    """Survival is 1 / (1 + (age / scale)^shape). The median is `scale`; the mean is finite only if shape > 1."""

    name, closed_survival = "loglogistic", True
    shape: Expr = argument("positive", "shape")
    scale: Expr = argument("positive", "time")

    def cumulative_hazard(self, age: Expr) -> Expr:
        return op("log1p", (age / self.scale) ** self.shape)

    def accurate_hazard(self, age: Expr) -> Expr:
        ratio = age / self.scale
        without_overflow = self.shape * op("log", ratio) + op("log1p", ratio**-self.shape)
        return op("if", op("lt", ONE, ratio), without_overflow, self.cumulative_hazard(age))

    def hazard_rate(self, age: Expr) -> Expr:
        return self.shape / (age + self.scale * (age / self.scale) ** (ONE - self.shape))

    def inverse_hazard(self, hazard: Expr) -> Expr:
        return self.scale * op("expm1", hazard) ** (1 / self.shape)

    def near_start(self) -> tuple[Expr, Expr]:
        return self.shape, 1 / self.scale

    def peak(self) -> Expr:
        return self.scale

    def tail_power(self) -> Expr:
        return self.shape

    @classmethod
    def fit_plan(cls, pilot: Pilot) -> FitPlan:
        starts = [{"shape": 1.3 * pilot.shape, "scale": pilot.scale}, {"shape": 1, "scale": pilot.typical}]
        return FitPlan([shape_range(), time_range("scale", pilot.typical)], starts)


class Normal(Law):
    """The normal law cut at 0 and scaled back to 1. `mean` and `sigma` are those of the law before the cut."""

    name, closed_survival = "normal", True
    mean: Expr = argument("finite", "signed time")
    sigma: Expr = argument("positive", "time")

    def _score(self, age: Expr) -> Expr:
        return (age - self.mean) / self.sigma

    def cumulative_hazard(self, age: Expr) -> Expr:
        return op("normal_hazard", self._score(age)) - op("normal_hazard", self._score(ZERO))

    def accurate_hazard(self, age: Expr) -> Expr:
        """The plain difference cancels at a small age, and when the mean is far below 0.

        The first takes the two-point Gauss rule on the rate r. For the second, -log Q(z) is z^2 / 2 + log r(z) and
        a constant, and the squares are subtracted in closed form.
        """
        cut, span = self._score(ZERO), age / self.sigma
        nodes = (cut + span * (0.5 + side / math.sqrt(12)) for side in (-1, 1))
        by_gauss = span / 2 * op("add", *(op("normal_rate", node) for node in nodes))
        rates = op("normal_rate", self._score(age)) / op("normal_rate", cut)
        in_tail = span * (cut + span / 2) + op("log", rates)
        is_small = op("lt", span * (op("abs", cut) + 1), const(3e-3))
        return op(
            "if", is_small, by_gauss, op("if", op("lt", ZERO, cut), in_tail, self.cumulative_hazard(age))
        )

    def hazard_rate(self, age: Expr) -> Expr:
        return op("normal_rate", self._score(age)) / self.sigma

    def inverse_hazard(self, hazard: Expr) -> Expr:
        score = op("inverse_normal_hazard", hazard + op("normal_hazard", self._score(ZERO)))
        age = op("max", self.mean + self.sigma * score, ZERO)
        # That sum cancels where the plain H does, and one step of Newton's method gives the digits back.
        return op("max", age - (self.accurate_hazard(age) - hazard) / self.hazard_rate(age), ZERO)

    def peak(self) -> Expr:
        return self.mean

    @classmethod
    def fit_plan(cls, pilot: Pilot) -> FitPlan:
        # A narrow law is searched in a unit near its own width, or the steps of the search would pass over it.
        early, late = pilot.failure_ages([0.05, 0.95])
        unit = min(pilot.typical, 100 * float(late - early) or math.inf)
        ratio = pilot.typical / unit
        ranges = [
            SearchRange("mean", -1e3 * ratio, 1e6 * ratio, unit, logarithmic=False),
            SearchRange("sigma", 1e-5, 1e6 * ratio, unit),
        ]
        starts = [{"mean": pilot.scale, "sigma": pilot.scale / pilot.shape}, {"mean": 0, "sigma": pilot.mean}]
        narrow = [{"mean": pilot.typical, "sigma": unit / 300}] if ratio > 1 else []
        return FitPlan(ranges, starts + narrow)


class Process(Family):
    """How a level grows. Its `variate` and its `partial_means` are those of the growth in one step."""

    is_random: ClassVar[bool] = True
    only_rises: ClassVar[bool] = False
    """Whether a level never falls under it, whatever its arguments."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        PROCESSES[cls.name] = cls


class Flow(Process):
    name, is_random, partial_means = "flow", False, increments.FLOW
    speed: Expr = argument("finite")

    def variate(self, uniform: Expr) -> Expr:
        return self.speed * STEP


class GammaProcess(Process):
    name, only_rises, partial_means = "gamma_process", True, increments.GAMMA_PROCESS
    shape: Expr = argument("nonnegative")
    rate: Expr = argument("positive")

    def variate(self, uniform: Expr) -> Expr:
        return op("gamma_variate", uniform, self.shape * STEP) / self.rate


class WienerProcess(Process):
    name, partial_means = "wiener_process", increments.WIENER_PROCESS
    drift: Expr = argument("finite")
    sigma: Expr = argument("nonnegative")

    def variate(self, uniform: Expr) -> Expr:
        return self.drift * STEP + op("mul", self.sigma, op("sqrt", STEP), op("normal_variate", uniform))


def family_of(name: str) -> type[Family]:
    return LAWS.get(name) or PROCESSES[name]


def only_rises(growth: Expr) -> bool:
    return growth.op == "per_step" or (growth.op in PROCESSES and PROCESSES[growth.op].only_rises)


def is_memoryless(law: Expr) -> bool:
    if law.op == "if":
        return all(map(is_memoryless, law.args[1:]))
    return law.op == "never" or (law.op in LAWS and LAWS[law.op].memoryless)


def in_simpler_laws(expr: Expr) -> Expr | None:
    """A `cumulative_hazard` or a `hazard_rate` in terms of those of the law's parts, if it can be so written."""
    law, age, width = expr.args

    def of(part: Expr, function: str = expr.op) -> Expr:
        return op(function, part, age, width)

    if law.op == "never":
        return ZERO
    if law.op == "if":
        return op("if", law.args[0], *map(of, law.args[1:]))
    if law.op in LAWS and len(risks := LAWS[law.op](*law.args).risks()) > 1:
        return op("add", *(of(op(risk.name, *risk.values)) for risk in risks))
    if law.op == "mixture" and expr.op == "hazard_rate":
        overall, terms = of(law, "cumulative_hazard"), []
        for weight, part in zip(law.args[::2], law.args[1::2], strict=True):
            terms.append(op("mul", weight, op("exp", overall - of(part, "cumulative_hazard")), of(part)))
        return op("add", *terms)
    return None
