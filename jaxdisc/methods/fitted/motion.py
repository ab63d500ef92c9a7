"""A process as the fit sees it: a simulator, its stationary moments, and the columns that the user gets.

A `Form` holds the discrete choices that are read off a concrete process, such as which variables are independent.
Given the form, `motion_of` is a smooth function of the parameters, so a pinned chain can follow them.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdisc.base.linalg import cholesky, diagonal, dot, semidefinite_root, solve
from jaxdisc.base.programs import on_host, program
from jaxdisc.base.sobol import FURTHEST, normal_points
from jaxdisc.base.types import DType
from jaxdisc.processes.ar import AR
from jaxdisc.processes.ar1 import AR1
from jaxdisc.processes.forecasts import forecast_law
from jaxdisc.processes.long_run import DATES, PATHS, long_run
from jaxdisc.processes.markov import MarkovProcess
from jaxdisc.processes.shocks import Normal, Shock
from jaxdisc.processes.simulated import SimulatedProcess
from jaxdisc.processes.var import VAR
from jaxdisc.processes.volatility import StochasticVolatility

# The families that have a motion. An ARMA is an AR.
FAMILIES = (VAR, AR1, AR, StochasticVolatility, SimulatedProcess)
# The share of each shock that a VAR with lags announces early (see `processes/forecasts.py`).
ANNOUNCED = 0.05
# Paths that begin with the right two moments need only this many periods to take the shape of their law.
_SETTLING = 64


class Motion(NamedTuple):
    """A simulator for a state of `D` entries, and that state's stationary law.

    Attributes:
        step: Takes a state and `shocks` standard normals, and gives the next state.
        shocks: The number of those normals.
        mean: The stationary mean.
        cov: The stationary covariance.
        autocov: The covariance of the next state with this one.
        sample: Gives states and their weights, which stand for the stationary law. It is `None` for a normal law.
        columns: Takes states `(N, D)`, and gives the columns of the user's chain.
    """

    step: Callable[[Array, Array], Array]
    shocks: int
    mean: Array
    cov: Array
    autocov: Array
    sample: Callable[[], tuple[Array, Array]] | None
    columns: Callable[[Array], Array] = lambda states: states


def has_forecasts(process: MarkovProcess) -> bool:
    """Whether the chain's columns are a VAR's forecasts, in place of its lags."""
    return isinstance(process, VAR) and process.coefs.ndim == 3 and len(process.coefs) > 1


def _quantiles(shock: Shock, dtype: DType) -> Callable[[Array], Array]:
    """The function that turns a standard normal into the standardized shock, by interpolating its quantiles."""
    z, weights = shock._rule(dtype)
    # Each tail is summed from its own end, where it keeps its accuracy.
    below, above = jnp.cumsum(weights) - weights / 2, jnp.cumsum(weights[::-1])[::-1] - weights / 2
    tail = jax.scipy.special.ndtri(jnp.maximum(jnp.minimum(below, above), 1e-12))
    normals = jnp.linspace(-FURTHEST, FURTHEST, 513, dtype=dtype)
    table = jnp.interp(normals, jnp.where(below < above, tail, -tail), z)
    chances = jax.nn.softmax(-(normals**2) / 2)
    table -= dot(chances, table)
    table /= jnp.sqrt(dot(chances, table**2))
    if (lowest := shock.lowest()) is not None:
        table = jnp.maximum(table, lowest)

    def quantile(normal: Array) -> Array:
        place = (normal + FURTHEST) * (len(table) - 1) / (2 * FURTHEST)
        left = jnp.clip(jnp.floor(place), 0, len(table) - 2)
        index = left.astype(jnp.int32)
        return table[index] + (place - left) * (table[index + 1] - table[index])

    return quantile


def _simulated(step: Callable[..., Array], shocks: int, mean: Array, cov: Array, autocov: Array) -> Motion:
    """The motion of a process whose moments are known, and whose law is not normal."""

    @cache
    def sample() -> tuple[Array, Array]:
        normals = jnp.asarray(normal_points(PATHS, len(mean)), mean.dtype)
        return long_run(step, shocks, mean[None] + dot(normals, semidefinite_root(cov).T), _SETTLING)[:2]

    return Motion(step, shocks, mean, cov, autocov, sample)


def _linear(process: Any) -> Motion:
    system = process.system()
    shocked = np.array([k for k, axis in enumerate(system.axes) if axis.free and not axis.shockless])
    slopes, loadings = system.slopes, system.transform[:, shocked]
    mean, cov = system._stationary_moments()
    is_normal = isinstance(system.shock, Normal)
    shaped = (lambda normals: normals) if is_normal else _quantiles(system.shock, mean.dtype)

    def step(state: Array, normals: Array) -> Array:
        return mean + dot(slopes, state - mean) + dot(loadings, shaped(normals))

    parts = (step, len(shocked), mean, cov, dot(slopes, cov))
    return Motion(*parts, sample=None) if is_normal else _simulated(*parts)


def _forecasts(process: VAR, directions: Array) -> Motion:
    """The state is these combinations of the variables and their forecasts, and moves by its regression on its lag."""
    matrix, full_cov = forecast_law(process.coefs, process.cov, ANNOUNCED)
    directions = directions.astype(full_cov.dtype)
    cov = dot(directions, full_cov, directions.T)
    autocov = dot(directions, matrix, full_cov, directions.T)
    slopes = solve(cov, autocov.T).T
    loadings = semidefinite_root(cov - dot(slopes, autocov.T))
    to_columns = solve(cov, dot(directions, full_cov))
    return Motion(
        step=lambda state, normals: dot(slopes, state) + dot(loadings, normals),
        shocks=len(cov),
        mean=0 * cov[0],
        cov=cov,
        autocov=autocov,
        sample=None,
        columns=lambda states: jnp.tile(process.mean, len(process.coefs))[None] + dot(states, to_columns),
    )


def _volatility(process: StochasticVolatility) -> Motion:
    def step(state: Array, normals: Array) -> Array:
        now = process._axis_values(state)
        log_variance = process.conditional(1, now, []).mean + normals[1]
        level = process.conditional(0, now, [log_variance])
        return process.to_state([level.mean + level.std * normals[0], log_variance])

    mean, cov, autocov, *_ = process.population()
    return _simulated(step, 2, mean, cov, autocov)


class Form(NamedTuple):
    """Which entries of a motion's state are fitted.

    Attributes:
        kept: The entries that the ones before them do not determine, with the variables before their lags.
        observed: How many of those are variables, whose payoffs count, and not lags or forecasts.
    """

    kept: tuple[int, ...]
    observed: int


def motion_of(process: Any, directions: Array | None) -> Motion:
    """The motion of a process. `directions` are those that a VAR with lags keeps."""
    if directions is not None:
        return _forecasts(process, directions)
    if isinstance(process, SimulatedProcess):
        points, weights, moments, _ = process.long_run()
        return Motion(process._step, process.shocks, *moments[:3], lambda: (points, weights))
    return _volatility(process) if isinstance(process, StochasticVolatility) else _linear(process)


@program()
def _stationary_cov(process: MarkovProcess, directions: Array | None) -> Array:
    return motion_of(process, directions).cov


def form_of(process: Any, directions: Array | None) -> Form:
    """The form of a concrete process."""
    cov = np.asarray(_stationary_cov(process, directions))
    if directions is None:
        lags = process._lag_columns if isinstance(process, SimulatedProcess | AR) else _lags_of(process)
    else:
        lags = range(len(process.cov), len(cov))
    order = [k for k in range(len(cov)) if k not in lags] + list(lags)
    pivots = on_host(lambda x: diagonal(semidefinite_root(x)), cov[np.ix_(order, order)])
    kept = tuple(k for k, pivot in zip(order, pivots, strict=True) if pivot > 0)
    return Form(kept, sum(k not in lags for k in kept))


def _lags_of(process: MarkovProcess) -> tuple[int, ...]:
    """The columns of a process's state that are lags."""
    return process._lags.variables[len(process._lags.current) :] if isinstance(process, VAR) else ()


class Whitened(NamedTuple):
    """A motion in the coordinates `z`, which have a stationary mean of zero and the identity as their covariance.

    Attributes:
        motion: The motion in its own coordinates.
        to_white: `(d, D)`, which takes a state less its mean to `z`.
        from_white: `(D, d)`, which takes `z` back.
        root: `(d, d)`, which takes `z` to the kept entries in their standard deviations.
    """

    motion: Motion
    to_white: Array
    from_white: Array
    root: Array

    def state(self, z: Array) -> Array:
        """The motion's states at the rows of `z`."""
        return self.motion.mean[None] + dot(z, self.from_white.T)

    def white(self, states: Array) -> Array:
        """The inverse of `state`."""
        return dot(states - self.motion.mean[None], self.to_white.T)

    def ahead(self, z: Array, normals: Array) -> Array:
        """The next `z` from one point, for each row of `normals`."""
        now = self.state(z[None].astype(self.root.dtype))[0]
        return self.white(jax.vmap(self.motion.step, (None, 0))(now, normals.astype(now.dtype)))

    def sample(self) -> tuple[Array, Array]:
        """Points and weights that stand for the stationary law of `z`."""
        if self.motion.sample:
            points, weights = self.motion.sample()
            return self.white(points), weights
        points = jnp.asarray(normal_points(DATES * PATHS, len(self.root)), self.root.dtype)
        return points, jnp.full(len(points), 1 / len(points), self.root.dtype)

    def bounds(self) -> Array:
        """`(2, d)`, the least and the greatest value of each kept entry in the sample, in its standard deviations."""
        if not self.motion.sample:
            return jnp.full_like(self.root[0], FURTHEST)[None] * np.array([[-1], [1]], self.root.dtype)
        values = dot(self.sample()[0], self.root.T)
        return jnp.stack([values.min(0), values.max(0)])


def inside(z: Array, root: Array, inverse: Array, bounds: Array) -> Array:
    """Whitened points, with each entry of the state brought inside its bounds. `inverse` is that of the root."""
    values = dot(z, root.T)
    return z + dot(jnp.clip(values, bounds[:1], bounds[1:]) - values, inverse.T)


def whitened(motion: Motion, form: Form, root: Array | None = None) -> Whitened:
    """The motion in whitened coordinates. `root` is any root of the kept entries' correlations, or else Cholesky's."""
    kept = np.array(form.kept)
    stds = jnp.sqrt(diagonal(motion.cov)[kept])
    if root is None:
        root = cholesky(correlations(motion, form))
    to_white = solve(root, jnp.eye(len(motion.cov), dtype=stds.dtype)[kept] / stds[:, None])
    return Whitened(motion, to_white, dot(motion.cov, to_white.T), root)


def correlations(motion: Motion, form: Form) -> Array:
    """The stationary correlations of the kept entries."""
    cov = motion.cov[np.ix_(form.kept, form.kept)]
    stds = jnp.sqrt(diagonal(cov))
    return cov / stds[:, None] / stds[None]
