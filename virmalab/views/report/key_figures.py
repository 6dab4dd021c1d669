"""The few figures of the model as it stands that a reader sees first."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from virmalab.errors import VirmalabError
from virmalab.language.units import format_time
from virmalab.model import Compiled, compiled
from virmalab.studies.common.sections import format_number
from virmalab.studies.evaluate import Evaluation
from virmalab.views.report.findings import Findings

_MOST_INDICATORS = 8
_MOST_DECIMALS = 7


class KeyFigure(NamedTuple):
    label: str
    value: str
    note: str
    alarming: bool = False


def key_figures(findings: Findings) -> list[KeyFigure]:
    """The measures asked, the first indicators, then the limits."""
    result = findings.evaluate.result
    limits = [
        KeyFigure(own.limit, own.value, f"limit {own.verdict}", own.broken or own.doubtful)
        for own in findings.limits.result or ()
    ]
    return [*(_of_evaluation(result) if result else ()), *limits]


def rounded(value: float) -> str:
    return format_number(float(f"{value:.4g}"))


def percentage(new: float, old: float) -> str:
    """The change in brackets, where it can be told. Rounding makes it neither 0% nor -100%."""
    share = (new - old) / abs(old) if old else math.nan
    if not math.isfinite(share):
        return ""
    nearest = min(abs(share), abs(share + 1)) or 1
    decimals = min(max(math.ceil(-math.log10(100 * nearest)), 1), _MOST_DECIMALS)
    return f" ({share:+,.{decimals}%})"


def _of_evaluation(result: Evaluation) -> Iterator[KeyFigure]:
    model, errors = compiled(result.model), result.stderr
    span = f" over {format_time(result.times[-1], result.model.unit)}" if len(result.times) > 1 else ""

    def figure(label: str, value: float, error: float, note: str, unit: str = "") -> KeyFigure:
        if math.isnan(value):
            return KeyFigure(label, "not known", note)
        if error:
            way = "sampled" if value else f"never seen in {result.runs:,} sampled runs"
            note += f"; {way}, standard error {format_number(float(f'{error:.2g}'))}"
        return KeyFigure(label, f"{rounded(value)} {unit}".strip(), note)

    for text, value in result.measures.items():
        yield figure(text, value, errors.measures[text], "as asked")
    values, stderrs = result.summary, errors.summary
    for name, indicator in list(model.network.indicators.items())[:_MOST_INDICATORS]:
        column, note = "total", f"total{span}" if span else "expected"
        if span and _is_state(model, name):
            # The total goes with it, in case the condition is an event after all.
            column, note = "mean", f"mean per slice{span}, or {rounded(values['total'][name])} in total"
        yield figure(name, values[column][name], stderrs[column][name], note, indicator.unit)
    if model.network.failure is not None and not model.network.indicators:
        try:
            risk, error = (own.reliability["unreliability"].iloc[-1] for own in (result, errors))
        except VirmalabError:
            risk = error = math.nan
        yield figure("failure", risk, error, f"probability{span}")


def _is_state(model: Compiled, indicator: str) -> bool:
    """The total of a state is a number of slices, which means little to a reader.

    The search tells how the analyst reads it. Failing that, a condition that reads no event is a state.
    """
    network, search = model.network, model.description.search
    goals = " ".join([*search.minimize, *search.maximize, *search.subject_to])
    if reduced := re.search(rf"\b(mean|total|rate|discounted)\(\s*{indicator}\s*\)", goals):
        return reduced[1] == "mean"
    mentions = network.mentions["indicator", indicator]
    nodes = [network.nodes.get(name) for name in mentions.reads]
    is_event = mentions.reads_previous or any(
        node is None or node.happens is not None or node.reads_previous for node in nodes
    )
    return network.indicators[indicator].value.is_condition and not is_event
