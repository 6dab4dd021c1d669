from pathlib import Path
from typing import Annotated, Literal

import typer

import virmalab as vl
from virmalab.cli import options
from virmalab.cli.inputs import names, open_model, own_words, pairs
from virmalab.cli.outputs import deliver, save_model


def command(
    model: options.Model,
    records: options.Records,
    free: Annotated[
        list[str] | None,
        options.names("Parameters, or nodes written with numbers. Default: those with a prior."),
    ] = None,
    method: Annotated[
        Literal["gradient", "em", "mcmc"] | None,
        typer.Option(help="mcmc takes in the priors. Default: EM for tables and gradients otherwise."),
    ] = None,
    save: Annotated[Path | None, options.save("the fitted values")] = None,
    start: options.Start = "new",
    split: options.Split = False,
    searches: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="How many searches; 1 is from the model's values.")
    ] = None,
    intervals: Annotated[
        bool, typer.Option(help="Work out intervals, and what the records cannot tell.")
    ] = True,
    draws: Annotated[
        int, typer.Option(metavar="N", help="For mcmc: how many draws from the posterior.")
    ] = 2000,
    measures: options.Measures = None,
    seed: options.Seed = 0,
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
    """Which parameters explain our records?"""
    result = vl.fit(
        open_model(model, settings),
        records,
        names(free),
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
    save_model(result.model, save)
    deliver(result, as_json, out, locale)
