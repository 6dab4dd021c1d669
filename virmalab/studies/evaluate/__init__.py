"""What does this policy cost and risk?"""

from virmalab.studies.evaluate.result import Evaluation
from virmalab.studies.evaluate.study import evaluate

__all__ = ["Evaluation", "evaluate"]
