"""Which inputs matter?"""

from virmalab.studies.sensitivity.result import Sensitivity
from virmalab.studies.sensitivity.study import sensitivity

__all__ = ["Sensitivity", "sensitivity"]
