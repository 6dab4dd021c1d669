"""Tables held as one array for each expression, and the few things done with their rows."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from virmalab.core.arrays import Floats, Integers, distinct_rows
from virmalab.core.memory import check_memory
from virmalab.language.expr import Expr
from virmalab.language.numeric import Values, evaluate

Columns = dict[Expr, Floats]


def tabulate(exprs: Sequence[Expr], values: Values, known: Mapping[Expr, Floats], rows: int) -> Columns:
    """A full column for each expression, even for one that is the same in every row."""
    results = evaluate(exprs, values, known)
    return {expr: np.zeros(rows) + column for expr, column in zip(exprs, results, strict=True)}


def taken(columns: Mapping[Expr, Floats], rows: Integers) -> Columns:
    return {expr: column[rows] for expr, column in columns.items()}


class Classes:
    """The rows of a table, sorted into the classes that its columns tell apart."""

    def __init__(self, columns: Mapping[Expr, Floats], rows: int) -> None:
        self.examples, self.of_row = distinct_rows(columns.values(), rows)
        self.columns = taken(columns, self.examples)

    def __len__(self) -> int:
        return len(self.examples)

    @property
    def key(self) -> bytes:
        return b"".join(column.tobytes() for column in self.columns.values())


class Product:
    """Every combination of one class from each of several tables. The last table varies fastest."""

    def __init__(self, factors: Sequence[Classes]) -> None:
        sizes = [len(factor) for factor in factors]
        self.size = math.prod(sizes)
        check_memory(self.size, 64 + 16 * sum(len(factor.columns) for factor in factors))
        self.strides = [math.prod(sizes[index + 1 :]) for index in range(len(sizes))]
        self.columns: Columns = {}
        for factor, stride in zip(factors, self.strides, strict=True):
            self.columns |= taken(factor.columns, np.arange(self.size) // stride % len(factor))
