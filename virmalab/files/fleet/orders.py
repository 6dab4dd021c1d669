"""What each row of a log is: a failure, a planned renewal, the start or end of a watch, or some other order."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import PurePath

import numpy as np

from virmalab.core.arrays import Integers
from virmalab.files.fleet.export import Export
from virmalab.files.fleet.headings import flag, look_for
from virmalab.files.lifetimes.lives import says_all_failed
from virmalab.files.tables import BLANK, Column, DataTable, Vocabulary, fold, teach
from virmalab.files.tables.cells import cell_text, shown
from virmalab.files.tables.table import MissingColumnError
from virmalab.files.tables.words import EVENT_WORDS

FAILURE, SERVICE, REPLACEMENT, START, END, OTHER = range(6)
NAMES = ("failure", "service", "replacement", "start", "end", "working")
"""A replacement is a failure in a log that has no other, and otherwise a service. `working` is any other row."""

_NO_OR_YES = Vocabulary(("no", "yes"))
_WORDS = {
    "failure": (
        "yes",
        *EVENT_WORDS["failure"],
        *EVENT_WORDS["repair"],
        "broke",
        "break",
        "fault",
        "incident",
    ),
    "service": EVENT_WORDS["service"],
    "replacement": (
        "replaced",
        "renewal",
        "renewed",
        "change",
        "changed",
        "maint",
        "maintenance",
        "remplacement",
    ),
    "start": ("start of watching", "début"),
    "end": EVENT_WORDS["end"],
    "working": ("no", *EVENT_WORDS["working"], "inspection", "visit", "visite"),
}


def kinds_of(export: Export, known: Mapping[DataTable, Integers] | None = None) -> Integers:
    """For each row of `export.table`: FAILURE, SERVICE, START, END or OTHER. Those of some tables may be `known`."""
    vocabulary = Vocabulary(NAMES, _WORDS)
    if not known and export.tables[0].words:
        teach({"event": vocabulary}, export.tables[0].words)
    kinds = [known[x] if known and x in known else _of_table(export, x, vocabulary) for x in export.tables]
    stacked = np.concatenate([*kinds, np.full(len(export.inventory or ()), OTHER)])
    return np.where(stacked == REPLACEMENT, SERVICE if (stacked == FAILURE).any() else FAILURE, stacked)


def kind_named(text: str) -> int | None:
    """The one kind of work that a heading or a file's name tells of: `repairs_2024` is of failures."""
    words = set(re.findall(r"[a-z]+", fold(text)))
    words |= {word.removesuffix("s") for word in words}
    works = {kind: {*map(fold, _WORDS[NAMES[kind]]), NAMES[kind]} for kind in (FAILURE, SERVICE, REPLACEMENT)}
    named = [kind for kind, known in works.items() if any(len(word) > 3 for word in words & known)]
    return named[0] if len(named) == 1 else None


def _of_table(export: Export, table: DataTable, vocabulary: Vocabulary) -> Integers:
    column = look_for(table, "event")
    if column and not (
        kind_named(column.heading) is not None and vocabulary.unknown(column.words) == column.words
    ):
        return _by_words(table, table.use(column), vocabulary)
    marks = [
        (x, kind)
        for x in table.columns
        if (kind := kind_named(x.heading)) is not None and not x.holds_dates()
    ]
    flags = [(column, kind) for column, kind in marks if not _NO_OR_YES.unknown(column.words)]
    kinds = np.full(len(table), OTHER)
    for column, kind in sorted(flags, key=lambda pair: -pair[1]):
        kinds[table.use(column).labels(_NO_OR_YES) == 1] = kind
    if flags:
        return kinds
    for text in [*(column.heading for column in table.columns), PurePath(table.name).name]:
        if (kind := kind_named(text)) is not None and "cost" not in fold(text):
            export.say(
                f"Each row of {table.name} is taken as a {NAMES[kind]}, from the name `{shown(text)}`."
            )
            _warn_of_several_parts(table, text)
            return np.full(len(table), kind)
    if others := [column.heading for column in table.unused_columns if _may_be_a_type(table, column)]:
        raise MissingColumnError(
            f"{table.name} has no column `event` to tell failures from other orders; if it is `{shown(others[0])}`, "
            f"give {flag('--column', 'event', others[0])}, and if all are failures, give --word failure="
        )
    table.warn("with no column `event`, every row is taken as a failure")
    return np.full(len(table), FAILURE)


def _may_be_a_type(table: DataTable, column: Column) -> bool:
    is_key = any(column is look_for(table, name) for name in table.expected) or column.holds_dates()
    return not is_key and len(column.words) > 1 and not says_all_failed(table)


def _warn_of_several_parts(table: DataTable, heading: str) -> None:
    column = table.column(heading)
    if (
        column
        and len(column.words) > 1
        and not column.holds_dates()
        and table.mapped.get("group") is not column
    ):
        advice = flag("--where", column.heading, column.words[0])
        table.warn(
            f"all {len(column.words):,} values of `{shown(heading)}` count together; for one, give {advice}"
        )


def _by_words(table: DataTable, column: Column, vocabulary: Vocabulary) -> Integers:
    """Once the user has said which types are failures, the types that are left are other orders."""
    unknown: Sequence[str] = vocabulary.unknown(column.words)
    if unknown and (FAILURE,) in vocabulary.taught.values():
        is_other = column.where(lambda cell: cell_text(cell) in unknown)
        counts = Counter(cell_text(column.distinct[code]) for code in column.codes[is_other].tolist())
        types = ", ".join(f"`{shown(word)}` ({count:,})" for word, count in counts.most_common(8))
        table.warn(
            f"{is_other.sum():,} rows are taken as neither failures nor renewals, for their `{shown(column.heading)}`: "
            f"{types}{', ...' if len(counts) > 8 else ''}. Name any that are with --word failure=WORD or service=WORD"
        )
        column = column.take(np.where(is_other, -1, np.arange(len(table))), column.places)
    codes = column.labels(vocabulary)
    return np.where(codes == BLANK, OTHER, codes)
