from typing import Annotated, Literal

import typer

import virmalab as vl
from virmalab.cli import options
from virmalab.cli.inputs import names, own_words, pairs
from virmalab.cli.outputs import deliver

_LAWS = "exponential, weibull, shifted_weibull, gamma, lognormal, gompertz, bertholon, modified_weibull, mixture, table"
_Process = Literal[
    "wear", "gamma", "wiener", "repair", "minimal", "ara1", "ara_inf", "service_weibull", "service_bertholon"
]


def command(
    table: Annotated[
        str,
        typer.Argument(metavar="TABLE", help="A CSV, TSV or xlsx file, or a sample: simulated_lifetimes."),
    ],
    law: Annotated[list[str] | None, options.names(f"Fit only these laws, among: {_LAWS}.")] = None,
    process: Annotated[
        _Process | None,
        typer.Option(
            metavar="KIND",
            help="For wear: gamma, wiener, or wear for both. For repairs: minimal, ara1, ara_inf, "
            "service_weibull, service_bertholon, or repair for all.",
        ),
    ] = None,
    by: Annotated[
        str | None, typer.Option(metavar="HEADING", help="Fit each group of this column apart.")
    ] = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Hold a parameter: shape=2.")
    ] = None,
    step: Annotated[
        float | None, typer.Option(metavar="TIME", help="Also fit a free table of stays, with this step.")
    ] = None,
    threshold: Annotated[
        float | None, typer.Option(metavar="VALUE", help="The wear at which a unit has failed.")
    ] = None,
    columns: options.Columns = None,
    words: options.Words = None,
    sheet: options.Sheet = None,
    decimal: options.Decimal = None,
    as_json: options.Json = False,
    out: options.Out = None,
    locale: options.Locale = "en",
) -> None:
    """Which law do these lifetimes, repairs or wear follow?"""
    result = vl.fit_law(
        table,
        laws=names(law),
        process=process,
        by=by,
        settings=pairs(settings, "--set"),
        step=step,
        threshold=threshold,
        columns=pairs(columns, "--column"),
        words=own_words(words),
        sheet=sheet,
        decimal=decimal,
    )
    deliver(result, as_json, out, locale)
