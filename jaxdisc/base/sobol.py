"""Quasi-random points that stand for several independent standard normals.

They are constants, made once on the host from Sobol's sequence, with a digital shift from a fixed seed. Each rule comes
in mirrored pairs, so that odd functions have a mean of exactly zero.
"""

from functools import lru_cache
from importlib import import_module

import numpy as np

# No shock is further from zero than this. Beyond it, the normal distribution function rounds to one in float32, where
# a user's quantile function would be infinite.
FURTHEST = 5.0
_BITS = 30


@lru_cache(maxsize=32)
def normal_points(count: int, size: int) -> np.ndarray:
    """`(count, size)` evenly spread draws. Any leading run whose length is a power of two is evenly spread too."""
    sobol = import_module("scipy.stats.qmc").Sobol(size, scramble=False, bits=_BITS)
    digits = (sobol.random_base2((count - 1).bit_length())[:count] * 2**_BITS).astype(np.int64)
    shift = np.random.RandomState(0).randint(2**_BITS, size=size)
    return import_module("scipy.special").ndtri(((digits ^ shift) + 0.5) / 2**_BITS)


@lru_cache(maxsize=32)
def normal_rules(rules: int, pairs: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The points `(rules, 2 pairs + 2, size)` and the weights of several rules, whose average has exact variances.

    The points come from a wider law and are weighed down, which serves the tails. Each rule ends with the same central
    pair, which takes whatever weight makes the total one. Rules with few points are rough, but their errors cancel.
    """
    widening = 1 + min(1, 1.2 / size)
    points = widening * normal_points(rules * pairs, size)
    weights = np.exp(-(points**2).sum(1) * (1 - widening**-2) / 2)
    weights /= weights.sum()
    points = np.clip(points, -FURTHEST, FURTHEST)
    variances, vectors = np.linalg.eigh((points.T * weights) @ points)
    points = (points @ (vectors / np.sqrt(variances)) @ vectors.T).reshape(rules, pairs, size)
    halves = weights.reshape(rules, pairs) * rules / 2
    # The central pair is not at zero, where a ratio of shocks such as Student's t would be NaN.
    points = np.concatenate([points, np.full((rules, 1, size), 0.3)], 1)
    halves = np.concatenate([halves, 0.5 - halves.sum(1, keepdims=True)], 1)
    return np.concatenate([points, -points], 1), np.concatenate([halves, halves], 1)


def fine_rule(size: int, is_linear: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The points and the weights of one accurate rule. A function of several shocks needs more, unless it is linear."""
    points, weights = normal_rules(1, 1024 if is_linear or size <= 2 else 4096, size)
    return points[0], weights[0]
