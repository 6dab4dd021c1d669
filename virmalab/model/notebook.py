"""A model as a notebook shows it."""

import html
from typing import TYPE_CHECKING

from virmalab.description.parameters import listed_parameters
from virmalab.errors import TooLargeError
from virmalab.language.units import format_time
from virmalab.model.inner import Compiled
from virmalab.plots.style import image_html

if TYPE_CHECKING:
    from virmalab.model.public import Model


def model_html(model: "Model", inner: Compiled) -> str:
    try:
        diagram = image_html(lambda ax: model.plot(ax=ax), f"Influence diagram of {model.name}")
    except TooLargeError as refusal:
        diagram = _tagged("p", f"Not drawn: {refusal}.")
    parts = [_tagged("h4", model.name), _tagged("p", model.description), diagram]
    if inner.case.slices > 1:
        step, horizon = (format_time(time, model.unit) for time in (model.step, model.horizon))
        parts.append(_tagged("p", f"A step of {step}, to a horizon of {horizon}."))
    if rows := listed_parameters(inner.document, model.parameters):
        head = _tagged("th", *rows[0])
        body = "".join(f"<tr>{_tagged('td', *row.values())}</tr>" for row in rows)
        table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
        parts.append(f'<div style="max-height:32em;overflow:auto">{table}</div>')
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _tagged(tag: str, *texts: str) -> str:
    return "".join(f'<{tag} style="text-align:left">{html.escape(text)}</{tag}>' for text in texts)
