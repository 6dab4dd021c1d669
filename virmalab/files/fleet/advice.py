"""The options that would probably read a table which is not understood. They are guesses, to be shown and not used."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from virmalab.errors import DataError
from virmalab.files.fleet.headings import clock_column, flag, look_for
from virmalab.files.tables import Column, DataTable, Vocabulary
from virmalab.files.tables.words import EVENT_WORDS

_MOST_KINDS_OF_EVENT = 12


def proposed_options(table: DataTable, needed: Sequence[str]) -> list[str]:
    """A `--column` for each of the `needed` names that has none, and a `--word` for the events that are not known."""
    found = {name: look_for(table, name) for name in needed}
    if "time" in found:
        found["time"] = clock_column(table) or look_for(table, "removed") or table.peek("left")
    taken = {
        *found.values(),
        *table.mapped.values(),
        *map(table.peek, table.expected),
        look_for(table, "unit"),
    }
    free, options = [column for column in table.columns if column not in taken], []
    for name in sorted((name for name in needed if found[name] is None), key=lambda name: name != "event"):
        if column := _likeliest(name, free, len(table)):
            found[name] = column
            free.remove(column)
            options.append(flag("--column", name, column.heading))
    if events := found.get("event"):
        options += _proposed_words(table, events, found.get("time"), is_of_lives="unit" not in needed)
    return options


def _likeliest(name: str, columns: Sequence[Column], rows: int) -> Column | None:
    if name == "event":
        few = [column for column in columns if 0 < len(column.words) <= min(_MOST_KINDS_OF_EVENT, rows / 2)]
        return min(few, key=lambda column: len(column.words), default=None)
    if name == "unit":
        return next(
            (column for column in columns if not (column.holds_numbers() or column.holds_dates())), None
        )
    dated = [column for column in columns if name == "time" and column.holds_dates()]
    return next(iter(dated or [column for column in columns if column.holds_numbers()]), None)


def _proposed_words(
    table: DataTable, events: Column, times: Column | None, *, is_of_lives: bool
) -> list[str]:
    """In a log, the commonest type is taken for the failures. Among lives, the word of the oldest is for survivors."""
    survivors = Vocabulary(["working"], {"working": ["no", *EVENT_WORDS["working"], *EVENT_WORDS["service"]]})
    known = Vocabulary(["yes", "no"], {"yes": [word for words in EVENT_WORDS.values() for word in words]})
    given = {
        str(word) for words in table.words.values() for word in np.atleast_1d(np.array(words, dtype=object))
    }
    unknown = [word for word in known.unknown(events.words) if word not in given]
    if not 0 < len(unknown) <= _MOST_KINDS_OF_EVENT:
        return []
    cells = events.text()
    if not is_of_lives or (times and times.holds_dates() and not look_for(table, "removed")):
        return [flag("--word", "failure", max(unknown, key=lambda word: (cells == word).sum()))]
    working = None
    if not events.is_blank.any() and survivors.unknown(events.words) == events.words and times:
        with suppress(DataError):
            ages = np.nan_to_num(times.numbers())
            working = max(unknown, key=lambda word: ages[cells == word].mean())
    return [flag("--word", "working" if word == working else "failed", word) for word in unknown]
