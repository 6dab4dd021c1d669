"""The generators of the cases. Each takes a `Draw` and the case's index, and gives a `Problem`."""
