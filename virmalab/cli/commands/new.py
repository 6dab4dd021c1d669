import json
from pathlib import Path
from typing import Annotated

import typer

import virmalab as vl
from virmalab.cli import options
from virmalab.cli.inputs import open_model


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The model file to write.")],
    source: Annotated[str, typer.Option("--from", metavar="MODEL", help="The model to copy.")] = "rail",
    settings: options.Settings = None,
    force: Annotated[bool, typer.Option("--force", help="Replace FILE if it exists.")] = False,
    as_json: options.Json = False,
) -> None:
    """Start a model file from an example."""
    if file.exists() and not force:
        raise vl.VirmalabError(f"{file} already exists; choose another name, or replace it with --force")
    open_model(source, settings).save(file)
    print(
        json.dumps({"file": str(file)})
        if as_json
        else f"Wrote {file}. Edit it, then run: virmalab check {file}"
    )
