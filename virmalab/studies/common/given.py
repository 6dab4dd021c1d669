"""Evidence as users write it: `visit@10=worn|critical`, or a mapping that may hold likelihoods."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from virmalab.description.document import Plain, as_plain
from virmalab.language.numeric import evaluate, floor
from virmalab.model import Compiled
from virmalab.network import resolver
from virmalab.network.evidence import Observation
from virmalab.network.nodes import Node
from virmalab.network.scope import Scope

Given = str | Iterable[str] | Mapping[str, Any]
"""Texts such as "visit@10=worn"; or by "visit@10", a state, a set of states, or {state: likelihood}."""


def read_observations(model: Compiled, given: Given | None) -> tuple[Observation, ...]:
    if given is None:
        return ()
    if isinstance(given, Mapping):
        return tuple(_observation(model, str(where), seen) for where, seen in given.items())
    texts = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return tuple(_observation(model, *str(text).partition("=")[::2]) for text in texts)


def _observation(model: Compiled, where: str, seen: Any) -> Observation:
    written = as_plain(sorted(seen, key=str) if isinstance(seen, set | frozenset) else seen)
    label = f"`{where.strip()}={_shown(written)}`"
    scope = model.scope((f"evidence {label}",), "parameters")
    name, _, time = (part.strip() for part in where.partition("@"))
    if written == "":
        scope.fail("write NODE@TIME=STATE, such as visit@10=worn")
    entry = scope.entry(name)
    if entry.name not in model.network.nodes:
        scope.fail(f"the {entry.kind} `{name}` cannot be observed")
    node = model.network.nodes[entry.name]
    when = _time(model, scope, name, time)
    at = int(-floor(-when / model.case.step))
    return Observation(node.name, at, _seen(model, scope, node, written), label, when)


def _shown(written: Plain) -> str:
    if isinstance(written, dict):
        return f"{{{', '.join(f'{state}: {weight}' for state, weight in written.items())}}}"
    return written if isinstance(written, str) else "|".join(map(str, written))


def _time(model: Compiled, scope: Scope, name: str, time: str) -> float:
    case = model.case
    if not time:
        if case.slices > 1:
            scope.fail(f"say when it was seen: {name}@TIME=...")
        return case.step
    when = _number(model, scope, time)
    if not (when >= 0 and -floor(-when / case.step) <= case.slices):
        end = case.slices * case.step
        scope.fail(f"the slices run from 0 to {end:g}; set a longer `horizon` to go further")
    return when


def _seen(model: Compiled, scope: Scope, node: Node, written: Any) -> tuple[float, ...] | float:
    if node.states is None:
        if not isinstance(written, str):
            scope.fail(f"`{node.name}` gives one number")
        return _number(model, scope, written)
    if isinstance(written, str):
        states = [written] if written.strip() in node.states else written.split("|")
        written = [state.strip() for state in states]
    weights = written if isinstance(written, dict) else dict.fromkeys(map(str, written), "1")
    likelihoods = [0.0] * len(node.states)
    for state, weight in weights.items():
        likelihoods[scope.position(state, node.states)] = _number(model, scope, str(weight))
    if min(likelihoods) < 0:
        scope.fail("a likelihood cannot be negative")
    return tuple(likelihoods)


def _number(model: Compiled, scope: Scope, text: str) -> float:
    number = float(evaluate([resolver.number(scope, scope.parse(text))], model.case.values)[0])
    if not math.isfinite(number):
        scope.fail(f"`{text}` is not a finite number")
    return number
