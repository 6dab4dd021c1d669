from virmalab.plots.sweeps import plot_worth as against_price  # noqa: F401  # forwarding
