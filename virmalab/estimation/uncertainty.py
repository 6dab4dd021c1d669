"""The `uncertainty` section of a model: equally likely values of its fitted numbers, which a fit writes there.

Each entry goes by the name that a fit's table gives it: a parameter, `stay[2]` in a list, or `pump.sojourn.ok.scale`
inside a node. It applies only while the model has the value that was fitted.
"""

import json
import math
import re
import textwrap
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.description.document import Document, Keys, read_document
from virmalab.description.edits import text_of, with_changes
from virmalab.description.schema import validate
from virmalab.errors import ModelError, VirmalabError, quoted
from virmalab.estimation.parameters import FreeParameters
from virmalab.model import Compiled

KEPT_DRAWS = 256

_KEY = "uncertainty"
_HEADING = "# Written by a fit: equally likely values of each number, under which limits are judged.\n"
_MEMBER = re.compile(r"(.*)\[(\d+)\]")
_OFF_THE_END = {"0": "1e-300", "1": "0.999999999999"}


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """What applies of a model's section. `model` is that model, with a parameter for each number inside a node."""

    model: Compiled
    labels: tuple[str, ...]
    draws: Sequence[Mapping[str, Any]]
    """Each gives values to parameters of `model`. There are none if nothing applies."""
    notes: tuple[str, ...]
    """On the entries that do not apply."""

    @classmethod
    def of(cls, model: Compiled, varied: Collection[str] = ()) -> "Uncertainty":
        """Without the entries of the parameters that are `varied`."""
        if not model.description.uncertainty:
            return cls(model, (), (), ())
        written = model.description.uncertainty.items()
        entries = {label: (float(entry.estimate), np.array(entry.numbers)) for label, entry in written}
        free = _freed(model, list(dict.fromkeys(_split(label)[0] for label in entries)))
        by_name: dict[str, list[str]] = {}
        for label in entries:
            by_name.setdefault(_split(label)[0], []).append(label)
        parameters = {label: name for name, label in free.labels.items()}
        columns, applied, changed, undrawn = {}, [], [], []
        for name, labels in by_name.items():
            if name in varied:
                continue
            if not all(_is_close(_value(free, label), entries[label][0]) for label in labels):
                changed.append(name)
            elif not all(len(entries[label][1]) for label in labels):
                undrawn.append(name)
            else:
                applied.append(name)
                columns[parameters[name]] = _column(free.model.case.values[parameters[name]], labels, entries)
        notes = []
        if changed:
            notes.append(
                f"The fit's uncertainty on {quoted(changed)} no longer applies: the model has another value."
            )
        if undrawn:
            notes.append(
                f"The uncertainty of {quoted(undrawn)} is not known: fit again without --no-intervals."
            )
        draws = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        return cls(free.model, tuple(applied), draws, tuple(notes))


def with_uncertainty(
    model: Compiled, draws: Mapping[str, Floats], summed: Collection[str] = (), *, doubt: str = ""
) -> Compiled:
    """With these entries in place of any of the same names. Their estimates are the model's own values.

    Those that are `summed`, as the probabilities of one distribution are, keep enough digits for their sum.
    A `doubt` is a clause that says why they are not to be relied on.
    """
    free = _freed(model, list(dict.fromkeys(_split(label)[0] for label in draws)))
    section = dict(model.document.data.get(_KEY) or {})
    for label, values in draws.items():
        if math.isfinite(estimate := _value(free, label)):
            section[label] = {"estimate": f"{estimate:.12g}"} | ({"doubt": doubt} if doubt else {})
            if len(values):
                section[label]["draws"] = _written(values, 12 if label in summed else 5)
    return _with_section(model, section) if section else model


def _with_section(model: Compiled, section: Mapping[str, Any]) -> Compiled:
    """The section goes at the end of the text, so that every other line keeps its comment and its place."""
    data = {key: value for key, value in model.document.data.items() if key != _KEY}
    document = replace(model.document, data=data | {_KEY: section})
    if (text := document.text) is not None:
        if span := document.spans.get((_KEY,)):
            text = text[: span.key_start].removesuffix(_HEADING) + text[span.end :].partition("\n")[2]
        text = text_of(replace(document, data=data, text=text)).rstrip("\n")
        text += f"\n\n{_HEADING}{_KEY}:\n" + "".join(_entry_text(*entry) for entry in section.items())
        # A text that is all in braces takes no section at its end, and is edited as for any other change.
        with suppress(ModelError):
            document = replace(document, text=text, spans=read_document(text).spans)
    return replace(model, document=document, description=validate(document))


def _entry_text(label: str, entry: Mapping[str, Any]) -> str:
    key = label if re.fullmatch(r"[\w.]+", label) else json.dumps(label, ensure_ascii=False)
    draws = entry.get("draws", "")
    written = f"draws: {draws if isinstance(draws, str) else json.dumps(draws)}" if draws else ""
    lines = textwrap.wrap(
        written, 110, initial_indent=" " * 4, subsequent_indent=" " * 6, break_on_hyphens=False
    )
    # On one line, so that it is easy to delete.
    doubt = [f"    doubt: {json.dumps(entry['doubt'], ensure_ascii=False)}"] if entry.get("doubt") else []
    return "\n".join([f"  {key}:", f"    estimate: {entry['estimate']}", *doubt, *lines, ""])


def _written(values: Floats, least: int) -> str:
    """To four digits of their spread, and at `least` so many in all. One text is read far faster than a list."""
    spread = float(np.ptp(np.quantile(values, [0.25, 0.75]))) or 1.0
    digits = int(np.clip(4 + math.log10(float(np.median(np.abs(values))) / spread or 1.0), least, 12))
    return " ".join(f"{value:.{digits}g}" for value in values)


def _split(label: str) -> tuple[str, int | None]:
    """A name, and for a member of a list, its place."""
    member = _MEMBER.fullmatch(label)
    return (member[1], int(member[2]) - 1) if member else (label, None)


def _freed(model: Compiled, names: Sequence[str]) -> FreeParameters:
    """Those of the names that the model has. A number that a fit took to 0 or 1 is first moved off it, to count."""
    inside = [name for name in names if name not in model.description.parameters]
    if changes := dict(filter(None, (_off_the_end(model.document, name) for name in inside))):
        model = Compiled.of(with_changes(model.document, changes))
    with suppress(VirmalabError):
        return FreeParameters(model, names)
    found: list[str] = []
    for name in names:
        with suppress(VirmalabError):
            found += FreeParameters(model, [name]).labels.values()
    return FreeParameters(model, found)


def _off_the_end(document: Document, label: str) -> tuple[Keys, str] | None:
    keys = tuple(label.split("."))
    for section, written in document.data.items():
        for key in keys:
            written = written.get(key) if isinstance(written, dict) else None
        if len(keys) > 1 and isinstance(written, str) and written in _OFF_THE_END:
            return (section, *keys), _OFF_THE_END[written]
    return None


def _value(free: FreeParameters, label: str) -> float:
    """NaN if the model has no such number."""
    name, place = _split(label)
    value = next((free.model.case.values[key] for key, its in free.labels.items() if its == name), math.nan)
    if isinstance(value, tuple):
        return float(value[place]) if place is not None and 0 <= place < len(value) else math.nan
    return float(value) if place is None else math.nan


def _is_close(value: float, estimate: float) -> bool:
    return math.isclose(value, estimate, rel_tol=1e-9)


def _column(value: Any, labels: Sequence[str], entries: Mapping[str, tuple[float, Floats]]) -> list[Any]:
    """The draws of one parameter. Those of a list are tuples."""
    if not isinstance(value, tuple):
        return list(entries[labels[0]][1].tolist())
    rows = np.tile(np.array(value, dtype=float), (len(entries[labels[0]][1]), 1))
    for label in labels:
        rows[:, _split(label)[1]] = entries[label][1]
    return list(map(tuple, rows.tolist()))
