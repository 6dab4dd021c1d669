"""Exchange with other Bayesian network tools.

In: a format's reader gives a `ForeignNetwork`, which `foreign.model_of` checks and makes into a model.
Out: `unrolled.unroll` gives a table for each node of each slice, `export.export_of` respells the names, and
a format's writer gives the text.
"""

from virmalab.files.exchange.conversion import convert, from_pgmpy, to_pgmpy

__all__ = ["convert", "from_pgmpy", "to_pgmpy"]
