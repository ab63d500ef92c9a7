"""Measure by how much a chain's rows miss their moments, and warn when it matters."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import thresholds
from jaxdisc.base.checks import is_traced
from jaxdisc.base.errors import MomentWarning, warn
from jaxdisc.base.linalg import by_precision
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.layout import Layout
from jaxdisc.processes.markov import MarkovProcess

# A missed mean or variance matters above this stationary average, in shock units.
_ERROR_THAT_MATTERS = 1e-6
# A missed higher moment matters above this stationary mass.
_MASS_THAT_MATTERS = 0.01
_PUSHES = 200


class Built(NamedTuple):
    """A chain, the fewest moments that any of its rows matches, and a call that gives its `Shortfall` as a vector."""

    chain: Chain
    least: Array
    measure: Callable[[], Array]


class Verdict(NamedTuple):
    """The covariance error of an automatic grid that is not exact, and the axis that causes most of it, if known."""

    error: Array
    axis: Array | None


class Shortfall(NamedTuple):
    """What a warning needs, as one vector so that reading it is one transfer."""

    rows: float
    mass: float
    mean_error: float
    variance_error: float
    average_error: float
    axis: float


def measure(chain: Chain, log_weights: Array | None, errors: Sequence[tuple[Array, Array]]) -> Array:
    """A `Shortfall` as a vector.

    Args:
        chain: The chain.
        log_weights: Roughly the stationary log probabilities, over the states and the padding. If
            they are not known, a uniform law is pushed forward instead.
        errors: For each free axis, the absolute errors of the mean and of the variance. They broadcast to the
            layout's rows.
    """
    chain, log_weights, errors = lax.stop_gradient((chain, log_weights, errors))
    layout = chain._layout
    short = (chain._matched < chain.moments).reshape(layout.rows)
    if log_weights is None:
        uniform = jnp.ones(layout.n_states, chain.dtype)
        settled = lax.fori_loop(0, _PUSHES, lambda _, mass: chain.push(mass), uniform)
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


def _matters(found: Shortfall) -> bool:
    """Whether the shortfall merits a warning."""
    return found.average_error > _ERROR_THAT_MATTERS or found.mass > _MASS_THAT_MATTERS


def _report(found: Shortfall, layout: Layout, moments: int, automatic: bool, covariance: str = "") -> None:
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


def review(built: Built, process: MarkovProcess, automatic: bool, verdict: Verdict | None) -> None:
    """Raise if a concrete chain is NaN, and warn if its shortfall matters."""
    chain, moments = built.chain, built.chain.moments
    if is_traced(built.least) or built.least.item() == moments or is_traced(summary := built.measure()):
        return
    found, layout = Shortfall(*summary.tolist()), chain._layout
    if math.isnan(found.mean_error):
        process.check()
        raise ValueError(process.explain_nan(chain.states, moments))
    if verdict is not None and verdict.error.item() > by_precision(summary, 1e-9, 1e-4):
        size = "is" if layout.n_states <= thresholds.ANY_ROTATION else "may be roughly"
        sentence = f"No exact grid was found, and the covariance {size} off by {float(verdict.error):.2g} (relative). "
        _report(
            found if verdict.axis is None else found._replace(axis=verdict.axis.item()),
            layout,
            moments,
            True,
            sentence,
        )
    elif _matters(found):
        _report(found, layout, moments, automatic)
