"""`evaluate`: what does this policy cost and risk?"""

from virmalab.studies.evaluate.result import Evaluation, accuracy_of
from virmalab.studies.evaluate.study import evaluate
from virmalab.studies.evaluate.tables import StandardErrors

__all__ = ["Evaluation", "StandardErrors", "accuracy_of", "evaluate"]
