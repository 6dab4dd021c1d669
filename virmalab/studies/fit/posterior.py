"""Draws from the posterior, by Metropolis chains whose proposals follow its shape."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.errors import ModelError
from virmalab.studies.fit.climbing import Landscape, Point, climb, covariance
from virmalab.studies.fit.priors import Prior
from virmalab.studies.fit.space import Block, Positive, Real, Shares

CHAINS = 4
VAGUE = 2.5
"""The deviation of the logarithm of a positive unknown that has no prior."""
_TAILS = 5.0
_WARM_UP = (40, 80)
_ACROSS = 0.75
"""The share of proposals drawn from the whole shape. The others are short steps, which explore what it misses."""


@dataclass(frozen=True, eq=False)
class Posterior:
    """The log-density over the coordinates."""

    landscape: Landscape
    priors: Mapping[str, Prior]

    def __call__(self, x: Floats) -> Point:
        if not np.isfinite(prior := self.log_prior(x)):
            return Point(x, -math.inf, np.zeros(len(x)))
        point = self.landscape(x)
        slope = np.array([self.log_prior(x + own) - self.log_prior(x - own) for own in 1e-6 * np.eye(len(x))])
        return Point(x, point.height + prior, point.slope + np.where(np.isfinite(slope), slope, 0.0) / 2e-6)

    def height(self, x: Floats) -> float:
        is_within = np.array_equal(x, self.landscape.space.within(x))
        prior = self.log_prior(x) if is_within else -math.inf
        return prior + self.landscape.height(x) if np.isfinite(prior) else -math.inf

    def log_prior(self, x: Floats) -> float:
        space, total = self.landscape.space, 0.0
        named = space.named_at(x)
        for block, members, own in space.parts():
            names = dict.fromkeys(space.unknowns[member].parameter for member in members)
            stated = [
                self.priors[name].log_density(named[name], block.ends)
                for name in names
                if name in self.priors
            ]
            if stated or isinstance(block, Shares):
                total += sum(stated) + float(np.log(np.diag(block.jacobian(x[own]))).sum())
            else:
                total -= float(x[own] @ x[own]) / (2 * VAGUE**2)
        return total

    def allowed(self, x: Floats) -> Floats:
        """The same point, with each unknown that its prior rules out moved to where it does not."""
        space = self.landscape.space
        values = space.values(x)
        for index, (name, _) in enumerate(space.unknowns):
            prior, (least, most) = self.priors.get(name), space.block_of(index).ends
            if prior is None or prior.law == "dirichlet":
                continue
            if prior.law == "between" and not least < prior.arguments[0] < prior.arguments[1] < most:
                raise ModelError(f"the prior of `{name}` must lie strictly between {least:g} and {most:g}")
            if not np.isfinite(prior.log_density(values[index], (least, most))):
                low, high = prior.arguments if prior.law == "uniform" else (0.0, 1.0)
                values[index] = (max(low, least) + min(high, most)) / 2
        return space.coordinates(values)


def default_prior(block: Block) -> str:
    """What is supposed of an unknown that has no prior, as the model file would say it."""
    if isinstance(block, Positive):
        return f"lognormal(mu={math.log(block.centre):.3g}, sigma={VAGUE})"
    if isinstance(block, Real):
        return f"normal(mean={block.centre:.3g}, sigma={VAGUE * block.width:.3g})"
    return "uniform"


class _Shape(NamedTuple):
    """A Student's law."""

    centre: Floats
    root: Floats

    def draw(self, random: np.random.Generator) -> Floats:
        step = self.root @ random.normal(size=len(self.centre))
        return self.centre + step * math.sqrt(_TAILS / random.chisquare(_TAILS))

    def log_density(self, x: Floats) -> float:
        scores = np.linalg.solve(self.root, x - self.centre)
        return -(_TAILS + len(x)) / 2 * math.log1p(scores @ scores / _TAILS)


def sample(posterior: Posterior, starts: Sequence[Floats], draws: int, random: np.random.Generator) -> Floats:
    """Coordinates, by chain and by draw."""
    limits = posterior.landscape.space.limits
    tops = [climb(posterior, posterior(posterior.allowed(x)), limits, 1e-2).top for x in starts]
    top = max(tops, key=lambda point: point.height)
    if not np.isfinite(top.height):
        raise ModelError("the priors rule out the values that these records need; widen them")
    spread = covariance(posterior, top, VAGUE)
    shape = _Shape(top.x, np.linalg.cholesky(spread))
    states = [_scattered(posterior, shape, random) for _ in range(CHAINS)]
    for length in _WARM_UP:
        chains = [_chain(posterior, shape, x, length, random) for x in states]
        states, seen = [chain[-1] for chain in chains], np.concatenate(chains)
        # Few draws say little of many covariances, so they only correct the shape that is known.
        trust = len(seen) / (len(seen) + 40 * len(top.x))
        spread = trust * np.atleast_2d(np.cov(seen.T)) + (1 - trust) * spread
        shape = _Shape(trust * seen.mean(axis=0) + (1 - trust) * shape.centre, np.linalg.cholesky(spread))
    return np.array([_chain(posterior, shape, x, -(-draws // CHAINS), random) for x in states])


def _scattered(posterior: Posterior, shape: _Shape, random: np.random.Generator) -> Floats:
    tried = (shape.draw(random) for _ in range(20))
    return next((x for x in tried if np.isfinite(posterior.height(x))), shape.centre)


def _chain(
    posterior: Posterior, shape: _Shape, x: Floats, length: int, random: np.random.Generator
) -> Floats:
    height, visited = posterior.height(x), np.empty((length, len(x)))
    for index in range(length):
        if random.random() < _ACROSS:
            proposed = shape.draw(random)
            correction = shape.log_density(x) - shape.log_density(proposed)
        else:
            proposed, correction = x + shape.root @ random.normal(size=len(x)) * 2 / math.sqrt(len(x)), 0.0
        there = posterior.height(proposed)
        if there - height + correction > -random.exponential():
            x, height = proposed, there
        visited[index] = x
    return visited
