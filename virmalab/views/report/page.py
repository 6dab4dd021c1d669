"""The findings as one page, which needs no other file and no network."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
from markupsafe import Markup

from virmalab.errors import VirmalabError
from virmalab.model import compiled
from virmalab.plots.style import image_html
from virmalab.studies.common.result import Result, sections_of
from virmalab.studies.common.sections import Section, section_html, text_html
from virmalab.studies.evaluate import Evaluation
from virmalab.studies.optimize import Front
from virmalab.studies.sensitivity import Sensitivity
from virmalab.version import __version__
from virmalab.views.report.answer import sentences
from virmalab.views.report.assumptions import assumptions
from virmalab.views.report.findings import CHAPTERS, Findings
from virmalab.views.report.key_figures import key_figures

_MOST_PLOTS_OF_A_KIND = 3
_DIAGRAM_KEY = (
    "Read it from the top. Round nodes are states and readings, square ones are actions, and pointed ones "
    "are what is counted."
)

Drawing = tuple[str, Callable[..., object]]
"""What a figure shows, and the function that draws it on `ax=`."""


class Chapter(NamedTuple):
    title: str
    blocks: Sequence[Markup]
    warnings: Sequence[str] = ()
    absence: str = ""


def page(findings: Findings) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["prose"] = lambda text: Markup(text_html(text))
    environment.filters["sentence"] = lambda text: f"{_capitalised(text).removesuffix('.')}."
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    return template.render(
        model=findings.model,
        sentences=sentences(findings),
        key_figures=key_figures(findings),
        chapters=list(_chapters(findings)),
        record=record(findings),
    )


def record(findings: Findings) -> dict[str, Any]:
    """What it takes to make the same report again."""
    inner, evaluation = compiled(findings.model), findings.evaluate.result
    return {
        "model": findings.model.name,
        "file": inner.document.file and Path(inner.document.file).name,
        "fingerprint": inner.fingerprint[:16],
        "version": __version__,
        "unit": findings.model.unit,
        "method": evaluation and evaluation.method,
        "runs": evaluation and evaluation.runs,
        "seed": findings.seed,
    }


def _chapters(findings: Findings) -> Iterator[Chapter]:
    """A study that the model gives no occasion for has none."""
    model = findings.model
    diagram = _figure((f"Influence diagram of {model.name}", model.plot))
    yield Chapter("Diagram", [diagram, *_tables([Section("", notes=(_DIAGRAM_KEY,))])])
    for name, outcome in findings.studies.items():
        title = CHAPTERS[name]
        if name == "check":
            yield Chapter(title, _tables(assumptions(model)), outcome.warnings, outcome.absence)
        elif outcome.result is not None:
            sections = [
                replace(
                    section,
                    title=_subtitle(section.title, model.name, title),
                    notes=tuple(note for note in section.notes if note not in outcome.warnings),
                )
                for section in sections_of(outcome.result)
            ]
            tables, figures = _tables(sections), list(map(_figure, _drawings(outcome.result)))
            # A front or a tornado says at a glance what takes pages of tables.
            blocks = figures + tables if name in ("optimize", "sensitivity") else tables + figures
            yield Chapter(title, blocks, outcome.warnings)
        elif outcome.applies:
            yield Chapter(title, [], absence=outcome.absence)


def _subtitle(title: str, model: str, chapter: str) -> str:
    """Without the names of the model and of the chapter, which the page gives once."""
    if title.startswith(f"{model}: "):
        return _capitalised(title.removeprefix(f"{model}: "))
    return "" if title in (model, chapter) else title


def _capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def _drawings(result: Result) -> Iterator[Drawing]:
    if isinstance(result, Evaluation):
        yield from _over_time(result)
    elif isinstance(result, Sensitivity):
        for text in result.table.index.unique("measure")[:_MOST_PLOTS_OF_A_KIND]:
            yield f"The inputs, by their effect on {text}", partial(result.plot, text)
    elif isinstance(result, Front):
        yield "The policies that the search evaluated", result.plot
    else:
        yield "The scenarios side by side", result.plot


def _over_time(result: Evaluation) -> Iterator[Drawing]:
    network = compiled(result.model).network
    indicators = sorted(network.indicators, key=lambda name: -len(network.indicators[name].terms))
    for name in indicators[:_MOST_PLOTS_OF_A_KIND]:
        # One bar would only repeat the table.
        if len(result.times) > 1 or len(network.indicators[name].terms) > 1:
            yield f"The indicator {name}", partial(result.plot, name)
    if len(result.times) == 1:
        return
    if network.failure is not None:
        yield "Reliability and availability over time", partial(result.plot, "reliability")
    # One of each family: copies that are alike would repeat the figure.
    entries = compiled(result.model).names.entries.values()
    firsts = [
        own.name for own in entries if own.kind in ("component", "level") and (own.copy or (1,))[0] == 1
    ]
    for name in firsts[:_MOST_PLOTS_OF_A_KIND]:
        yield f"{name} over time", partial(result.plot, name)


def _tables(sections: Sequence[Section]) -> list[Markup]:
    return [Markup(section_html(section, level=3)) for section in sections]


def _figure(drawing: Drawing) -> Markup:
    subject, draw = drawing
    try:
        return Markup(f"<figure>{image_html(lambda ax: draw(ax=ax), subject)}</figure>")
    except VirmalabError as error:
        return Markup('<p class="absence">{}: not drawn, because {}.</p>').format(subject, error)
