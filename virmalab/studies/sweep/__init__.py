"""How do the results change over one or two parameters?"""

from virmalab.studies.sweep.result import Sweep
from virmalab.studies.sweep.study import sweep

__all__ = ["Sweep", "sweep"]
