from pathlib import Path
from typing import Annotated

import typer

import virmalab as vl
from virmalab.cli import options
from virmalab.cli.cluster import cluster
from virmalab.cli.inputs import names, open_model, own_words, pairs
from virmalab.cli.outputs import NO_FEASIBLE_POLICY, deliver, save_model


def command(
    model: options.Model,
    records: options.Records,
    free: Annotated[
        list[str] | None, options.names("What may drift. Default: all that the records bear on.")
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
    save: Annotated[Path | None, options.save("the latest values and plan")] = None,
    plot: Annotated[str | None, options.plot("a measure, a parameter, or tests")] = None,
    start: options.Start = "new",
    split: options.Split = False,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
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
    """Has degradation drifted, and must the plan change?

    Exits with status 1 if the last plan breaks a limit.
    """
    with cluster(scheduler) as executor:
        result = vl.monitor(
            open_model(model, settings),
            records,
            free=names(free),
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
            executor=executor,
            columns=pairs(columns, "--column"),
            words=own_words(words),
            sheet=sheet,
            decimal=decimal,
            date_order=date_order,
        )
    deliver(result, as_json, out, locale, plot)
    save_model(result.model, save)
    if not result.feasible:
        raise typer.Exit(NO_FEASIBLE_POLICY)
