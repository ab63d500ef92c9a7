"""Measure by how much a chain's rows miss their moments, and warn when it matters."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base.errors import MomentWarning, warn
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.layout import Layout

# A missed mean or variance matters above this stationary average, in shock units.
_ERROR_THAT_MATTERS = 1e-6
# A missed higher moment matters above this stationary mass.
_MASS_THAT_MATTERS = 0.01
_PUSHES = 200


class Shortfall(NamedTuple):
    """What a warning needs, as one vector so that reading it is one transfer."""

    rows: float
    mass: float
    mean_error: float
    variance_error: float
    average_error: float
    axis: float


def measure(
    chain: Chain, log_weights: Array | None, short: Array, errors: Sequence[tuple[Array, Array]]
) -> Array:
    """A `Shortfall` as a vector.

    Args:
        chain: The chain.
        log_weights: Roughly the stationary log probabilities, over the states and the padding. If
            they are not known and a row is short, a uniform law is pushed forward instead.
        short: Which rows fell short. It broadcasts to the layout's rows, as the errors do.
        errors: For each free axis, the absolute errors of the mean and of the variance.
    """
    chain, log_weights, errors = lax.stop_gradient((chain, log_weights, errors))
    layout = chain._layout
    if log_weights is None:
        uniform = jnp.ones(layout.n_states, chain.dtype)
        settled = lax.fori_loop(
            0, jnp.where(short.any(), _PUSHES, 0), lambda _, mass: chain.push(mass), uniform
        )
        log_weights = jnp.log(layout.pad(settled))
    real = (jnp.arange(log_weights.size) < layout.n_states).reshape(layout.rows)
    weights = jnp.where(real, jnp.exp(log_weights - log_weights.max()).reshape(layout.rows), 0)
    weights = weights / weights.sum()
    averages = jnp.stack(
        [(weights * jnp.where(short, mean + variance, 0)).sum() for mean, variance in errors]
    )
    worst = (jnp.stack([pair[i].max() for pair in errors]).max() for i in (0, 1))
    parts = (
        (short & real).sum(),
        jnp.where(short, weights, 0).sum(),
        *worst,
        averages.max(),
        averages.argmax(),
    )
    return jnp.stack([part.astype(weights.dtype) for part in parts])


def matters(found: Shortfall) -> bool:
    """Whether the shortfall merits a warning."""
    return found.average_error > _ERROR_THAT_MATTERS or found.mass > _MASS_THAT_MATTERS


def report(found: Shortfall, layout: Layout, moments: int, automatic: bool, covariance: str = "") -> None:
    """Give the one warning. `covariance` is a sentence on the unconditional error, if that is known."""
    text = (
        f"{int(found.rows):,} of {layout.n_states:,} rows cannot match {moments} conditional moments; "
        f"the process spends roughly {100 * found.mass:.2g}% of its time there, and the chain may spend more. "
    )
    if max(found.mean_error, found.variance_error) > _ERROR_THAT_MATTERS:
        text += (
            f"At worst the mean is off by {found.mean_error:.2g} shock standard deviations and the "
            f"variance by {100 * found.variance_error:.3g}%. "
        )
    axis = int(found.axis)
    where = f" on axis {axis} (now {layout.shape[axis]})" if len(layout.shape) > 1 else ""
    options = [
        f"a larger n{where}",
        *([] if automatic else ["grid='auto'"]),
        *(["fewer moments"] * (moments > 2)),
    ]
    warn(f"{text}{covariance}Use {' or '.join(options)}; jd.accuracy gives the exact errors.", MomentWarning)
