"""The grids that a VAR's search starts from: one in its own basis, one in each real Schur basis, and the papers'."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base.linalg import dot, negligible, smallest_eigenvalue
from jaxdisc.methods.maxent.choice.propose import schur
from jaxdisc.methods.maxent.choice.score.feasibility import Dynamics, ideal_spans
from jaxdisc.methods.maxent.nodes.pinned import Grid
from jaxdisc.methods.maxent.nodes.rotation import equal_variances


def rotated_grid(rotation: Array, spans: Array, zeros: Array) -> Grid:
    """A symmetric grid, or a stack of them. Its shape is left empty, so that another `n` compiles nothing."""
    return Grid((), jnp.stack([spans, spans], -1), rotation)._replace(_zeros=zeros)


def papers_grid(system: Dynamics) -> Grid:
    """The grid that `grid="even"` makes."""
    rotation = equal_variances(system.cov[0])
    half = jnp.sqrt(smallest_eigenvalue(system.cov[0]) * (system.sizes - 1))
    return rotated_grid(rotation, half / system.rotated(rotation).std, jnp.zeros(rotation.shape, bool))


def schur_bases(matrix: Array) -> tuple[Array, Array, Array]:
    """The identity and the Schur bases, where each makes the matrix zero, and whether it makes it block triangular."""
    found = schur.orderings(matrix)
    rotations = jnp.concatenate([jnp.eye(len(matrix), dtype=matrix.dtype)[None], found.basis])
    zeros = jax.vmap(schur.zeros_of)(jnp.pad(found.paired, ((1, 0), (0, 0))))
    forms = dot(rotations.mT, matrix[None], rotations)
    triangular = jnp.abs(jnp.where(zeros, forms, 0)).max((1, 2)) <= negligible(matrix)
    return rotations, zeros & triangular[:, None, None], triangular


def with_ideal_spans(system: Dynamics, moments: int, rotations: Any, zeros: Array) -> Grid:
    """A stack with a grid in each basis, on which each axis has the span that it would take as an AR(1)."""
    spans = jax.vmap(jax.jit(lambda basis: ideal_spans(system.rotated(basis), moments)))(rotations)
    return rotated_grid(rotations, spans, zeros)
