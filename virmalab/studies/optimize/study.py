from virmalab.search.problem import read_problem  # noqa: F401  # forwarding
