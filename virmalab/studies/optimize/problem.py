from virmalab.search.problem import SearchProblem as Problem  # noqa: F401  # forwarding
