"""The dates of a calendar, in real time."""

import math
from collections.abc import Iterable

import numpy as np


def every(period: float, horizon: float, first: float | None = None) -> list[float]:
    """first, first + period, ... to the horizon included. Rounding makes the shared dates of two calendars equal."""
    first = period if first is None else first
    count = math.floor((horizon - first) / period + 1e-9) + 1
    return [min(round(first + number * period, 10), float(horizon)) for number in range(count)]


def gaps(dates: Iterable[float], horizon: float) -> np.ndarray:
    """The lengths of the intervals into which the dates cut the time from 0 to the horizon."""
    return np.diff(sorted({0.0, *dates, float(horizon)}))
