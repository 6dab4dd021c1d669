from typing import Annotated, Any

import typer

import virmalab as vl
from virmalab.cli import options
from virmalab.cli.cluster import cluster
from virmalab.cli.inputs import open_model, pairs
from virmalab.cli.outputs import deliver


def command(
    model: options.Model,
    settings: options.Settings = None,
    scenario: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[:A=1;B=2]", help="One of the model's scenarios, or a new one. Default: all."
        ),
    ] = None,
    baseline: Annotated[str | None, typer.Option(metavar="NAME", help="Default: the first scenario.")] = None,
    measures: options.Measures = None,
    method: options.Method = None,
    runs: options.Runs = None,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
    out: options.Out = None,
    locale: options.Locale = "en",
) -> None:
    """Which scenario is better, and where?"""
    loaded = open_model(model, settings)
    scenarios = _scenarios(loaded, scenario) if scenario else None
    with cluster(scheduler) as executor:
        result = vl.compare(
            loaded,
            scenarios,
            baseline=baseline,
            measures=measures or (),
            method=method,
            runs=runs,
            seed=seed,
            executor=executor,
            workers=workers,
        )
    deliver(result, as_json, out, locale)


def _scenarios(model: "vl.Model", texts: list[str]) -> Any:
    if not any(":" in text for text in texts):
        return texts
    in_file = model.to_dict().get("scenarios") or {}
    scenarios = {}
    for name, colon, written in (text.partition(":") for text in texts):
        if not colon and name not in in_file:
            raise vl.VirmalabError(
                f"the model has no scenario `{name}`; for the model as it stands, write `{name}:`"
            )
        listed = [pair for pair in written.split(";") if pair.strip()]
        scenarios[name] = pairs(listed, "--scenario") if colon else in_file[name] or {}
    return scenarios
