from typing import Annotated

import typer

import virmalab as vl
from virmalab.cli.cluster_options import Scheduler, WorkerCount
from virmalab.cli.options import Json, Locale, ModelName, Out, Seed, Settings, deliver, open_model, pairs
from virmalab.cli.sampling_options import ExactOrSample, Runs


def command(
    model: ModelName,
    settings: Settings = None,
    measure: Annotated[
        list[str] | None, typer.Option(metavar="EXPR", help="Default: each indicator's total.")
    ] = None,
    parameters: Annotated[str | None, typer.Option(metavar="A,B", help="Default: all.")] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=FROM:TO", help="A parameter's range, for the tornado and --sobol."),
    ] = None,
    sobol: Annotated[
        int | None, typer.Option(metavar="N", help="Sobol indices from N samples: 1024.")
    ] = None,
    method: ExactOrSample = None,
    runs: Runs = None,
    seed: Seed = 0,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    plot: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="What a .png or .svg shows: a measure, importance or sobol."),
    ] = None,
    as_json: Json = False,
    out: Out = None,
    locale: Locale = "en",
) -> None:
    """Which inputs matter?"""
    from virmalab.studies.workers import cluster

    loaded = open_model(model, settings)
    with cluster(scheduler) as executor:
        result = vl.sensitivity(
            loaded,
            measures=measure or (),
            parameters=parameters,
            vary=pairs(vary, "--vary"),
            sobol=sobol,
            method=method,
            runs=runs,
            seed=seed,
            executor=executor,
            workers=workers,
        )
    deliver(result, as_json, out, locale, what=plot)
