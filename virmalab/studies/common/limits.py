# ruff: noqa: I001  # forwarding
from virmalab.search.goals import ERRORS_OF_DOUBT  # noqa: F401  # forwarding
from virmalab.search.goals import ROUNDING  # noqa: F401  # forwarding
from virmalab.search.goals import excess  # noqa: F401  # forwarding
from virmalab.search.goals import is_doubtful  # noqa: F401  # forwarding
from virmalab.search.goals import margin  # noqa: F401  # forwarding
from virmalab.search.goals import nearly_equal  # noqa: F401  # forwarding
