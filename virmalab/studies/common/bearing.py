# ruff: noqa: I001  # forwarding
from virmalab.network.dependencies import behaviour  # noqa: F401  # forwarding
from virmalab.network.dependencies import parameters_read  # noqa: F401  # forwarding
