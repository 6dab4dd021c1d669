"""How a command delivers its result, and the status with which it exits."""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import typer

from virmalab.errors import VirmalabError

if TYPE_CHECKING:
    from virmalab.model import Model
    from virmalab.studies.common.result import Result

NO_FEASIBLE_POLICY = 1
BAD_INPUT = 2
INTERRUPTED = 130


def writable(path: Path | None) -> Path | None:
    """Refuse a file that cannot be written before the work is done, not after."""
    if path is not None and not path.parent.is_dir():
        raise VirmalabError(f"cannot write {path}: there is no folder {path.parent}")
    if path is not None and path.is_dir():
        raise VirmalabError(f"cannot write {path}: it is a folder")
    return path


def ending_in(*endings: str) -> Callable[[Path | None], Path | None]:
    """The same check, for a file whose ending chooses its format."""

    def check(path: Path | None) -> Path | None:
        if path is not None and path.suffix.lower() not in endings:
            choices = f"{', '.join(endings[:-1])} or {endings[-1]}"
            raise VirmalabError(f"cannot write {path}: its name must end in {choices}")
        return writable(path)

    return check


def check_plot(context: typer.Context, what: str | None) -> str | None:
    if what is not None and Path(context.params.get("out") or "").suffix.lower() not in (".png", ".svg"):
        raise VirmalabError("--plot needs --out with a .png or .svg file")
    return what


def deliver(
    result: "Result", as_json: bool, out: Path | None, locale: Literal["en", "fr"], plot: str | None = None
) -> None:
    """Print the result and write it to `out`. `plot` chooses among the figures of one that has several."""
    print(json.dumps(result.to_dict()) if as_json else result)
    if out is None:
        return
    if plot is None:
        result.save(out, locale=locale)
    else:
        _save_plot(result, plot, out)
    say_written(out)


def _save_plot(result: Any, what: str, path: Path) -> None:
    from virmalab.plots.style import save_figure

    save_figure(path, lambda ax: result.plot(what, ax=ax))


def save_model(model: "Model", path: Path | None) -> None:
    if path is not None:
        model.save(path)
        say_written(path)


def say_written(path: Path) -> None:
    print(f"Wrote {path}", file=sys.stderr)
