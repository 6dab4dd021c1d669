from virmalab.plots.bars import plot_estimates  # noqa: F401  # forwarding
