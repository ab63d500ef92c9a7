"""The points of a cloud, and each one's successors, for the whitened VAR `s' = A s + e` with `Cov(s) = I`.

These are discrete choices that a pinned cloud keeps, so they are made once, in NumPy and from fixed seeds. Half of the
points are the mirror images of the others. Both searches look only at a fixed number of nearby cells of points, so
their time grows in proportion to the points.
"""

from collections.abc import Iterator
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from jaxdisc.base.arrays import xp

# The usual number of a row's successors.
_USUAL = 128
_GOLDEN = (5**0.5 - 1) / 2
# About this many points would lie past the rim, where the law is cut off.
_PAST_THE_RIM = 8
# Lloyd's algorithm takes this many draws for each point.
_DRAWS = 16
# The points in a cell, and how many cells are searched for a draw's nearest point and for a row's successors.
_CELL, _NEAREST_CELLS, _SUCCESSOR_CELLS = 64, 32, 256


class _Plan(NamedTuple):
    """How a cloud is laid out.

    Attributes:
        widening: The share of its precision that the points' law gives up along the most persistent direction, whose
            tails would otherwise have too few.
        lloyd_steps: These even out the gaps, which matters when few points are near, and distort the tails a little.
        successors: How many each row has. A crowded row puts its mass on a few anyway.
    """

    widening: float
    lloyd_steps: int
    successors: int


_ROOMY, _CLOSE, _CROWDED = (
    _Plan(0.68, 1, _USUAL),
    _Plan(0.55, 3, _USUAL),
    _Plan(0.5, 4, _USUAL * 5 // 8),
)


class Points(NamedTuple):
    """Half of a cloud.

    Attributes:
        points: `(n, r)`. State `n + i` is the mirror image of state `i`.
        successors: `(n, k)`, the states to which each can move.
        log_weights: `(n, k)`, the log of the volume that each successor stands for in that row.
    """

    points: Any
    successors: Any
    log_weights: Any


def most_successors(n_states: int) -> int:
    """The most that a row has. It grows slowly with the states, so that the rows' sampling error falls too."""
    return 16 * round(_USUAL / 16 * max(n_states / 20_000, 1) ** 0.2)


def _ordered(points: np.ndarray, size: int) -> np.ndarray:
    """An order of the points in which each run of `size` is a compact cell, by halving along the widest direction."""
    order, waiting = np.arange(len(points)), [(0, len(points))]
    while waiting:
        start, stop = waiting.pop()
        if stop - start > size:
            own, half = points[order[start:stop]], -(-(stop - start) // (2 * size)) * size
            order[start:stop] = order[start:stop][np.argpartition(own[:, own.var(0).argmax()], half)]
            waiting += [(start, start + half), (start + half, stop)]
    return order


def _groups(points: np.ndarray, size: int) -> Iterator[np.ndarray]:
    order = _ordered(points, size)
    return (order[start : start + size] for start in range(0, len(points), size))


class _Cells:
    """Points in cells, each with a log weight `bias` besides a standard normal kernel.

    Attributes:
        members: `(cells, _CELL)`, their indices. The last cell is filled up with points of no weight.
        table: `(cells, _CELL, r + 1)`. Its product with `(x, 1)` is each point's log weight as seen from `x`.
    """

    def __init__(self, points: np.ndarray, bias: np.ndarray) -> None:
        spare = -len(points) % _CELL
        self.members = np.pad(_ordered(points, _CELL), (0, spare), "edge").reshape(-1, _CELL)
        bias = np.pad(bias[self.members.ravel()[: len(points)]], (0, spare), constant_values=-1e30).reshape(
            -1, _CELL
        )
        own = points[self.members]
        self.table = np.concatenate([own, (bias - (own**2).sum(2) / 2)[..., None]], 2).astype(np.float32)
        self.centers, self.variances, self.log_mass = own.mean(1), own.var(1), xp.logsumexp(bias, 1)

    def log_weights(self, group: np.ndarray, blur: float) -> np.ndarray:
        """Roughly the log weight of each cell as seen from a group of points, by a kernel of variance `blur`."""
        spread = blur + self.variances + group.var(0)
        return self.log_mass - ((self.centers - group.mean(0)) ** 2 / spread + np.log(spread)).sum(1) / 2

    def seen_from(self, group: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The log weight of each point in these cells, as seen from each of a group."""
        table = self.table[cells].reshape(-1, self.table.shape[2])
        return np.c_[group, np.ones(len(group))].astype(np.float32) @ table.T


def _priority_sample(log_weights: np.ndarray, noise: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The entries with the largest log weight plus exponential noise, and minus the log of each one's chance of that.

    This is the priority sampling of Duffield, Lund and Thorup, whose corrected weights are unbiased. It runs along the
    last dimension.
    """
    if (size := log_weights.shape[-1]) <= count:
        return np.broadcast_to(np.arange(size), log_weights.shape), np.zeros(log_weights.shape)
    priorities = log_weights + noise
    top = np.argpartition(priorities, size - count - 1)[..., -count - 1 :]
    threshold, chosen = np.take_along_axis(priorities, top[..., :1], -1), top[..., 1:]
    return chosen, np.maximum(threshold - np.take_along_axis(log_weights, chosen, -1), 0)


def _draws(count: int, stds: np.ndarray, persistence: np.ndarray, rim: float, seed: int) -> np.ndarray:
    """Shifted Sobol points from a normal law, on one side of the first axis and within the rim."""
    sobol = import_module("scipy.stats.qmc").Sobol(len(stds), scramble=False)
    uniform = (sobol.random_base2((3 * count).bit_length()) + np.random.RandomState(seed).rand(len(stds))) % 1
    uniform[:, 0] = (1 + uniform[:, 0]) / 2
    normal = xp.ndtri(uniform) * stds
    return normal[np.argsort(normal**2 @ persistence**2 > rim, kind="stable")[:count]]


def _evened_out(points: np.ndarray, draws: np.ndarray, steps: int) -> np.ndarray:
    """The points after Lloyd's steps, each of which moves a point to the middle of the draws that are nearest to it."""
    count, groups = len(points), list(_groups(draws, 2 * _CELL))
    for _ in range(steps):
        cells, nearest = _Cells(np.r_[points, -points], np.zeros(2 * count)), np.empty(len(draws), int)
        for group in groups:
            closeness = cells.log_weights(draws[group], 0.01)
            near = _priority_sample(closeness, np.zeros(1), _NEAREST_CELLS)[0]
            nearest[group] = cells.members[near].ravel()[cells.seen_from(draws[group], near).argmax(1)]
        own, folded = nearest % count, np.where(nearest < count, 1, -1) * draws.T
        sums = np.stack([np.bincount(own, column, count) for column in folded], 1)
        points = (points + sums) / (1 + np.bincount(own, minlength=count))[:, None]
    return points


def _successors(
    points: np.ndarray, log_density: np.ndarray, means: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each mean, a sample of the points by their prior, and its log weights. The shock is standard normal."""
    cells, random = _Cells(points, -log_density), np.random.RandomState(0)
    # Each row reads its noise from a random place in one evenly spread sequence. Neighbours in a cell then seldom win
    # together, which stratifies the sample.
    width = min(len(cells.members), _SUCCESSOR_CELLS) * _CELL
    noise = np.lib.stride_tricks.sliding_window_view(
        (-np.log(np.arange(1, 3 * width) * _GOLDEN % 1)).astype(np.float32), width
    )
    successors, log_weights = np.empty((len(means), count), np.int32), np.empty((len(means), count))
    for group in _groups(means, _CELL // 2):
        weights = cells.log_weights(means[group], 1)
        near, luck = _priority_sample(weights, random.exponential(size=len(weights)), _SUCCESSOR_CELLS)
        luck = luck.repeat(_CELL).astype(np.float32)
        logs = cells.seen_from(means[group], near) + luck
        chosen, own_luck = _priority_sample(logs, noise[random.randint(len(noise), size=len(group))], count)
        successors[group] = cells.members[near].ravel()[chosen[:, :count]]
        log_weights[group] = (own_luck + luck[chosen])[:, :count] - log_density[successors[group]]
    return successors, log_weights


def place(coefs: Any, n_states: int, room: float) -> Points:
    """The cloud of an even number of states, whose rows have this much room. It is called on the host."""
    plan = _ROOMY if room > 10 else _CLOSE if room > 2 else _CROWDED
    count, size = n_states // 2, len(coefs)
    _, persistence, axes = np.linalg.svd(coefs)
    persistence = persistence / max(persistence[0], 0.9)
    stds = (1 - plan.widening * persistence**2) ** -0.5
    distances = np.random.RandomState(1).chisquare(1, (max(100_000, n_states), size)) @ persistence**2
    rim = float(np.quantile(distances, 1 - _PAST_THE_RIM / n_states))
    start, draws = (_draws(x * count, stds, persistence, rim, x) @ axes for x in (1, _DRAWS))

    # Distances are measured in shocks, along their principal axes, which the cells' edges then follow.
    variances, directions = np.linalg.eigh(np.eye(size) - coefs @ coefs.T)
    to_shocks = directions / np.sqrt(variances)
    points = _evened_out(start @ to_shocks, draws @ to_shocks, plan.lloyd_steps) @ np.linalg.inv(to_shocks)
    # Lloyd's steps shrink the cloud, so its covariance is restored.
    points = points @ np.linalg.solve(
        np.linalg.cholesky(points.T @ points).T, np.linalg.cholesky(start.T @ start).T
    )
    # The outer rows take the most Newton steps, and so are kept together.
    points = points[np.argsort(((points @ coefs.T) ** 2).sum(1))]

    log_density = -((points @ axes.T / stds) ** 2).sum(1) / 2
    both, log_density = np.r_[points, -points], np.tile(log_density, 2)
    return Points(
        points,
        *_successors(
            both @ to_shocks,
            log_density,
            points @ coefs.T @ to_shocks,
            min(round(plan.successors * most_successors(n_states) / _USUAL), n_states),
        ),
    )
