from virmalab.network.resolver import arguments as arguments  # forwarding
from virmalab.network.resolver import growth as growth  # forwarding
from virmalab.network.resolver import noise as noise  # forwarding
