from typing import Annotated

import typer

import virmalab as vl
from virmalab.cli import options
from virmalab.cli.inputs import names, open_model
from virmalab.cli.outputs import deliver


def command(
    model: options.Model,
    measure: Annotated[str, typer.Argument(metavar="MEASURE", help="Such as 'total(cost)'.")],
    symbols: Annotated[list[str], options.names("The parameters to leave free.")],
    settings: options.Settings = None,
    given: options.Given = None,
    filtered: options.Filtered = False,
    order: Annotated[
        int | None, typer.Option(min=0, metavar="N", help="A Taylor polynomial around the current values.")
    ] = None,
    max_terms: Annotated[
        int, typer.Option(min=1, metavar="N", help="Stop at a larger closed form.")
    ] = 20_000,
    diff: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Differentiate by this symbol.")
    ] = None,
    solve: Annotated[
        float | None, typer.Option(metavar="VALUE", help="Find where each symbol brings the formula to this.")
    ] = None,
    latex: Annotated[bool, typer.Option("--latex", help="Print LaTeX instead of text.")] = False,
    plot: Annotated[str | None, options.plot("a symbol")] = None,
    as_json: options.Json = False,
    out: options.Out = None,
    locale: options.Locale = "en",
) -> None:
    """What is the answer as a formula?"""
    from virmalab.studies.formula.report import FormulaReport

    found = vl.formula(
        open_model(model, settings),
        measure,
        names(symbols) or (),
        given=given,
        filtered=filtered,
        order=order,
        max_terms=max_terms,
    )
    for name in diff or ():
        found = found.diff(name)
    deliver(FormulaReport(found, solve, latex), as_json, out, locale, plot)
