"""The free parameters: what the user names, where each may lie, and coordinates without constraints.

Every algorithm works on a vector x of *coordinates*, in which 0 is a neutral guess. A *transform* maps some of
them to the `values` of its `members`, and back. It has a `jacobian`, (members, coordinates); `limits` on its
coordinates, beyond which no search goes; and the `ends` of the range of values, for which those limits stand.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any, Literal, NamedTuple

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.description.document import Keys
from virmalab.description.edits import with_changes
from virmalab.errors import ModelError, VirmalabError, quoted, suggestion
from virmalab.estimation.likelihood import Likelihood
from virmalab.language.expr import ONE, STEP, Expr, parts
from virmalab.language.laws import LAWS, Dimension
from virmalab.language.numeric import Values, evaluate
from virmalab.language.units import UNIT_NAMES
from virmalab.model import Compiled

_SECTIONS = ("contexts", "components", "variables", "inspections", "actions")
_DEPTHS = {"probability": 0, "rate": 0, "initial": 1, "start": 1, "probabilities": 1} | dict.fromkeys(
    ("transitions", "rates", "next", "readings", "effect"), 2
)
"""How many keys lead from each of these to a probability or a rate. Less deep, a number is a state's name."""
_LAW_DEPTHS = {"sojourn": 1, "hazard": 1, "noise": 0}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_AMOUNT = rf"{_NUMBER}(?:\s*/\s*(?:{'|'.join(sorted(UNIT_NAMES))})|\s+[^\W\d]+)?"
"""A number, a time such as `3 years` or `10000 km`, or a rate such as `0.2 / year`."""
_IN_A_LAW = re.compile(rf"(\w+)\s*=\s*({_AMOUNT})(?=\s*[,)])|(table)\(\s*(\[[\d\s.,eE+-]*\])")

ParameterKind = Dimension | Literal["per step"]
_TINY = 1e-300
_LOG_OF_STEEPEST_SHAPE = math.log(1000.0)
_NO_CURVATURE, _LEAST_CURVATURE = 1e-6, 25


class _WrittenNumber(NamedTuple):
    """A number inside a node of the model file: the `span` of the `text` that is under these `keys`."""

    label: str
    keys: Keys
    text: str
    span: tuple[int, int]


class FreeParameters:
    """What `free` names: parameters, or numbers written inside nodes.

    `model` is the `original` with a new parameter in place of each such number. `labels` has the free
    parameters of `model`, and what the user calls each.
    """

    def __init__(self, original: Compiled, free: Sequence[str]) -> None:
        self.original = self.model = original
        self.labels: dict[str, str] = {}
        self._numbers: dict[str, _WrittenNumber] = {}
        written = [
            number
            for section in _SECTIONS
            for node, body in (original.document.data.get(section) or {}).items()
            for number in _numbers_in_node(body, (section, node))
        ]
        for name in free:
            if name in original.description.parameters:
                self.labels[name] = name
                continue
            if not (chosen := [number for number in written if f"{number.label}.".startswith(f"{name}.")]):
                raise VirmalabError(_why_not_free(original, name, written))
            for number in (number for number in chosen if number not in self._numbers.values()):
                stand_in = f"fitted_number_{len(self._numbers) + 1}"
                while stand_in in original.names.entries:
                    stand_in += "_"
                self.labels[stand_in], self._numbers[stand_in] = number.label, number
        if self._numbers:
            changes = self._rewritten({name: name for name in self._numbers})
            for name, number in self._numbers.items():
                changes["parameters", name] = number.text[slice(*number.span)]
            self.model = Compiled.of(with_changes(original.document, changes))

    def written_in(self, values: Values) -> Compiled:
        """The user's model with these values, and nothing else changed."""
        model = self.original
        if in_nodes := {name: _text(value) for name, value in values.items() if name in self._numbers}:
            model = Compiled.of(with_changes(model.document, self._rewritten(in_nodes)))
        settings = {
            name: list(map(_text, value)) if isinstance(value, tuple) else _text(value)
            for name, value in values.items()
            if name not in in_nodes
        }
        return model.with_settings(settings)

    def _rewritten(self, texts: Mapping[str, str]) -> dict[Keys, Any]:
        """From right to left, so that a change does not move the spans still to come in the same text."""
        changes: dict[Keys, str] = {}
        for name in sorted(texts, key=lambda name: self._numbers[name].span, reverse=True):
            _, keys, text, (start, end) = self._numbers[name]
            text = changes.get(keys, text)
            changes[keys] = text[:start] + texts[name] + text[end:]
        return changes


def _why_not_free(model: Compiled, name: str, written: Sequence[_WrittenNumber]) -> str:
    for family, copies in model.names.families.items():
        if name in copies and name != family:
            return f"the copies of `{family}` share their numbers; free `{family}`, not `{name}`"
    if name in model.network.levels:
        return f"the numbers of a level are fitted as parameters; name those of `{name}` under `parameters`"
    if name in model.network.nodes or name in model.names.families:
        problem = f"`{name}` holds no number that can be fitted (a probability of 0 or 1 stays)"
        return f"{problem}; free a parameter that it reads"
    known = [*model.description.parameters, *(number.label for number in written)]
    return f"the model has no parameter or number `{name}` to fit; {suggestion(name, known)}"


def _text(value: Any) -> str:
    return f"[{', '.join(map(_text, value))}]" if isinstance(value, tuple) else f"{value:.12g}"


def _numbers_in_node(body: Any, place: Keys) -> Iterator[_WrittenNumber]:
    for key, written in body.items() if isinstance(body, dict) else ():
        if key == "first":
            yield from _numbers_in_node(written, (*place, key))
        elif key in _LAW_DEPTHS:
            for keys, text in _leaves(written, (*place, key), _LAW_DEPTHS[key]):
                yield from _numbers_in_law(keys, text)
        elif key in _DEPTHS or key == "table":
            depth = _DEPTHS.get(key, len(body.get("given") or ()) + 1)
            for keys, text in _leaves(written, (*place, key), depth):
                if _may_move(text, is_rate="rate" in key):
                    yield _WrittenNumber(".".join(keys[1:]), keys, text, (0, len(text)))


def _may_move(text: str, *, is_rate: bool) -> bool:
    """What is written as impossible, or as certain, stays so."""
    if re.fullmatch(_NUMBER, text):
        return float(text) != 0 and (is_rate or float(text) != 1)
    return is_rate and re.fullmatch(_AMOUNT, text) is not None


def _numbers_in_law(keys: Keys, text: str) -> Iterator[_WrittenNumber]:
    seen: Counter[str] = Counter()
    for match in _IN_A_LAW.finditer(text):
        argument = match[1] or match[3]
        seen[argument] += 1
        label = ".".join([*keys[1:], argument + (f"_{seen[argument]}" if seen[argument] > 1 else "")])
        yield _WrittenNumber(label, keys, text, match.span(2 if match[1] else 4))


def _leaves(written: Any, keys: Keys, depth: int) -> Iterator[tuple[Keys, str]]:
    if depth == 0 and isinstance(written, str):
        yield keys, written
    elif depth > 0 and isinstance(written, dict):
        for key, branch in written.items():
            yield from _leaves(branch, (*keys, key), depth - 1)


@dataclass(frozen=True)
class LogTransform:
    """A positive number: value = centre * exp(x)."""

    members: tuple[int, ...]
    centre: float
    limits: tuple[float, float] = (-25.0, 25.0)
    size, ends = 1, (0.0, math.inf)

    def values(self, x: Floats) -> Floats:
        return np.asarray(self.centre * np.exp(x))

    def coordinates(self, values: Floats) -> Floats:
        return np.asarray(np.log(np.maximum(values / self.centre, _TINY)))

    def jacobian(self, x: Floats) -> Floats:
        return self.values(x)[None]


@dataclass(frozen=True)
class LinearTransform:
    """A number of either sign: value = centre + width * x."""

    members: tuple[int, ...]
    centre: float
    width: float
    limits: tuple[float, float]
    size, ends = 1, (-math.inf, math.inf)

    def values(self, x: Floats) -> Floats:
        return self.centre + self.width * x

    def coordinates(self, values: Floats) -> Floats:
        return (values - self.centre) / self.width

    def jacobian(self, x: Floats) -> Floats:
        return np.full((1, 1), self.width)


@dataclass(frozen=True)
class StickBreaking:
    """Probabilities that share a total. With s = logistic(x), value_k = total * s_k * prod_{j<k} (1 - s_j).

    Unless the members may leave a `rest`, the last takes all that remains, and has no coordinate.
    """

    members: tuple[int, ...]
    total: float
    has_rest: bool
    limits = (-28.0, 19.0)  # Nearer to 1, what a probability leaves to `rest` is lost in rounding.

    @property
    def size(self) -> int:
        return len(self.members) - (not self.has_rest)

    @property
    def ends(self) -> tuple[float, float]:
        return 0.0, self.total

    def values(self, x: Floats) -> Floats:
        left = np.cumprod(np.append(self.total, logistic(-x)))
        return np.asarray(left * np.append(logistic(x), 1.0))[: len(self.members)]

    def coordinates(self, values: Floats) -> Floats:
        shares = np.maximum(np.append(values, self.total - values.sum()) if self.has_rest else values, _TINY)
        return np.asarray(np.log(shares[:-1]) - np.log(np.cumsum(shares[::-1])[::-1][1:]))

    def jacobian(self, x: Floats) -> Floats:
        shape = len(self.members), self.size
        by_log = np.eye(*shape) * logistic(-x) - np.tri(*shape, k=-1) * logistic(x)
        return np.asarray(self.values(x)[:, None] * by_log)


Transform = LogTransform | LinearTransform | StickBreaking


def logistic(x: Floats) -> Floats:
    return np.asarray(1 / (1 + np.exp(-x)))


class Unknown(NamedTuple):
    """One number to estimate: a parameter, or the member of a list at some `place`."""

    parameter: str
    place: int | None
    label: str
    kind: ParameterKind | None
    written: float
    """Its value in the model."""


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """Coordinates `x`, (size,), for `values`, (unknowns,). `named` gives those as a model takes them."""

    unknowns: tuple[Unknown, ...]
    transforms: tuple[Transform, ...]

    @cached_property
    def limits(self) -> Floats:
        """(2, size): the lowest coordinates, then the highest."""
        return np.array([transform.limits for transform in self.transforms for _ in range(transform.size)]).T

    @property
    def size(self) -> int:
        return sum(transform.size for transform in self.transforms)

    @property
    def labels(self) -> list[str]:
        return [unknown.label for unknown in self.unknowns]

    @property
    def coordinate_labels(self) -> list[str]:
        """Each coordinate goes by the first unknown that it moves."""
        return [self.unknowns[k].label for part in self.transforms for k in part.members[: part.size]]

    @cached_property
    def written(self) -> Floats:
        return np.array([unknown.written for unknown in self.unknowns])

    def parts(self) -> Iterator[tuple[Transform, list[int], slice]]:
        """Each transform, with its places among the values and among the coordinates."""
        first = 0
        for transform in self.transforms:
            yield transform, list(transform.members), slice(first, first + transform.size)
            first += transform.size

    def values(self, x: Floats) -> Floats:
        values = np.empty(len(self.unknowns))
        for transform, members, axes in self.parts():
            values[members] = transform.values(x[axes])
        return values

    def coordinates(self, values: Floats) -> Floats:
        pieces = [transform.coordinates(values[members]) for transform, members, _ in self.parts()]
        return self.clip(np.concatenate(pieces))

    def clip(self, x: Floats) -> Floats:
        return np.asarray(np.clip(x, *self.limits))

    def jacobian(self, x: Floats) -> Floats:
        jacobian = np.zeros((len(self.unknowns), self.size))
        for transform, members, axes in self.parts():
            jacobian[members, axes] = transform.jacobian(x[axes])
        return jacobian

    def transform_of(self, unknown: int) -> Transform:
        return next(transform for transform in self.transforms if unknown in transform.members)

    def led_by(self, unknown: int) -> "ParameterSpace":
        """The same values in other coordinates, of which the first alone decides this unknown."""
        leader = self.transform_of(unknown)
        members = (unknown, *(member for member in leader.members if member != unknown))
        others = (transform for transform in self.transforms if transform is not leader)
        return ParameterSpace(self.unknowns, (replace(leader, members=members), *others))

    def named(self, values: Floats) -> Values:
        named: dict[str, Any] = {}
        for (name, place, *_), value in zip(self.unknowns, values.tolist(), strict=True):
            named[name] = value if place is None else (*named.get(name, ()), value)
        return named

    def named_at(self, x: Floats) -> Values:
        return self.named(self.values(x))


class SpaceBuilder:
    """Chooses each transform from the range that the model allows, and the likely size that the records show.

    Times and rates are scaled to how long a unit is usually watched, so nothing depends on the time unit.
    """

    def __init__(self, labels: Mapping[str, str], likelihood: Likelihood) -> None:
        self._labels, self._likelihood, self._values = labels, likelihood, likelihood.case.values
        network = likelihood.case.network
        self._stays = [stay for component in network.components.values() for stay in component.stays]
        local = [part.requirements for group in (self._stays, network.draws.values()) for part in group]
        self._requirements = [
            (needed, self._expanded(needed.value))
            for needed in chain(network.requirements, *local)
            if needed.guard.refs or evaluate([needed.guard], self._values)[0]
        ]
        kinds, self._unknowns = dict(self._kinds()), list[Unknown]()
        for name, label in labels.items():
            written, kind = self._values[name], kinds.get(name)
            if isinstance(written, tuple):  # Its members are counted from 1, as the steps of a stay are.
                self._unknowns += [
                    Unknown(name, k, f"{label}[{k + 1}]", kind, p) for k, p in enumerate(written)
                ]
            else:
                self._unknowns.append(Unknown(name, None, label, kind, written))

    def build(self) -> ParameterSpace:
        transforms: list[Transform] = []
        taken: set[int] = set()
        for shares in sorted(self._distributions(), key=lambda shares: shares.has_rest):
            if taken.isdisjoint(shares.members):
                transforms.append(shares)
                taken.update(shares.members)
        transforms += [self._alone(index) for index in range(len(self._unknowns)) if index not in taken]
        return ParameterSpace(tuple(self._unknowns), tuple(transforms))

    def _expanded(self, expr: Expr) -> Expr:
        return self._likelihood.case.in_terms_of(expr, {*self._labels, "step"}) if expr.params else expr

    def _distributions(self) -> Iterator[StickBreaking]:
        """The sets of unknowns that are probabilities of one distribution."""
        for needed, value in self._requirements:
            if needed.rule not in ("one", "at_most_one") or value.refs:
                continue
            terms = _terms(value)
            moving = [term for term in terms if not term.params.isdisjoint(self._labels)]
            if not moving or any(term.op != "param" for term in moving) or len(set(moving)) < len(moving):
                continue
            names = [term.value for term in moving]
            members = [k for name in names for k, each in enumerate(self._unknowns) if each.parameter == name]
            total = 1 - sum(evaluate([term for term in terms if term not in moving], self._values))
            if total <= 0 or (len(members) == 1 and needed.rule == "one"):
                problem = "cannot move while the other probabilities here are fixed; write `rest` for one"
                raise ModelError(f"{quoted(self._labels[name] for name in names)} {problem}", needed.location)
            yield StickBreaking(tuple(members), float(total), needed.rule == "at_most_one")

    def _alone(self, index: int) -> Transform:
        (name, place, _, kind, written), span = self._unknowns[index], self._likelihood.usual_span
        if place is not None:
            problem = f"the list `{name}` cannot be fitted"
            raise VirmalabError(f"{problem}; only the probabilities of a `table` law can")
        if not math.isfinite(written) and kind is None:
            raise VirmalabError(f"`{name}` is `never`; give it any finite value, with --set, to fit it")
        if kind == "log time":
            return LinearTransform((index,), math.log(span), 1.0, (-50.0, 50.0))
        if kind == "signed time":
            return LinearTransform((index,), span, span, (-1e4, 1e4))
        if math.isfinite(highest := self._upper_bound(name, written)):
            return StickBreaking((index,), highest, has_rest=True)
        if kind == "shape":
            return LogTransform((index,), 1.0, (-_LOG_OF_STEEPEST_SHAPE, _LOG_OF_STEEPEST_SHAPE))
        if kind is not None:
            return LogTransform((index,), {"time": span, "delay": span / 20}.get(kind, 1 / span))
        if written < 0 or self._may_be_negative(name, written):
            return LinearTransform((index,), written, self._width(name, written), (-1e4, 1e4))
        return LogTransform((index,), written or 1.0)

    def _may_be_negative(self, name: str, written: float) -> bool:
        """Not by the grace of another unknown: in a rate of `a + b`, neither may."""

        def is_valid(values: Values) -> bool:
            return self._likelihood.misfit(values).impossible < math.inf

        others = (other for other in self._unknowns if other.parameter != name and other.place is None)
        small = {other.parameter: 1e-9 * other.written for other in others}
        return is_valid({**(small if is_valid(small) else {}), name: -1e-3 * (written or 1.0)})

    def _width(self, name: str, written: float) -> float:
        """About the change of a coefficient that one row could tell, which may be 1e-6 as well as 1e6.

        It grows until the second difference of the log-likelihood is 1 for each row, or grows no further.
        """
        entries = sum(len(history.entries) for history in self._likelihood.records.histories)
        wanted, here = max(entries, _LEAST_CURVATURE), self._likelihood.misfit({})

        def curvature_over(width: float) -> float:
            for side in (width, -width):
                further = (self._likelihood.misfit({name: written + share * side}) for share in (0.5, 1))
                impossible, (near, half, far) = zip(here, *further, strict=True)
                if min(impossible) == max(impossible) < math.inf:
                    return float(4 * abs(near - 2 * half + far))
            return 0.0

        width, best, most = 1e-9 * (abs(written) or 1.0), max(abs(written), 1.0), _NO_CURVATURE
        while width < 1e9 * (abs(written) or 1.0) and most < wanted:
            if (curvature := curvature_over(width)) > most:
                best, most = width, curvature
            elif most > _NO_CURVATURE:
                break
            width *= min(max(math.sqrt(wanted / most), 2.0), 30.0)
        return best

    def _upper_bound(self, name: str, written: float) -> float:
        """By bisection, what probabilities allow of one parameter, if they also keep it from being negative."""
        probabilities = [
            value
            for needed, value in self._requirements
            if needed.rule in ("probability", "at_most_one")
            and not value.refs
            and value.params & self._labels.keys() == {name}
        ]

        def is_allowed(number: float) -> bool:
            chances = map(np.asarray, evaluate(probabilities, {**self._values, name: number}))
            return all(np.all((chance >= 0) & (chance <= 1)) for chance in chances)

        low, high = written, 1e30
        if written < 0 or is_allowed(high) or is_allowed(-1e-9 * (written or 1.0)):
            return math.inf
        while high - low > 1e-14 * high:
            middle = math.sqrt(low * high) if high > 2 * low > 0 else (low + high) / 2
            low, high = (middle, high) if is_allowed(middle) else (low, middle)
        return float(f"{low:.12g}")

    def _kinds(self) -> Iterator[tuple[str, ParameterKind]]:
        """What each parameter is, from where the model uses it."""
        for stay in self._stays:
            if stay.law is None and stay.remains.op == "rest":
                for chance in stay.moves.values():
                    yield from _used_as(self._expanded(chance), "per step")
            for law in (part for part in parts([stay.law] if stay.law else []) if part.op in LAWS):
                for argument, value in zip(LAWS[law.op].arguments.values(), law.args, strict=False):
                    if argument.dimension:
                        yield from _used_as(self._expanded(value), argument.dimension)
        for needed, value in self._requirements:
            if needed.rule == "rate":
                yield from _used_as(value, "rate")


def _used_as(value: Expr, kind: ParameterKind) -> Iterator[tuple[str, ParameterKind]]:
    if value.op == "param" and value is not STEP:
        yield value.value, kind
    elif value.op in ("if", "select"):
        for branch in value.args[1:]:
            yield from _used_as(branch, kind)
    elif value.op == "div" and value.args[0] is ONE and kind == "rate":
        yield from _used_as(value.args[1], "time")


def _terms(value: Expr) -> Sequence[Expr]:
    if value.op in ("add", "list", "list_sum"):
        return [term for arg in value.args for term in _terms(arg)]
    return [value]
