"""GeNIe's XDSL, with its temporal plate."""

from virmalab.errors import quoted, suggestion
from virmalab.files.exchange.diagram import DECISION, Diagram, Entry, Numbers, Parent
from virmalab.files.exchange.exporting import Export
from virmalab.files.exchange.formats import markup
from virmalab.files.exchange.formats.markup import Element
from virmalab.files.exchange.tables import MAX_CELLS

_REFUSED = {
    "decision": DECISION,
    "noisymax": "a noisy gate",
    "noisyadder": "a noisy gate",
    "equation": "an equation",
}
_TABLES = {
    "cpt": "probabilities",
    "deterministic": "resultingstates",
    "utility": "utilities",
    "mau": "weights",
}
_SIDES = {"anchor": "an initial condition of the plate", "terminal": "a terminal condition of the plate"}


def read(content: bytes, file: str) -> Diagram:
    diagram = Diagram(file)
    root = markup.parse(content, diagram, "smile")
    for nodes in root.all("nodes"):
        for node in nodes.children:
            _node(node, diagram)
    for plate in root.all("dynamic"):
        _plate(plate, diagram)
    if not any(entry.repeats for entry in diagram.entries.values()):
        diagram.slices = None
    elif diagram.slices is None:
        raise diagram.error("there are nodes on the plate, and no <dynamic numslices=...>")
    for extensions in root.all("extensions"):
        for drawing in extensions.all("genie"):
            name = drawing.attributes.get("name", "")
            diagram.name, diagram.description = "" if name == "Unnamed" else name, drawing.text_of("comment")
            _labels(drawing, diagram)
            if drawing.attributes.get("app", "").lower().startswith("agrum"):
                _refuse_unknown_order(diagram, drawing.line)
    known = ("nodes", "dynamic", "extensions")
    diagram.left_out += dict.fromkeys(f"<{each.tag}>" for each in root.children if each.tag not in known)
    return diagram


def _node(node: Element, diagram: Diagram) -> None:
    entry = diagram.add(Entry(node.attributes.get("id", ""), line=node.line))
    place = node.attributes.get("dynamic")
    entry.repeats = place == "plate"
    if node.tag not in _TABLES:
        diagram.refused[entry.id] = _REFUSED.get(node.tag, f"of type `{node.tag}`")
    elif place not in (None, "plate", "normal"):
        diagram.refused[entry.id] = _SIDES.get(place, f"of the temporal type `{place}`")
    elif node.tag == "mau" and not node.all("weights"):
        diagram.refused[entry.id] = "an expression of utilities"
    else:
        entry.kind = "utility" if node.tag == "utility" else "weighted sum" if node.tag == "mau" else "chance"
        entry.states = tuple(state.attributes.get("id", "") for state in node.all("state"))
        diagram.define(entry.id, node.text_of("parents").split(), _values(node, entry, diagram), node.line)
        known = ("state", "parents", _TABLES[node.tag])
        diagram.left_out += dict.fromkeys(
            f"<{each.tag}> of `{entry.id}`" for each in node.children if each.tag not in known
        )


def _values(node: Element, entry: Entry, diagram: Diagram) -> list[float]:
    words = node.text_of(_TABLES[node.tag]).split()
    if node.tag != "deterministic":
        return diagram.numbers(words, entry.id, node.line)
    if len(words) * len(entry.states) > MAX_CELLS:
        raise diagram.error(f"the table of `{entry.id}` has over {MAX_CELLS:,} numbers", node.line)
    for word in words:
        if word not in entry.states:
            problem = f"`{entry.id}` has no state `{word}`; {suggestion(word, entry.states)}"
            raise diagram.error(problem, node.line)
    return [float(word == state) for word in words for state in entry.states]


def _plate(plate: Element, diagram: Diagram) -> None:
    count = plate.attributes.get("numslices", "")
    if not (count.isdecimal() and len(count) < 10 and int(count)):
        raise diagram.error(f"`numslices` must be a whole number, 1 or more, not `{count[:40]}`", plate.line)
    diagram.slices = int(count)
    for node in plate.children:
        entry = diagram.entry(node.attributes.get("id", ""), node.line)
        if entry.table is None:
            continue
        if node.attributes.get("order") != "1":
            diagram.refused[entry.id] = "given a slice further back than the last"
        elif node.tag not in ("cpt", "deterministic") or entry.kind != "chance" or not entry.repeats:
            diagram.refused[entry.id] = f"a temporal <{node.tag}>"
        elif entry.later is not None:
            raise diagram.error(f"`{entry.id}` has two temporal tables; keep one", node.line)
        else:
            # Only the temporal parents are listed, but the ordinary ones index the table too, and come first.
            temporal = (Parent(name, is_previous=True) for name in node.text_of("parents").split())
            entry.later = Numbers((*entry.table.parents, *temporal), _values(node, entry, diagram), node.line)


def _refuse_unknown_order(diagram: Diagram, line: int) -> None:
    """aGrUM reads and writes with the first parent varying fastest, and GeNIe with it varying slowest.

    So a table is in aGrUM's order if it was built there, and in GeNIe's if it only passed through.
    """
    if names := [own.id for own in diagram.entries.values() if own.table and len(own.table.parents) > 1]:
        problem = f"aGrUM wrote this file, and may have put the rows of {quoted(names)} in another order"
        raise diagram.error(f"{problem} than GeNIe does; save it from pyAgrum as .bifxml or .bif", line)


def _labels(drawing: Element, diagram: Diagram) -> None:
    for node in drawing.all("node"):
        if entry := diagram.entries.get(node.attributes.get("id", "")):
            entry.label, entry.description = node.text_of("name"), node.text_of("comment")
    for submodel in drawing.all("submodel"):
        _labels(submodel, diagram)


def write(export: Export) -> str:
    lines = ['<?xml version="1.0" encoding="UTF-8"?>']
    lines += [f'<smile version="1.0" id="{export.name}" numsamples="10000" discsamples="10000">', "\t<nodes>"]
    for name, table in export.tables.items():
        lines += [f'\t\t<cpt id="{name}">', *(f'\t\t\t<state id="{state}" />' for state in table.states)]
        if table.parents:
            lines.append(f"\t\t\t<parents>{' '.join(table.parents)}</parents>")
        chances = " ".join(chance for _, row in export.rows(table) for chance in row)
        lines += [f"\t\t\t<probabilities>{chances}</probabilities>", "\t\t</cpt>"]
    lines += [
        "\t</nodes>",
        "\t<extensions>",
        f'\t\t<genie version="1.0" app="virmalab" name="{export.name}">',
    ]
    for name, (x, y) in export.positions().items():
        lines += [
            f'\t\t\t<node id="{name}">',
            f"\t\t\t\t<name>{export.labels[name]}</name>",
            '\t\t\t\t<interior color="e5f6f7" />',
            '\t\t\t\t<outline color="000080" />',
            '\t\t\t\t<font color="000000" name="Arial" size="8" />',
            f"\t\t\t\t<position>{x} {y} {x + 140} {y + 40}</position>",
            "\t\t\t</node>",
        ]
    return "\n".join([*lines, "\t\t</genie>", "\t</extensions>", "</smile>", ""])
