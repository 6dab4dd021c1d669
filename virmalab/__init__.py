"""A maintenance laboratory: evaluate, learn and optimise maintenance policies.

What this module exports is the public interface. Everything else in the package may change.
"""

import importlib as _importlib
import typing as _typing

from virmalab.errors import DataError, ModelError, TooLargeError, VirmalabError, VirmalabWarning
from virmalab.version import __version__

if _typing.TYPE_CHECKING:
    from virmalab.files.exchange import convert, from_pgmpy, to_pgmpy
    from virmalab.model import Model, examples, load
    from virmalab.studies.check import Check, check
    from virmalab.studies.compare import Comparison, compare
    from virmalab.studies.evaluate import Evaluation, evaluate
    from virmalab.studies.extrapolate import Extrapolation, extrapolate
    from virmalab.studies.fit import Fit, fit
    from virmalab.studies.fit_law import FittedLaw, LawFits, fit_law
    from virmalab.studies.formula import Formula, formula
    from virmalab.studies.monitor import Monitoring, monitor
    from virmalab.studies.optimize import Front, SearchInterrupted, optimize
    from virmalab.studies.prognose import Prognosis, prognose
    from virmalab.studies.sensitivity import Sensitivity, sensitivity
    from virmalab.studies.spares import Spares, spares
    from virmalab.studies.sweep import Sweep, sweep
    from virmalab.studies.worth import Worth, worth
    from virmalab.views.explore import Explorer, explore
    from virmalab.views.report import Report, report

__all__ = [
    "Check",
    "Comparison",
    "DataError",
    "Evaluation",
    "Explorer",
    "Extrapolation",
    "Fit",
    "FittedLaw",
    "Formula",
    "Front",
    "LawFits",
    "Model",
    "ModelError",
    "Monitoring",
    "Prognosis",
    "Report",
    "SearchInterrupted",
    "Sensitivity",
    "Spares",
    "Sweep",
    "TooLargeError",
    "VirmalabError",
    "VirmalabWarning",
    "Worth",
    "__version__",
    "check",
    "compare",
    "convert",
    "evaluate",
    "examples",
    "explore",
    "extrapolate",
    "fit",
    "fit_law",
    "formula",
    "from_pgmpy",
    "load",
    "monitor",
    "optimize",
    "prognose",
    "report",
    "sensitivity",
    "spares",
    "sweep",
    "to_pgmpy",
    "worth",
]

# Loaded on first use, so that `import virmalab` and `virmalab --help` do not wait for numba or pandas.
_HOMES = {
    "model": ("Model", "examples", "load"),
    "files.exchange": ("convert", "from_pgmpy", "to_pgmpy"),
    "studies.check": ("Check", "check"),
    "studies.compare": ("Comparison", "compare"),
    "studies.evaluate": ("Evaluation", "evaluate"),
    "studies.extrapolate": ("Extrapolation", "extrapolate"),
    "studies.fit": ("Fit", "fit"),
    "studies.fit_law": ("FittedLaw", "LawFits", "fit_law"),
    "studies.formula": ("Formula", "formula"),
    "studies.monitor": ("Monitoring", "monitor"),
    "studies.optimize": ("Front", "SearchInterrupted", "optimize"),
    "studies.prognose": ("Prognosis", "prognose"),
    "studies.sensitivity": ("Sensitivity", "sensitivity"),
    "studies.sweep": ("Sweep", "sweep"),
    "studies.spares": ("Spares", "spares"),
    "studies.worth": ("Worth", "worth"),
    "views.explore": ("Explorer", "explore"),
    "views.report": ("Report", "report"),
}


def __dir__() -> list[str]:
    return __all__


if not _typing.TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(_importlib.import_module(f"virmalab.{home}"), name)
        raise AttributeError(f"module 'virmalab' has no attribute {name!r}")
