"""Is my model sound, and how big is it?"""

from virmalab.studies.check.result import Check
from virmalab.studies.check.study import check

__all__ = ["Check", "check"]
