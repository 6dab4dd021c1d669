"""A model as a notebook shows it."""

import html
from collections.abc import Mapping
from typing import Any

from virmalab.description.parameters import listed_parameters
from virmalab.errors import TooLargeError
from virmalab.language.units import format_time
from virmalab.model.compiled_model import Compiled
from virmalab.plots.diagram import plot_diagram
from virmalab.plots.style import image_html


def model_html(model: Compiled, name: str, parameters: Mapping[str, Any]) -> str:
    network, case = model.network, model.case
    caption = f"Influence diagram of {name}"
    try:
        diagram = image_html(lambda ax: plot_diagram(network, model.names, ax=ax), caption)
    except TooLargeError as refusal:
        diagram = _tagged("p", f"Not drawn: {refusal}.")
    parts = [_tagged("h4", name), _tagged("p", model.description.description.strip()), diagram]
    if case.slices > 1:
        step, horizon = (format_time(case.values[key], network.unit) for key in ("step", "horizon"))
        parts.append(_tagged("p", f"A step of {step}, to a horizon of {horizon}."))
    if rows := listed_parameters(model.document, parameters):
        head = _tagged("th", *rows[0])
        body = "".join(f"<tr>{_tagged('td', *row.values())}</tr>" for row in rows)
        table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
        parts.append(f'<div style="max-height:32em;overflow:auto">{table}</div>')
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _tagged(tag: str, *texts: str) -> str:
    return "".join(f'<{tag} style="text-align:left">{html.escape(text)}</{tag}>' for text in texts)
