"""The rows of a cloud, and the feedback on them.

Each row solves one dual with a ridge, for the means of `s` and the second moments of the variables `x`. It always has a
solution, and matches them only approximately. The rows' average errors are fed back into their targets, and the states
are rescaled to the exact covariance. Start at `build_cloud`, at the end.
"""

from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxdisc.base import krylov, loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import by_precision, cholesky, diagonal, dot, small_products, solve, solve_lower
from jaxdisc.base.programs import always, program
from jaxdisc.chain import products
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.layout import Layout, map_blocks
from jaxdisc.chain.stationary import MAX_PRODUCTS
from jaxdisc.methods.cloud.placing import Points
from jaxdisc.methods.maxent.reduction import HORIZON
from jaxdisc.processes.forecasts import by_lag, forecast_law, forecast_names
from jaxdisc.processes.var import VAR
from jaxdisc.solver import ridge

# With more variables than this, rows match their variances, and only the feedback matches their covariances.
_ALL_PAIRS = 8
# How often the rows are solved, with their errors fed back in between.
_ROUNDS = 7
# A row's Newton iteration stops at this decrement, so after the first round it takes about one step in each.
_LOOSE = 0.3
# In each round the stationary law is pushed forward this often.
_PUSHES = 4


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


def whitened(matrix: Array, cov: Array, directions: Array) -> tuple[Array, Array]:
    """`A`, and the loadings of `x` and its forecasts on `s`, whose first coordinates span `x`."""
    to_state = solve_lower(cholesky(dot(directions, cov, directions.T)), directions)
    loadings = dot(cov, to_state.T)
    return dot(to_state, matrix, loadings), loadings


def _powers(matrix: Array, first: Array, count: int) -> Array:
    """`first @ matrix ** h` for `h` from zero up."""
    return loops.scan(lambda x, _: (dot(x, matrix), x), first, xp.arange(count))[1]


def _mean_weights(coefs: Array, root: Array, size: int) -> Array:
    """How much a miss in a row's mean, in shocks, harms the forecasts of `x` over the horizon: a Cholesky factor.

    The harm at each horizon is the response of `x` to the miss, measured against the forecast error at that horizon.
    """
    select_x = xp.eye(size, len(coefs), dtype=coefs.dtype)
    # With `dot` here, JAX 0.11.2 fails to compile the float32 gradient for an H100.
    responses = small_products(_powers(coefs, select_x, HORIZON), root[None])
    error_covs = xp.cumsum(dot(responses, responses.mT), 0)
    scaled = loops.vmap(lambda pair: solve_lower(cholesky(pair[0]), pair[1]), (error_covs, responses))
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
    shocks = (
        points.at[successors].get(mode="promise_in_bounds", wrap_negative_indices=False).T - mean[:, None]
    )

    # Each feature is divided by the root of its ridge, so that the dual's ridge is the identity. The square of a
    # standard normal shock has twice the variance of a product of two.
    left, right = (np.array(x) for x in zip(*_pairs(len(second)), strict=True))
    scales = xp.sqrt(np.where(left == right, 0.5, 1).astype(mean.dtype) / penalty[1])
    squares = (shocks[left] * shocks[right] - second[left, right][:, None]) * scales[:, None]
    features = xp.concatenate([dot(mean_weights.T / penalty[0] ** 0.5, shocks), squares])

    log_prior = log_weights - (dot(precision, shocks) * shocks).sum(0) / 2
    multipliers = ridge.minimize(log_prior, features, start, _LOOSE)
    p = xp.softmax(log_prior + dot(multipliers, features))
    return p, multipliers, mean + dot(shocks, p)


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


class _Reduced(NamedTuple):
    """The reduced VAR at some parameters.

    Attributes:
        coefs: `A`, and `loadings` those of `x` and its forecasts on `s`.
        to_shocks: What takes `s` to the units of its shocks.
        mean_weights: As from `_mean_weights`.
        means: The means of `x` and its forecasts, or NaN if the parameters are invalid.
    """

    coefs: Array
    loadings: Array
    to_shocks: Array
    mean_weights: Array
    means: Array


@program(static=1, host=always)
def _reduced_at(announced: float, process: VAR, directions: Array) -> _Reduced:
    lags = by_lag(process.coefs)
    coefs, loadings = whitened(*forecast_law(lags, process.cov, announced), directions.astype(lags.dtype))
    identity = xp.eye(len(coefs), dtype=coefs.dtype)
    root = cholesky(identity - dot(coefs, coefs.T))
    means = xp.where(process.valid(), xp.tile(process.mean, len(lags)), xp.nan)
    return _Reduced(
        coefs, loadings, solve_lower(root, identity), _mean_weights(coefs, root, len(process.cov)), means
    )


class Misses(NamedTuple):
    """What the rows fall short by, in the units of the shocks.

    Attributes:
        average: The largest error in the shocks' covariance that the feedback left.
        by_row: The root mean square of the rows' errors in a conditional variance, for the worst variable.
    """

    average: Array | float
    by_row: Array | float


@program(static=3, thorough=True)
def _solved(
    layout: Layout, block: int, size: int, reduced: _Reduced, placed: Points, penalty: Array
) -> tuple[tuple[Array, ...], Misses]:
    """The chain's probabilities, successors, states and matched moments, for `size` variables, and what it misses."""
    coefs, loadings, to_shocks, mean_weights, _ = reduced
    dtype, mesh, n_states = coefs.dtype, layout.mesh, layout.n_states
    half, log_weights, law, penalty = (
        x.astype(dtype) for x in (placed.points, placed.log_weights, placed.law, penalty)
    )
    successors, count = placed.successors, len(half)
    identity = xp.eye(len(coefs), dtype=dtype)

    # The points and their true conditional means, in shock units.
    points = dot(xp.concatenate([half, -half]), to_shocks.T)
    true_means = dot(half, coefs.T, to_shocks.T)

    # A state and its mirror image have the same mass, so the chain of such pairs gives the stationary law.
    pairs = Layout((count,), ((),), mesh, sparse=True)
    successors, log_weights = (pairs.place(pairs.pad(x), True) for x in (successors, log_weights))
    of_pairs = successors % count
    n_features = len(coefs) + len(_pairs(size))

    def solve_rows(shared: tuple, rows: tuple) -> tuple[Array, Array, Array]:
        rows_at_once = max(block // (successors.shape[1] * n_features), 8)
        return map_blocks(partial(_solve_row, shared), rows, rows_at_once)

    def one_round(_: Array, last: _Round) -> _Round:
        targets = last.targets
        shared = (points, mean_weights, penalty, targets.precision, targets.second)
        rows = (successors, log_weights, pairs.pad(targets.means), last.multipliers)
        p, multipliers, means = pairs.on_each_device(solve_rows, (False, True), True)(shared, rows)

        def pushed(_: Array, laws: tuple[Array, Array]) -> tuple[Array, Array]:
            return laws[1], products.push(pairs, block, (p, of_pairs), laws[1])

        law, ahead = loops.fori_loop(0, _PUSHES + 1, pushed, (last.law, last.law))

        # The chain's own regression of the next state on this one, and its residuals' covariance, which should be I.
        # With next period's own covariance in it, that holds whether or not the law is stationary yet.
        weighted = half.T * law[None]
        cov = dot(weighted, half)
        slopes = solve(cov, dot(weighted, pairs.gather(means)))
        residual_cov = dot(to_shocks, half.T * ahead[None], half, to_shocks.T) - dot(slopes.T, cov, slopes)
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
        law=law,
        p=xp.zeros_like(log_weights),
        state_cov=identity,
        miss=identity[0, 0],
    )
    targets, multipliers, law, p, state_cov, miss = loops.fori_loop(0, _ROUNDS, one_round, first)

    # The states are rescaled, so that they have the right covariance under the chain's own stationary law.
    law = _corrected(pairs, block, (p, of_pairs), law / law.sum(), by_precision(law, 1e-9, 1e-4))
    wanted_root = cholesky(state_cov)
    found_root = cholesky(dot(half.T * law[None], half))
    rescale = dot(wanted_root, solve_lower(found_root, identity))

    # An invalid process, or a feedback that failed, makes the whole chain NaN.
    poison = xp.where(xp.isnan(miss + reduced.means[0]), xp.nan, 1).astype(dtype)
    p = poison * pairs.gather(p)
    successors = pairs.gather(successors)
    offsets = dot(half, rescale.T, loadings.T)

    # The second half of the chain mirrors the first.
    states = reduced.means[None] + poison * xp.concatenate([offsets, -offsets])
    p = xp.concatenate([p, p])
    successors = xp.concatenate([successors, (successors + count) % n_states])
    matched = xp.zeros(n_states, xp.int32)
    arrays = tuple(layout.place(layout.pad(x), True) for x in (p, successors, states, matched))

    # At a row's solution, its miss in each feature is minus that feature's multiplier.
    own = np.array([len(coefs) + k for k, (i, j) in enumerate(_pairs(size)) if i == j])
    errors = (diagonal(targets.second) - 1)[None] - pairs.gather(multipliers)[:, own] * xp.sqrt(
        2 * penalty[1]
    )
    return arrays, Misses(poison * miss, xp.sqrt(dot(law, errors**2).max()))


def build_cloud(mesh: Mesh | None, block: int, process: VAR, cloud: Any) -> tuple[Chain, Misses]:
    """The chain on a pinned cloud, and what its rows fall short by."""
    size, layout = len(process.cov), Layout(cloud.shape, ((),), mesh, sparse=True)
    reduced = _reduced_at(cloud._announced, process, cloud._directions)
    (p, successors, states, matched), misses = _solved(
        layout, block, size, reduced, cloud._points, cloud._ridge
    )
    labels: dict[str, Any] = {
        "names": forecast_names(process.variables, size, cloud._lags),
        "auxiliary": tuple(range(size, size * cloud._lags)),
        "announced": cloud._announced,
    }
    return Chain(layout, (p, successors), states, matched, "maxent", **labels), misses
