from virmalab.estimation.posterior import read_priors  # noqa: F401  # forwarding
