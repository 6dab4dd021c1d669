"""Where each free number may lie, and of what size it is likely to be, as the model and the records show."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal

import numpy as np

from virmalab.errors import ModelError, VirmalabError, quoted
from virmalab.language.expr import ONE, STEP, Expr, parts
from virmalab.language.laws import LAWS
from virmalab.language.numeric import evaluate
from virmalab.network.case import Case
from virmalab.network.nodes import Network
from virmalab.network.requirements import Requirement
from virmalab.studies.fit.likelihood import Likelihood
from virmalab.studies.fit.space import Block, Positive, Real, Shares, Space, Unknown

Kind = Literal["time", "delay", "rate", "shape", "log time", "per step"]
_KINDS: Mapping[str, Kind] = {
    **dict.fromkeys(("shape", "sigma", "b"), "shape"),
    **dict.fromkeys(("location", "onset"), "delay"),
    **dict.fromkeys(("rate", "c"), "rate"),
    "scale": "time",
    "mu": "log time",
}
_STEEPEST_SHAPE = 1000.0
_NO_BEND, _LEAST_BEND = 1e-6, 25


class Domains:
    """Times and rates are scaled to how long a unit is usually watched, so nothing depends on the time unit."""

    def __init__(self, case: Case, labels: Mapping[str, str], likelihood: Likelihood) -> None:
        self._case, self._labels, self._likelihood = case, labels, likelihood
        self._unknowns = [
            Unknown(name, place)
            for name, value in ((name, case.values[name]) for name in labels)
            for place in (range(len(value)) if isinstance(value, tuple) else [None])
        ]
        self._requirements = [
            (needed, self._expanded(needed.value))
            for needed in _requirements(case.network)
            if needed.guard.refs or evaluate([needed.guard], case.values)[0]
        ]
        self.kinds = {name: kind for name, kind in self._kinds() if name in labels}

    def space(self) -> Space:
        blocks: list[Block] = []
        taken: set[int] = set()
        for shares in sorted(self._shares(), key=lambda own: own.has_rest):
            if taken.isdisjoint(shares.members):
                blocks.append(shares)
                taken.update(shares.members)
        blocks += [self._alone(index) for index in range(len(self._unknowns)) if index not in taken]
        return Space(tuple(self._unknowns), tuple(blocks))

    def _expanded(self, expr: Expr) -> Expr:
        return self._case.in_terms_of(expr, {*self._labels, "step"}) if expr.params else expr

    def _shares(self) -> Iterator[Shares]:
        """The unknowns that are probabilities of one distribution."""
        for needed, value in self._requirements:
            if needed.rule not in ("one", "at_most_one") or value.refs:
                continue
            terms = _terms(value)
            moving = [term for term in terms if not term.params.isdisjoint(self._labels)]
            if not moving or any(term.op != "param" for term in moving) or len(set(moving)) < len(moving):
                continue
            members = tuple(
                index
                for term in moving
                for index, own in enumerate(self._unknowns)
                if own.parameter == term.value
            )
            total = 1 - sum(evaluate([term for term in terms if term not in moving], self._case.values))
            if total <= 0 or (len(members) == 1 and needed.rule == "one"):
                names = quoted(self._labels[term.value] for term in moving)
                problem = (
                    f"{names} cannot move while the other probabilities here are fixed; write `rest` for one"
                )
                raise ModelError(problem, needed.location)
            yield Shares(members, float(total), needed.rule == "at_most_one")

    def _alone(self, index: int) -> Block:
        name, place = self._unknowns[index]
        written, kind, span = self._case.values[name], self.kinds.get(name), self._likelihood.usual_span
        if place is not None or isinstance(written, tuple):
            raise VirmalabError(
                f"the list `{name}` cannot be fitted; only the probabilities of a `table` law can"
            )
        if not math.isfinite(written) and kind is None:
            raise VirmalabError(f"`{name}` is `never`; give it any finite value, with --set, to fit it")
        if kind == "log time":
            return Real((index,), math.log(span), 1.0, reach=50.0)
        if math.isfinite(highest := self._highest(name, written)):
            return Shares((index,), highest, has_rest=True)
        if kind == "shape":
            return Positive((index,), 1.0, math.log(_STEEPEST_SHAPE))
        if kind is not None:
            return Positive((index,), {"time": span, "delay": span / 20}.get(kind, 1 / span))
        if written < 0 or self._may_be_negative(name, written):
            return Real((index,), written, self._width(name, written), reach=1e4)
        return Positive((index,), written or 1.0)

    def _may_be_negative(self, name: str, written: float) -> bool:
        """Not by the grace of another unknown: in a rate of `a + b`, neither may."""
        others = {own: self._case.values[own] for own in self._labels if own != name}
        small = {own: 1e-9 * value for own, value in others.items() if isinstance(value, float)}
        allows = self._likelihood.allows
        return allows({**(small if allows(small) else {}), name: -1e-3 * (written or 1.0)})

    def _width(self, name: str, written: float) -> float:
        """About the change of a coefficient that one row could tell, which may be 1e-6 as well as 1e6.

        It is widened until the log-likelihood bends by 1 a row, or bends no further.
        """
        wanted, here = max(self._likelihood.entries, _LEAST_BEND), self._likelihood.rank({})

        def bend_over(width: float) -> float:
            for side in (width, -width):
                half, whole = (self._likelihood.rank({name: written + share * side}) for share in (0.5, 1))
                if here.impossible == half.impossible == whole.impossible < math.inf:
                    return 4 * abs(here.deficit - 2 * half.deficit + whole.deficit)
            return 0.0

        width, best, most = 1e-9 * (abs(written) or 1.0), max(abs(written), 1.0), _NO_BEND
        while width < 1e9 * (abs(written) or 1.0) and most < wanted:
            if (bend := bend_over(width)) > most:
                best, most = width, bend
            elif most > _NO_BEND:
                break
            width *= min(max(math.sqrt(wanted / most), 2.0), 30.0)
        return best

    def _highest(self, name: str, written: float) -> float:
        """The bound that probabilities put on one parameter, where they also keep it from being negative."""
        own = [
            (needed, value)
            for needed, value in self._requirements
            if needed.rule in ("probability", "at_most_one")
            and not value.refs
            and value.params & self._labels.keys() == {name}
        ]

        def is_allowed(number: float) -> bool:
            found = evaluate([value for _, value in own], {**self._case.values, name: number})
            return all(np.all((np.asarray(chance) >= 0) & (np.asarray(chance) <= 1)) for chance in found)

        low, high = written, 1e30
        if written < 0 or is_allowed(high) or is_allowed(-1e-9 * (written or 1.0)):
            return math.inf
        while high - low > 1e-14 * high:
            middle = math.sqrt(low * high) if high > 2 * low > 0 else (low + high) / 2
            low, high = (middle, high) if is_allowed(middle) else (low, middle)
        return float(f"{low:.12g}")

    def _kinds(self) -> Iterator[tuple[str, Kind]]:
        for component in self._case.network.components.values():
            for stay in component.stays:
                if stay.law is None and stay.remains.op == "rest":
                    for chance in stay.moves.values():
                        yield from self._as(self._expanded(chance), "per step")
                for law in parts([stay.law] if stay.law else []):
                    for argument, value in zip(
                        LAWS[law.op].arguments if law.op in LAWS else (), law.args, strict=False
                    ):
                        if argument in _KINDS:
                            yield from self._as(self._expanded(value), _KINDS[argument])
        for needed, value in self._requirements:
            if needed.subject.startswith("the rate"):
                yield from self._as(value, "rate")

    def _as(self, value: Expr, kind: Kind) -> Iterator[tuple[str, Kind]]:
        if value.op == "param" and value is not STEP:
            yield value.value, kind
        elif value.op in ("if", "select"):
            for branch in value.args[1:]:
                yield from self._as(branch, kind)
        elif value.op == "div" and value.args[0] is ONE and kind == "rate":
            yield from self._as(value.args[1], "time")


def _terms(value: Expr) -> Sequence[Expr]:
    if value.op in ("add", "list", "list_sum"):
        return [term for arg in value.args for term in _terms(arg)]
    return [value]


def _requirements(network: Network) -> list[Requirement]:
    stays = [stay for component in network.components.values() for stay in component.stays]
    on_states = [
        needed for own in (stays, network.draws.values()) for part in own for needed in part.requirements
    ]
    return [*network.requirements, *on_states]
