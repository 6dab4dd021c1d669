from pathlib import Path
from typing import Annotated

import typer

from virmalab.cli.outputs import say_written, writable


def command(
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", callback=writable, help="Write it to this file.")
    ] = None,
) -> None:
    """Print the JSON Schema of model files, for editors."""
    from virmalab.core.storage import write_text
    from virmalab.description.json_schema import json_schema

    if out is None:
        print(json_schema(), end="")
    else:
        write_text(out, json_schema())
        say_written(out)
