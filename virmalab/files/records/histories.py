from virmalab.network.records import History as History  # forwarding
from virmalab.network.records import SliceRecord as Entry  # noqa: F401  # forwarding
from virmalab.network.records import batches as batches  # forwarding
