"""Which parameters explain our records? `study` asks and shows, and `bias` deals with the step and the grids."""

from virmalab.studies.fit.study import Fit, fit

__all__ = ["Fit", "fit"]
