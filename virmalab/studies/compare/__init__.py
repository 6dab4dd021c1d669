"""Which scenario is better, and where?"""

from virmalab.studies.compare.result import Comparison
from virmalab.studies.compare.study import compare

__all__ = ["Comparison", "compare"]
