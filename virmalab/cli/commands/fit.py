from pathlib import Path
from typing import Annotated, Literal

import typer

import virmalab as vl
from virmalab.cli.options import (
    Json,
    Locale,
    Measures,
    ModelName,
    Out,
    Seed,
    Settings,
    deliver,
    open_model,
    pairs,
    say_written,
    writable,
)
from virmalab.cli.record_options import RecordsName, Split, Start
from virmalab.cli.table_options import Columns, DateOrder, Decimal, Sheet, Words, own_words


def command(
    model: ModelName,
    records: RecordsName,
    free: Annotated[
        list[str] | None,
        typer.Option(
            metavar="A,B", help="Parameters, or nodes written with numbers. By default, those with a prior."
        ),
    ] = None,
    method: Annotated[
        Literal["gradient", "em", "mcmc"] | None,
        typer.Option(help="mcmc takes in the priors. By default, EM for tables and gradients otherwise."),
    ] = None,
    save: Annotated[
        Path | None,
        typer.Option(metavar="FILE", callback=writable, help="Write the model with the fitted values."),
    ] = None,
    start: Start = "new",
    split: Split = False,
    searches: Annotated[
        int | None, typer.Option(min=1, help="How many searches; 1 is from the model's values.")
    ] = None,
    intervals: Annotated[
        bool, typer.Option(help="Work out intervals, and what the records cannot tell.")
    ] = True,
    draws: Annotated[int, typer.Option(help="How many draws from the posterior.")] = 2000,
    measures: Measures = None,
    seed: Seed = 0,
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
    """Which parameters explain our records?"""
    result = vl.fit(
        open_model(model, settings),
        records,
        ",".join(free) if free else None,
        method=method,
        start=start,
        split=split,
        searches=searches,
        intervals=intervals,
        draws=draws,
        measures=measures or (),
        seed=seed,
        columns=pairs(columns, "--column"),
        words=own_words(words),
        sheet=sheet,
        decimal=decimal,
        date_order=date_order,
    )
    if save is not None:
        result.model.save(save)
        say_written(save)
    deliver(result, as_json, out, locale)
