from virmalab.plots.bars import plot_ranking as ranked_bars  # noqa: F401  # forwarding
from virmalab.plots.bars import plot_tornado as tornado  # noqa: F401  # forwarding
