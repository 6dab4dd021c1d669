"""The one reader for what a maintenance system exports. It makes of any such files a *plain table*.

    lives, account = read_export(["orders.csv"], Reading(until="2024-12-31"), LIFETIME_COLUMNS, plain_lives)

A plain table has ages as numbers, in one of the layouts of `files.lifetimes` or `files.records`. Each of its rows is
made from a row of the user's, whose other cells it carries and to which its errors point.

| Module | Holds |
|---|---|
| `export` | the options; the tables stacked, filtered and joined to their inventory; the rows that are left out |
| `headings`, `advice` | the columns that are known by their look; and the options to propose when one is not |
| `choice_of_clock` | whether the dates or a column of ages are read, where there are both |
| `clock` | dates or counters as numbers, and the time watched |
| `wide` | tables with a column for each date |
| `orders`, `log` | what each order of a log is; and each unit's orders in time |
| `spells` | registers, logs and snapshots as lifetimes |
| `layouts` | which of those a table is |
"""

from virmalab.files.fleet.export import Account, Export, Layout, Moment, Reading, Tables, Where, read_export
from virmalab.files.fleet.layouts import plain_lives, plain_repairs, plain_wear

__all__ = [
    "Account",
    "Export",
    "Layout",
    "Moment",
    "Reading",
    "Tables",
    "Where",
    "plain_lives",
    "plain_repairs",
    "plain_wear",
    "read_export",
]
