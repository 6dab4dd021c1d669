"""A table of records, read as histories. `network/records.py` encodes those for the engines."""

from virmalab.files.records.reader import Start, read_records
from virmalab.files.records.records import Records
from virmalab.network.records import EncodedRecords as LaidOut  # noqa: F401  # forwarding
from virmalab.network.records import History as History  # forwarding
from virmalab.network.records import SliceRecord as Entry  # noqa: F401  # forwarding

__all__ = ["Records", "Start", "read_records"]
