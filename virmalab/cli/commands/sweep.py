from typing import Annotated

import typer

import virmalab as vl
from virmalab.cli import options
from virmalab.cli.cluster import cluster
from virmalab.cli.inputs import open_model, pairs
from virmalab.cli.outputs import deliver


def command(
    model: options.Model,
    vary: Annotated[
        list[str], typer.Option(metavar="NAME=FROM:TO[:STEP]", help="Once or twice; or NAME=a,b,c.")
    ],
    settings: options.Settings = None,
    measure: Annotated[
        list[str] | None, typer.Option(metavar="EXPR", help="Default: each indicator's total.")
    ] = None,
    subject_to: Annotated[
        list[str] | None,
        typer.Option(metavar="LIMIT", help="A limit to check and draw: 'peak(risk) <= 0.02'."),
    ] = None,
    points: Annotated[int, typer.Option(min=2, metavar="N", help="Values in a range with no step.")] = 21,
    method: options.Method = None,
    runs: options.Runs = None,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    plot: Annotated[str | None, options.plot("a measure")] = None,
    as_json: options.Json = False,
    out: options.Out = None,
    locale: options.Locale = "en",
) -> None:
    """How do the results change over one or two parameters?"""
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
    deliver(result, as_json, out, locale, plot)
