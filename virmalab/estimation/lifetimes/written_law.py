"""A fitted law read back from its `line`, as a function of its numbers. It serves any law of a model file."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.estimation.lifetimes.fits import FittedLaw, NoFit, name_of
from virmalab.language.expr import ONE, Expr, const, op, param
from virmalab.language.laws import AGE, LAWS, Argument
from virmalab.language.numeric import evaluate

Draws = Mapping[str, Floats]
"""Each number of a law as a column, (draws, 1)."""

_NUMBER = r"[-+]?[\d.]+(?:e[-+]?\d+)?"
_LAW = r"never|\w+\([^()]*\)"


@dataclass(frozen=True, eq=False)
class WrittenLaw:
    """One law, or a mixture of several, with a name for each number: `shape`, or `weight_1` and `shape_1`."""

    text: str
    """The line, with `{name}` in place of each number. The last weight of a mixture is `rest`."""
    expr: Expr
    values: Mapping[str, float]
    """As the line has them."""
    arguments: Mapping[str, Argument]
    """What each number is to its law. The weights are not among them."""

    @classmethod
    def of(cls, fit: FittedLaw) -> "WrittenLaw":
        parts = re.findall(rf"\(({_NUMBER}|rest), ({_LAW})\)", fit.line) or [("rest", fit.line)]
        rest = 1 - sum(float(weight) for weight, _ in parts if weight != "rest")
        values: dict[str, float] = {}
        arguments: dict[str, Argument] = {}
        texts, laws, weights = [], [], []
        for k, (weight, line) in enumerate(parts, 1):
            if k < len(parts):
                values[f"weight_{k}"] = rest if weight == "rest" else float(weight)
                weights.append(f"weight_{k}")
            if line == "never":
                texts.append(line)
                laws.append(op("never"))
                continue
            name = line.partition("(")[0]
            if name not in LAWS or not re.fullmatch(rf"{name}\((\w+={_NUMBER}(, )?)+\)", line):
                raise NoFit(f"`{name_of(fit)}` is not one law of the age alone, with a hazard rate")
            numbers = dict(re.findall(rf"(\w+)=({_NUMBER})", line))
            named = {key: f"{key}_{k}" if len(parts) > 1 else key for key in numbers}
            values |= {named[key]: float(number) for key, number in numbers.items()}
            arguments |= {named[key]: LAWS[name].arguments[key] for key in numbers}
            texts.append(f"{name}({', '.join(f'{key}={{{named[key]}}}' for key in numbers)})")
            given = LAWS[name].arguments.items()
            laws.append(
                op(name, *(param(named[k]) if k in named else const(a.default or 0) for k, a in given))
            )
        if not weights:
            return cls(texts[0], laws[0], values, arguments)
        shares = [*map(param, weights), ONE - op("add", *map(param, weights))]
        pairs = zip([*(f"{{{weight}}}" for weight in weights), "rest"], texts, strict=True)
        text = f"mixture({', '.join(f'({weight}, {law})' for weight, law in pairs)})"
        mixture = op("mixture", *(member for pair in zip(shares, laws, strict=True) for member in pair))
        return cls(text, mixture, values, arguments)

    @property
    def estimate(self) -> Draws:
        return {name: np.array([[value]]) for name, value in self.values.items()}

    def cumulative_hazard(self, draws: Draws, ages: Floats) -> Floats:
        """(draws, ages)."""
        return self._at("cumulative_hazard", draws, ages)

    def hazard_rate(self, draws: Draws, ages: Floats) -> Floats:
        return self._at("hazard_rate", draws, ages)

    def _at(self, function: str, draws: Draws, ages: Floats) -> Floats:
        return np.array(evaluate([op(function, self.expr, AGE, ONE)], draws, {AGE: ages[None]})[0])
