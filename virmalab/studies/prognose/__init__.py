"""How long has each unit left? `study` asks and shows, and `forecaster` gives the figures."""

from virmalab.studies.prognose.study import Prognosis, prognose

__all__ = ["Prognosis", "prognose"]
