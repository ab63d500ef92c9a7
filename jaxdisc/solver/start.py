"""A first iterate for rows whose nodes lie further apart than the shock is wide."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.solver.newton import Iterate


def from_prior(log_prior: Array, count: int) -> Iterate:
    """The prior itself."""
    return Iterate(log_prior - log_prior.max(), (jnp.zeros((), log_prior.dtype),) * count)


def three_point(z: Array, log_prior: Array, count: int, middle: Array, wanted: Array) -> Iterate:
    """Tilt the prior so that the `middle` node and its two neighbours alone hold the mean and the variance.

    On a coarse grid the prior sits on one node, where the Hessian is singular, and the solution sits
    on about three. Where that picture fails, or the tilt is not `wanted`, this returns the prior. Without it, a
    sweep of very persistent AR(1)s takes half as long again.
    """
    nodes, priors = (
        lax.dynamic_slice_in_dim(x, middle - 1, 3, allow_negative_indices=False) for x in (z, log_prior)
    )
    a, b, c = nodes
    v, w = jnp.stack([b, a, a]), jnp.stack([c, c, b])
    at_a, at_b, at_c = jnp.log((1 + v * w) / ((nodes - v) * (nodes - w))) - priors
    slope = (at_b - at_a) / (b - a)
    curvature = ((at_c - at_b) / (c - b) - slope) / (c - a)
    log_p = log_prior + at_a + (z - a) * (slope + curvature * (z - b))
    good = wanted & (c - a > 3.2) & (log_p.max() < 0.5) & jnp.isfinite(curvature)
    tilt = (jnp.where(good, slope - curvature * (a + b), 0), jnp.where(good, curvature, 0))
    prior = from_prior(log_prior, count)
    return Iterate(jnp.where(good, log_p, prior.log_p), tilt + prior.multipliers[2:])
