"""Laws fitted directly to a table of lifetimes, of repairs or of wear, with no model."""

from virmalab.estimation.lifetimes.fits import FittedLaw
from virmalab.studies.fit_law.decision import Replacement
from virmalab.studies.fit_law.result import LawFits
from virmalab.studies.fit_law.study import fit_law

__all__ = ["FittedLaw", "LawFits", "Replacement", "fit_law"]
