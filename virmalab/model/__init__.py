"""The model as users hold it, and the compiled form that the layers above see behind it."""

from virmalab.model.inner import Compiled
from virmalab.model.public import Model, ModelLike, as_model, compiled, examples, load

__all__ = ["Compiled", "Model", "ModelLike", "as_model", "compiled", "examples", "load"]
