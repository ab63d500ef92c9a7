"""The cost of a gradient, and of a whole calibration."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import minimize

import jaxdisc as jd
from benchmarks.measure import Row, duration, named_var, once, peer, timed
from jaxdisc.analysis.parameters import Parametrization
from jaxdisc.analysis.targets import Targets
from jaxdisc.cli.device_jobs import dense_var


def _payoff(chain: jd.Chain) -> Array:
    x = chain.states.reshape(chain.n_states, -1).sum(1)
    return jnp.log(chain.expect(jnp.exp(jnp.sin(x)))).mean()


def cost() -> Iterator[Row]:
    """The value builds a chain and takes an expectation on it."""
    process = dense_var(4)
    grid = jd.fit_grid(process, 11)

    def scalar(t: Array) -> Array:
        return _payoff(jd.maxent(jd.AR1(rho=t[0], sigma=t[1]), 51))

    def vector(t: Array) -> Array:
        return _payoff(
            jd.maxent(jd.VAR(coefs=t[:16].reshape(4, 4), cov=jnp.diag(t[16:20]), mean=t[20:]), grid=grid)
        )

    fitted = named_var("us_unemployment_inflation_rate")
    large, tree = jd.fit_grid(fitted, 47), jd.models.LucasTree(beta=0.95, gamma=1.5)

    def mean_price(coefs: Array) -> Array:
        chain = jd.maxent(jd.VAR(coefs=coefs, cov=1e-4 * fitted.cov), grid=large)
        return chain.stationary() @ tree.price_dividend(chain)

    cases = [
        ("a price under the stationary law (VAR, 103,823 states)", mean_price, fitted.coefs),
        ("2 parameters (AR(1), n 51)", scalar, jnp.array([0.9, 0.1])),
        (
            "24 parameters (VAR, 14,641 states)",
            vector,
            jnp.concatenate([process.coefs.ravel(), jnp.ones(4), jnp.zeros(4)]),
        ),
    ]
    for label, function, point in cases:
        value, both = (timed(partial(jax.jit(f), point)) for f in (function, jax.value_and_grad(function)))
        yield Row(
            f"Value and gradient, {label}",
            str(both),
            f"value: {duration(value.warm)}",
            both.warm / value.warm,
            at_most=3,
        )
    # Buffers are sized at compile time, when the number of Newton steps is unknown.
    value, both = (
        jax.jit(f).lower(point).compile().memory_analysis().temp_size_in_bytes
        for f in (vector, jax.grad(vector))
    )
    yield Row(
        "Working memory of that gradient, for any number of Newton steps",
        f"{both / 1e6:.0f} MB",
        f"value: {value / 1e6:.0f} MB",
        both / value,
    )


def calibration() -> Iterator[Row]:
    """Both match a VAR's covariance and autocovariance from 0.9 times the identity, with one loss and one map."""
    port = peer("discretization")
    process = named_var("gospodinov_lkhagvasuren")
    truth, start = process.population(), {"coefs": 0.9 * np.eye(2), "cov": 4e-4 * np.eye(2)}
    targets = {"cov": truth.cov, "autocov": truth.autocov}
    ours, found = once(
        lambda: jd.calibrate(
            lambda p: jd.maxent(jd.VAR(**p), 9, grid="even"), start, targets=targets, progress=False
        )
    )

    error = np.abs(found.params["coefs"] - process.coefs).max()
    row = Row(
        "Calibrating a two-variable VAR, n 9, compile included",
        f"{duration(ours)}, coefficients within {error:.0e}",
    )
    if not port:
        yield row
        return

    space, goal = Parametrization(start, {}, ()), Targets(targets)
    # The covariance's map ignores the entry above the diagonal, so SciPy need not difference it.
    to_params = jax.jit(lambda x: space.to_params(jnp.insert(x, 5, 0)))
    distance = jax.jit(lambda *arrays: (goal.errors(jd.Chain.from_matrix(*arrays)) ** 2).sum())

    def loss(x: np.ndarray) -> float:
        params = jax.tree.map(np.asarray, to_params(x))
        matrix, states = port.discrete_var(np.zeros(2), params["coefs"], params["cov"], 9)
        return float(distance(matrix, states.T))

    first = np.delete(space.to_vector(start), 5)
    loss(first)  # Our compilation is not charged to SciPy.
    theirs, other = once(lambda: minimize(loss, first, method="L-BFGS-B", options={"maxcor": 30}))
    error = np.abs(to_params(other.x)["coefs"] - process.coefs).max()
    yield row._replace(
        other=f"SciPy and port: {duration(theirs)}, within {error:.0e}", ratio=theirs / ours, at_least=10
    )
