"""The main jobs, which are run on a device to see whether it agrees with the CPU, and how quick it is.

`--check-device` runs them at a small size, and the quick benchmark at a large one. A job is a generator of steps, so
that the steps can share a chain. It takes its precision from JAX's settings, and needs nothing but NumPy and JAX.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdisc.base.linalg import dot
from jaxdisc.chain.chain import Chain
from jaxdisc.methods.maxent.api import fit_grid, maxent
from jaxdisc.methods.sweep import sweep
from jaxdisc.processes.ar1 import AR1
from jaxdisc.processes.var import VAR

# Unemployment, inflation and the bill rate, fitted by least squares to the US data that ship with statsmodels.
_US_COEFS = np.array([[0.9843, 0.0111, 0.004], [-0.072, 0.4905, 0.2889], [-0.0033, 0.0222, 0.942]])
_US_COV = np.array([[0.116, -0.0885, -0.1154], [-0.0885, 5.91, 0.838], [-0.1154, 0.838, 0.7575]])
# The quarters in those data.
_US_PERIODS = 202


class Step(NamedTuple):
    """One call to time.

    Attributes:
        label: What it is.
        call: Makes the call, and returns its result on the device.
        summary: Takes that result, and gives a few numbers that must agree between devices. Rounding may turn or
            stretch an automatic grid, so they must not depend on the grid. A step with none is only timed.
        work: The bytes that the call reads, or the problems that it solves, where a rate is wanted.
    """

    label: str
    call: Callable[[], Any]
    summary: Callable[[Any], Any] | None = np.asarray
    work: int = 0


# A job takes whether to use its large size.
Job = Callable[[bool], Iterator[Step]]


def dense_var(size: int) -> VAR:
    """A VAR with dense coefficients, a spectral radius of 0.95, and as many complex pairs of roots as fit."""
    form = 0.8 * np.eye(size)
    pairs = [(0.95, 0.03), (0.7, 0.3), (0.5, 0.7), (0.3, 1.2)]
    for k, (modulus, angle) in zip(range(0, size - 1, 2), pairs, strict=False):
        cos, sin = modulus * np.cos(angle), modulus * np.sin(angle)
        form[k : k + 2, k : k + 2] = [[cos, -sin], [sin, cos]]
    basis = np.eye(size) + 0.1 * np.random.default_rng(size).normal(size=(size, size))
    return VAR(coefs=basis @ form @ np.linalg.inv(basis), cov=np.eye(size))


def _ar1_matrix(rho: Array) -> Array:
    return maxent(AR1(rho=rho, sigma=0.1), 9).P


def _many_ar1s(large: bool) -> Iterator[Step]:
    rhos = jnp.linspace(0, 0.99, 10_000 if large else 1000)
    yield Step(f"sweep of {len(rhos):,} AR(1)s, n 9", partial(sweep, _ar1_matrix, rhos), lambda P: P[::100])


def _posterior_draws(count: int) -> np.ndarray:
    """Draws of the US VAR's coefficients from their posterior under a flat prior, less the nearly explosive ones."""
    stationary_cov = np.asarray(VAR(coefs=_US_COEFS, cov=_US_COV).population().cov, float)
    regressors_root = np.linalg.cholesky(np.linalg.inv(_US_PERIODS * stationary_cov))
    noise = np.random.default_rng(0).normal(size=(2 * count, 3, 3))
    draws = _US_COEFS + np.linalg.cholesky(_US_COV) @ noise @ regressors_root.T
    return draws[abs(np.linalg.eigvals(draws)).max(1) < 0.99][:count]


def many_vars(count: int, pinned: bool) -> Step:
    """A sweep of posterior draws of the US VAR, which share a pinned grid or else each choose their own."""
    draws = jnp.asarray(_posterior_draws(count))
    grid = fit_grid(VAR(coefs=_US_COEFS, cov=_US_COV), 9) if pinned else "auto"

    def two_step_variance(coefs: Array) -> Array:
        """Each variable's variance two periods after the middle state, which is the mean."""
        chain = maxent(VAR(coefs=coefs, cov=_US_COV), 9, grid=grid)
        return chain.expect(chain.expect(chain.states**2))[chain.n_states // 2]

    label = f"sweep of {count:,} draws of the US VAR, n 9, {'pinned' if pinned else 'automatic'} grid"
    # A few draws have no exact grid, and rounding decides which inexact one they get.
    quartiles = partial(np.quantile, q=[0.25, 0.5, 0.75], axis=0)
    return Step(label, partial(sweep, two_step_variance, draws), quartiles)


def _many_vars(large: bool) -> Iterator[Step]:
    yield many_vars(2000 if large else 20, pinned=True)


def _products(process: VAR, chain: Chain, size: str, large: bool) -> Iterator[Step]:
    """`expect`, `push` and `stationary`, which are checked by what they give for the squared length of the state."""
    # A plain call on a small chain would stay on the host.
    run: Any = (lambda function: function) if large else jax.jit
    states = np.asarray(chain.states, float)
    squares = (states**2).sum(1)
    squared_means = ((states @ np.asarray(process.coefs, float).T) ** 2).sum(1)
    mass = np.exp(-squares / squares.mean())
    mass /= mass.sum()
    stored = sum(factor.nbytes for factor in chain.factors)

    # Both summaries are the shocks' total variance, whatever the grid.
    def from_expectations(ahead: Array) -> object:
        return np.quantile(np.asarray(ahead) - squared_means, [0.25, 0.5, 0.75])

    def from_next_mass(ahead: Array) -> object:
        return np.asarray(ahead) @ squares - mass @ squared_means

    expect = partial(run(Chain.expect), chain, jnp.asarray(squares))
    yield Step(f"`expect`, {size}", expect, from_expectations, stored)
    yield Step(f"`push`, {size}", partial(run(Chain.push), chain, jnp.asarray(mass)), from_next_mass, stored)
    # A copy of the chain has not kept its law.
    stationary = partial(run(lambda chain: chain._replace().stationary()), chain)
    yield Step(f"`stationary`, {size}", stationary, partial(np.dot, squares))


def _tensor_grid(large: bool) -> Iterator[Step]:
    process, n = (dense_var(6), 11) if large else (dense_var(2), 53)
    size = f"{n ** len(process.axes):,} states"
    build = partial(maxent, process, n)
    yield Step(f"building {size}", build, lambda chain: np.median(chain.matched))
    yield from _products(process, build(), size, large)


def _cloud(large: bool) -> Iterator[Step]:
    process, count = (dense_var(6), 16_384) if large else (dense_var(2), 512)
    build = partial(maxent, process, grid="cloud", max_states=count)
    yield Step(f"building a cloud of {count:,}", build, lambda chain: chain.autocov(1))
    yield from _products(process, build(), f"a cloud of {count:,}", large)


def _gradient(large: bool) -> Iterator[Step]:
    coefs, cov = (_US_COEFS, _US_COV) if large else (_US_COEFS[2:, 2:], _US_COV[2:, 2:])
    grid = fit_grid(VAR(coefs=coefs, cov=cov), 25)

    def price(coefs: Array) -> Array:
        """The mean present value of a payoff that falls with the bill rate."""
        chain = maxent(VAR(coefs=coefs, cov=cov), grid=grid)
        rate = chain.states.reshape(chain.n_states, -1)[:, -1]
        return dot(chain.stationary(), chain.present_value(jnp.exp(-rate / 10), 0.95))

    label = f"gradient of a present value, {np.prod(grid.shape):,} states"
    yield Step(label, partial(jax.jit(jax.grad(price)), jnp.asarray(coefs)))


def _simulation(large: bool) -> Iterator[Step]:
    chain = maxent(AR1(rho=0.95, sigma=0.1), 101)
    simulate = partial(chain.simulate, jax.random.key(0))
    draws = 1_000_000 if large else 200_000

    def mean_square(path: Array) -> Array:
        return np.mean(np.asarray(path, float) ** 2)

    yield Step(f"one path of {draws:,} steps", partial(simulate, draws), mean_square)
    yield Step(
        f"{draws // 100:,} paths of 100 steps", partial(simulate, 100, paths=draws // 100), mean_square
    )


JOBS: dict[str, Job] = {
    "AR(1)s": _many_ar1s,
    "tensor grid": _tensor_grid,
    "VARs": _many_vars,
    "simulation": _simulation,
    "cloud": _cloud,
    "gradient": _gradient,
}
