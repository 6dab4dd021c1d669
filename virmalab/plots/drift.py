# ruff: noqa: I001  # forwarding
from virmalab.plots.over_time import TimeAxis as Dating  # noqa: F401  # forwarding
from virmalab.plots.over_time import plot_plans  # noqa: F401  # forwarding
from virmalab.plots.over_time import plot_steps  # noqa: F401  # forwarding
from virmalab.plots.over_time import plot_tests  # noqa: F401  # forwarding
