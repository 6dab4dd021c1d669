"""XML read with its line numbers, and with no entity that could expand or fetch anything."""

import codecs
import re
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NoReturn
from xml.parsers import expat

from virmalab.core.storage import decode
from virmalab.files.exchange.diagram import Diagram

_MAX_NESTING = 100
_DECLARED = re.compile(rb"""<\?xml[^>]{0,100}encoding=["']([\w-]+)""")


@dataclass
class Element:
    tag: str
    """In lower case, as are the names of the attributes."""
    attributes: dict[str, str]
    line: int
    children: list["Element"] = field(default_factory=list)
    pieces: list[str] = field(default_factory=list)

    @property
    def text(self) -> str:
        return "".join(self.pieces).strip()

    def all(self, *tags: str) -> list["Element"]:
        return [child for child in self.children if child.tag in tags]

    def text_of(self, tag: str) -> str:
        return " ".join(child.text for child in self.all(tag))


def parse(content: bytes, diagram: Diagram, root: str) -> Element:
    """The root element, which must have this tag."""
    parser = expat.ParserCreate()
    open_elements = [Element("", {}, 0)]

    def refuse(problem: str) -> NoReturn:
        raise diagram.error(problem, parser.CurrentLineNumber)

    def start(tag: str, attributes: dict[str, str]) -> None:
        if len(open_elements) > _MAX_NESTING:
            refuse(f"this is over the limit on nesting, {_MAX_NESTING} levels")
        lowered = {name.lower(): value for name, value in attributes.items()}
        element = Element(tag.lower(), lowered, parser.CurrentLineNumber)
        open_elements[-1].children.append(element)
        open_elements.append(element)

    def document_type(_name: str, system: str | None, *_: Any) -> None:
        if system is not None:
            refuse("this file refers to an outside document type, which is never read; remove its DOCTYPE")

    def entity(name: str, *_: Any) -> None:
        refuse(f"XML entities such as `{name}` are never expanded; write their text in place")

    # A default would be copied into every element, however long it is.
    parser.specified_attributes = True
    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: open_elements.pop()
    parser.CharacterDataHandler = lambda text: open_elements[-1].pieces.append(text)
    parser.StartDoctypeDeclHandler = document_type
    parser.EntityDeclHandler = parser.SkippedEntityHandler = entity
    text = _text(content, str(diagram.file))
    try:
        parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        raise diagram.error(f"this is not valid XML: {expat.ErrorString(error.code)}", error.lineno) from None
    (found,) = open_elements[0].children
    if found.tag != root.lower():
        raise diagram.error(f"expected <{root}> here, and found <{found.tag}>; is the file's ending right?")
    return found


def _text(content: bytes, name: str) -> str:
    """UTF-8 comes before what is declared, since an editor that saves it leaves the declaration as it was."""
    declared = _DECLARED.match(content)
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        # Windows programs that declare Latin-1 write cp1252, which `decode` knows.
        with suppress(LookupError, UnicodeError):
            if declared and (encoding := codecs.lookup(declared[1].decode()).name) != "iso8859-1":
                content = content.decode(encoding).encode()
    return decode(content, name)
