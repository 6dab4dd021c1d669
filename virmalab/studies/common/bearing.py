from virmalab.network.dependencies import behaviour as behaviour  # forwarding
from virmalab.network.dependencies import parameters_read as parameters_read  # forwarding
from virmalab.network.dependencies import signature as signature  # forwarding
