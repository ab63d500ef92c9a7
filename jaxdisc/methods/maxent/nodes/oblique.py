"""A two-variable VAR on a grid along the eigenvectors of its dynamics.

On such a grid each axis's mean depends on that axis alone, but the shocks are correlated, so each row
solves one dual over both axes. Where shocks are strongly correlated and the roots differ, this comes
far closer than any rotation.
"""

import jax.numpy as jnp
from jax import Array

from jaxdisc.base.linalg import diagonal, dot, solve
from jaxdisc.grids.spans import balanced_span
from jaxdisc.processes.linear import LinearSystem

# Past this shear the eigenvectors are nearly parallel.
_MOST_SHEAR = 30.0


def eigenbasis(system: LinearSystem, triangular: Array) -> tuple[Array, Array]:
    """The eigenvectors from a rotation that makes the coefficients lower triangular, and whether they are usable."""
    (first, _), (coupling, second) = dot(triangular.T, system.coefs, triangular)
    usable = jnp.abs(coupling) < _MOST_SHEAR * jnp.abs(first - second)
    shear = jnp.where(usable, coupling / (first - second), 0)
    return dot(triangular, jnp.eye(2, dtype=shear.dtype).at[1, 0].set(shear)), usable & (
        jnp.abs(shear) > 0.01
    )


def axis_stds(basis: Array, cov: Array) -> Array:
    """The standard deviation along each column of `basis`."""
    inverse = solve(basis, jnp.eye(len(basis), dtype=basis.dtype))
    return jnp.sqrt(diagonal(dot(inverse, cov, inverse.T)))


def ideal_spans(system: LinearSystem, basis: Array, sizes: Array) -> Array:
    """The span that each axis would take on its own."""
    ratios = axis_stds(basis, system.cov) / axis_stds(basis, jnp.eye(2, dtype=basis.dtype))
    return balanced_span(sizes, ratios, 2)
