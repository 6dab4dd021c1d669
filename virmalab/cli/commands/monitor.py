from pathlib import Path
from typing import Annotated

import typer

import virmalab as vl
from virmalab.cli.commands.optimize import NO_FEASIBLE_POLICY
from virmalab.cli.options import (
    Json,
    Locale,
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
        typer.Option(metavar="A,B", help="What may drift. By default, all that the records bear on."),
    ] = None,
    reference: Annotated[
        str, typer.Option(metavar="TIME", help="Fit first to the records of this long; 0 trusts the model.")
    ] = "2 years",
    window: Annotated[
        str, typer.Option(metavar="TIME", help="Test the latest records of this long.")
    ] = "6 months",
    false_alarms: Annotated[float, typer.Option(metavar="N", help="How many a year are accepted.")] = 0.1,
    tolerance: Annotated[
        float, typer.Option(metavar="SHARE", help="Search again when a measure moves by this much.")
    ] = 0.1,
    confidence: Annotated[
        float, typer.Option(metavar="P", help="With which a plan must keep its limits.")
    ] = 0.95,
    replan: Annotated[bool, typer.Option(help="Search for a new plan when the effect matters.")] = True,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="NAME=FROM:TO:STEP", help="For each search, as in optimize.")
    ] = None,
    stay: Annotated[
        str | None,
        typer.Option(
            metavar="COMPONENT.STATE", help="The table lists complete stays: use Kolmogorov-Smirnov."
        ),
    ] = None,
    save: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", callback=writable, help="Write the model with the latest values and plan."
        ),
    ] = None,
    plot: Annotated[
        str | None, typer.Option(metavar="WHAT", help="For --out: a measure, a parameter, or tests.")
    ] = None,
    start: Start = "new",
    split: Split = False,
    seed: Seed = 0,
    workers: Annotated[int, typer.Option(min=1, metavar="N", help="Processes for each search.")] = 1,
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
    """Has degradation drifted, and must the plan change? Exits with status 1 if the last plan breaks a limit."""
    result = vl.monitor(
        open_model(model, settings),
        records,
        ",".join(free or ()),
        reference=reference,
        window=window,
        false_alarms=false_alarms,
        tolerance=tolerance,
        confidence=confidence,
        replan=replan,
        vary=pairs(vary, "--vary"),
        stay=stay,
        start=start,
        split=split,
        seed=seed,
        workers=workers,
        columns=pairs(columns, "--column"),
        words=own_words(words),
        sheet=sheet,
        decimal=decimal,
        date_order=date_order,
    )
    deliver(result, as_json, out, locale, plot)
    if save is not None:
        result.model.save(save)
        say_written(save)
    if not result.keeps_limits:
        raise typer.Exit(NO_FEASIBLE_POLICY)
