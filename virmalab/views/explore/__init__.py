"""Sliders for the parameters of a model, in Jupyter."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, Literal

from virmalab.errors import VirmalabError
from virmalab.model import Model, ModelLike, as_model
from virmalab.studies.common.arguments import listed
from virmalab.studies.common.method import Method
from virmalab.views.explore.dials import dials_of

if TYPE_CHECKING:
    from virmalab.views.explore.panel import Panel

__all__ = ["Explorer", "explore"]


class Explorer:
    """What `explore` gives. It shows as sliders in a running notebook."""

    def __init__(self, panel: "Panel") -> None:
        self._panel = panel

    @property
    def model(self) -> Model:
        """The model with the values that the sliders show now."""
        return self._panel.model

    def __repr__(self) -> str:
        return f"<Sliders for {self._panel.base.name!r}: they need a running notebook>"

    def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
        return {**self._panel.widget._repr_mimebundle_(**options), "text/plain": repr(self)}


def explore(
    model: ModelLike,
    *,
    vary: str | Iterable[str] | Mapping[str, object] | None = None,
    measures: str | Iterable[str] = (),
    method: Literal["exact", "sample"] | None = None,
    runs: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
) -> Explorer:
    """Sliders for a notebook, with figures and a plot that follow them. Its `model` has the values chosen.

    Parameters
    ----------
    vary
        The names of the parameters and contexts to show, or ranges as `optimize` takes them:
        ``{"T_us": "1:12:1"}``. By default all that are not computed from others.
    measures
        Further figures to show, such as ``"rate(cost) * year"``.
    method, runs, seed, workers, executor
        As in `evaluate`. Every position of the sliders uses the same seed.
    """
    if find_spec("ipywidgets") is None:
        raise VirmalabError('`explore` needs ipywidgets; install it with: pip install "virmalab[notebook]"')
    from virmalab.views.explore.panel import Panel

    model = as_model(model)
    way = Method.of(method, runs, seed, executor, workers)
    return Explorer(Panel(model, dials_of(model, vary), listed(measures), way))
