"""Laws of durations. Each prints as a model file writes it."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import quad
from scipy.special import gammainc, gammaincc, ndtr

Times = Any
"""A time, or an array of them."""


class Law(ABC):
    """The law of a duration X."""

    @abstractmethod
    def cdf(self, time: Times) -> Times:
        """P(X <= time)."""

    @abstractmethod
    def limited_mean(self, time: Times) -> Times:
        """E[min(X, time)], which is the integral of the survival function up to `time`."""

    @property
    def mean(self) -> float:
        return float(self.limited_mean(1e30))

    def discounted_mean(self, rate: float, limit: float = math.inf) -> float:
        """The integral of exp(-rate t) P(X > t) up to `limit`."""
        # No law of the benchmark has mass that matters past 200 means.
        end = min(limit, 200 * self.mean)
        breaks = [point for point in (self.mean, 5 * self.mean) if point < end]
        return quad(lambda t: math.exp(-rate * t) * (1 - self.cdf(t)), 0, end, points=breaks, epsrel=1e-11)[0]


@dataclass(frozen=True)
class Fixed(Law):
    duration: float

    def __str__(self) -> str:
        return f"fixed({self.duration})"

    def cdf(self, time: Times) -> Times:
        return np.where(time >= self.duration, 1.0, 0.0)

    def limited_mean(self, time: Times) -> Times:
        return np.minimum(time, self.duration)


@dataclass(frozen=True)
class Weibull(Law):
    """With a shape of 1, it is written as an exponential law."""

    shape: float
    scale: float

    def __str__(self) -> str:
        if self.shape == 1:
            return f"exponential(mean={self.scale})"
        return f"weibull(shape={self.shape}, scale={self.scale})"

    def cumulative_hazard(self, time: Times) -> Times:
        return (time / self.scale) ** self.shape

    def cdf(self, time: Times) -> Times:
        return -np.expm1(-self.cumulative_hazard(time))

    def limited_mean(self, time: Times) -> Times:
        mean = self.scale * math.gamma(1 + 1 / self.shape)
        return mean * gammainc(1 / self.shape, self.cumulative_hazard(time))


@dataclass(frozen=True)
class Gamma(Law):
    shape: float
    scale: float

    def __str__(self) -> str:
        return f"gamma(shape={self.shape}, scale={self.scale})"

    def cdf(self, time: Times) -> Times:
        return gammainc(self.shape, time / self.scale)

    def limited_mean(self, time: Times) -> Times:
        ended = self.shape * self.scale * gammainc(self.shape + 1, time / self.scale)
        return ended + time * gammaincc(self.shape, time / self.scale)


@dataclass(frozen=True)
class Lognormal(Law):
    median: float
    sigma: float

    def __str__(self) -> str:
        return f"lognormal(mu=log({self.median}), sigma={self.sigma})"

    def _score(self, time: Times) -> Times:
        with np.errstate(divide="ignore"):
            return np.log(time / self.median) / self.sigma

    def cdf(self, time: Times) -> Times:
        return ndtr(self._score(time))

    def limited_mean(self, time: Times) -> Times:
        score = self._score(time)
        return self.median * math.exp(self.sigma**2 / 2) * ndtr(score - self.sigma) + time * ndtr(-score)


@dataclass(frozen=True)
class Limited(Law):
    """The time to a failure or to an age limit, whichever comes first."""

    life: Law
    limit: float

    def cdf(self, time: Times) -> Times:
        return np.where(time >= self.limit, 1.0, self.life.cdf(time))

    def limited_mean(self, time: Times) -> Times:
        return self.life.limited_mean(np.minimum(time, self.limit))
