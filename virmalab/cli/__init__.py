"""The `virmalab` command: arguments in, tables or JSON out."""

import io
import sys
import warnings
from functools import partial
from importlib import import_module
from typing import Annotated, Any

import typer

import virmalab
from virmalab.cli.outputs import BAD_INPUT
from virmalab.errors import VirmalabError, VirmalabWarning

# Each is a module of `commands`. `--help` lists them in this order, which is that of a study.
_COMMANDS = (
    *("examples", "new", "check", "evaluate", "compare", "optimize", "report"),
    *("sensitivity", "sweep", "formula", "extrapolate", "spares", "worth"),
    *("fit-law", "fit", "prognose", "monitor", "convert", "schema"),
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"virmalab {virmalab.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Evaluate, learn and optimise maintenance policies. Start with `virmalab examples`."""


def build_app() -> typer.Typer:
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for name in _COMMANDS:
        app.command(name)(import_module(f"virmalab.cli.commands.{name.replace('-', '_')}").command)
    return app


def _show_warning(shown: set[str], message: Warning | str, *_: Any, **__: Any) -> None:
    # Python forgets what it has shown whenever a filter changes, as happens during a fit.
    if str(message) not in shown:
        shown.add(str(message))
        print(f"warning: {message}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Run one command, and exit with its status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console with a legacy code page must not lose a whole result over one accent.
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", VirmalabWarning)
        warnings.showwarning = partial(_show_warning, set())
        try:
            build_app()(arguments, prog_name="virmalab")
        except VirmalabError as error:
            print(f"error: {error}", file=sys.stderr)
            sys.exit(BAD_INPUT)
