from virmalab.plots.over_time import plot_narrowing  # noqa: F401  # forwarding
