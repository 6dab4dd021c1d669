"""A table of records, read as histories. `network/records.py` encodes those for the engines."""

from virmalab.files.records.failures import FailureTimes
from virmalab.files.records.reader import Start, read_records
from virmalab.files.records.records import ForbiddenRowsError, Records

__all__ = ["FailureTimes", "ForbiddenRowsError", "Records", "Start", "read_records"]
