"""The options of every command that reads a table. Each goes to the study's keyword of the same name."""

from typing import Annotated, Literal

import typer

from virmalab.cli.options import pairs

Columns = Annotated[
    list[str] | None,
    typer.Option("--column", metavar="NAME=HEADING", help="Read one of your own headings as NAME."),
]
"""Pass it on as `columns=pairs(columns, "--column")`."""

Words = Annotated[
    list[str] | None,
    typer.Option(
        "--word", metavar="NAME=WORD", help="Read one of your own words as the state or event NAME."
    ),
]
"""Pass it on as `words=own_words(words)`."""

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


def own_words(texts: list[str] | None) -> dict[str, list[str]]:
    """The arguments of `--word`, in which one name may have several words."""
    words: dict[str, list[str]] = {}
    for text in texts or ():
        for name, word in pairs([text], "--word").items():
            words.setdefault(name, []).append(word)
    return words
