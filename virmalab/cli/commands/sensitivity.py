from typing import Annotated

import typer

import virmalab as vl
from virmalab.cli import options
from virmalab.cli.cluster import cluster
from virmalab.cli.inputs import names, open_model, pairs
from virmalab.cli.outputs import deliver


def command(
    model: options.Model,
    settings: options.Settings = None,
    measure: Annotated[
        list[str] | None, typer.Option(metavar="EXPR", help="Default: each indicator's total.")
    ] = None,
    parameters: Annotated[
        list[str] | None, options.names("Those whose slopes are wanted. Default: all.")
    ] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=FROM:TO[:STEP]", help="A range, or NAME=a,b,c, for the tornado and --sobol."
        ),
    ] = None,
    sobol: Annotated[
        int | None, typer.Option(metavar="N", help="Sobol indices from N samples: 1024.")
    ] = None,
    method: options.Method = None,
    runs: options.Runs = None,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    plot: Annotated[str | None, options.plot("a measure, importance, sobol or 'sobol MEASURE'")] = None,
    as_json: options.Json = False,
    out: options.Out = None,
    locale: options.Locale = "en",
) -> None:
    """Which inputs matter?"""
    loaded = open_model(model, settings)
    with cluster(scheduler) as executor:
        result = vl.sensitivity(
            loaded,
            measures=measure or (),
            parameters=names(parameters),
            vary=pairs(vary, "--vary"),
            sobol=sobol,
            method=method,
            runs=runs,
            seed=seed,
            executor=executor,
            workers=workers,
        )
    deliver(result, as_json, out, locale, plot)
