"""Columns that scale a unit's life, as numbers: a numeric one as it is, and a categorical one as indicators."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from virmalab.core.arrays import Booleans, Floats, Integers
from virmalab.errors import DataError, quoted, suggestion
from virmalab.files.tables import Column
from virmalab.files.tables.cells import parse_number, says_nothing
from virmalab.files.tables.table import DataTable

_MOST_CATEGORIES = 30
_COLLINEAR = 1e-4
"""The share of a column's spread that the others may leave unexplained, in a copy that was rounded."""


@dataclass(frozen=True, eq=False)
class Covariates:
    """`values` is (rows, names). A category has the name `heading=category`, and the first of each column has none."""

    names: tuple[str, ...]
    values: Floats
    reference: Floats
    """The values at which lives are given: those asked for, or else the mean, or the first category."""
    categories: Mapping[str, Sequence[str]]
    """Those of each categorical column."""

    def select(self, rows: Integers) -> "Covariates":
        return replace(self, values=self.values[rows])

    def redundancy(self) -> str | None:
        """Why the effects cannot be told apart on these rows, if they cannot."""
        for name, values in zip(self.names, self.values.T, strict=True):
            if values.min() == values.max():
                return f"`{name}` is the same in every row, so it has no effect to fit; leave it out of --covariates"
        scaled = self.values - self.values.mean(axis=0)
        scaled /= np.linalg.norm(scaled, axis=0)
        for k in range(1, len(self.names)):
            weights = np.linalg.lstsq(scaled[:, :k], scaled[:, k])[0]
            if np.linalg.norm(scaled[:, :k] @ weights - scaled[:, k]) < _COLLINEAR:
                others = quoted(self.names[j] for j in np.flatnonzero(np.abs(weights) > 1e-3))
                return (
                    f"`{self.names[k]}` follows from {others} (they are collinear), so their effects cannot be told "
                    "apart; leave one out of --covariates"
                )
        return None

    def levels_missing_from(self, rows: Booleans) -> list[str]:
        """The categories, and the values of a column that has only two, that none of these rows has."""
        missing = []
        for heading, (first, *others) in self.categories.items():
            places = [self.names.index(f"{heading}={category}") for category in others]
            if self.values[rows][:, places].any(axis=1).all():
                missing.append(f"{heading}={first}")
        for name, values in zip(self.names, self.values.T, strict=True):
            is_category = any(name.startswith(f"{heading}=") for heading in self.categories)
            if is_category and not values[rows].any():
                missing.append(name)
            elif not is_category and len(both := np.unique(values)) == 2:
                missing += [f"{name}={value:g}" for value in np.setdiff1d(both, values[rows])]
        return missing

    def described(self) -> str:
        """The reference values, as they are asked for: `tonnage=15.2,track=curve`."""
        values = dict(zip(self.names, self.reference, strict=True))
        chosen = []
        for heading, (first, *others) in self.categories.items():
            held = [category for category in others if values.pop(f"{heading}={category}")]
            chosen.append(f"{heading}={held[0] if held else first}")
        return ",".join([*(f"{name}={value:.6g}" for name, value in values.items()), *chosen])


def claim_columns(table: DataTable, asked: Sequence[str]) -> dict[str, tuple[Column, str | None]]:
    """The column of each `HEADING` or `HEADING=VALUE`, with that value. It then no longer counts as unused."""
    columns: dict[str, tuple[Column, str | None]] = {}
    for text in asked:
        heading, value = text, None
        if not table.find_heading(text) and "=" in text:
            heading, value = (part.strip() for part in text.split("=", 1))
        if not (column := table.find_heading(heading)):
            raise DataError(
                f"{table.name} has no free column `{heading}` to take as a covariate; "
                f"{suggestion(heading, table.unused())}"
            )
        if column.heading in columns:
            raise DataError(f"--covariates names `{column.heading}` twice")
        columns[column.heading] = column, value
    return columns


def read_covariates(
    table: DataTable, columns: Mapping[str, tuple[Column, str | None]], count: Floats
) -> Covariates:
    """`count` is how many units each row stands for."""
    terms: dict[str, tuple[Floats, float]] = {}
    categories = {}
    for heading, (column, asked) in columns.items():
        for role in ("time", "event", "left", "right", "count"):
            if table.find(role) is column:
                raise DataError(f"{table.name}: `{heading}` is read as `{role}`, so it cannot be a covariate")
        codes, labels = pd.factorize(column.text(), sort=True)
        is_blank = np.array([*map(says_nothing, labels), True])[codes]
        column.refuse(
            is_blank, "is blank, and a covariate needs a value in every row; fill it in, or leave the row out"
        )
        if column.holds_dates():
            raise column.error(0, "a date cannot be a covariate; give a number, such as the year")
        is_number = np.array([_number(label) is not None for label in labels])
        # A slip in a column of numbers must not turn it into categories.
        if is_number.mean() > 0.5:
            values = column.numbers(required=True)
            mean = float(np.average(values, weights=count))
            terms[heading] = values, mean if asked is None else _asked_number(table, heading, values, asked)
            continue
        first, *others = categories[heading] = _categories(table, heading, list(map(str, labels)), asked)
        for code, category in enumerate(others, start=1):
            terms[f"{heading}={category}"] = (
                (codes == code).astype(float),
                float(category == (asked or first)),
            )
    numbers, reference = zip(*terms.values(), strict=True)
    covariates = Covariates(tuple(terms), np.column_stack(numbers), np.array(reference), categories)
    if problem := covariates.redundancy():
        raise DataError(f"{table.name}: {problem}")
    return covariates


def _number(text: str) -> float | None:
    number = parse_number(text, "point")
    return parse_number(text, "comma") if number is None else number


def _asked_number(table: DataTable, heading: str, values: Floats, asked: str) -> float:
    if (number := _number(asked)) is None or not np.isfinite(number):
        raise DataError(f"--covariates: `{heading}` holds numbers, and `{asked}` is not one")
    if not values.min() <= number <= values.max():
        table.warn(
            f"`{heading}` runs from {values.min():g} to {values.max():g}, so the lives at {number:g} are extrapolated"
        )
    return number


def _categories(table: DataTable, heading: str, labels: list[str], asked: str | None) -> list[str]:
    if len(labels) == 1:
        raise DataError(
            f"{table.name}: `{heading}` is the same in every row, so it has no effect to fit; leave it out of "
            "--covariates"
        )
    if len(labels) > _MOST_CATEGORIES:
        raise DataError(
            f"{table.name}: `{heading}` has {len(labels):,} categories, and a covariate may have {_MOST_CATEGORIES}; "
            "if it holds numbers, write them without a unit"
        )
    if asked is not None and asked not in labels:
        raise DataError(f"--covariates: `{heading}` has no category `{asked}`; {suggestion(asked, labels)}")
    return labels
