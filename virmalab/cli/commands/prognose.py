from typing import Annotated

import typer

import virmalab as vl
from virmalab.cli import options
from virmalab.cli.inputs import open_model, own_words, pairs
from virmalab.cli.outputs import deliver


def command(
    model: options.Model,
    records: options.Records,
    within: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Give the risk of failure within this time, and rank by it."),
    ] = None,
    as_of: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="See every unit from this time, or date (2025-03-31)."),
    ] = None,
    plot: Annotated[str | None, options.plot("a unit; by default the most urgent")] = None,
    start: options.Start = "new",
    split: options.Split = False,
    settings: options.Settings = None,
    columns: options.Columns = None,
    words: options.Words = None,
    sheet: options.Sheet = None,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    as_json: options.Json = False,
    out: options.Out = None,
    locale: options.Locale = "en",
) -> None:
    """How long has each unit left?"""
    result = vl.prognose(
        open_model(model, settings),
        records,
        within=within,
        as_of=as_of,
        start=start,
        split=split,
        columns=pairs(columns, "--column"),
        words=own_words(words),
        sheet=sheet,
        decimal=decimal,
        date_order=date_order,
    )
    deliver(result, as_json, out, locale, plot)
