"""The cost of a gradient, and of a whole calibration."""

import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import minimize

import jaxdisc as jd
from benchmarks.measure import Row, dense_var, duration, named_var, once, timed
from jaxdisc.analysis.constraints import MAPS

# SciPy is stopped once it has taken this many times as long as we did.
_PATIENCE = 11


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

    cases = [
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
    """Both match a VAR's covariance and autocovariance from 0.9 times the identity, with the same maps."""
    import discretization as port

    truth = named_var("gospodinov_lkhagvasuren").population()
    start, targets = (
        {"coefs": 0.9 * np.eye(2), "cov": 4e-4 * np.eye(2)},
        {"cov": truth.cov, "autocov": truth.autocov},
    )
    ours, found = once(
        lambda: jd.calibrate(
            lambda p: jd.maxent(jd.VAR(**p), 9, grid="even"), start, targets=targets, progress=False
        )
    )
    maps, scale = (MAPS["stationary"], MAPS["covariance"]), np.sqrt(np.outer(*[np.diag(truth.cov)] * 2))
    forward, losses, lower = [jax.jit(each.forward) for each in maps], [], np.tril_indices(2)

    def loss(x: np.ndarray) -> float:
        if time.perf_counter() - clock > _PATIENCE * ours:
            raise TimeoutError
        coefs, cov = forward[0](x[:4].reshape(2, 2)), forward[1](np.array([[x[4], 0], x[5:]]))
        matrix, states = port.discrete_var(np.zeros(2), np.asarray(coefs), np.asarray(cov), 9)
        law = np.linalg.solve((np.eye(81) - matrix + 1).T, np.ones(81))
        states = states - (states @ law)[:, None]
        moments = ((states * law) @ states.T, states @ matrix.T @ (states * law).T)
        losses.append(
            sum((((a - b) / scale) ** 2).sum() for a, b in zip(moments, targets.values(), strict=True))
        )
        return losses[-1]

    first = [
        np.asarray(each.inverse(jnp.asarray(value))) for each, value in zip(maps, start.values(), strict=True)
    ]
    clock, outcome = time.perf_counter(), "stopped unfinished"
    with suppress(TimeoutError):
        minimize(loss, np.r_[first[0].ravel(), first[1][lower]], method="L-BFGS-B")
        outcome = "finished"
    theirs = time.perf_counter() - clock
    yield Row(
        "Calibrating a two-variable VAR, n 9, compile included",
        f"{duration(ours)}, {found.status}, loss {found.loss:.0e}",
        f"SciPy and port: {duration(theirs)}, {outcome}, loss {min(losses):.0e}",
        theirs / ours,
        10,
    )
