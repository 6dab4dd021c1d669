"""The failure mode of each row, and whether a column that the user fits apart really holds modes."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from virmalab.core.arrays import Booleans, Integers
from virmalab.errors import DataError, quoted
from virmalab.files.lifetimes.columns import END, FAILURE
from virmalab.files.tables import BLANK, Column, Vocabulary, fold, teach
from virmalab.files.tables.cells import cell_text, says_nothing
from virmalab.files.tables.table import DataTable

UNKNOWN = "unknown"
_HEADINGS = ("failure mode", "mode of failure", "failure cause", "cause of failure", "mode de defaillance")
_HINTS = (
    *_HEADINGS,
    "mode",
    "cause",
    "failure type",
    "failure code",
    "cause de defaillance",
    "mode de panne",
)
_SURVIVOR_WORDS = (
    "none, no, false, 0, no failure, not failed, unfailed, working, still working, survived, survivor, censored, "
    "right censored, suspended, suspension, running, alive, ok, in service, end, preventive, planned, scheduled, "
    "aucun, aucune, non, ras, en service, en marche, fonctionne, censure, censuree, suspendu, survivant, preventif"
)
_OF_SURVIVORS = frozenset(_SURVIVOR_WORDS.split(", "))
_PLAINLY_SURVIVORS = ("suspended", "suspendu", "censored", "censure", "surviv", "working", "still working")
MOST_MODES = 30


class Modes(NamedTuple):
    """For each row, the place of its mode among the `names`, or BLANK if it has not failed."""

    names: tuple[str, ...]
    codes: Integers


def mode_column(table: DataTable) -> Column | None:
    with suppress(DataError):  # two headings that could be it were both left unused before modes were read
        return table.find("mode") or next(filter(None, map(table.find_heading, _HEADINGS)), None)
    return None


def _labels(table: DataTable, column: Column) -> "pd.Series[str]":
    """Each row's mode, which is missing for a blank and for a survivor's word."""
    texts = pd.Series(column.text(), dtype=object)
    taught = _taught(table)
    blanks = [
        text
        for text in texts.dropna().unique()
        if taught.get(fold(text), says_nothing(text) or fold(text) in _OF_SURVIVORS)
    ]
    return texts.mask(texts.isin(blanks))


def _taught(table: DataTable) -> dict[str, bool]:
    """For each word of `--word`, whether it is a survivor's."""
    known = Vocabulary(["failed", "working"])
    if not table.find("event"):
        teach({"event": known}, table.words)
    return {fold(cell_text(word)): places != (0,) for word, places in known.taught.items()}


def events_from_modes(table: DataTable, column: Column) -> Integers:
    """FAILURE or END for each row of a table that has no `event`."""
    labels = _labels(table, column)
    if "s" not in _taught(table):
        column.refuse(
            labels.isin(["s", "S"]).to_numpy(),
            "may be a suspension or a failure mode; say which with --word working=S or --word failed=S",
        )
    if labels.notna().all():
        others = (
            f", and if one of {quoted(unused)} does, --column event=HEADING"
            if (unused := table.unused())
            else ""
        )
        table.warn(
            f"with no column `event`, and no blank in `{column.heading}`, every unit is taken as failed; if a word "
            f"there tells a survivor, give --word working=WORD{others}"
        )
    return np.where(labels.isna(), END, FAILURE)


def is_named_as_modes(column: Column) -> bool:
    return any(column.likeness(hint) for hint in _HINTS)


def names_survivors(column: Column) -> bool:
    """Whether a word such as `Suspended` stands in it. Under any heading, `none` or `no` could be a real group."""
    return any(fold(text).startswith(_PLAINLY_SURVIVORS) for text in set(column.text()) - {None})


def parts_survivors(column: Column, failed: Booleans) -> bool:
    """Whether there are failures and survivors, and no group has both."""
    texts = pd.Series(column.text(), dtype=object)
    return bool(failed.any() and not failed.all() and not texts[~failed].isin(texts[failed].dropna()).any())


def holds_modes(table: DataTable, column: Column, failed: Booleans) -> bool:
    """Whether fitting its groups apart would drop the units that outlived a mode.

    A heading such as `mode` is enough, unless most survivors share their groups with failures: those are modes of
    operation, or each mode already has its survivors.
    """
    if not is_named_as_modes(column):
        return parts_survivors(column, failed)
    labels = _labels(table, column)
    return bool(failed.all() or labels[~failed].isin(labels[failed].dropna()).mean() <= 0.5)


def read_modes(table: DataTable, column: Column, failed: Booleans) -> Modes:
    labels = _labels(table, column)
    if len(odd := np.flatnonzero(~failed & labels.isin(labels[failed].dropna()).to_numpy())):
        table.warn(
            f"units still working have a `{column.heading}`, such as {quoted([labels[odd[0]]])}, and count as "
            f"survivors of every mode; if it is no failure mode, give --column group={column.heading}",
            odd,
        )
    codes, names = pd.factorize(labels.fillna(UNKNOWN).where(failed), sort=True)
    return Modes(tuple(map(str, names)), np.where(failed, codes, BLANK))
