"""The three plain tables that are fitted without a model: lifetimes, repairs and wear."""

from virmalab.files.lifetimes.columns import END, FAILURE, SERVICE, Groups, groups_of, time_unit
from virmalab.files.lifetimes.lives import LIFETIME_COLUMNS, Lifetimes, read_lifetimes
from virmalab.files.lifetimes.repairs import REPAIR_COLUMNS, RepairEvents, read_repairs
from virmalab.files.lifetimes.wear import WEAR_COLUMNS, WearReadings, WearTable, read_wear

__all__ = [
    "END",
    "FAILURE",
    "LIFETIME_COLUMNS",
    "REPAIR_COLUMNS",
    "SERVICE",
    "WEAR_COLUMNS",
    "Groups",
    "Lifetimes",
    "RepairEvents",
    "WearReadings",
    "WearTable",
    "groups_of",
    "read_lifetimes",
    "read_repairs",
    "read_wear",
    "time_unit",
]
