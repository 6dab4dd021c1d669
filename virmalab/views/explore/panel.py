"""The widget: dials on one side, and on the other what the model gives at their values."""

import html
import io
from collections.abc import Sequence
from typing import Any

import ipywidgets as widgets
import pandas as pd

from virmalab.core.run import collect_warnings
from virmalab.errors import VirmalabError
from virmalab.language.units import format_time
from virmalab.model import Model, compiled
from virmalab.plots.style import drawn
from virmalab.studies.common.method import Method
from virmalab.studies.common.sections import STDERR_HEADING, Section, rounded_error, section_html, text_html
from virmalab.studies.evaluate import Evaluation, evaluate
from virmalab.views.explore.dials import Dial
from virmalab.views.limits import standings


class Panel:
    def __init__(self, model: Model, dials: Sequence[Dial], measures: Sequence[str], method: Method) -> None:
        search = compiled(model).description.search
        self.base, self._dials, self._method = model, dials, method
        self._measures = list(dict.fromkeys([*measures, *search.minimize, *search.maximize]))
        self._limits = search.subject_to
        self.controls = {dial.name: _control(dial) for dial in dials}
        self._subject = widgets.Dropdown(options=_subjects(model), description="plot")
        self._message, self._table = widgets.HTML(), widgets.HTML()
        self._image = widgets.Image(format="png", layout={"max_width": "720px", "object_fit": "contain"})
        self.result: Evaluation | None = None
        """What is shown, or None while the values are not valid."""
        self._first = self._evaluated(model)
        self._show(self._first)
        for control in self.controls.values():
            control.observe(self._update, "value")
        self._subject.observe(self._draw, "value")
        figures = widgets.VBox([self._table, self._message], layout={"flex": "1 1 24em"})
        top = widgets.HBox([self._sliders(), figures], layout={"flex_flow": "row wrap"})
        self.widget = widgets.VBox([top, self._subject, self._image])
        self.widget.add_class("tex2jax_ignore").add_class("mathjax_ignore")

    @property
    def model(self) -> Model:
        settings = {dial.name: dial.setting(self.controls[dial.name].value) for dial in self._dials}
        moved = {dial.name for dial in self._dials if self.controls[dial.name].value != dial.start}
        # A parameter that is computed from one that moved would part from what its own slider shows.
        held = {dial.name for dial in self._dials if dial.is_computed and moved}
        return self.base.with_parameters(
            **{name: settings[name] for name in settings if name in moved | held}
        )

    def _sliders(self) -> Any:
        main = [self.controls[dial.name] for dial in self._dials if dial.is_main]
        if others := [self.controls[dial.name] for dial in self._dials if not dial.is_main]:
            main.append(widgets.Accordion([widgets.VBox(others)], titles=["Other parameters"]))
        return widgets.VBox(main, layout={"margin": "0 2em 0 0"})

    def _evaluated(self, model: Model) -> Evaluation:
        """It also says what was warned of, and where the limits stand."""
        way: Any = self._method
        options = {"runs": way.runs, "seed": way.seed, "workers": way.workers, "executor": way.executor}
        with collect_warnings() as notes:
            result = evaluate(model, measures=self._measures, method=way.name, **options)
            limits = standings(model, self._limits, way)
        lines = [
            _paragraph(f"`{own.limit}` is {own.verdict}: {own.value}.", alarming=own.broken or own.doubtful)
            for own in limits
        ]
        self._message.value = "".join([*lines, *map(_paragraph, notes)])
        return result

    def _update(self, _change: object) -> None:
        # The figures of other values must never stand beside the sliders, whatever goes wrong below.
        self._show(None)
        self._message.value = _paragraph("Evaluating...")
        try:
            self._show(self._evaluated(self.model))
        except VirmalabError as error:
            self._message.value = _paragraph(str(error), alarming=True)

    def _show(self, result: Evaluation | None) -> None:
        self.result = result
        self._table.layout.visibility = self._image.layout.visibility = "visible" if result else "hidden"
        if result is not None:
            self._table.value = section_html(_figures(result, self._first)).replace(
                "<table>", '<table cellpadding="4" style="line-height:1.2">'
            )
            self._draw()

    def _draw(self, _change: object = None) -> None:
        if (result := self.result) is None:
            return
        stream = io.BytesIO()
        try:
            drawn(lambda ax: result.plot(self._subject.value, ax=ax)).savefig(stream, format="png", dpi=110)
        except VirmalabError as error:
            self._message.value += _paragraph(str(error), alarming=True)
        self._image.value = stream.getvalue()


def _paragraph(text: str, *, alarming: bool = False) -> str:
    style = ' role="alert" style="color:#D55E00"' if alarming else ""
    return f"<p{style}>{text_html(text)}</p>"


def _control(dial: Dial) -> Any:
    shared = {
        "value": dial.start,
        "description": dial.name,
        "tooltip": html.escape(dial.note or dial.name),
        "style": {"description_width": "9em"},
        "layout": {"width": "30em"},
    }
    if not dial.options:
        return widgets.Text(continuous_update=False, **shared)
    if dial.is_ordered:
        return widgets.SelectionSlider(options=dial.options, continuous_update=False, **shared)
    return widgets.Dropdown(options=dial.options, **shared)


def _subjects(model: Model) -> list[str]:
    network = compiled(model).network
    indicators = sorted(network.indicators, key=lambda name: -len(network.indicators[name].terms))
    nodes = [name for name in network.nodes if name not in network.measurements]
    return list(dict.fromkeys([*indicators, *["reliability"] * bool(network.failure), *nodes]))


def _figures(result: Evaluation, first: Evaluation) -> Section:
    def column(tables: Any) -> "pd.Series[float]":
        totals = {f"total({name})": total for name, total in tables.summary["total"].items()}
        return pd.Series(totals | tables.measures, dtype=float).rename_axis("figure")

    now, before = column(result), column(first)
    table = pd.DataFrame({"value": now})
    if result.runs is not None:
        table[STDERR_HEADING] = column(result.stderr).map(rounded_error)
    table["at first"] = before
    table["change, %"] = (100 * (now - before) / before.abs().where(before != 0)).round(1)
    title = f"Over {format_time(result.model.horizon, result.model.unit)}" if len(result.times) > 1 else ""
    return Section(title, table) if len(table) else Section("")
