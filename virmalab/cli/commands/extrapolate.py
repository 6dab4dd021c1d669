from typing import Annotated

import typer

import virmalab as vl
from virmalab.cli import options
from virmalab.cli.cluster import cluster
from virmalab.cli.inputs import open_model
from virmalab.cli.outputs import deliver


def command(
    model: options.Model,
    settings: options.Settings = None,
    measure: Annotated[
        list[str] | None,
        typer.Option(metavar="EXPR", help="Such as 'long_run(rate(cost))'. Default: the indicators."),
    ] = None,
    halvings: Annotated[int, typer.Option(metavar="N", help="How many times to halve the step.")] = 2,
    method: options.Method = None,
    runs: options.Runs = None,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
    out: options.Out = None,
    locale: options.Locale = "en",
) -> None:
    """What is the value in continuous time?

    Estimates the bias that the step and the grids cause.
    """
    loaded = open_model(model, settings)
    with cluster(scheduler) as executor:
        result = vl.extrapolate(
            loaded,
            measures=measure or (),
            halvings=halvings,
            method=method,
            runs=runs,
            seed=seed,
            workers=workers,
            executor=executor,
        )
    deliver(result, as_json, out, locale)
