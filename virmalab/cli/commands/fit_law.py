from typing import Annotated, Any

import typer

import virmalab as vl
from virmalab.cli.options import Json, Locale, Out, deliver, names, pairs
from virmalab.cli.table_options import Columns, Decimal, Sheet, Words, own_words


def command(
    table: Annotated[
        str,
        typer.Argument(metavar="TABLE", help="A CSV, TSV or xlsx file, or a sample: simulated_lifetimes."),
    ],
    law: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help="Fit only these laws. `mixture` and `table` are laws too."),
    ] = None,
    process: Annotated[
        str | None,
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
    step: Annotated[float | None, typer.Option(help="The step of a free table of stays.")] = None,
    threshold: Annotated[float | None, typer.Option(help="The wear at which a unit has failed.")] = None,
    columns: Columns = None,
    words: Words = None,
    sheet: Sheet = None,
    decimal: Decimal = None,
    as_json: Json = False,
    out: Out = None,
    locale: Locale = "en",
) -> None:
    """Which law do these lifetimes, repairs or wear measurements follow?"""
    held: dict[str, Any] = pairs(settings, "--set")
    step = held.pop("step", step)
    result = vl.fit_law(
        table,
        laws=names(",".join(law)) if law else None,
        process=process,
        by=by,
        held=held,
        step=step,
        threshold=threshold,
        columns=pairs(columns, "--column"),
        words=own_words(words),
        sheet=sheet,
        decimal=decimal,
    )
    deliver(result, as_json, out, locale)
