# ruff: noqa: I001  # forwarding
from virmalab.search.space import read_vary  # noqa: F401  # forwarding
from virmalab.search.space import searched_variables  # noqa: F401  # forwarding
from virmalab.search.space import time_parameters  # noqa: F401  # forwarding
