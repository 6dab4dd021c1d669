from typing import Annotated

import typer

import virmalab as vl
from virmalab.cli import options
from virmalab.cli.cluster import cluster
from virmalab.cli.inputs import open_model
from virmalab.cli.outputs import deliver


def command(
    model: options.Model,
    counts: Annotated[
        list[str],
        typer.Argument(metavar="COUNT...", help="What uses a spare: an action, or any whole number."),
    ],
    settings: options.Settings = None,
    fleet: Annotated[
        int, typer.Option(metavar="N", help="How many independent systems draw on the stock.")
    ] = 1,
    period: Annotated[
        str | None, typer.Option(metavar="TIME", help="Such as '6 months'. Default: the horizon.")
    ] = None,
    confidence: Annotated[float, typer.Option(help="The probability that the spares are enough.")] = 0.95,
    method: options.Method = None,
    runs: options.Runs = None,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
    out: options.Out = None,
    locale: options.Locale = "en",
) -> None:
    """How many spares does a fleet need in each period?"""
    loaded = open_model(model, settings)
    with cluster(scheduler) as executor:
        result = vl.spares(
            loaded,
            counts,
            fleet=fleet,
            period=period,
            confidence=confidence,
            method=method,
            runs=runs,
            seed=seed,
            workers=workers,
            executor=executor,
        )
    deliver(result, as_json, out, locale)
