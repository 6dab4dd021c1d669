from pathlib import Path
from typing import Annotated, Literal

import typer

import virmalab as vl
from virmalab.cli import options
from virmalab.cli.cluster import cluster
from virmalab.cli.inputs import names, open_model
from virmalab.cli.outputs import deliver, ending_in, say_written


def command(
    model: options.Model,
    settings: options.Settings = None,
    measures: options.Measures = None,
    given: options.Given = None,
    filtered: options.Filtered = False,
    method: Annotated[
        Literal["exact", "sample", "mcmc"] | None, typer.Option(help="Default: exact where it fits.")
    ] = None,
    runs: options.Runs = None,
    precision: Annotated[
        float | None, typer.Option(metavar="SHARE", help="Sample until standard errors are this share: 0.01.")
    ] = None,
    seed: options.Seed = 0,
    distribution: Annotated[
        list[str] | None,
        typer.Option(
            metavar="MEASURE",
            help="Give the quantiles, over histories, of a measure or an indicator's total.",
        ),
    ] = None,
    records: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            callback=ending_in(".csv", ".xlsx"),
            help="Write simulated records: .csv or .xlsx.",
        ),
    ] = None,
    units: Annotated[int, typer.Option(min=1, metavar="N", help="How many units --records holds.")] = 100,
    nodes: Annotated[
        list[str] | None, options.names("The columns of --records. Default: inspections and actions.")
    ] = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    plot: Annotated[str | None, options.plot("an indicator, a node, or reliability")] = None,
    as_json: options.Json = False,
    out: options.Out = None,
    locale: options.Locale = "en",
) -> None:
    """What does this policy cost and risk?"""
    from virmalab.files.exports import write_tables

    if nodes is not None and records is None:
        raise vl.VirmalabError("--nodes needs --records FILE")
    with cluster(scheduler) as executor:
        result = vl.evaluate(
            open_model(model, settings),
            method=method,
            given=given,
            filtered=filtered,
            measures=measures or (),
            distributions=distribution or (),
            runs=runs,
            precision=precision,
            seed=seed,
            executor=executor,
            workers=workers,
        )
    if records is not None:
        table = result.records(units, nodes=names(nodes))
        write_tables(records, {"records": table}, locale=locale)
        say_written(records)
    deliver(result, as_json, out, locale, plot)
