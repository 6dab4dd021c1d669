"""Counter-based random numbers, and the special functions of `language/special.py` for compiled code."""

import hashlib
import math
from typing import Any

import numpy as np

from virmalab.inference.jit import kernel

Key = Any
"""64 random bits."""

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


def named_key(*names: object) -> Key:
    return np.uint64(int.from_bytes(hashlib.blake2b(repr(names).encode(), digest_size=8).digest()))


@kernel
def scrambled(key: Key) -> Key:
    """The output function of SplitMix64."""
    key = (key ^ (key >> np.uint64(30))) * _FIRST
    key = (key ^ (key >> np.uint64(27))) * _SECOND
    return key ^ (key >> np.uint64(31))


@kernel
def subkey(key: Key, counter: int) -> Key:
    return scrambled(np.uint64(key) + np.uint64(counter + 1) * _GOLDEN)


@kernel
def uniform(key: Key, other: Key) -> float:
    """The number that two keys give, strictly between 0 and 1, in steps of 2^-52."""
    return float((np.int64(scrambled(key ^ other) >> np.uint64(12)) + 0.5) * 2.0**-52)


@kernel
def another(number: float) -> float:
    """A further uniform number, so that one stream can feed a variate that needs several."""
    return uniform(scrambled(np.uint64(np.int64(number * 2.0**53))), _GOLDEN)


@kernel
def heavy_tailed(number: float) -> float:
    """A uniform number, now and then pushed to nearly 0 or 1, so that even the rarest events happen."""
    return max(number**8, 1e-300) if number < 0.01 else 1 - 2.0**-53 if number > 0.998 else number


@kernel
def normal_variate(number: float) -> float:
    """By the method of Box and Muller."""
    return math.sqrt(-2 * math.log(number)) * math.cos(2 * math.pi * another(number))


@kernel
def gamma_variate(number: float, shape: float) -> float:
    """By the method of Marsaglia and Tsang, with scale 1."""
    if not 0 < shape < math.inf:
        return 0.0
    boost = math.exp(math.log(number) / shape) if shape < 1 else 1.0
    centre = (shape + 1 if shape < 1 else shape) - 1 / 3
    while True:
        number = another(number)
        score = normal_variate(number)
        number = another(another(number))
        cube = (1 + score / math.sqrt(9 * centre)) ** 3
        if number < 1 - 0.0331 * score**4 and cube > 0:
            return boost * centre * cube
        if cube > 0 and math.log(number) < score**2 / 2 + centre * (1 - cube + math.log(cube)):
            return boost * centre * cube


@kernel
def lambert(x: float) -> float:
    """The w for which w exp(w) = x, for x > 0."""
    root = math.log1p(x)
    for _ in range(8):
        root *= (1 + math.log(x / root)) / (1 + root)
    return root


@kernel
def normal_hazard(score: float) -> float:
    """Minus the logarithm of the chance that a standard normal number exceeds `score`."""
    if score < 0:
        return -math.log1p(-math.erfc(-score / math.sqrt(2)) / 2)
    if score < 35:
        return -math.log(math.erfc(score / math.sqrt(2)) / 2)
    inverse = 1 / score**2
    series = 1 - inverse * (1 - 3 * inverse * (1 - 5 * inverse * (1 - 7 * inverse)))
    return score**2 / 2 + math.log(score * math.sqrt(2 * math.pi) / series)


@kernel
def normal_rate(score: float) -> float:
    """The derivative of `normal_hazard`. In the tail, by Laplace's continued fraction."""
    if not score > 5:
        return math.sqrt(2 / math.pi) * math.exp(-(score**2) / 2) / math.erfc(score / math.sqrt(2))
    fraction = score
    for index in range(40, 0, -1):
        fraction = score + index / fraction
    return fraction


@kernel
def inverse_normal_hazard(hazard: float) -> float:
    """By Newton's method in the upper tail, from a rational approximation; the lower tail is its mirror."""
    side = 1.0 if hazard > math.log(2) else -1.0
    upper = hazard if side > 0 else -math.log(-math.expm1(-hazard))
    if upper == math.inf:
        return side * math.inf
    root = math.sqrt(2 * upper)
    score = root - (2.30753 + 0.27061 * root) / (1 + root * (0.99229 + 0.04481 * root))
    for _ in range(3):
        score -= (normal_hazard(score) - upper) / normal_rate(score)
    return side * score


@kernel
def gamma_hazard(x: float, shape: float) -> float:
    """The cumulative hazard of a gamma law of scale 1."""
    if not (0 < x < math.inf and 0 < shape < 1e12):
        return x if x == 0 or x == math.inf else math.nan
    log_front = shape * math.log(x) - x - math.lgamma(shape)
    if x < shape + 1:
        term = total = 1 / shape
        while term > 1e-17 * total:
            shape += 1
            term *= x / shape
            total += term
        return -math.log1p(-total * math.exp(log_front))
    terms = 100 + int(6 * math.sqrt(shape))
    fraction = x + 2 * terms + 1 - shape
    for index in range(terms, 0, -1):
        fraction = x + 2 * index - 1 - shape - index * (index - shape) / fraction
    return math.log(fraction) - log_front


@kernel
def gamma_rate(x: float, shape: float) -> float:
    log_power = 0.0 if shape == 1 else (shape - 1) * math.log(x)
    return math.exp(log_power - (x + math.lgamma(shape)) + gamma_hazard(x, shape))
