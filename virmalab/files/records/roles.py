from virmalab.network.records import FUTURE_INPUT as FUTURE_INPUT  # forwarding
from virmalab.network.records import Roles as Roles  # forwarding
from virmalab.network.records import is_set as is_set  # forwarding
