"""Hugin's NET language."""

import re
from itertools import pairwise

from virmalab.core.storage import decode
from virmalab.files.exchange.diagram import DECISION, Diagram, Entry
from virmalab.files.exchange.exporting import Export
from virmalab.files.exchange.formats.tokens import Tokens
from virmalab.files.exchange.tables import Table

_TOKEN = re.compile(
    r"""(?P<blank>\s+|%[^\n]*)
      | "(?P<text>(?:[^"\\]|\\.)*+)(?:"|\\?\Z)
      | (?P<word>[^\s{}();|="%,]+)
      | (?P<sign>.)""",
    re.VERBOSE | re.DOTALL,
)
_KINDS = ("node", "decision", "utility", "function")
_Attributes = dict[str, list[str]]


def read(content: bytes, file: str) -> Diagram:
    diagram = Diagram(file, holds_weights=True)
    tokens = Tokens(decode(content, file), _TOKEN, diagram)
    is_class = tokens.skip("class")
    if is_class:
        diagram.name = tokens.name()
        tokens.take("{")
    while not (tokens.skip("}") if is_class else tokens.next.kind == "end"):
        _declaration(tokens, diagram, is_class)
    if tokens.next.kind != "end":
        raise tokens.unexpected("the end of the file, since one class is all that a model can hold")
    return diagram


def _declaration(tokens: Tokens, diagram: Diagram, is_class: bool) -> None:
    if tokens.skip("net"):
        attributes = _attributes(tokens)
        diagram.name, diagram.description = _text(attributes, "name"), _text(attributes, "HR_Desc")
    elif tokens.skip("potential"):
        _potential(tokens, diagram)
    elif tokens.next.text in ("discrete", "continuous", *_KINDS):
        _node(tokens, diagram)
    elif tokens.next.text in ("instance", "temporal"):
        line, kind = tokens.line, tokens.take()
        raise diagram.error(
            f"a model cannot hold the {kind} node `{tokens.name()}`; save a flat network", line
        )
    elif is_class:
        tokens.name()
        tokens.take("=")
        tokens.until(";")
    else:
        raise tokens.unexpected("`net`, `node` or `potential`")


def _attributes(tokens: Tokens) -> _Attributes:
    """Each attribute's words and texts, without their brackets."""
    attributes: _Attributes = {}
    tokens.take("{")
    while not tokens.skip("}"):
        if tokens.next.text in attributes:
            raise tokens.unexpected("each attribute once")
        name = tokens.name()
        tokens.take("=")
        listed = [token.text for token in tokens.until(";") if token.kind in ("word", "text")]
        attributes[name] = [re.sub(r'\\([\\"])', r"\1", text) if "\\" in text else text for text in listed]
    return attributes


def _text(attributes: _Attributes, name: str) -> str:
    return "".join(attributes.get(name, ())).strip()


def _node(tokens: Tokens, diagram: Diagram) -> None:
    line = tokens.line
    is_continuous = not tokens.skip("discrete") and tokens.skip("continuous")
    if tokens.next.text not in _KINDS:
        raise tokens.unexpected("`node`")
    kind = tokens.take()
    entry = diagram.add(Entry(tokens.name(), line=line))
    attributes = _attributes(tokens)
    entry.label, entry.description = _text(attributes, "label"), _text(attributes, "HR_Desc")
    if is_continuous or kind == "function":
        diagram.refused[entry.id] = "continuous" if is_continuous else "a function"
    elif kind == "decision":
        diagram.refused[entry.id] = DECISION
    elif kind == "utility":
        entry.kind = "utility"
    else:
        entry.states = _states(attributes)


def _states(attributes: _Attributes) -> tuple[str, ...]:
    """Those of a numbered, interval or Boolean node may have no label."""
    labels, values = attributes.get("states", []), attributes.get("state_values", [])
    subtype = _text(attributes, "subtype")
    if subtype == "interval":
        values = [f"{low} to {high}" for low, high in pairwise(values)]
    elif subtype == "boolean":
        values = ["false", "true"]
    if values and not any(labels):
        return tuple(values)
    return tuple(label or f"state_{number}" for number, label in enumerate(labels, 1))


def _potential(tokens: Tokens, diagram: Diagram) -> None:
    line = tokens.line
    tokens.take("(")
    name = tokens.name()
    if tokens.next.kind != ")":
        tokens.take("|")
    parents = [token.text for token in tokens.until(")")]
    attributes = _attributes(tokens)
    if name in diagram.refused:
        return
    if "data" not in attributes:
        diagram.refused[name] = "given by expressions" if "model_data" in attributes else "given no table"
        return
    diagram.define(name, parents, diagram.numbers(attributes["data"], name, line), line)
    extras = {"model_data": "expressions", "experience": "experience counts", "fading": "fading factors"}
    diagram.left_out += [
        f"the {what} behind the table of `{name}`" for key, what in extras.items() if key in attributes
    ]


def write(export: Export) -> str:
    lines = ["net", "{", f'    name = "{export.name}";', "    node_size = (140 40);", "}"]
    for name, (x, y) in export.positions().items():
        states = " ".join(f'"{state}"' for state in export.tables[name].states)
        lines += [f"node {name}", "{", f'    label = "{export.labels[name]}";', f"    position = ({x} {y});"]
        lines += [f"    states = ({states});", "}"]
    for name, table in export.tables.items():
        given = f" | {' '.join(table.parents)}" if table.parents else ""
        lines += [f"potential ({name}{given})", "{", f"    data = {_data(export, table)};", "}"]
    return "\n".join([*lines, ""])


def _data(export: Export, table: Table) -> str:
    parts = [f"({' '.join(row)})" for _, row in export.rows(table)]
    for size in reversed(table.chances.shape[:-1]):
        groups = (parts[start : start + size] for start in range(0, len(parts), size))
        parts = ["(" + "\n        ".join(group) + ")" for group in groups]
    return parts[0]
