"""A table of the failures and services of units that are repaired."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats, Integers
from virmalab.files.lifetimes.columns import END, FAILURE, FAILURE_WORDS, Groups, ages_in, events_in, units_of
from virmalab.files.tables.table import DataTable

REPAIR_COLUMNS = ("unit", "time", "event", "group", "entry", "count")

_REPAIR_EVENTS = {
    "failure": f"yes, {FAILURE_WORDS}, repair, replacement, corrective, cm, réparation, remplacement, correctif",
    "service": "servicing, preventive, pm, overhaul, entretien, révision, préventif",
    "end": "no, end of watching, end of observation, censored, fin, fin d'observation, fin de suivi",
}
_SIGNED_EVENTS = {"failure": "-1", "service": "1", "end": "0"}


class RepairEvents(NamedTuple):
    """Failures, services and ends of watching, in order of unit, age and event."""

    units: Integers
    ages: Floats
    events: Integers


@dataclass(frozen=True, eq=False)
class RepairTable:
    table: DataTable
    units: Integers
    ages: Floats
    events: Integers

    def select(self, rows: Integers) -> RepairEvents:
        rows = rows[np.lexsort((self.events[rows], self.ages[rows], self.units[rows]))]
        units, events = self.units[rows], self.events[rows]
        if (late := (events[:-1] == END) & (units[1:] == units[:-1])).any():
            end, after = rows[np.argmax(late) :][:2]
            raise self.table.error(
                after, f"this unit's watch has already ended, in {self.table.row_list([end])}"
            )
        return RepairEvents(units, self.ages[rows], events)


def read_repairs(table: DataTable, groups: Groups) -> RepairTable:
    for name, usual, rule in (("entry", 0, "units are watched from new"), ("count", 1, "a row is one event")):
        if other := table.find(name):
            other.refuse(
                np.nan_to_num(other.numbers(), nan=usual) != usual, f"is not {usual}; for repairs, {rule}"
            )
    ages, column = ages_in(table.require("time"), None, required=True), table.require("event")
    signed = column.holds(-1)
    if signed and not table.words:
        table.warn(
            f"in `{column.heading}`, -1 is read as a failure, 1 as a service and 0 as the end of watching"
        )
    events = events_in(
        table, column, {k: v.split(", ") for k, v in (_SIGNED_EVENTS if signed else _REPAIR_EVENTS).items()}
    )
    column.refuse((events == FAILURE) & (ages == 0), "is a failure at age 0, which fits no law")
    return RepairTable(table, units_of(table, groups), ages, events)
