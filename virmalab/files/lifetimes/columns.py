"""The columns that tables of lifetimes, repairs and wear have in common: groups, units, ages and events."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from virmalab.core.arrays import Floats, Integers
from virmalab.errors import DataError
from virmalab.files.tables import Column, Vocabulary, fold, teach
from virmalab.files.tables.table import DataTable

FAILURE, SERVICE, END = range(3)
"""Events, in the order in which those of one moment are taken."""

FAILURE_WORDS = (
    "failure, failed, fail, f, broken, dead, "
    "défaillance, défaillant, panne, en panne, hs, hors service, rupture"
)
_OF_SURVIVORS = ("cens", "suspen", "surviv", "working", "alive", "running", "en service", "in service")
AGE_RANGE = (1e-30, 1e30)
_MOST_GROUPS = 200

Groups = Mapping[str | None, Integers]


def groups_of(table: DataTable) -> Groups:
    """The rows of each group, or all of them under None."""
    column = table.find("group")
    if column is None:
        return {None: np.arange(len(table))}
    codes, names = pd.factorize(column.text(required=True), sort=True)
    if len(names) > _MOST_GROUPS:
        raise DataError(
            f"{table.name}: `{column.heading}` makes {len(names):,} groups; the limit is {_MOST_GROUPS}"
        )
    return {str(name): np.flatnonzero(codes == code) for code, name in enumerate(names)}


def time_unit(table: DataTable) -> str | None:
    columns = (table.find(name) for name in ("time", "left", "right"))
    return next((column.unit for column in columns if column and column.unit), None)


def events_in(table: DataTable, column: Column, synonyms: Mapping[str, Sequence[str]]) -> Integers:
    """For each row, the place of its event among the keys of `synonyms`, or BLANK."""
    if any(word in fold(column.heading) for word in _OF_SURVIVORS):
        # Under `censored`, 1 is a survivor in some tables and a failure in others.
        synonyms = {event: [x for x in words if x not in ("yes", "no")] for event, words in synonyms.items()}
    known = Vocabulary(list(synonyms), synonyms)
    teach({"event": known}, table.words)
    return column.labels(known)


def ages_in(column: Column, unit: str | None, *, required: bool = False, infinite: bool = False) -> Floats:
    if column.holds_dates():
        raise DataError(
            str(column.error(0, "these are dates, where ages are needed; give `installed` and `removed`"))
        )
    ages = column.times(unit, required=required, infinite=infinite)
    column.refuse(ages < 0, "is negative, and an age cannot be")
    outside = (ages > 0) & np.isfinite(ages) & ((ages < AGE_RANGE[0]) | (ages > AGE_RANGE[1]))
    column.refuse(outside, f"is not between {AGE_RANGE[0]:g} and {AGE_RANGE[1]:g}; use another unit of time")
    return ages


def units_of(table: DataTable, groups: Groups) -> Integers:
    """A number for each row's unit. One name in two groups is two units."""
    named, names = pd.factorize(table.require("unit").text(required=True), sort=True)
    units = named.copy()
    for place, rows in enumerate(groups.values()):
        units[rows] += place * len(names)
    if (shared := np.bincount(np.unique(units) % len(names)) > 1).any():
        table.warn(
            f"the unit `{names[np.argmax(shared)]}` has rows in several groups, and is taken as a different unit "
            "in each; if it is one unit, its history is cut and the fits are wrong"
        )
    return units
