"""The arguments and options that commands share. Each goes to the study's keyword of the same name."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from virmalab.cli.outputs import check_plot, ending_in, writable

# The model, and what is asked of it.
Model = Annotated[str, typer.Argument(metavar="MODEL", help="A model file, or a bundled model's name.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter, step, horizon or initial state."),
]
Measures = Annotated[
    list[str] | None,
    typer.Option("--measure", metavar="EXPR", help="Also report this, such as 'rate(cost) * year'."),
]
Given = Annotated[
    list[str] | None, typer.Option(metavar="NODE@TIME=STATE", help="Evidence; `a|b` is a set of states.")
]
Filtered = Annotated[bool, typer.Option("--filtered", help="Use only the evidence up to each slice.")]

# Sampling, and who does the work.
Method = Annotated[Literal["exact", "sample"] | None, typer.Option(help="Default: exact where it fits.")]
Runs = Annotated[int | None, typer.Option(min=2, metavar="N", help="How many histories to sample.")]
Seed = Annotated[int, typer.Option(min=0, metavar="N", help="One seed gives one result.")]
Workers = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="How many local cores. Default: all, if that pays.")
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS", help="Work on the Dask cluster at tcp://HOST:PORT, on a trusted network."
    ),
]

# Tables.
Columns = Annotated[
    list[str] | None,
    typer.Option("--column", metavar="NAME=HEADING", help="Read one of your own headings as NAME."),
]
Words = Annotated[
    list[str] | None,
    typer.Option(
        "--word", metavar="NAME=WORD", help="Read one of your own words as the state or event NAME."
    ),
]
Sheet = Annotated[
    str | None, typer.Option(metavar="NAME", help="The sheet to read, if a workbook has several.")
]
Decimal = Annotated[
    Literal["point", "comma"] | None, typer.Option(help="The decimal mark, where 1,250 could be either.")
]
DateOrder = Annotated[
    Literal["day-first", "month-first"] | None,
    typer.Option(help="The order of dates, where 03/04/2021 could be either."),
]

# Records.
Records = Annotated[
    str, typer.Argument(metavar="RECORDS", help="A CSV, TSV or xlsx table of records, or a sample's name.")
]
Start = Annotated[
    Literal["new", "first-record", "unknown-age"],
    typer.Option(
        help="new: watched from time 0. first-record: given each unit's first row. "
        "unknown-age: the same, where times are not ages."
    ),
]
Split = Annotated[
    bool, typer.Option("--split", help="Start a new history at each row that the model forbids.")
]

# Results.
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]
Out = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        callback=ending_in(".csv", ".xlsx", ".json", ".png", ".svg"),
        # Read first, so that --plot can be checked against it.
        is_eager=True,
        help="Also write a .csv, .xlsx, .json, .png or .svg.",
    ),
]
Locale = Annotated[Literal["en", "fr"], typer.Option(help="Write CSV for English or French Excel.")]


def plot(choices: str) -> Any:
    """`--plot`, for a result that has several."""
    return typer.Option(metavar="NAME", callback=check_plot, help=f"What a .png or .svg shows: {choices}.")


def save(what: str) -> Any:
    """`--save`, for a result that gives a model."""
    return typer.Option(metavar="FILE", callback=writable, help=f"Write the model with {what}.")


def names(meaning: str, *spelling: str) -> Any:
    """An option that takes names, repeated or with commas. Read it with `inputs.names`."""
    return typer.Option(*spelling, metavar="A,B", help=meaning)
