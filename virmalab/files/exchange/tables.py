"""A network as other tools hold it: a table of numbers for each node."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

MAX_CELLS = 2_000_000
"""In one table."""
MAX_TOTAL_CELLS = 50_000_000
MAX_NODES = 100_000
MAX_PARENTS = 30
"""An array has an axis for each. Only parents with one state get this far within `MAX_CELLS`."""


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    states: tuple[str, ...]
    parents: tuple[str, ...]
    chances: Floats
    """An axis for each parent, then one for the node's own states."""
