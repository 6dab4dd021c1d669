"""Which policies are worth considering? `virmalab.search` finds them, `study` asks, and `wording` tells."""

from virmalab.studies.optimize.study import Front, SearchInterrupted, optimize, outcome_of

__all__ = ["Front", "SearchInterrupted", "optimize", "outcome_of"]
