"""Maximum entropy on a point cloud, for Gaussian VARs that are too large for a tensor grid.

A tensor grid multiplies with each variable and lag. A cloud instead scatters a given number of points over the
stationary law, and lets each move to a few others (see docs/large-vars.md). The work goes in this order:

1. `reduction.py` reduces the VAR to `s' = A s + e`, with `Cov(s) = I` and a shock in every direction.
2. The points are placed, and a few successors are picked for each.
3. A `Cloud` pins the discrete choices of those two steps, so that the rest is a smooth function of the parameters.
4. Each row solves one dual with a ridge, for the means of `s` and the second moments of the variables `x`. It always
   has a solution, and matches them only approximately. The rows' average errors are fed back into their targets, and
   the states are rescaled to the exact covariance.
5. The last section is what `maxent` calls: the checks before a build, and the warnings after it.

In shapes, `K` counts the variables, `p` the lags, `r` the dimensions of `s`, and `n` half of the states.
"""

import math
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
from jaxdisc.base.errors import MomentWarning, is_ignored
from jaxdisc.base.limits import block_elements, largest, limits, require_room
from jaxdisc.base.linalg import by_precision, cholesky, dot, solve, solve_lower
from jaxdisc.base.programs import on_host, program
from jaxdisc.chain import products
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.layout import Layout, checked_mesh, map_blocks
from jaxdisc.chain.stationary import MAX_PRODUCTS
from jaxdisc.methods.maxent.reduction import HORIZON, MOST_DIMENSIONS, Reduction, reduce
from jaxdisc.methods.maxent.scattered import ScatteredGrid
from jaxdisc.processes.forecasts import by_lag, forecast_law, forecast_names
from jaxdisc.processes.markov import MarkovProcess
from jaxdisc.processes.var import VAR
from jaxdisc.solver import ridge

# --- Points and successors ---
#
# These are discrete choices that a pinned cloud keeps, so they are made once, in NumPy and from fixed seeds. Half of
# the points are the mirror images of the others. The searches for a draw's nearest point and for a row's successors
# look only at a fixed number of nearby cells of points, so their time grows in proportion to the points.

# The usual number of a row's successors.
_USUAL_SUCCESSORS = 128
# The fractional parts of the multiples of this number are evenly spread between zero and one.
_GOLDEN = (5**0.5 - 1) / 2
# About this many points would lie past the rim, where the law is cut off.
_PAST_THE_RIM = 8
# A step of Lloyd's algorithm takes this many draws for each point.
_DRAWS = 16
# The number of points in a cell.
_CELL = 64
# How many cells are searched for a draw's nearest point, and for a row's successors.
_NEAREST_CELLS = 32
_SUCCESSOR_CELLS = 256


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
    """

    points: Any
    successors: Any
    log_weights: Any


def most_successors(n_states: int) -> int:
    """The most successors that a row has. It grows slowly with the states, so that the sampling error falls too."""
    growth = max(n_states / 20_000, 1) ** 0.2
    return 16 * round(_USUAL_SUCCESSORS / 16 * growth)


def _ordered(points: np.ndarray, size: int) -> np.ndarray:
    """An order of the points in which each run of `size` is a compact cell, by halving along the widest direction."""
    order = np.arange(len(points))
    waiting = [(0, len(points))]
    while waiting:
        start, stop = waiting.pop()
        if stop - start > size:
            own = points[order[start:stop]]
            widest = own.var(0).argmax()
            # The first half is rounded up to whole cells.
            half = -(-(stop - start) // (2 * size)) * size
            order[start:stop] = order[start:stop][np.argpartition(own[:, widest], half)]
            waiting += [(start, start + half), (start + half, stop)]
    return order


def _groups(points: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """The indices of the points, in compact groups of this size."""
    order = _ordered(points, size)
    return (order[start : start + size] for start in range(0, len(points), size))


class _Cells:
    """Points in cells, each with a log weight `bias` besides a standard normal kernel.

    Attributes:
        members: `(cells, _CELL)`, their indices. The last cell is filled up with points of no weight.
        centers: The mean of each cell's points.
        variances: Their variance along each axis.
        log_mass: The log of their total weight.
        table: `(cells, _CELL, r + 1)`. Its product with `(x, 1)` is each point's log weight as seen from `x`.
    """

    def __init__(self, points: np.ndarray, bias: np.ndarray) -> None:
        spare = -len(points) % _CELL
        order = _ordered(points, _CELL)
        self.members = np.pad(order, (0, spare), "edge").reshape(-1, _CELL)
        bias = np.pad(bias[order], (0, spare), constant_values=-1e30).reshape(-1, _CELL)
        own = points[self.members]
        # Up to a term in `x` alone, the log kernel `-|x - y|^2 / 2` of a point `y` is `x y - |y|^2 / 2`.
        intercepts = bias - (own**2).sum(2) / 2
        self.table = np.concatenate([own, intercepts[..., None]], 2).astype(np.float32)
        self.centers = own.mean(1)
        self.variances = own.var(1)
        self.log_mass = xp.logsumexp(bias, 1)

    def log_weights(self, group: np.ndarray, blur: float) -> np.ndarray:
        """Roughly the log weight of each cell as seen from a group of points, by a kernel of variance `blur`."""
        spread = blur + self.variances + group.var(0)
        gaps = self.centers - group.mean(0)
        return self.log_mass - (gaps**2 / spread + np.log(spread)).sum(1) / 2

    def seen_from(self, group: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The log weight of each point in these cells, as seen from each of a group."""
        table = self.table[cells].reshape(-1, self.table.shape[2])
        return np.c_[group, np.ones(len(group))].astype(np.float32) @ table.T


def _priority_sample(log_weights: np.ndarray, noise: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The entries with the largest log weight plus exponential noise, and minus the log of each one's chance of that.

    This is the priority sampling of Duffield, Lund and Thorup, whose corrected weights are unbiased. It runs along the
    last dimension.
    """
    size = log_weights.shape[-1]
    if size <= count:
        return np.broadcast_to(np.arange(size), log_weights.shape), np.zeros(log_weights.shape)
    priorities = log_weights + noise
    top = np.argpartition(priorities, size - count - 1)[..., -count - 1 :]
    # The threshold is the highest priority that was left out.
    threshold = np.take_along_axis(priorities, top[..., :1], -1)
    chosen = top[..., 1:]
    return chosen, np.maximum(threshold - np.take_along_axis(log_weights, chosen, -1), 0)


def _draws(count: int, stds: np.ndarray, persistence: np.ndarray, rim: float, seed: int) -> np.ndarray:
    """Shifted Sobol points from a normal law, on one side of the first axis and within the rim."""
    sobol = import_module("scipy.stats.qmc").Sobol(len(stds), scramble=False)
    shift = np.random.RandomState(seed).rand(len(stds))
    kept: list[np.ndarray] = []
    while sum(map(len, kept)) < count:
        uniform = (sobol.random(2**13) + shift) % 1
        uniform[:, 0] = (1 + uniform[:, 0]) / 2
        normal = xp.ndtri(uniform) * stds
        kept.append(normal[normal**2 @ persistence**2 <= rim])
    return np.concatenate(kept)[:count]


def _evened_out(points: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """The points after a step of Lloyd's algorithm, which moves each to the middle of the draws nearest to it."""
    count = len(points)
    cells = _Cells(np.r_[points, -points], np.zeros(2 * count))
    nearest = np.empty(len(draws), int)
    for group in _groups(draws, 2 * _CELL):
        closeness = cells.log_weights(draws[group], 0.01)
        # Without noise, the sample is simply the closest cells.
        near, _ = _priority_sample(closeness, np.zeros(1), _NEAREST_CELLS)
        candidates = cells.members[near].ravel()
        nearest[group] = candidates[cells.seen_from(draws[group], near).argmax(1)]
    # A draw that is nearest to a mirror image is reflected, and counts for the point itself.
    owner = nearest % count
    folded = np.where(nearest < count, 1, -1) * draws.T
    sums = np.stack([np.bincount(owner, column, count) for column in folded], 1)
    # Each point counts as one of its own draws, so one that has no other stays where it is.
    return (points + sums) / (1 + np.bincount(owner, minlength=count))[:, None]


def _successors(
    points: np.ndarray, log_density: np.ndarray, means: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each mean, a sample of the points by their prior, and its log weights. The shock is standard normal.

    A group of nearby rows first samples cells, and then each row samples points in those cells. A point's weight is
    the inverse of the points' density there, times the inverse of its chance of passing both stages.
    """
    cells = _Cells(points, -log_density)
    random = np.random.RandomState(0)
    # Each row reads its noise from a random place in one evenly spread sequence. Neighbours in a cell then seldom win
    # together, which stratifies the sample.
    width = min(len(cells.members), _SUCCESSOR_CELLS) * _CELL
    exponentials = -np.log(np.arange(1, 3 * width) * _GOLDEN % 1)
    noise = np.lib.stride_tricks.sliding_window_view(exponentials.astype(np.float32), width)

    successors = np.empty((len(means), count), np.int32)
    log_weights = np.empty((len(means), count))
    for group in _groups(means, _CELL // 2):
        cell_weights = cells.log_weights(means[group], 1)
        cell_noise = random.exponential(size=len(cell_weights))
        near, cell_correction = _priority_sample(cell_weights, cell_noise, _SUCCESSOR_CELLS)
        cell_correction = cell_correction.repeat(_CELL).astype(np.float32)

        point_weights = cells.seen_from(means[group], near) + cell_correction
        places = random.randint(len(noise), size=len(group))
        chosen, point_correction = _priority_sample(point_weights, noise[places], count)

        successors[group] = cells.members[near].ravel()[chosen[:, :count]]
        correction = point_correction + cell_correction[chosen]
        log_weights[group] = correction[:, :count] - log_density[successors[group]]
    return successors, log_weights


def place(coefs: Any, n_states: int, room: float) -> Points:
    """The cloud of an even number of states, whose rows have this much room. It is called on the host."""
    if room > 10:
        plan = _ROOMY
    elif room > 2:
        plan = _CLOSE
    else:
        plan = _CROWDED
    count = n_states // 2
    size = len(coefs)

    # The points come from a normal law that is widened along the persistent directions, and cut off at a rim.
    _, persistence, axes = np.linalg.svd(coefs)
    persistence = persistence / max(persistence[0], 0.9)
    stds = (1 - plan.widening * persistence**2) ** -0.5
    distances = np.random.RandomState(1).chisquare(1, (max(100_000, n_states), size)) @ persistence**2
    rim = float(np.quantile(distances, 1 - _PAST_THE_RIM / n_states))
    start = _draws(count, stds, persistence, rim, seed=1) @ axes
    draws = _draws(plan.lloyd_steps * _DRAWS * count, stds, persistence, rim, seed=_DRAWS) @ axes

    # Distances are measured in shocks, along their principal axes, which the cells' edges then follow.
    variances, directions = np.linalg.eigh(np.eye(size) - coefs @ coefs.T)
    to_shocks = directions / np.sqrt(variances)
    points = start @ to_shocks
    # Each step has draws of its own. With the same ones, the points would settle into the gaps of that one sample.
    for own_draws in np.split(draws @ to_shocks, plan.lloyd_steps):
        points = _evened_out(points, own_draws)
    points = points @ np.linalg.inv(to_shocks)
    # Lloyd's steps shrink the cloud, so its covariance is restored.
    shrunk_root = np.linalg.cholesky(points.T @ points)
    start_root = np.linalg.cholesky(start.T @ start)
    points = points @ np.linalg.solve(shrunk_root.T, start_root.T)
    # The outer rows take the most Newton steps, and so are kept together.
    squared_means = ((points @ coefs.T) ** 2).sum(1)
    points = points[np.argsort(squared_means)]

    log_density = -((points @ axes.T / stds) ** 2).sum(1) / 2
    n_successors = min(round(plan.successors * most_successors(n_states) / _USUAL_SUCCESSORS), n_states)
    successors, log_weights = _successors(
        points=np.r_[points, -points] @ to_shocks,
        log_density=np.tile(log_density, 2),
        means=points @ coefs.T @ to_shocks,
        count=n_successors,
    )
    return Points(points, successors, log_weights)


# --- The pinned cloud ---


class Cloud(ScatteredGrid):
    """A pinned point cloud."""

    data = ("_directions", "_points", "_ridge")
    static = ("shape", "_lags", "_announced", "_structure")
    name = "cloud"
    noun = "a cloud"
    default_states = 20_000

    def __init__(self, lags: int, reduction: Reduction, points: Points) -> None:
        self.shape = (2 * len(points.points),)
        self._lags = lags
        self._structure = None
        self._directions = reduction.directions
        self._announced = float(reduction.announced)
        self._points = points
        # The ridges on the means and on the second moments. The less room a row has, the less it can be asked to match.
        crowding = 1 / max(reduction.room, reduction.room**2)
        penalty = min(max(0.016 * crowding, 5e-4), 0.15)
        self._ridge = np.array([penalty, penalty + 0.045], points.points.dtype)

    def __repr__(self) -> str:
        return f"Grid(cloud, {self.shape[0]:,} states in {len(self._directions)} dimensions)"

    @classmethod
    def obstacle(cls, process: MarkovProcess) -> str | None:
        return cloud_obstacle(process)

    @classmethod
    def pinned(cls, process: Any, max_states: Any) -> tuple[Any, str | None]:
        cloud, reduction = choose_cloud(process, max_states)
        return cloud, cloud_shortfall(process, cloud.shape[0], reduction)

    @classmethod
    def fresh_chain(cls, process: Any, max_states: Any, mesh: Any) -> tuple[Chain, str | None]:
        cloud, reduction = choose_cloud(process, max_states, mesh)
        chain, miss = cloud_chain(process, cloud, mesh)
        return chain, cloud_shortfall(process, chain.n_states, reduction, miss or 0)

    def chain(self, process: Any, mesh: Any) -> tuple[Chain, str | None]:
        chain, miss = cloud_chain(process, self, mesh)
        return chain, cloud_shortfall(process, chain.n_states, None, miss) if miss else None


def _whitened(matrix: Array, cov: Array, directions: Array) -> tuple[Array, Array]:
    """`A`, and the loadings of `x` and its forecasts on `s`, whose first coordinates span `x`."""
    to_state = solve_lower(cholesky(dot(directions, cov, directions.T)), directions)
    loadings = dot(cov, to_state.T)
    return dot(to_state, matrix, loadings), loadings


def fit_cloud(process: VAR, reduction: Reduction, n_states: int) -> Cloud:
    """The cloud of a concrete VAR, with an even number of states."""

    def placed(process: VAR) -> tuple[Any, Points]:
        coefs = by_lag(process.coefs).astype(float)
        matrix, cov = forecast_law(coefs, process.cov.astype(float), reduction.announced)
        reduced_coefs, _ = _whitened(matrix, cov, reduction.directions)
        points, successors, log_weights = place(reduced_coefs, n_states, reduction.room)
        dtype = process.dtype
        half = Points(points.astype(dtype), successors, log_weights.astype(dtype))
        return reduction.directions.astype(dtype), half

    directions, points = on_host(placed, jax.device_get(process))
    lags = len(process.axes) // len(process.cov)
    return Cloud(lags, reduction._replace(directions=directions), points)


# --- The rows, and the feedback on them ---

# With more variables than this, rows match their variances, and only the feedback matches their covariances.
_ALL_PAIRS = 8
# How often the rows are solved, with their errors fed back in between.
_ROUNDS = 8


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


class _Round(NamedTuple):
    """What one round of the feedback hands to the next.

    Attributes:
        targets: What the rows aim for in the next round.
        multipliers: Each row's solution of its dual, from which the next round starts.
        law: `(n,)`, the stationary mass of each state together with its mirror image.
        p: `(n, k)`, the probability of each successor.
        state_cov: The covariance that `s` should have.
        miss: The largest error in the shocks' covariance.
    """

    targets: _Targets
    multipliers: Array
    law: Array
    p: Array
    state_cov: Array
    miss: Array


def _powers(matrix: Array, first: Array, count: int) -> Array:
    """`first @ matrix ** h` for `h` from zero up."""
    return loops.scan(lambda x, _: (dot(x, matrix), x), first, xp.arange(count))[1]


def _mean_weights(coefs: Array, root: Array, size: int) -> Array:
    """How much a miss in a row's mean, in shocks, harms the forecasts of `x` over the horizon: a Cholesky factor.

    The harm at each horizon is the response of `x` to the miss, measured against the forecast error at that horizon.
    """
    select_x = xp.eye(size, len(coefs), dtype=coefs.dtype)
    responses = dot(_powers(coefs, select_x, HORIZON), root[None])
    error_covs = xp.cumsum(dot(responses, responses.mT), 0)
    scaled = jax.vmap(lambda cov, response: solve_lower(cholesky(cov), response))(error_covs, responses)
    harm = dot(scaled.mT, scaled).sum(0)
    return cholesky(harm + 0.01 * xp.eye(len(coefs), dtype=coefs.dtype))


def _pairs(size: int) -> list[tuple[int, int]]:
    """The pairs of variables whose second moments a row matches."""
    if size <= _ALL_PAIRS:
        return list(combinations_with_replacement(range(size), 2))
    return [(i, i) for i in range(size)]


@partial(jax.checkpoint, prevent_cse=False)
def _solve_row(shared: tuple, row: tuple) -> tuple[Array, Array, Array]:
    """A row's probabilities, its multipliers and its mean, all in shock units."""
    points, mean_weights, penalty, precision, second = shared
    successors, log_weights, mean, start = row
    shocks = points.at[successors].get(mode="promise_in_bounds", wrap_negative_indices=False) - mean[None]

    # Each feature is divided by the root of its ridge, so that the dual's ridge is the identity.
    left, right = (np.array(x) for x in zip(*_pairs(len(second)), strict=True))
    # The square of a standard normal shock has twice the variance of a product of two.
    inverse_variances = np.where(left == right, 0.5, 1).astype(mean.dtype)
    scales = xp.sqrt(inverse_variances / penalty[1])
    squares = (shocks[:, left] * shocks[:, right] - second[left, right][None]) * scales[None]
    levels = dot(shocks, mean_weights) / penalty[0] ** 0.5
    features = xp.concatenate([levels, squares], 1)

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
    now = to_shocks[:, size:]
    ahead = dot(to_shocks, coefs)[:, size:]
    # The forecasts' extra covariance `W` solves `now W now' - ahead W ahead' = excess` in the forecasts' block.
    system = xp.kron(now[size:], now[size:]) - xp.kron(ahead[size:], ahead[size:])
    wider = solve(system, excess[size:, size:].ravel()).reshape(len(coefs) - size, -1)
    shock_cov = identity + dot(now, wider, now.T) - dot(ahead, wider, ahead.T)
    state_cov = identity + xp.pad(wider, (size, 0))
    return shock_cov, state_cov


def _corrected(pairs: Layout, block: int, factors: tuple[Array, Array], law: Array, tol: float) -> Array:
    """The stationary law, from a `law` that is near it. The error shrinks to the share `tol` of that one's."""
    law = xp.stop_gradient(law)

    def outflow(mass: Array) -> Array:
        return mass - products.push(pairs, block, factors, mass)

    return law - krylov.solve(lambda x: outflow(x) + law * x.sum(), outflow(law), tol, MAX_PRODUCTS)


@program("solving the cloud's rows", static=2, thorough=True)
def build_cloud(mesh: Any, block: int, process: VAR, cloud: Cloud) -> tuple[Chain, Array]:
    """The chain, and the largest error in the shocks' covariance that the feedback left."""
    dtype = process.dtype
    size = len(process.cov)
    n_states = cloud.shape[0]
    half, successors, log_weights = cloud._points
    half = xp.asarray(half, dtype)
    log_weights = xp.asarray(log_weights, dtype)
    directions = xp.asarray(cloud._directions, dtype)
    penalty = xp.asarray(cloud._ridge, dtype)
    count = len(half)

    # The reduced VAR at these parameters, and then the points and their true conditional means in shock units.
    matrix, full_cov = forecast_law(by_lag(process.coefs), process.cov, cloud._announced)
    coefs, loadings = _whitened(matrix, full_cov, directions)
    identity = xp.eye(len(coefs), dtype=dtype)
    shock_root = cholesky(identity - dot(coefs, coefs.T))
    to_shocks = solve_lower(shock_root, identity)
    mean_weights = _mean_weights(coefs, shock_root, size)
    points = dot(xp.concatenate([half, -half]), to_shocks.T)
    true_means = dot(half, coefs.T, to_shocks.T)

    # A state and its mirror image have the same mass, so the chain of such pairs gives the stationary law.
    pairs = Layout((count,), ((),), mesh, sparse=True)
    successors, log_weights = (pairs.place(pairs.pad(x), True) for x in (successors, log_weights))
    n_features = len(coefs) + len(_pairs(size))

    def solve_rows(shared: tuple, rows: tuple) -> tuple[Array, Array, Array]:
        rows_at_once = max(block // (successors.shape[1] * n_features), 8)
        return map_blocks(partial(_solve_row, shared), rows, rows_at_once)

    def one_round(_: Array, last: _Round) -> _Round:
        targets = last.targets
        shared = (points, mean_weights, penalty, targets.precision, targets.second)
        rows = (successors, log_weights, pairs.pad(targets.means), last.multipliers)
        p, multipliers, means = pairs.on_each_device(solve_rows, (False, True), True)(shared, rows)
        law = _corrected(pairs, block, (p, successors % count), last.law, 1e-3)

        # The chain's own regression of the next state on this one, and its residuals' covariance, which should be I.
        weighted = half.T * law[None]
        cov = dot(weighted, half)
        slopes = solve(cov, dot(weighted, pairs.gather(means)))
        residual_cov = dot(to_shocks, cov, to_shocks.T) - dot(slopes.T, cov, slopes)
        goal, state_cov = _accepted(coefs, to_shocks, size, residual_cov - identity)

        # Each target moves by what the chain missed. The prior's precision does so to first order.
        miss = goal - residual_cov
        inverse = solve(residual_cov, identity)
        targets = _Targets(
            means=targets.means + true_means - dot(half, slopes),
            precision=targets.precision - dot(inverse, miss, inverse),
            second=targets.second + miss[:size, :size],
        )
        return _Round(targets, multipliers, law, p, state_cov, xp.abs(miss).max())

    # The last three fields only give the loop its shapes.
    first = _Round(
        targets=_Targets(true_means, identity, identity[:size, :size]),
        multipliers=xp.zeros((len(successors), n_features), dtype),
        law=xp.full(count, 1 / count, dtype),
        p=xp.zeros_like(log_weights),
        state_cov=identity,
        miss=identity[0, 0],
    )
    _, _, law, p, state_cov, miss = loops.fori_loop(0, _ROUNDS, one_round, first)

    # The states are rescaled, so that they have the right covariance under the chain's own stationary law.
    law = _corrected(pairs, block, (p, successors % count), law, by_precision(law, 1e-7, 1e-3))
    wanted_root = cholesky(state_cov)
    found_root = cholesky(dot(half.T * law[None], half))
    rescale = dot(wanted_root, solve_lower(found_root, identity))

    # An invalid process, or a feedback that failed, makes the whole chain NaN.
    poison = xp.where(process.valid() & ~xp.isnan(miss), 1, xp.nan).astype(dtype)
    p = poison * pairs.gather(p)
    successors = pairs.gather(successors)
    offsets = dot(half, rescale.T, loadings.T)

    # The second half of the chain mirrors the first.
    states = xp.tile(process.mean, cloud._lags)[None] + poison * xp.concatenate([offsets, -offsets])
    p = xp.concatenate([p, p])
    successors = xp.concatenate([successors, (successors + count) % n_states])
    matched = xp.zeros(n_states, xp.int32)
    layout = Layout((n_states,), ((),), mesh, sparse=True)
    p, successors, states, matched = (
        layout.place(layout.pad(x), True) for x in (p, successors, states, matched)
    )
    labels: dict[str, Any] = {
        "names": forecast_names(process.variables, size, cloud._lags),
        "auxiliary": tuple(range(size, size * cloud._lags)),
        "announced": cloud._announced,
    }
    return Chain(layout, (p, successors), states, matched, "maxent", **labels), miss


# --- Checks and warnings ---

# The fewest states that a cloud may have, and the most that a warning proposes.
FEWEST_STATES = 256
_MOST_PROPOSED = 2**21
# A reduction forgets if it misses an autocorrelation, or the forecast of a long sum, by more than this.
_FORGETS = 0.02
# The feedback has stalled if it leaves this error in the shocks' covariance, and this much room prevents that.
_STALLS = 0.03
_AMPLE_ROOM = 3


def cloud_obstacle(process: MarkovProcess) -> str | None:
    """Why a process can have no cloud, as the end of a sentence, or `None` if it can have one."""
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
    if not isinstance(process, VAR) or len(process.axes) <= 3:
        return ""
    if cause := cloud_obstacle(process):
        return f" A point cloud {cause}" if len(process.cov) > MOST_DIMENSIONS else ""
    has_lags = len(process.axes) > len(process.cov)
    columns = ", whose states hold forecasts in place of the lags" if has_lags else ""
    return f' For a VAR of this size, call jd.maxent(process, grid="cloud"){columns}.'


def cloud_bytes(process: MarkovProcess, n_states: int, mesh: Any = None) -> float:
    """What counts against the limit on each device: twice a cloud's size, as its peak is twice a tensor grid's."""
    width = process.dtype.itemsize
    # A successor is a probability and an index of four bytes.
    per_state = most_successors(n_states) * (width + 4) + len(process.axes) * width
    devices = Layout.of((n_states,), checked_mesh(mesh)).devices
    return 2 * n_states * per_state / devices


def choose_cloud(process: Any, max_states: Any, mesh: Any = None) -> tuple[Cloud, Reduction]:
    """The cloud of a concrete process, with the reduction behind it."""
    Cloud.require(process)
    # States come in mirrored pairs, so an odd number is rounded down.
    n_states = whole("max_states", max_states, FEWEST_STATES, " for a cloud") // 2 * 2
    process.check()

    def fitting(room: float) -> str:
        most = largest(lambda count: cloud_bytes(process, count, mesh) <= room, min(n_states, 2**31 - 1))
        return f"max_states={most} would fit." if most >= FEWEST_STATES else "No cloud would fit."

    require_room(n_states, cloud_bytes(process, n_states, mesh), "max_states", fitting)
    reduction = _reduced(process, n_states)
    return fit_cloud(process, reduction, n_states), reduction


def _reduced(process: VAR, n_states: int) -> Reduction:
    """`reduce`, run on the host."""
    return on_host(reduce, jax.device_get(process), n_states)


def _forgets(reduction: Reduction) -> bool:
    """Whether the dropped directions cost enough to warn about."""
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
    stalled = miss > _STALLS
    if stalled:
        faults.append(f"the feedback on its rows stalled, with the shocks' covariance {miss:.0%} off")
    if not faults or is_ignored(MomentWarning):
        return None

    # We double the states until the faults would be gone. That is known in closed form, so nothing is built.
    needed_room = _AMPLE_ROOM if stalled else 1
    remedy = "No cloud that fits in memory mends that, so use fewer variables or lags."
    size = 2 * n_states
    while size <= _MOST_PROPOSED and cloud_bytes(process, size) <= limits.chain_bytes:
        larger = _reduced(process, size)
        if larger.room >= needed_room and not _forgets(larger):
            remedy = f'To mend it, call jd.maxent(process, grid="cloud", max_states={size}).'
            break
        size *= 2
    return f"A cloud of {n_states:,} states is too small for this VAR: {'; '.join(faults)}. {remedy}"


def cloud_chain(var: Any, cloud: Cloud, mesh: Any) -> tuple[Chain, float | None]:
    """The chain on a cloud, and the error that its feedback left, unless that is traced."""
    Cloud.require(var)
    lags = len(var.axes) // len(var.cov)
    if lags != cloud._lags or len(var.axes) != cloud._directions.shape[1]:
        raise ValueError(f"grid={cloud!r} was fitted to a VAR of another size: call jd.fit_grid on this one.")
    chain, miss = build_cloud(checked_mesh(mesh), block_elements(), var, cloud)
    if is_traced(miss):
        return chain, None
    if math.isnan(jax.block_until_ready(miss)):
        var.check()
        raise ValueError(
            "The cloud's rows are NaN, since it has too few points for so persistent a VAR, or was fitted to a very "
            "different one: raise max_states, use float64, or call jd.fit_grid on this process."
        )
    return chain, float(miss)
