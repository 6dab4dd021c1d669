from typing import Annotated, Literal

import typer

import virmalab as vl
from virmalab.cli import options
from virmalab.cli.cluster import cluster
from virmalab.cli.inputs import open_model, pairs
from virmalab.cli.outputs import deliver


def command(
    model: options.Model,
    inspection: Annotated[
        str | None, typer.Argument(metavar="INSPECTION", help="The inspection to do without.")
    ] = None,
    price: Annotated[
        str | None, typer.Option(metavar="NAME", help="The parameter that is its price.")
    ] = None,
    without: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="A setting that holds without it.")
    ] = None,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="NAME=FROM:TO:STEP", help="As for optimize, in both searches.")
    ] = None,
    vary_without: Annotated[
        list[str] | None, typer.Option(metavar="NAME=FROM:TO:STEP", help="The same, only without it.")
    ] = None,
    minimize: Annotated[
        str | None, typer.Option(metavar="MEASURE", help="The objective, in place of the file's.")
    ] = None,
    maximize: Annotated[str | None, typer.Option(metavar="MEASURE", help="The same, to raise.")] = None,
    subject_to: Annotated[
        list[str] | None, typer.Option(metavar="LIMIT", help="A limit, in place of the file's.")
    ] = None,
    algorithm: Annotated[
        Literal["nsga2", "evmoga", "annealing", "grid"] | None,
        typer.Option(help="Default: grid up to 500 policies, then nsga2."),
    ] = None,
    method: options.Method = None,
    runs: options.Runs = None,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    settings: options.Settings = None,
    as_json: options.Json = False,
    out: options.Out = None,
    locale: options.Locale = "en",
) -> None:
    """What is an inspection or a sensor worth?

    Searches with and without it, and gives the price at which it stops paying.
    """
    with cluster(scheduler) as executor:
        result = vl.worth(
            open_model(model, settings),
            inspection,
            price=price,
            without=pairs(without, "--without"),
            vary=pairs(vary, "--vary"),
            vary_without=pairs(vary_without, "--vary-without"),
            minimize=minimize,
            maximize=maximize,
            subject_to=subject_to,
            algorithm=algorithm,
            method=method,
            runs=runs,
            seed=seed,
            workers=workers,
            executor=executor,
        )
    deliver(result, as_json, out, locale)
