"""Random models whose answers in continuous time are known from elsewhere. Their values are illustrative."""

from benchmarks.accuracy.catalogue import FAMILIES, Case, cases

__all__ = ["FAMILIES", "Case", "cases"]
