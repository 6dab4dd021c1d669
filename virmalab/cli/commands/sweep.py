from typing import Annotated

import typer

import virmalab as vl
from virmalab.cli.cluster_options import Scheduler, WorkerCount
from virmalab.cli.options import Json, Locale, ModelName, Out, Seed, Settings, deliver, open_model, pairs
from virmalab.cli.sampling_options import ExactOrSample, Runs


def command(
    model: ModelName,
    vary: Annotated[
        list[str], typer.Option(metavar="NAME=FROM:TO[:STEP]", help="Once or twice; or NAME=a,b,c.")
    ],
    settings: Settings = None,
    measure: Annotated[
        list[str] | None, typer.Option(metavar="EXPR", help="Default: each indicator's total.")
    ] = None,
    subject_to: Annotated[
        list[str] | None,
        typer.Option(metavar="LIMIT", help="A limit to check and draw: 'peak(risk) <= 0.02'."),
    ] = None,
    points: Annotated[int, typer.Option(min=2, metavar="N", help="Values in a range with no step.")] = 21,
    method: ExactOrSample = None,
    runs: Runs = None,
    seed: Seed = 0,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    plot: Annotated[
        str | None, typer.Option(metavar="EXPR", help="The measure that a .png or .svg shows.")
    ] = None,
    as_json: Json = False,
    out: Out = None,
    locale: Locale = "en",
) -> None:
    """How do the results change over one or two parameters?"""
    from virmalab.studies.workers import cluster

    loaded = open_model(model, settings)
    with cluster(scheduler) as executor:
        result = vl.sweep(
            loaded,
            pairs(vary, "--vary"),
            measures=measure or (),
            subject_to=subject_to or (),
            points=points,
            method=method,
            runs=runs,
            seed=seed,
            executor=executor,
            workers=workers,
        )
    deliver(result, as_json, out, locale, what=plot)
