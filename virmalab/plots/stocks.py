from virmalab.plots.over_time import plot_demand as demand  # noqa: F401  # forwarding
from virmalab.plots.over_time import plot_spares as by_period  # noqa: F401  # forwarding
