"""The standard errors of a likelihood on a grid, against those of Kalman's filter."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import minimize

import jaxdisc as jd
from benchmarks.measure import Row
from jaxdisc.analysis.grid_checks import observe
from jaxdisc.analysis.inference import is_rippled, unit_steps

RHO, SIGMA, NOISE, PERIODS, SAMPLES = 0.95, 0.1, 0.08, 300, 30
Loss = Callable[[Array, Array], Array]


def _sample(seed: int) -> Array:
    rng = np.random.default_rng(seed)
    states = [SIGMA * rng.normal() / np.sqrt(1 - RHO**2)]
    for shock in rng.normal(size=PERIODS - 1):
        states.append(RHO * states[-1] + SIGMA * shock)
    return jnp.asarray(states + NOISE * rng.normal(size=PERIODS))


def _params(x: Array) -> Array:
    return jnp.stack([jnp.tanh(x[0]), jnp.exp(x[1])])


def _kalman(x: Array, data: Array) -> Array:
    rho, sigma = _params(x)

    def update(prior: tuple[Array, Array], y: Array) -> tuple[tuple[Array, Array], Array]:
        mean, variance = prior
        gain = variance / (variance + NOISE**2)
        density = jax.scipy.stats.norm.logpdf(y, mean, jnp.sqrt(variance + NOISE**2))
        return (rho * (mean + gain * (y - mean)), rho**2 * variance * (1 - gain) + sigma**2), density

    return -jax.lax.scan(update, (0 * rho, sigma**2 / (1 - rho**2)), data)[1].sum()


def _on_grid(n: int, fixed: bool) -> Loss:
    grid = jd.fit_grid(jd.AR1(rho=RHO, sigma=SIGMA), n, fixed=fixed)

    def loss(x: Array, data: Array) -> Array:
        rho, sigma = _params(x)
        chain = jd.maxent(jd.AR1(rho=rho, sigma=sigma), grid=grid)
        return -jd.log_likelihood(chain, lambda y, state: jax.scipy.stats.norm.logpdf(y, state, NOISE), data)

    return loss


def _estimates(loss: Loss, moving: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's standard errors at its own maximum, and on moving nodes whether they come with a warning.

    `jd.calibrate` would compile for each sample, so this takes the steps of `standard_errors` with the data traced.
    """
    both, hessian = jax.jit(jax.value_and_grad(loss)), jax.jit(jax.hessian(loss))
    errors, doubted = [], []
    for data in map(_sample, range(SAMPLES)):
        point = jnp.asarray(minimize(both, [np.arctanh(RHO), np.log(SIGMA)], (data,), jac=True).x)
        steps, slopes = unit_steps(hessian(point, data), jnp.eye(2)), jax.jacfwd(_params)(point)
        value = partial(lambda data, x: both(x, data)[0], data)
        errors.append(np.full(2, np.inf) if steps is None else np.linalg.norm(steps @ slopes.T, axis=0))
        height = observe(partial(loss, data=data), point).ripple if moving else None
        doubted.append(moving and (steps is None or is_rippled(value, point, steps, slopes, height)))
    return np.array(errors), np.array(doubted)


def against_kalman() -> Iterator[Row]:
    """The ratio is the worst error in percent. On moving nodes it is that of the samples with no warning."""
    truth = _estimates(_kalman)[0]
    for n, fixed in ((51, True), (31, False), (51, False), (101, False)):
        errors, warned = _estimates(_on_grid(n, fixed), not fixed)
        percent = 100 * np.abs(errors / truth - 1).max(1)
        yield Row(
            f"standard errors of {SAMPLES} samples on {n} {'fixed' if fixed else 'moving'} nodes",
            f"off by {np.median(percent):.2g}% in the median and {percent.max():.3g}% at worst; {warned.sum()} warn",
            "Kalman's filter",
            percent[~warned].max(initial=0),
            at_most=5 if fixed else 20,
        )
