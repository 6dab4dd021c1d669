import json
from pathlib import Path
from typing import Annotated

import typer

import virmalab as vl
from virmalab.cli import options
from virmalab.cli.cluster import cluster
from virmalab.cli.inputs import names, open_model
from virmalab.cli.outputs import ending_in, say_written


def command(
    model: options.Model,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            callback=ending_in(".html", ".htm", ".json"),
            help="Default: MODEL-report.html, in this folder.",
        ),
    ] = None,
    measures: options.Measures = None,
    skip: Annotated[list[str] | None, options.names("Leave out compare, optimize or sensitivity.")] = None,
    method: options.Method = None,
    runs: options.Runs = None,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    settings: options.Settings = None,
    as_json: options.Json = False,
) -> None:
    """One HTML file to send to a colleague."""
    loaded = open_model(model, settings)
    with cluster(scheduler) as executor:
        result = vl.report(
            loaded,
            measures=measures or (),
            skip=names(skip) or (),
            method=method,
            runs=runs,
            seed=seed,
            executor=executor,
            workers=workers,
        )
    print(json.dumps(result.to_dict()) if as_json else result)
    out = out or Path(f"{Path(model).stem}-report.html")
    result.save(out)
    say_written(out)
