"""Exchange with other Bayesian network tools.

In: a reader of `formats` gives a `Diagram`, which `importing` checks and makes into a model.
Out: `unrolling` gives a `Table` for each node of each slice, `exporting` respells the names, and a writer
of `formats` gives the text.
"""

from virmalab.files.exchange.converting import convert
from virmalab.files.exchange.pgmpy_networks import from_pgmpy, to_pgmpy

__all__ = ["convert", "from_pgmpy", "to_pgmpy"]
