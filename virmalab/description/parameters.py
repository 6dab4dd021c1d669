"""The parameters of a model as a reader is shown them, with what its file says of each."""

import re
from collections.abc import Mapping
from typing import Any

from virmalab.description.document import Document

_COMMENT = re.compile(r"\s#+\s*(.*)")
_MOST_MEMBERS = 8


def listed_parameters(document: Document, values: Mapping[str, Any]) -> list[dict[str, str]]:
    """A row of text for each parameter. A column that would be blank throughout is left out."""
    rows = [
        {
            "parameter": name,
            "value": _shown(value),
            "written as": _written(document.data["parameters"][name]),
            "note": comment_on(document, name),
        }
        for name, value in values.items()
    ]
    filled = {column for row in rows for column, text in row.items() if text}
    return [{column: text for column, text in row.items() if column in filled} for row in rows]


def comment_on(document: Document, parameter: str) -> str:
    """The comment at the end of a parameter's line, unless other parameters share that line."""
    span = document.spans.get(("parameters", parameter))
    if span is None or document.text is None:
        return ""
    before = document.text[document.text.rfind("\n", 0, span.key_start) + 1 : span.key_start]
    line = document.text[span.key_start :].partition("\n")[0]
    comment = _COMMENT.search(line)
    return comment[1].strip() if comment and not before.strip() else ""


def _shown(value: float | tuple[float, ...]) -> str:
    if not isinstance(value, tuple):
        return "never" if value == float("inf") else f"{value:.6g}"
    others = [f"... ({len(value):,} in all)"] if len(value) > _MOST_MEMBERS else []
    return f"[{', '.join([*map(_shown, value[:_MOST_MEMBERS]), *others])}]"


def _written(definition: Any) -> str:
    """The definition, where it says more than the value does."""
    if not isinstance(definition, str) or definition == "never":
        return ""
    try:
        float(definition)
    except ValueError:
        return definition
    return ""
