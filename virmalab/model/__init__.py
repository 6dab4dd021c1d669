"""The model as users hold it, and the compiled form that the layers above see behind it."""

from virmalab.model.compiled_model import Compiled
from virmalab.model.model import Model, ModelLike, as_model, compiled, examples, load

__all__ = ["Compiled", "Model", "ModelLike", "as_model", "compiled", "examples", "load"]
