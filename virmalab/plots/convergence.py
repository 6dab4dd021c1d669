from virmalab.plots.sweeps import plot_convergence as towards_limit  # noqa: F401  # forwarding
