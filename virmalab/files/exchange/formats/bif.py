"""The Bayesian Interchange Format, in its JavaBayes and bnlearn dialects."""

import math
import re
from dataclasses import dataclass, field
from itertools import groupby, product

import numpy as np

from virmalab.core.storage import decode
from virmalab.errors import quoted, suggestion
from virmalab.files.exchange.diagram import Diagram, Entry
from virmalab.files.exchange.exporting import Export
from virmalab.files.exchange.formats.properties import describe, label_property
from virmalab.files.exchange.formats.tokens import Token, Tokens
from virmalab.files.exchange.tables import MAX_CELLS

_TOKEN = re.compile(
    r"""(?P<blank>\s+|//[^\n]*|/\*.*?(?:\*/|\Z))
      | "(?P<text>[^"]*)"
      | (?P<word>(?:[^\s{}()\[\],;|"/]|/(?![/*]))++)
      | (?P<sign>.)""",
    re.VERBOSE | re.DOTALL,
)


@dataclass
class _Block:
    """One `probability`, as written."""

    name: str
    parents: list[str]
    line: int
    rows: dict[tuple[str, ...] | str, tuple[list[float], int]] = field(default_factory=dict)
    """The numbers and the line of each row: by the parents' states, `table` or `default`."""


def read(content: bytes, file: str) -> Diagram:
    diagram = Diagram(file)
    tokens = Tokens(decode(content, file), _TOKEN, diagram)
    blocks = []
    while tokens.next.kind != "end":
        if tokens.skip("network"):
            name = " ".join(token.text for token in tokens.until("{"))
            diagram.name = "" if name.lower() == "unknown" else name
            tokens.until("}")
        elif tokens.skip("variable"):
            _variable(tokens, diagram)
        elif tokens.skip("probability"):
            blocks.append(_block(tokens, diagram))
        else:
            raise tokens.unexpected("`network`, `variable` or `probability`")
    for block in blocks:
        diagram.define(block.name, block.parents, _values(block, diagram), block.line)
    return diagram


def _names(listed: list[Token]) -> list[str]:
    """Names apart by commas, and then perhaps of several words; or else apart by spaces."""
    groups = [
        list(group) for is_comma, group in groupby(listed, lambda each: each.kind == ",") if not is_comma
    ]
    if len(groups) == 1:
        return [token.text for token in groups[0]]
    return [" ".join(token.text for token in group) for group in groups]


def _variable(tokens: Tokens, diagram: Diagram) -> None:
    line = tokens.line
    entry = diagram.add(Entry(tokens.name(), line=line))
    properties = []
    tokens.take("{")
    while not tokens.skip("}"):
        if tokens.skip("property"):
            properties.append(" ".join(token.text for token in tokens.until(";")))
            continue
        if not tokens.skip("type"):
            raise tokens.unexpected("`type` or `property`")
        if not tokens.skip("discrete"):
            diagram.refused[entry.id] = f"of type `{tokens.name()}`"
            tokens.until(";")
            continue
        tokens.take("[")
        count = "".join(token.text for token in tokens.until("]"))
        tokens.take("{")
        entry.states = tuple(_names(tokens.until("}")))
        tokens.skip(";")
        if count != str(len(entry.states)):
            raise diagram.error(f"`{entry.id}` declares {count} states, and lists {len(entry.states)}", line)
    describe(entry, properties)


def _block(tokens: Tokens, diagram: Diagram) -> _Block:
    line = tokens.line
    tokens.take("(")
    name = tokens.name()
    block = _Block(name, [each.text for each in tokens.until(")") if each.kind not in ("|", ",")], line)
    tokens.take("{")
    while not tokens.skip("}"):
        line = tokens.line
        key: tuple[str, ...] | str
        if tokens.skip("property"):
            tokens.until(";")
            continue
        if tokens.skip("("):
            names = _names(tokens.until(")"))
            key = (" ".join(names),) if len(block.parents) == 1 else tuple(names)
        elif tokens.next.text in ("table", "default"):
            key = tokens.take()
        else:
            raise tokens.unexpected("a row such as `(yes) 0.9, 0.1;`, `table` or `default`")
        if key in block.rows:
            raise diagram.error(f"the table of `{name}` has this row twice; keep one", line)
        words = (each.text for each in tokens.until(";") if each.kind != ",")
        block.rows[key] = diagram.numbers(words, name, line), line
    return block


def _values(block: _Block, diagram: Diagram) -> list[float]:
    """Rows are matched by their labels, whatever their order."""
    entry, *parents = (diagram.entry(name, block.line) for name in (block.name, *block.parents))
    count, rows = len(entry.states), math.prod(len(parent.states) for parent in parents)
    if diagram.refused or not count:
        return []
    if count * rows > MAX_CELLS:
        raise diagram.error(f"the table of `{entry.id}` has over {MAX_CELLS:,} numbers", block.line)
    for key, (values, line) in block.rows.items():
        needed = count * rows if key == "table" else count
        if len(values) != needed:
            raise diagram.error(
                f"this row of `{entry.id}` has {len(values)} numbers, and needs {needed}", line
            )
        if isinstance(key, tuple):
            _check_label(key, parents, diagram, line)
    # In a `table` the node's own state varies slowest.
    whole = np.reshape(block.rows["table"][0], (count, -1)).T.tolist() if "table" in block.rows else None
    values = []
    for index, key in enumerate(product(*(parent.states for parent in parents))):
        if key in block.rows:
            values += block.rows[key][0]
        elif whole is not None:
            values += whole[index]
        elif "default" in block.rows:
            values += block.rows["default"][0]
        else:
            raise diagram.error(f"the table of `{entry.id}` has no row for ({', '.join(key)})", block.line)
    return values


def _check_label(key: tuple[str, ...], parents: list[Entry], diagram: Diagram, line: int) -> None:
    if len(key) != len(parents):
        raise diagram.error(f"this row needs a state for each of {quoted(each.id for each in parents)}", line)
    for state, parent in zip(key, parents, strict=True):
        if state not in parent.states:
            raise diagram.error(
                f"`{parent.id}` has no state `{state}`; {suggestion(state, parent.states)}", line
            )


def write(export: Export) -> str:
    lines = [f"network {export.name} {{", "}"]
    for name, table in export.tables.items():
        lines += [
            f"variable {name} {{",
            f"  type discrete [ {len(table.states)} ] {{ {', '.join(table.states)} }};",
        ]
        lines += [*(f'  property "{each}";' for each in label_property(export, name)), "}"]
    for name, table in export.tables.items():
        lines.append(f"probability ( {name}{' | ' if table.parents else ''}{', '.join(table.parents)} ) {{")
        for given, row in export.rows(table):
            start = f"({', '.join(given)})" if given else "table"
            lines.append(f"  {start} {', '.join(row)};")
        lines.append("}")
    return "\n".join([*lines, ""])
