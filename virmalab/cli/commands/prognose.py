from typing import Annotated

import typer

import virmalab as vl
from virmalab.cli.options import Json, Locale, ModelName, Out, Settings, deliver, open_model, pairs
from virmalab.cli.record_options import RecordsName, Split, Start
from virmalab.cli.table_options import Columns, DateOrder, Decimal, Sheet, Words, own_words


def command(
    model: ModelName,
    records: RecordsName,
    within: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Give the risk of failure within this time, and rank by it."),
    ] = None,
    as_of: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="See every unit from this time, or date (2025-03-31)."),
    ] = None,
    plot: Annotated[
        str | None,
        typer.Option(metavar="UNIT", help="The unit that --out draws; by default the most urgent."),
    ] = None,
    start: Start = "new",
    split: Split = False,
    settings: Settings = None,
    columns: Columns = None,
    words: Words = None,
    sheet: Sheet = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
    as_json: Json = False,
    out: Out = None,
    locale: Locale = "en",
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
