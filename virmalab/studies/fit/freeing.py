"""What `free` names: parameters, and numbers written inside a node, which become parameters while they are fitted."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from virmalab.description.document import Keys
from virmalab.description.editing import with_changes
from virmalab.errors import VirmalabError, suggestion
from virmalab.language.numeric import Values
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


class _Literal(NamedTuple):
    label: str
    keys: Keys
    text: str
    """All that is written under these keys."""
    span: tuple[int, int]


@dataclass(frozen=True, eq=False)
class Freed:
    original: Compiled
    model: Compiled
    """With a parameter in place of each number that was freed."""
    labels: Mapping[str, str]
    """The free parameters of `model`, and what the user calls each."""
    literals: Mapping[str, _Literal]

    def with_values(self, values: Values) -> Compiled:
        """The user's model with these values written in, and nothing else changed."""
        inside = {name: _text(value) for name, value in values.items() if name in self.literals}
        model = self.original
        if inside:
            model = Compiled.of(with_changes(model.document, _rewritten(self.literals, inside)))
        return model.with_settings(
            {
                name: list(map(_text, value)) if isinstance(value, tuple) else _text(value)
                for name, value in values.items()
                if name not in inside
            }
        )


def freed(model: Compiled, free: Sequence[str]) -> Freed:
    labels: dict[str, str] = {}
    literals: dict[str, _Literal] = {}
    written = list(_literals(model.document.data))
    for name in free:
        if name in model.description.parameters:
            labels[name] = name
            continue
        chosen = [own for own in written if f"{own.label}.".startswith(f"{name}.")]
        if not chosen:
            raise VirmalabError(_why_not(model, name, written))
        for literal in (own for own in chosen if own not in literals.values()):
            stand_in = f"fitted_number_{len(literals) + 1}"
            while stand_in in model.names.entries:
                stand_in += "_"
            labels[stand_in], literals[stand_in] = literal.label, literal
    if not literals:
        return Freed(model, model, labels, literals)
    changes = _rewritten(literals, {name: name for name in literals})
    changes |= {("parameters", name): own.text[slice(*own.span)] for name, own in literals.items()}
    return Freed(model, Compiled.of(with_changes(model.document, changes)), labels, literals)


def _why_not(model: Compiled, name: str, written: Sequence[_Literal]) -> str:
    for family, copies in model.names.families.items():
        if name in copies and name != family:
            return f"the copies of `{family}` share their numbers; free `{family}`, not `{name}`"
    if name in model.network.levels:
        return f"the numbers of a level are fitted as parameters; name those of `{name}` under `parameters`"
    if name in model.network.nodes or name in model.names.families:
        problem = f"`{name}` holds no number that can be fitted (a probability of 0 or 1 stays)"
        return f"{problem}; free a parameter that it reads"
    known = [*model.description.parameters, *(own.label for own in written)]
    return f"the model has no parameter or number `{name}` to fit; {suggestion(name, known)}"


def _text(value: Any) -> str:
    return f"[{', '.join(map(_text, value))}]" if isinstance(value, tuple) else f"{value:.12g}"


def _rewritten(literals: Mapping[str, _Literal], texts: Mapping[str, str]) -> dict[Keys, Any]:
    changes: dict[Keys, str] = {}
    for name in sorted(texts, key=lambda name: literals[name].span, reverse=True):
        _, keys, whole, (start, end) = literals[name]
        whole = changes.get(keys, whole)
        changes[keys] = whole[:start] + texts[name] + whole[end:]
    return changes


def _literals(data: Mapping[str, Any]) -> Iterator[_Literal]:
    for section in _SECTIONS:
        for node, body in (data.get(section) or {}).items():
            yield from _in_definition(body, (section, node))


def _in_definition(body: Any, place: Keys) -> Iterator[_Literal]:
    for key, written in body.items() if isinstance(body, dict) else ():
        if key == "first":
            yield from _in_definition(written, (*place, key))
        elif key in _LAW_DEPTHS:
            for keys, text in _leaves(written, (*place, key), _LAW_DEPTHS[key]):
                yield from _in_law(keys, text)
        elif key in _DEPTHS or key == "table":
            depth = _DEPTHS.get(key, len(body.get("given") or ()) + 1)
            for keys, text in _leaves(written, (*place, key), depth):
                if _may_move(text, is_rate="rate" in key):
                    yield _Literal(".".join(keys[1:]), keys, text, (0, len(text)))


def _may_move(text: str, *, is_rate: bool) -> bool:
    """What is written as impossible, or as certain, stays so."""
    if re.fullmatch(_NUMBER, text):
        return float(text) != 0 and (is_rate or float(text) != 1)
    return is_rate and re.fullmatch(_AMOUNT, text) is not None


def _in_law(keys: Keys, text: str) -> Iterator[_Literal]:
    seen: Counter[str] = Counter()
    for found in _IN_A_LAW.finditer(text):
        argument = found[1] or found[3]
        seen[argument] += 1
        label = ".".join([*keys[1:], argument + (f"_{seen[argument]}" if seen[argument] > 1 else "")])
        yield _Literal(label, keys, text, found.span(2 if found[1] else 4))


def _leaves(written: Any, keys: Keys, depth: int) -> Iterator[tuple[Keys, str]]:
    if depth == 0 and isinstance(written, str):
        yield keys, written
    elif depth > 0 and isinstance(written, dict):
        for key, inner in written.items():
            yield from _leaves(inner, (*keys, key), depth - 1)
