"""Maximum entropy on a point cloud, for Gaussian VARs that are too large for a tensor grid.

1. `cloud_reduction.py` reduces the VAR to `s' = A s + e`, with `Cov(s) = I` and a shock in every direction.
2. `cloud_points.py` places the points, and picks a few successors for each.
3. Each row solves one dual with a ridge, for the means of `s` and the second moments of `x`. It always has a solution,
   and matches them only approximately.
4. The rows' average errors are fed back into their targets, and the states are rescaled to the exact covariance.

A `Cloud` pins the discrete choices of the first two steps. The rest is a smooth function of the parameters.
"""

from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdisc.base import krylov, loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import by_precision, cholesky, dot, solve, solve_lower
from jaxdisc.base.programs import on_host, program
from jaxdisc.chain import products
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.layout import Layout
from jaxdisc.chain.stationary.solve import MAX_PRODUCTS
from jaxdisc.chain.tabulate import map_blocks
from jaxdisc.methods.maxent.cloud_points import Points, place
from jaxdisc.methods.maxent.cloud_reduction import HORIZON, Reduction
from jaxdisc.methods.maxent.grid import Grid
from jaxdisc.processes.forecasts import by_lag, forecast_law, forecast_names
from jaxdisc.processes.var import VAR
from jaxdisc.solver import ridge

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
