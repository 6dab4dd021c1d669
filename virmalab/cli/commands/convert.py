import json
from pathlib import Path
from typing import Annotated

import typer

import virmalab as vl
from virmalab.cli import options
from virmalab.cli.inputs import pairs
from virmalab.cli.outputs import say_written, writable


def command(
    source: Annotated[
        str, typer.Argument(metavar="IN", help="A model, or a .bif, .xml, .net or .xdsl network file.")
    ],
    target: Annotated[
        Path,
        typer.Argument(metavar="OUT", callback=writable, help="A .yaml, .bif, .xml, .net or .xdsl."),
    ],
    slices: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Unroll this many slices, instead of the whole horizon."),
    ] = None,
    settings: options.Settings = None,
    as_json: options.Json = False,
) -> None:
    """Exchange networks: BIF, XMLBIF, Hugin NET and GeNIe XDSL."""
    vl.convert(source, target, slices=slices, settings=pairs(settings, "--set"))
    if as_json:
        print(json.dumps({"file": str(target)}))
    say_written(target)
