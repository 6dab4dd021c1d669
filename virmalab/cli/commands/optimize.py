import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

import virmalab as vl
from virmalab.cli import options
from virmalab.cli.cluster import cluster
from virmalab.cli.inputs import open_model, pairs
from virmalab.cli.outputs import INTERRUPTED, NO_FEASIBLE_POLICY, deliver, save_model, writable
from virmalab.core.run import warn


def command(
    model: options.Model,
    algorithm: Annotated[
        Literal["nsga2", "evmoga", "annealing", "grid"],
        typer.Option(help="annealing takes one objective; grid evaluates every policy."),
    ] = "nsga2",
    population: Annotated[int | None, typer.Option(metavar="N", help="Policies in a generation.")] = None,
    generations: Annotated[int | None, typer.Option(metavar="N", help="The most generations.")] = None,
    patience: Annotated[
        int | None, typer.Option(metavar="N", help="Stop after N generations with no gain; 0 for never.")
    ] = None,
    seed: options.Seed = 0,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=FROM:TO:STEP", help="Also FROM:TO, a,b,c or dates:STEP:AT_MOST."),
    ] = None,
    minimize: Annotated[
        list[str] | None, typer.Option(metavar="MEASURE", help="An objective, in place of the file's.")
    ] = None,
    maximize: Annotated[list[str] | None, typer.Option(metavar="MEASURE", help="The same, to raise.")] = None,
    subject_to: Annotated[
        list[str] | None, typer.Option(metavar="LIMIT", help="A limit, in place of the file's.")
    ] = None,
    method: options.Method = None,
    runs: Annotated[int | None, typer.Option(metavar="N", help="Histories for each sampled policy.")] = None,
    check_horizon: Annotated[bool, typer.Option(help="Say if the choice changes with the horizon.")] = True,
    save: Annotated[Path | None, options.save("a policy of the front")] = None,
    choose: Annotated[
        str | None, typer.Option(metavar="best|knee|N", help="The policy to save; by default the first.")
    ] = None,
    checkpoint: Annotated[
        Path | None,
        typer.Option(metavar="FILE", callback=writable, help="Keep the work here, and resume it."),
    ] = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    settings: options.Settings = None,
    as_json: options.Json = False,
    out: options.Out = None,
    locale: options.Locale = "en",
) -> None:
    """Which policies are worth considering?

    Exits with status 1 if none is feasible.
    """
    chosen = _chosen(choose, save)
    try:
        with cluster(scheduler) as executor:
            front = vl.optimize(
                open_model(model, settings),
                algorithm=algorithm,
                population=population,
                generations=generations,
                patience=patience,
                seed=seed,
                vary=pairs(vary, "--vary"),
                minimize=minimize,
                maximize=maximize,
                subject_to=subject_to,
                method=method,
                runs=runs,
                check_horizon=check_horizon,
                checkpoint=checkpoint,
                workers=workers,
                executor=executor,
            )
    except vl.SearchInterrupted as interrupted:
        deliver(interrupted.front, as_json, None, locale)
        advice = (
            "run the same command to go on" if checkpoint else "with --checkpoint FILE a search can go on"
        )
        print(f"Interrupted; {advice}", file=sys.stderr)
        raise typer.Exit(INTERRUPTED) from None
    for name in (
        pairs(settings, "--set").keys() & front.current["parameters"].keys() - pairs(vary, "--vary").keys()
    ):
        advice = f"--set changes only the current policy; to hold it, write --vary {name}=VALUE"
        warn(f"`{name}` is searched, so {advice}")
    deliver(front, as_json, out, locale)
    if front.table.empty:
        raise typer.Exit(NO_FEASIBLE_POLICY)
    if save is not None:
        save_model(front.choose(chosen), save)


def _chosen(text: str | None, save: Path | None) -> int | Literal["best", "knee"]:
    """Checked before the search, which may be long."""
    if text is not None and save is None:
        raise vl.VirmalabError("--choose says which policy to save; add --save FILE")
    if text is None or text == "best":
        return "best"
    if text == "knee":
        return "knee"
    if not (text.isascii() and text.isdigit()):
        raise vl.VirmalabError(f"--choose takes best, knee or the number of a policy, not `{text}`")
    return int(text)
