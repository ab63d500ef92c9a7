"""Maximum entropy on a point cloud, for Gaussian VARs that are too large for a tensor grid.

1. `cloud_reduction.py` reduces the VAR to `s' = A s + e`, with `Cov(s) = I` and a shock in every direction.
2. `cloud_points.py` places the points, and picks a few successors for each.
3. Each row solves one dual with a ridge, for the means of `s` and the second moments of `x`. It always has a solution,
   and matches them only approximately.
4. The rows' average errors are fed back into their targets, and the states are rescaled to the exact covariance.

A `Cloud` pins the discrete choices of the first two steps. The rest is a smooth function of the parameters.
"""

from collections.abc import Iterator
from functools import partial
from importlib import import_module
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdisc.base import krylov, loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import is_traced, whole
from jaxdisc.base.errors import MomentWarning, is_ignored, warn
from jaxdisc.base.limits import block_elements, largest, limits, require_room
from jaxdisc.base.linalg import by_precision, cholesky, diagonal, dot, solve, solve_lower
from jaxdisc.base.programs import on_host, program
from jaxdisc.chain import products
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.layout import Layout, checked_mesh, map_blocks
from jaxdisc.chain.stationary import MAX_PRODUCTS
from jaxdisc.methods.maxent.grid import Grid
from jaxdisc.processes.forecasts import by_lag, forecast_law, forecast_names
from jaxdisc.processes.markov import MarkovProcess
from jaxdisc.processes.var import VAR
from jaxdisc.solver import ridge

# --- The reduced VAR `s' = A s + e` that a cloud discretizes, with `Cov(s) = I` and a shock in every direction.
#
# With one lag, that is only a whitening. With more, `s` holds `x` and some combinations of its forecasts, and a share
# of
# each shock is announced early (see `processes/forecasts.py`). More combinations forget less, and a smaller share
# spoils
# the conditional variance less, but both leave fewer points within reach of a row. All three are known in closed
# form, so
# the choice is made before anything is built. The input is concrete, and everything here runs on the host.


# The most dimensions that a cloud may have, and the most of those that are forecasts.
MOST_DIMENSIONS, _MOST_FORECASTS = 16, 8
# The periods over which forecasts are judged.
HORIZON = 20
# The shares of a shock that may be announced early.
_SHARES = np.geomspace(0.003, 0.25, 32)
# The descent on the combinations takes this many rounds, each with this many pairs of opposite steps.
_DESCENT_ROUNDS, _PAIRS = 150, 8


class Reduction(NamedTuple):
    """A choice of the reduced VAR with what it loses, or a stack of them.

    Attributes:
        directions: `(r, pK)`, the combinations of `x` and its forecasts that are kept.
        announced: The share of each shock that is announced early.
        forgotten: The largest error in an autocorrelation of `x`, over the horizon.
        drift: The error in the forecast of a variable's sum over twice the horizon, in that sum's deviations. It is
            halfway between the worst variable's and the average.
        variance_error: The largest relative error in a conditional variance.
        room: `N sqrt(det Q) / r^1.5`, for `N` states and shocks of covariance `Q`. Below one, too few points lie within
            reach of a row.
    """

    directions: Any
    announced: Any
    forgotten: Any
    drift: Any
    variance_error: Any
    room: Any

    @property
    def cost(self) -> Any:
        """Roughly the error of the cloud. A reduction that forgets nothing gets a head start."""
        memory = 1.5 * (self.forgotten + self.drift) + 0.02 * (self.forgotten > 1e-6)
        crowding = 0.035 / self.room + 0.05 * np.maximum(1 / self.room - 1, 0)
        return np.nan_to_num(memory + self.variance_error / 3 + crowding, nan=np.inf)

    def best(self) -> "Reduction":
        """The member of a stack with the least cost."""
        return Reduction(*(x[self.cost.argmin()] for x in self))


class _Judge:
    """Scores reductions of one VAR for a number of states.

    Attributes:
        components: `x`, and then the principal components of its forecasts net of `x`, as rows with unit variance.
    """

    def __init__(self, process: VAR, n_states: int) -> None:
        coefs, self.shocks, self.n_states = (
            by_lag(process.coefs).astype(float),
            process.cov.astype(float),
            n_states,
        )
        size, (self.matrix, cov) = len(self.shocks), forecast_law(coefs, self.shocks, 0.0)
        # The covariance is linear in the share that is announced.
        self.cov, self.slope = cov, forecast_law(coefs, self.shocks, float(len(coefs) > 1))[1] - cov
        ahead: Any = np.array([np.linalg.matrix_power(self.matrix, h + 1)[:size] for h in range(2 * HORIZON)])
        self.stds = np.sqrt(diagonal(cov)[:size])
        self.autocovs, self.sums = ahead[:HORIZON] @ cov[:, :size], ahead.sum(0)
        weights = np.arange(2 * HORIZON)[::-1]
        self.sum_variances = 2 * HORIZON * self.stds**2 + 2 * weights @ diagonal(ahead @ cov[:, :size])

        forecasts = solve(cholesky(cov[:size, :size]), ahead[:, :, size:]).reshape(
            2 * HORIZON * size, len(cov) - size
        )
        rest = cov[size:, size:] - cov[size:, :size] @ solve(cov[:size, :size], cov[:size, size:])
        variances, vectors = np.linalg.eigh(forecasts @ rest @ forecasts.T)
        leading = np.flatnonzero(variances > 1e-12)[::-1][: len(rest)]
        components = (vectors[:, leading] / np.sqrt(variances[leading])).T @ forecasts
        self.components = np.r_[
            np.eye(size, len(cov)) / self.stds[:, None], np.pad(components, ((0, 0), (size, 0)))
        ]

    def __call__(self, directions: np.ndarray, shares: np.ndarray) -> Reduction:
        """The stack of reductions with these directions `(B, r, pK)` and shares `(B,)`."""
        size, order = len(self.shocks), directions.shape[1]
        loadings = (self.cov + shares[:, None, None] * self.slope) @ directions.mT
        cov, autocov = directions @ loadings, directions @ self.matrix @ loadings
        coefs = solve(cov, autocov.mT).mT
        noise, rows = cov - coefs @ autocov.mT, [coefs[:, :size] * self.stds[:, None]]
        while len(rows) < 2 * HORIZON:
            rows.append(rows[-1] @ coefs)
        ahead = np.array(rows)
        gaps = (ahead[:HORIZON] @ cov[:, :, :size] * self.stds - self.autocovs[:, None]) / np.outer(
            self.stds, self.stds
        )
        forgotten = abs(gaps).max((0, 2, 3))
        # The reduced VAR's forecast of each sum, against the true one from the forecasts that its state implies.
        missed = ahead.sum(0) - self.sums @ solve(cov, loadings.mT).mT
        drift = np.sqrt(abs(diagonal(missed @ cov @ missed.mT)) / self.sum_variances)
        variance_error = abs(diagonal(noise)[:, :size] * self.stds**2 / diagonal(self.shocks) - 1).max(1)
        room = self.n_states * np.sqrt(np.linalg.det(noise) / np.linalg.det(cov)) / order**1.5
        return Reduction(
            directions, shares, forgotten, (drift.max(1) + drift.mean(1)) / 2, variance_error, room
        )


def _improved(judge: _Judge, best: Reduction) -> Reduction:
    """A reduction after a random descent that mixes the components that were dropped into those that were kept."""
    (order, _), size = best.directions.shape, len(judge.shocks)
    random, radius, dropped = np.random.RandomState(0), 0.1, judge.components[order:]
    for _ in range(_DESCENT_ROUNDS if len(dropped) and order > size else 0):
        steps = (
            radius * random.normal(size=(_PAIRS, order, len(dropped))) * (np.arange(order) >= size)[:, None]
        )
        changes = np.exp(radius * random.normal(size=_PAIRS))
        shares = np.clip(best.announced * np.r_[changes, 1 / changes], _SHARES[0], _SHARES[-1])
        found = judge(best.directions + np.r_[steps, -steps] @ dropped, shares).best()
        best, radius = (found, 1.3 * radius) if found.cost < best.cost else (best, 0.85 * radius)
    return best


def reduce(process: VAR, n_states: int) -> Reduction:
    """The reduction that suits this many states."""
    judge, size = _Judge(process, n_states), len(process.cov)
    shares = _SHARES if len(judge.cov) > size else np.zeros(1)
    orders = range(size, min(len(judge.components), size + _MOST_FORECASTS, MOST_DIMENSIONS) + 1)
    options = [
        judge(judge.components[None, :order].repeat(len(shares), 0), shares).best() for order in orders
    ]
    leaders = sorted(options, key=lambda x: x.cost)[:3]
    return min((_improved(judge, x) for x in leaders), key=lambda x: x.cost)


# --- The points of a cloud, and each one's successors, for the whitened VAR `s' = A s + e` with `Cov(s) = I`.
#
# These are discrete choices that a pinned cloud keeps, so they are made once, in NumPy and from fixed seeds. Half of
# the
# points are the mirror images of the others. Both searches look only at a fixed number of nearby cells of points, so
# their time grows in proportion to the points.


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


# --- Maximum entropy on a point cloud, for Gaussian VARs that are too large for a tensor grid.


# With more variables than this, rows match their variances, and only the feedback their covariances.
_ALL_PAIRS = 8
# How often the rows are solved, with their errors fed back in between.
_ROUNDS = 8


class Cloud(Grid):
    """A pinned point cloud. It has a `shape` of one axis, and no `spans`, `bends` or `rotation`."""

    data = ("_directions", "_points", "_ridge")  # type: ignore[assignment]
    static = ("shape", "_lags", "_announced", "_structure")  # type: ignore[assignment]
    spans: Any = None
    bends = rotation = _given = _anchor = _reached = None

    def __init__(self, lags: int, reduction: Reduction, points: Points) -> None:
        self.shape, self._lags, self._structure = (2 * len(points.points),), lags, None
        self._directions, self._announced, self._points = (
            reduction.directions,
            float(reduction.announced),
            points,
        )
        # The ridges on the means and on the second moments. The less room a row has, the less it can be asked to match.
        penalty = min(max(0.016 / reduction.room, 5e-4), 0.15)
        self._ridge = np.array([penalty, penalty + 0.045], points.points.dtype)

    def __repr__(self) -> str:
        return f"Grid(cloud, {self.shape[0]:,} states in {len(self._directions)} dimensions)"


def _powers(matrix: Array, first: Array, count: int) -> Array:
    """`first @ matrix ** h` for `h` from zero up."""
    return loops.scan(lambda x, _: (dot(x, matrix), x), first, xp.arange(count))[1]


def _whitened(matrix: Array, cov: Array, directions: Array) -> tuple[Array, Array]:
    """`A`, and the loadings of `x` and its forecasts on `s`, whose first coordinates span `x`."""
    to_state = solve_lower(cholesky(dot(directions, cov, directions.T)), directions)
    loadings = dot(cov, to_state.T)
    return dot(to_state, matrix, loadings), loadings


def fit_cloud(process: VAR, reduction: Reduction, n_states: int) -> Cloud:
    """The cloud of a concrete VAR, with an even number of states."""

    def placed(process: VAR) -> tuple[Any, Points]:
        coefs, cov = by_lag(process.coefs).astype(float), process.cov.astype(float)
        reduced = _whitened(*forecast_law(coefs, cov, reduction.announced), reduction.directions)[0]
        points, successors, log_weights = place(reduced, n_states, reduction.room)
        dtype = process.dtype
        return reduction.directions.astype(dtype), Points(
            points.astype(dtype), successors, log_weights.astype(dtype)
        )

    directions, points = on_host(placed, jax.device_get(process))
    return Cloud(len(process.axes) // len(process.cov), reduction._replace(directions=directions), points)


class _Targets(NamedTuple):
    """What the rows aim for, in shock units. The feedback moves it, so that on average they get what is true.

    Attributes:
        means: `(n, r)`, each row's mean.
        precision: `(r, r)`, that of the normal prior.
        second: `(K, K)`, the second moments of the shocks to `x`.
    """

    means: Array
    precision: Array
    second: Array


def _mean_weights(coefs: Array, root: Array, size: int) -> Array:
    """How much a miss in a row's mean, in shocks, harms the forecasts of `x` over the horizon: a Cholesky factor."""
    responses = dot(_powers(coefs, xp.eye(size, len(coefs), dtype=coefs.dtype), HORIZON), root[None])
    errors = xp.cumsum(dot(responses, responses.mT), 0)
    scaled = jax.vmap(lambda error, response: solve_lower(cholesky(error), response))(errors, responses)
    return cholesky(dot(scaled.mT, scaled).sum(0) + 0.01 * xp.eye(len(coefs), dtype=coefs.dtype))


def _pairs(size: int) -> list[tuple[int, int]]:
    """The second moments that a row matches."""
    return [(i, j) for i, j in combinations_with_replacement(range(size), 2) if i == j or size <= _ALL_PAIRS]


@partial(jax.checkpoint, prevent_cse=False)
def _solve_row(shared: tuple, row: tuple) -> tuple[Array, Array, Array]:
    """A row's probabilities, its multipliers and its mean."""
    (points, weights, penalty, precision, second), (successors, log_weights, mean, start) = shared, row
    shocks = points.at[successors].get(mode="promise_in_bounds", wrap_negative_indices=False) - mean[None]
    first, other = (np.array(x) for x in zip(*_pairs(len(second)), strict=True))
    scales = xp.sqrt(np.where(first == other, 0.5, 1).astype(mean.dtype) / penalty[1])
    squares = (shocks[:, first] * shocks[:, other] - second[first, other][None]) * scales[None]
    features = xp.concatenate([dot(shocks, weights) / penalty[0] ** 0.5, squares], 1)
    log_prior = log_weights - (dot(shocks, precision) * shocks).sum(1) / 2
    multipliers = ridge.minimize(log_prior, features, start)
    p = xp.softmax(log_prior + dot(features, multipliers))
    return p, multipliers, mean + dot(p, shocks)


def _accepted(coefs: Array, to_shocks: Array, size: int, excess: Array) -> tuple[Array, Array]:
    """The shocks' covariance to aim for, and that of `s`, given the `excess` of the rows' covariance over the identity.

    Rows cannot be as narrow as the forecasts' shocks. That extra noise is accepted as more news, which widens the law
    of the forecasts and leaves that of `x` alone.
    """
    identity = xp.eye(len(coefs), dtype=coefs.dtype)
    if len(coefs) == size:
        return identity, identity
    now, ahead = to_shocks[:, size:], dot(to_shocks, coefs)[:, size:]
    system = xp.kron(now[size:], now[size:]) - xp.kron(ahead[size:], ahead[size:])
    wider = solve(system, excess[size:, size:].ravel()).reshape(len(coefs) - size, -1)
    return identity + dot(now, wider, now.T) - dot(ahead, wider, ahead.T), identity + xp.pad(wider, (size, 0))


def _corrected(pairs: Layout, block: int, factors: tuple[Array, Array], law: Array, tol: float) -> Array:
    """The stationary law, to this share of the error of one that is near it."""
    law = xp.stop_gradient(law)

    def outflow(mass: Array) -> Array:
        return mass - products.push(pairs, block, factors, mass)

    return law - krylov.solve(lambda x: outflow(x) + law * x.sum(), outflow(law), tol, MAX_PRODUCTS)


@program("solving the cloud's rows", static=2, thorough=True)
def build_cloud(mesh: Any, block: int, process: VAR, cloud: Cloud) -> tuple[Chain, Array]:
    """The chain, and the largest error in the shocks' covariance that the feedback left."""
    dtype, size, n_states = process.dtype, len(process.cov), cloud.shape[0]
    half, successors, log_weights = cloud._points
    half, log_weights, directions, penalty = (
        xp.asarray(x, dtype) for x in (half, log_weights, cloud._directions, cloud._ridge)
    )
    coefs, loadings = _whitened(
        *forecast_law(by_lag(process.coefs), process.cov, cloud._announced), directions
    )
    identity, count = xp.eye(len(coefs), dtype=dtype), len(half)
    root = cholesky(identity - dot(coefs, coefs.T))
    to_shocks, weights = solve_lower(root, identity), _mean_weights(coefs, root, size)
    points, true_means = dot(xp.concatenate([half, -half]), to_shocks.T), dot(half, coefs.T, to_shocks.T)

    # A state and its mirror image have the same mass, so the chain of such pairs gives the stationary law.
    pairs = Layout((count,), ((),), mesh, sparse=True)
    successors, log_weights = (pairs.place(pairs.pad(x), True) for x in (successors, log_weights))
    features = len(coefs) + len(_pairs(size))

    def solve_rows(shared: tuple, rows: tuple) -> tuple[Array, Array, Array]:
        return map_blocks(
            partial(_solve_row, shared), rows, max(block // (successors.shape[1] * features), 8)
        )

    def one_round(_: Array, state: tuple) -> tuple:
        targets, multipliers, law = state[:3]
        rows = (successors, log_weights, pairs.pad(targets.means), multipliers)
        p, multipliers, means = pairs.on_each_device(solve_rows, (False, True), True)(
            (points, weights, penalty, *targets[1:]), rows
        )
        law = _corrected(pairs, block, (p, successors % count), law, 1e-3)
        weighted = half.T * law[None]
        # The chain's own regression of the next state on this one, and its residuals' covariance, which should be I.
        cov = dot(weighted, half)
        slopes = solve(cov, dot(weighted, pairs.gather(means)))
        found = dot(to_shocks, cov, to_shocks.T) - dot(slopes.T, cov, slopes)
        goal, wanted = _accepted(coefs, to_shocks, size, found - identity)
        miss, inverse = goal - found, solve(found, identity)
        targets = _Targets(
            targets.means + true_means - dot(half, slopes),
            targets.precision - dot(inverse, miss, inverse),
            targets.second + miss[:size, :size],
        )
        return targets, multipliers, law, p, wanted, xp.abs(miss).max()

    first = (
        _Targets(true_means, identity, identity[:size, :size]),
        xp.zeros((len(successors), features), dtype),
    )
    blank = xp.full(count, 1 / count, dtype), xp.zeros_like(log_weights), identity, identity[0, 0]
    law, p, wanted, miss = loops.fori_loop(0, _ROUNDS, one_round, (*first, *blank))[2:]
    law = _corrected(pairs, block, (p, successors % count), law, by_precision(law, 1e-7, 1e-3))
    rescale = dot(cholesky(wanted), solve_lower(cholesky(dot(half.T * law[None], half)), identity))

    poison = xp.where(process.valid() & ~xp.isnan(miss), 1, xp.nan).astype(dtype)
    p, successors, offsets = (
        poison * pairs.gather(p),
        pairs.gather(successors),
        dot(half, rescale.T, loadings.T),
    )
    states = xp.tile(process.mean, cloud._lags)[None] + poison * xp.concatenate([offsets, -offsets])
    layout = Layout((n_states,), ((),), mesh, sparse=True)
    both = xp.concatenate([p, p]), xp.concatenate([successors, (successors + count) % n_states])
    p, successors, states, matched = (
        layout.place(layout.pad(x), True) for x in (*both, states, xp.zeros(n_states, xp.int32))
    )
    labels: dict[str, Any] = {
        "names": forecast_names(process.variables, size, cloud._lags),
        "auxiliary": tuple(range(size, size * cloud._lags)),
        "announced": cloud._announced,
    }
    return Chain(layout, (p, successors), states, matched, "maxent", **labels), miss


# --- What `maxent` checks before it builds a point cloud, and what it says about the result.


# The fewest states that a cloud may have, and the most that a warning proposes.
FEWEST_STATES, _MOST_PROPOSED = 256, 2**21
# A reduction forgets if it misses an autocorrelation, or the forecast of a long sum, by more than this.
_FORGETS = 0.02
# The feedback has stalled if it leaves this error in the shocks' covariance, and this much room prevents that.
_STALLS, _AMPLE_ROOM = 0.03, 3


def cloud_obstacle(process: MarkovProcess) -> str | None:
    """Why a process can have no cloud, if so."""
    if not isinstance(process, VAR):
        return f"takes a Gaussian jd.VAR, and this process is a {type(process).__name__}: leave grid out."
    if not process.gaussian or (not is_traced(process.cov) and not jax.device_get(process.cov).any()):
        return "needs a shock in every direction, but cov is singular: leave grid out, or drop a variable."
    if len(process._lags.current) < len(process.cov):
        return "cannot take lags in companion form: pass coefs of shape (p, K, K), and the cov of those K variables."
    if len(process.cov) > MOST_DIMENSIONS:
        return (
            f"takes at most {MOST_DIMENSIONS} variables, and this VAR has {len(process.cov)}: keep those that your "
            "model needs, or fit the VAR to a few factors."
        )
    return None


def cloud_advice(process: MarkovProcess) -> str:
    """A sentence for a message about a tensor grid that is too small or too large, if a cloud could serve instead."""
    if isinstance(process, VAR) and len(process.axes) > 3:
        if cause := cloud_obstacle(process):
            return f" A point cloud {cause}" * (len(process.cov) > MOST_DIMENSIONS)
        columns = ", whose states hold forecasts in place of the lags" * (
            len(process.axes) > len(process.cov)
        )
        return f' For a VAR of this size, call jd.maxent(process, grid="cloud"){columns}.'
    return ""


def _checked(process: Any) -> VAR:
    if cause := cloud_obstacle(process):
        raise ValueError(f"grid='cloud' {cause}")
    return process


def cloud_bytes(process: MarkovProcess, n_states: int, mesh: Any = None) -> float:
    """What counts against the limit on each device: twice a cloud's size, as its peak is twice a tensor grid's."""
    width = process.dtype.itemsize
    each = most_successors(n_states) * (width + 4) + len(process.axes) * width
    return 2 * n_states * each / Layout.of((n_states,), checked_mesh(mesh)).devices


def choose_cloud(process: MarkovProcess, max_states: Any, mesh: Any = None) -> tuple[Cloud, Reduction]:
    """The cloud of a concrete process, with the reduction behind it."""
    process, n_states = (
        _checked(process),
        whole("max_states", max_states, FEWEST_STATES, " for a cloud") // 2 * 2,
    )
    process.check()

    def fitting(room: float) -> str:
        most = largest(lambda count: cloud_bytes(process, count, mesh) <= room, min(n_states, 2**31 - 1))
        return f"max_states={most} would fit." if most >= FEWEST_STATES else "No cloud would fit."

    require_room(n_states, cloud_bytes(process, n_states, mesh), "max_states", fitting)
    reduction = _reduced(process, n_states)
    return fit_cloud(process, reduction, n_states), reduction


def _reduced(process: VAR, n_states: int) -> Reduction:
    return on_host(reduce, jax.device_get(process), n_states)


def _forgets(reduction: Reduction) -> bool:
    return max(reduction.forgotten, reduction.drift) > _FORGETS


def cloud_shortfall(
    process: Any, n_states: int, reduction: Reduction | None, miss: float = 0.0
) -> str | None:
    """What is wrong with a cloud, if anything, and a size that mends it. A pinned one has no `reduction` to judge."""
    faults = []
    if reduction and reduction.room < 1:
        faults.append(
            f"too few points lie within reach of a row (its room is {reduction.room:.2g}, and should be over 1)"
        )
    if reduction and _forgets(reduction):
        faults.append(
            f"it keeps {len(reduction.directions)} of the {len(process.axes)} dimensions, and so misses "
            f"autocorrelations by {reduction.forgotten:.2g} and long forecasts by {reduction.drift:.2g} deviations"
        )
    if miss > _STALLS:
        faults.append(f"the feedback on its rows stalled, with the shocks' covariance {miss:.0%} off")
    if not faults or is_ignored(MomentWarning):
        return None
    remedy, size = "No cloud that fits in memory mends that, so use fewer variables or lags.", 2 * n_states
    while size <= _MOST_PROPOSED and cloud_bytes(process, size) <= limits.chain_bytes:
        larger = _reduced(process, size)
        if larger.room >= (_AMPLE_ROOM if miss > _STALLS else 1) and not _forgets(larger):
            remedy = f'To mend it, call jd.maxent(process, grid="cloud", max_states={size}).'
            break
        size *= 2
    return f"A cloud of {n_states:,} states is too small for this VAR: {'; '.join(faults)}. {remedy}"


def cloud_chain(process: MarkovProcess, cloud: Cloud, mesh: Any) -> tuple[Chain, float | None]:
    """The chain on a cloud, and the error that its feedback left, unless that is traced."""
    var = _checked(process)
    if (len(var.axes) // len(var.cov), len(var.axes)) != (cloud._lags, cloud._directions.shape[1]):
        raise ValueError(f"grid={cloud!r} was fitted to a VAR of another size: call jd.fit_grid on this one.")
    chain, miss = build_cloud(checked_mesh(mesh), block_elements(), var, cloud)
    if is_traced(miss):
        return chain, None
    if not float(jax.block_until_ready(miss)) >= 0:
        var.check()
        raise ValueError(
            "The cloud's rows are NaN, since it has too few points for so persistent a VAR, or was fitted to a very "
            "different one: raise max_states, use float64, or call jd.fit_grid on this process."
        )
    return chain, float(miss)


def reviewed_cloud(process: MarkovProcess, cloud: Cloud, reduction: Reduction | None, mesh: Any) -> Chain:
    """The chain on a cloud, with a warning if it falls short."""
    chain, miss = cloud_chain(process, cloud, mesh)
    if miss is not None:
        warn(cloud_shortfall(process, chain.n_states, reduction, miss), MomentWarning)
    return chain
