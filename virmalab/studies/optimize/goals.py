from virmalab.search.goals import read_goals  # noqa: F401  # forwarding
