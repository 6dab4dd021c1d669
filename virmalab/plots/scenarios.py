from virmalab.plots.bars import plot_scenarios as against_baseline  # noqa: F401  # forwarding
