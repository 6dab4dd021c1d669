"""The result of `report`."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from virmalab.core.storage import PathLike, write_text
from virmalab.errors import VirmalabError
from virmalab.studies.common.sections import Section, section_html, section_text
from virmalab.views.report.answer import sentences
from virmalab.views.report.findings import Findings
from virmalab.views.report.key_figures import key_figures
from virmalab.views.report.page import page, record


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What `report` gives. It prints as its answer, and `save` writes the whole page."""

    _findings: Findings

    @cached_property
    def html(self) -> str:
        """The page, with its figures inside it."""
        return page(self._findings)

    def to_dict(self) -> dict[str, Any]:
        """The report as `--json` prints it: its `answer`, and the JSON of each command under its name.

        A command that gave no result has None, and the reason under `absent`.
        """
        studies = self._findings.studies
        return {
            **record(self._findings),
            "answer": sentences(self._findings),
            "notes": list(dict.fromkeys(text for own in studies.values() for text in own.warnings)),
            **{name: own.result and own.result.to_dict() for name, own in studies.items()},
            "absent": {name: own.absence for name, own in studies.items() if own.result is None},
        }

    def save(self, path: PathLike) -> None:
        """Write the page if `path` ends in .html, or `to_dict` if it ends in .json."""
        ending = Path(path).suffix.lower()
        if ending == ".json":
            write_text(path, json.dumps(self.to_dict(), ensure_ascii=False) + "\n")
        elif ending in (".html", ".htm"):
            write_text(path, self.html)
        else:
            raise VirmalabError(f"cannot write {path}: the name of a report must end in .html or .json")

    def __repr__(self) -> str:
        return "\n\n".join(map(section_text, self._sections()))

    def _repr_html_(self) -> str:
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">{"".join(map(section_html, self._sections()))}</div>'
        )

    def _sections(self) -> list[Section]:
        answer = Section(self._findings.model.name, notes=tuple(sentences(self._findings)))
        rows = [(own.label, own.value, own.note) for own in key_figures(self._findings)]
        figures = Section("As the model stands", pd.DataFrame(rows, columns=["figure", "value", ""]))
        return [answer, figures] if rows else [answer]
