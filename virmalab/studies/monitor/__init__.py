"""Has degradation drifted, and must the plan change?"""

from virmalab.studies.monitor.study import Monitoring, monitor

__all__ = ["Monitoring", "monitor"]
