"""What is an inspection or a sensor worth, once the policy makes the best use of it?"""

from virmalab.studies.worth.result import Worth
from virmalab.studies.worth.study import worth

__all__ = ["Worth", "worth"]
