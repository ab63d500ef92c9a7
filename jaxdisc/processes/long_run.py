"""The stationary law of a process that is known only by simulating it, as a weighted sample.

Many paths run side by side from fixed draws, so the sample is a smooth function of the parameters. `settling_time`
finds how long they need to forget their start, and names the cause if they never do.

A sample's own moments would be off by half a percent, which is more than a chain's error. But under the stationary law
no function is expected to change: `E[f(x')] = E[f(x)]`. `long_run` weighs the sample so that this holds for every
linear and quadratic `f`, with the inner expectation taken by quadrature. That gives the true mean and covariance of any
process whose first two conditional moments are linear and quadratic, and removes most of the noise for others.

A `step` takes one state `(K,)` and a vector of standard normals, and gives the next state.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.checks import show
from jaxdisc.base.linalg import diagonal, dot, epsilon, semidefinite_root, solve
from jaxdisc.base.programs import program
from jaxdisc.base.sobol import FURTHEST, normal_rules
from jaxdisc.chain.simulate import uniform
from jaxdisc.processes.markov import Population

Step = Callable[[Array, Array], Array]

PATHS = 8192
# The sample holds each path at this many dates, half a settling time apart.
DATES = 4


def _moved(step: Step, shocks: int, states: Array, date: Array) -> Array:
    """The paths after the shocks of this date, which are the same draws in either precision."""
    seed = jnp.array([0, 1], jnp.uint32)
    normals = jax.scipy.special.ndtri(uniform(seed, date, len(states) * shocks, jnp.float32))
    normals = jnp.clip(normals, -FURTHEST, FURTHEST).astype(states.dtype)
    return jax.vmap(step)(states, normals.reshape(-1, shocks))


# --- The weighted sample ---


class LongRun(NamedTuple):
    """A sample of the stationary law.

    Attributes:
        points: `(n, K)` states.
        weights: `(n,)`, which sum to one. A few may be negative.
        moments: The moments under those weights.
        is_weighed: Whether the weights hold the two moments steady. If not, as when a variance is infinite, they
            are equal.
    """

    points: Array
    weights: Array
    moments: Population
    is_weighed: Array


def whitener(cov: Array) -> Array:
    """The matrix that whitens variables in turn, with a row of zeros for one that the earlier ones determine."""
    root = semidefinite_root(cov)
    is_free = diagonal(root) > 0
    filled = root + jnp.diag(jnp.where(is_free, 0, 1).astype(cov.dtype))
    inverse = jax.scipy.linalg.solve_triangular(filled, jnp.eye(len(cov), dtype=cov.dtype), lower=True)
    return jnp.where(is_free[:, None], inverse, 0)


def _quadratics(z: Array) -> Array:
    """The variables, and then their squares and products."""
    left, right = np.triu_indices(z.shape[-1])
    return jnp.concatenate([z, z[..., left] * z[..., right]], -1)


def _moments(points: Array, ahead: Array, weights: Array) -> Population:
    """The moments of a weighted sample, given each point's expected next state."""
    # Measuring from the first point leaves a variable that does not move with a variance of exactly zero.
    mean = points[0] + dot(weights, points - points[:1])
    gaps = points - mean[None]
    cov = dot(gaps.T * weights[None], gaps)
    z = gaps / jnp.sqrt(jnp.where(diagonal(cov) > 0, diagonal(cov), 1))[None]
    autocov = dot((ahead - mean[None]).T * weights[None], gaps)
    return Population(mean, cov, autocov, dot(weights, z**3), dot(weights, z**4))


def long_run(step: Step, shocks: int, first: Array, settling: int) -> LongRun:
    """The sample from paths that begin at `first`, `(PATHS, K)`, and settle in this many periods."""
    half = settling // 2

    def stretch(states: Array, start: Array) -> tuple[Array, Array]:
        states = loops.fori_loop(0, half, lambda t, x: _moved(step, shocks, x, start + t), states)
        return states, states

    _, dates = loops.scan(jax.checkpoint(stretch), first, half * jnp.arange(DATES + 1))
    points = dates[1:].reshape(-1, first.shape[1])
    dtype = points.dtype
    equal = jnp.full(len(points), 1 / len(points), dtype)
    rough = jax.lax.stop_gradient(_moments(points, points, equal))
    to_white = whitener(rough.cov).T

    def whitened(x: Array) -> Array:
        return dot(x - rough.mean[None], to_white)

    def expected(part: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        """The expected next state, and its whitened quadratics, for some points that share a rule."""
        states, normals, weights = part

        def one(state: Array) -> tuple[Array, Array]:
            ahead = jax.vmap(step, (None, 0))(state, normals)
            return state + dot(weights, ahead - state[None]), dot(weights, _quadratics(whitened(ahead)))

        return jax.vmap(one)(states)

    # The rules' errors cancel more slowly with more shocks, so there are more of them.
    normals, weights = (jnp.asarray(x, dtype) for x in normal_rules(256 if shocks <= 2 else 4096, 16, shocks))
    parts = (points.reshape(len(normals), -1, points.shape[1]), normals, weights)
    ahead, next_values = (x.reshape(len(points), -1) for x in loops.each(jax.checkpoint(expected), parts))

    # The weights are a quadratic in the state. They sum to one, and leave no quadratic with an expected change.
    values = _quadratics(whitened(points))
    basis, conditions = (
        jnp.pad(x, ((0, 0), (1, 0)), constant_values=1) for x in (values, values - next_values)
    )
    system = dot(conditions.T, basis) / len(points)
    # The ridge settles the terms that repeat others, as the square of a variable with two values does.
    system += jnp.diag(epsilon(system) ** 0.75 * jnp.minimum(jnp.arange(len(system), dtype=dtype), 1))
    weighed = dot(basis, solve(system, jnp.eye(len(system), dtype=dtype)[0])) / len(points)

    # Weights that are far from equal mean that the sample has missed what decides a variance.
    is_weighed = jnp.abs(weighed).sum() < 1.05
    variances = diagonal(_moments(points, ahead, weighed).cov)
    is_weighed &= ((variances >= diagonal(rough.cov) / 2) & (variances <= 2 * diagonal(rough.cov))).all()
    # Paths that are still spreading have no stationary law, unless the weights have found one for them.
    early, late = (jnp.abs(x - x.mean(0, keepdims=True)).mean(0) for x in (dates[1], dates[-1]))
    is_spreading = (late > 1.4 * early + 64 * epsilon(late) * jnp.abs(rough.mean)).any()
    weights = jnp.where(is_weighed, weighed, jnp.where(is_spreading, jnp.nan, equal))
    return LongRun(points, weights, _moments(points, ahead, weights), is_weighed)


# --- How long the paths take to settle ---

# The settling time is a power of two between these.
SHORTEST, LONGEST = 32, 2**14
# Paths have settled once neither their law nor their memory shows at this level, which is five times the noise.
_NOTICEABLE = 0.055
# A process explodes if its spread grows by this factor as the time doubles.
_EXPLOSION = 1e4


class _Paths(NamedTuple):
    """Each path's last finite state, and what its step gave there if that was not finite."""

    states: Any
    faults: Any


@program()
def _advanced(process: Any, paths: _Paths, start: Array, stop: Array) -> _Paths:
    """The paths after the shocks of these dates. One that has failed stays where it was."""

    def advance(date: Array, paths: _Paths) -> _Paths:
        ahead = _moved(process._step, process.shocks, paths.states, date)
        has_failed = ~jnp.isfinite(paths.faults).all(1, keepdims=True)
        faults = jnp.where(has_failed, paths.faults, ahead)
        return _Paths(jnp.where(jnp.isfinite(faults).all(1, keepdims=True), ahead, paths.states), faults)

    return loops.fori_loop(start, stop, advance, paths)


def _difference(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """For each variable, how much its law has changed between two dates, or how much it remembers, if that is more.

    Both are judged by which side of a few quantiles a path is on, so that heavy tails add no noise.
    """
    cuts = np.quantile(after, [0.1, 0.3, 0.5, 0.7, 0.9], axis=0)
    # A variable that converges to a constant has settled once it is within rounding of it.
    cuts += 64 * np.finfo(after.dtype).eps * np.abs(cuts)
    was_above, is_above = before[:, None] > cuts, after[:, None] > cuts
    change = np.abs(was_above.mean(0) - is_above.mean(0))
    memory = 4 * np.abs((was_above & is_above).mean(0) - was_above.mean(0) * is_above.mean(0))
    return np.maximum(1.5 * change, memory).max(0)


def _require_finite(paths: _Paths, periods: int) -> None:
    """Name the cause if a step has given NaN or infinity."""
    failed = np.flatnonzero(~np.isfinite(paths.faults).all(1))
    if not failed.size:
        return
    state, result = paths.states[failed[0]], paths.faults[failed[0]]
    if np.abs(state).max() > np.finfo(state.dtype).max ** 0.4:
        raise ValueError(
            f"The process explodes: within {periods:,} periods it reaches x={show(state)}. A chain needs a stationary "
            "process, so check the parameters, or take out a trend."
        )
    what = "NaN" if np.isnan(result).any() else "infinity, or explodes,"
    raise ValueError(
        f"step returns {what} at x={show(state)}, which the process reaches within {periods:,} periods. Keep the state "
        "where step is defined, as with jnp.maximum(x, 0) before a root, or start elsewhere."
    )


def settling_time(process: Any, names: tuple[str, ...]) -> int:
    """The periods after which a concrete process has forgotten its start, or an error if it never does."""
    first = np.tile(np.ravel(process.start), (PATHS, 1))
    paths, date, spread = _Paths(first, first), 0, np.inf
    periods = SHORTEST
    while True:
        before = paths.states
        # The dates are alternately even and odd, so that a cycle cannot hide between them.
        stop = periods + periods.bit_length() % 2
        paths = jax.device_get(_advanced(process, paths, np.int32(date), np.int32(stop)))
        _require_finite(paths, stop)
        with np.errstate(all="ignore"):
            growth = np.abs(paths.states - first).mean(0) / spread
            spread = np.abs(paths.states - first).mean(0)
        if date > LONGEST // 64 and (growth > _EXPLOSION).any():
            raise ValueError(
                f"The process explodes: within {stop:,} periods it reaches x={show(paths.states[0])}. A chain needs a "
                "stationary process, so check the parameters, or take out a trend."
            )
        differences = _difference(before, paths.states)
        if date and differences.max() < _NOTICEABLE:
            return periods // 2
        if periods > LONGEST:
            raise ValueError(
                f"The process never settles: after {stop:,} periods, {names[differences.argmax()]} still drifts, "
                "cycles or remembers its past. A chain needs a stationary process, so take out any unit root, trend, "
                "season or permanent type, or use a longer period."
            )
        date, periods = stop, 2 * periods
