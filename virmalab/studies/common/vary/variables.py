# ruff: noqa: I001  # forwarding
from virmalab.search.domains import Choices  # noqa: F401  # forwarding
from virmalab.search.domains import Domain as Variable  # noqa: F401  # forwarding
from virmalab.search.domains import RealRange as Interval  # noqa: F401  # forwarding
from virmalab.search.domains import Steps  # noqa: F401  # forwarding
from virmalab.search.domains import Value  # noqa: F401  # forwarding
from virmalab.search.domains import tidy  # noqa: F401  # forwarding
