"""How far the step and the grids bias a measure, and its value in continuous time."""

from virmalab.studies.extrapolate.result import Extrapolation
from virmalab.studies.extrapolate.study import extrapolate

__all__ = ["Extrapolation", "extrapolate"]
