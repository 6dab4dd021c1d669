from virmalab.network.records import EncodedRecords as LaidOut  # noqa: F401  # forwarding
from virmalab.network.records import encode_records as lay_out  # noqa: F401  # forwarding
