"""A maintenance laboratory: evaluate, learn and optimise maintenance policies.

What this module exports is the public interface. Everything else in the package may change.
"""

import importlib as _importlib
import typing as _typing

from virmalab.errors import DataError, ModelError, TooLargeError, VirmalabError, VirmalabWarning
from virmalab.studies.registry import STUDIES as _STUDIES
from virmalab.version import __version__

if _typing.TYPE_CHECKING:
    from virmalab.files.exchange import convert, from_pgmpy, to_pgmpy
    from virmalab.model import Model, examples, load
    from virmalab.studies.check import Check, check
    from virmalab.studies.compare import Comparison, compare
    from virmalab.studies.evaluate import Evaluation, evaluate
    from virmalab.studies.extrapolate import Extrapolation, extrapolate
    from virmalab.studies.fit import Fit, fit
    from virmalab.studies.fit_law import FittedLaw, LawFits, Replacement, fit_law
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

# Written out, since type checkers and editors read it without running it.
__all__ = ["DataError", "ModelError", "TooLargeError", "VirmalabError", "VirmalabWarning", "__version__"]
__all__ += ["Model", "convert", "examples", "from_pgmpy", "load", "to_pgmpy"]
__all__ += ["Check", "Comparison", "Evaluation", "check", "compare", "evaluate"]
__all__ += ["Front", "SearchInterrupted", "Spares", "Worth", "optimize", "spares", "worth"]
__all__ += ["Formula", "Sensitivity", "Sweep", "formula", "sensitivity", "sweep"]
__all__ += ["Extrapolation", "Monitoring", "Prognosis", "extrapolate", "monitor", "prognose"]
__all__ += ["Fit", "FittedLaw", "LawFits", "Replacement", "fit", "fit_law"]
__all__ += ["Explorer", "Report", "explore", "report"]

# The module of each name. It is loaded on first use, so that `import virmalab` does not wait for numba or pandas.
_MODULES = {
    **dict.fromkeys(("Model", "examples", "load"), "virmalab.model"),
    **dict.fromkeys(("convert", "from_pgmpy", "to_pgmpy"), "virmalab.files.exchange"),
    **dict.fromkeys(("Explorer", "explore"), "virmalab.views.explore"),
    **{
        name: study.module for study in _STUDIES.values() for name in (study.function_name, study.result_name)
    },
    "FittedLaw": _STUDIES["fit-law"].module,
    "Replacement": _STUDIES["fit-law"].module,
    "SearchInterrupted": _STUDIES["optimize"].module,
}


def __dir__() -> list[str]:
    return __all__


if not _typing.TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'virmalab' has no attribute {name!r}")
        return getattr(_importlib.import_module(_MODULES[name]), name)
