"""Where a cloud's points lie, and which successors each has.

These are discrete choices that a pinned cloud keeps, so they are made once, and from fixed seeds. Half of the points
are the mirror images of the others. The host draws the points, and the device does the searches (see `cells.py`).
"""

from collections.abc import Iterator
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxdisc.base.limits import block_elements
from jaxdisc.methods.cloud import cells

# The usual number of a row's successors.
_USUAL_SUCCESSORS = 128
# About this many points would lie past the rim, where the law is cut off.
_PAST_THE_RIM = 8
# A step of Lloyd's algorithm takes this many draws for each point. With half as many, tails were twice as far off.
_DRAWS = 16
# The coefficients are rounded to this, so that other units or another processor's rounding move no point.
_GRAIN = 2.0**-26


class _Plan(NamedTuple):
    """How a cloud is laid out.

    Attributes:
        widening: The share of its precision that the points' law gives up along the most persistent direction, whose
            tails would otherwise have too few.
        lloyd_steps: The number of Lloyd's steps. They even out the gaps, which matters when few points are near, and
            they distort the tails a little.
        successors: How many successors each row has. A crowded row puts its mass on a few anyway.
    """

    widening: float
    lloyd_steps: int
    successors: int


_ROOMY = _Plan(widening=0.68, lloyd_steps=1, successors=_USUAL_SUCCESSORS)
_CLOSE = _Plan(widening=0.55, lloyd_steps=3, successors=_USUAL_SUCCESSORS)
_CROWDED = _Plan(widening=0.5, lloyd_steps=4, successors=_USUAL_SUCCESSORS * 5 // 8)


class Points(NamedTuple):
    """Half of a cloud.

    Attributes:
        points: `(n, r)`. State `n + i` is the mirror image of state `i`.
        successors: `(n, k)`, the states to which each can move.
        log_weights: `(n, k)`, the log of the volume that each successor stands for in that row.
        law: `(n,)`, the true stationary density over that of the points, which is near the chain's own law.
    """

    points: Any
    successors: Array
    log_weights: Array
    law: Any


def most_successors(n_states: int) -> int:
    """The most successors that a row has. It grows slowly with the states, so that the sampling error falls too."""
    growth = max(n_states / 20_000, 1) ** 0.2
    return 16 * round(_USUAL_SUCCESSORS / 16 * growth)


def _draws(
    count: int, stds: np.ndarray, persistence: np.ndarray, rim: float, seed: int
) -> Iterator[np.ndarray]:
    """Batches of shifted Sobol points from a normal law, on one side of the first axis and within the rim."""
    sobol = import_module("scipy.stats.qmc").Sobol(len(stds), scramble=False)
    shift = np.random.RandomState(seed).rand(len(stds))
    kept = np.empty((0, len(stds)))
    while True:
        while len(kept) < count:
            uniform = sobol.random(2 ** max(count.bit_length() - 2, 10)) + shift
            uniform -= uniform >= 1
            uniform[:, 0] = (1 + uniform[:, 0]) / 2
            normal = import_module("scipy.special").ndtri(uniform) * stds
            kept = np.r_[kept, normal[normal**2 @ persistence**2 <= rim]]
        yield kept[:count]
        kept = kept[count:]


def _evened_out(points: np.ndarray, draws: Iterator[np.ndarray]) -> np.ndarray:
    """The points after a step of Lloyd's algorithm, which moves each to the middle of the draws nearest to it."""
    count, half = len(points), cells.in_cells(points.astype(np.float32))
    sorted_draws = (cells.in_cells(next(draws).astype(np.float32)) for _ in range(_DRAWS))
    totals = np.sum([cells.pulls(count, block_elements(), half, batch) for batch in sorted_draws], 0, float)
    # Each point counts as one of its own draws, so one that has no other stays where it is.
    return np.asarray(half).reshape(-1, points.shape[1])[:count] + totals[:, :-1] / (1 + totals[:, -1:])


def place(coefs: np.ndarray, n_states: int, room: float) -> Points:
    """The cloud of an even number of states, whose rows have this much room."""
    if room > 10:
        plan = _ROOMY
    elif room > 2:
        plan = _CLOSE
    else:
        plan = _CROWDED
    count = n_states // 2
    size = len(coefs)

    coefs = np.round(coefs / _GRAIN) * _GRAIN

    # The points come from a normal law that is widened along the persistent directions, and cut off at a rim.
    _, persistence, axes = np.linalg.svd(coefs)
    persistence = persistence / max(persistence[0], 0.9)
    stds = (1 - plan.widening * persistence**2) ** -0.5
    distances = np.random.RandomState(1).chisquare(1, (max(100_000, n_states), size)) @ persistence**2
    rim = float(np.quantile(distances, 1 - _PAST_THE_RIM / n_states))
    start = next(_draws(count, stds, persistence, rim, seed=1)) @ axes

    # Distances are measured in shocks, along their principal axes, which the cells' edges then follow.
    variances, directions = np.linalg.eigh(np.eye(size) - coefs @ coefs.T)
    to_shocks = directions / np.sqrt(np.maximum(variances, _GRAIN))
    from_shocks = np.linalg.inv(to_shocks)
    points = start @ to_shocks
    # Each step has draws of its own. With the same ones, the points would settle into the gaps of that one sample.
    draws = (batch @ (axes @ to_shocks) for batch in _draws(count, stds, persistence, rim, seed=16))
    for _ in range(plan.lloyd_steps):
        points = _evened_out(points, draws)
    points = points @ from_shocks
    # Lloyd's steps shrink the cloud, so its covariance is restored.
    shrunk_root = np.linalg.cholesky(points.T @ points)
    start_root = np.linalg.cholesky(start.T @ start)
    points = points @ np.linalg.solve(shrunk_root.T, start_root.T)

    half = cells.in_cells((points @ to_shocks).astype(np.float32))
    points = np.asarray(half) @ from_shocks
    log_density = -((points @ axes.T / stds) ** 2).sum(2) / 2
    width = min(round(plan.successors * most_successors(n_states) / _USUAL_SUCCESSORS), n_states)
    inputs = (log_density.astype(np.float32), (to_shocks.T @ coefs @ from_shocks.T).astype(np.float32))
    successors, log_weights = cells.successors(count, width, block_elements(), half, *inputs)
    law = np.exp(-(points**2).sum(2) / 2 - log_density).ravel()[:count]
    return Points(points.reshape(-1, size)[:count], successors, log_weights, law / law.sum())
