"""The `virmalab` command. Its subcommands are generated, with typer, from their options as data."""

import atexit
import gc
import io
import shlex
import sys
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from inspect import Parameter, Signature
from typing import Annotated, Any, Literal

import typer

from virmalab.cli.commands import BAD_INPUT, COMMANDS, Command
from virmalab.errors import UnreadTableError, VirmalabError, VirmalabWarning
from virmalab.studies.registry import Option
from virmalab.version import __version__


def main(arguments: list[str] | None = None) -> None:
    """Run one command, and exit with its status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console with a legacy code page must not lose a whole result over one accent.
        sys.stdout.reconfigure(errors="backslashreplace")
    # Python's last collections would take a fifth of a short command's time, to free what the system frees anyway.
    atexit.register(gc.freeze)
    first_word = (sys.argv[1:] if arguments is None else arguments)[:1]
    # Building a command takes a few milliseconds, so only the one that is named is built.
    app = build_app([name for name in first_word if name in COMMANDS] or COMMANDS)
    with warnings.catch_warnings():
        warnings.simplefilter("default", VirmalabWarning)
        warnings.showwarning = partial(_show_warning, set())
        try:
            app(arguments, prog_name="virmalab")
        except VirmalabError as error:
            print(f"error: {error}", file=sys.stderr)
            if isinstance(error, UnreadTableError):
                typed = shlex.join(["virmalab", *(sys.argv[1:] if arguments is None else arguments)])
                print(
                    f"This may read it; check what it guesses:\n  {typed} {' '.join(error.proposed)}",
                    file=sys.stderr,
                )
            sys.exit(BAD_INPUT)


def build_app(names: Iterable[str] = COMMANDS) -> typer.Typer:
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for name in names:
        app.command(name, help=COMMANDS[name].help)(_as_function(COMMANDS[name]))
    return app


def _as_function(command: Command) -> Callable[..., None]:
    """typer reads a command off a function's signature, so this makes a function that has the right one."""

    def function(**typed: Any) -> None:
        command.run(typed)

    parameters = [_as_parameter(option) for option in command.options]
    function.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    function.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return function


def _as_parameter(option: Option) -> Parameter:
    """What one would write by hand as `runs: Annotated[int | None, typer.Option("--runs", min=2)] = None`."""
    kind: Any = list[str] if option.repeats else Literal[option.choices] if option.choices else option.kind
    default = Parameter.empty if option.required else None if option.repeats else option.default
    details: dict[str, Any] = {"help": option.help, "metavar": option.metavar, "min": option.minimum}
    if option.positional:
        declaration = typer.Argument(**details)
    elif option.default is True:
        declaration = typer.Option(f"{option.flag}/--no-{option.flag.removeprefix('--')}", **details)
    else:
        declaration = typer.Option(option.flag, **details)
    annotation = Annotated[kind | None if default is None else kind, declaration]  # type: ignore[valid-type]
    return Parameter(option.keyword, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"virmalab {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Evaluate, learn and optimise maintenance policies. Start with `virmalab examples`."""


def _show_warning(shown: set[str], message: Warning | str, *_: Any, **__: Any) -> None:
    # Python forgets what it has shown whenever a filter changes, as happens during a fit.
    if str(message) not in shown:
        shown.add(str(message))
        print(f"warning: {message}", file=sys.stderr)
