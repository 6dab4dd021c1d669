"""How a count is distributed, and how many spares a fleet needs in each period."""

from virmalab.studies.spares.result import Spares
from virmalab.studies.spares.study import spares

__all__ = ["Spares", "spares"]
