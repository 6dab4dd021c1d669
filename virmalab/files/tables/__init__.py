"""The one reader for users' tables: CSV, TSV, xlsx and DataFrames.

table = read_table(source, expect=["unit", "time", "rail"], columns={"time": "kilomiles"})
times = table.require("time").numbers(required=True)
if rail := table.find("rail"):
    states = rail.labels(Vocabulary(["ok", "worn"]))
raise table.error(3, "the time goes back")   # records.csv, row 5: the time goes back
"""

from virmalab.files.tables.column import BLANK, Column
from virmalab.files.tables.dates import DateOrder
from virmalab.files.tables.numbers import DecimalMark
from virmalab.files.tables.reading import read_table
from virmalab.files.tables.sources import TableSource
from virmalab.files.tables.table import Table
from virmalab.files.tables.vocabulary import Vocabulary, Words, teach
from virmalab.files.tables.words import fold

__all__ = [
    "BLANK",
    "Column",
    "DateOrder",
    "DecimalMark",
    "Table",
    "TableSource",
    "Vocabulary",
    "Words",
    "fold",
    "read_table",
    "teach",
]
