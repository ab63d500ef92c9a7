"""The bases that a VAR's grid may start from: its own, those of the real Schur form, and the papers'."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base.linalg import by_precision, dot, negligible, smallest_eigenvalue
from jaxdisc.methods.maxent.choice.propose import schur
from jaxdisc.methods.maxent.choice.score import feasibility
from jaxdisc.methods.maxent.choice.score.feasibility import Dynamics
from jaxdisc.methods.maxent.nodes.rotation import equal_variances


class SearchOptions(NamedTuple):
    """The static part of a search, which is the same for most `n`.

    Attributes:
        longest: At least the points on any axis.
        moments: 2, or 3 for any higher number of moments.
        free: Whether any basis is allowed, and not only triangular ones.
    """

    longest: int
    moments: int
    free: bool

    @classmethod
    def of(cls, sizes: Sequence[int], moments: int, free: bool) -> "SearchOptions":
        longest = 24
        while longest < max(sizes):
            longest *= 8
        return cls(longest, 3 if moments > 2 else 2, free)


class Candidate(NamedTuple):
    """A grid for a whitened VAR.

    Attributes:
        rotation: `(K, K)`, whose columns are the axes.
        spans: `(K,)` half-widths, in each axis's unconditional standard deviations.
        zeros: `(K, K)`, where the rotation makes the coefficients zero.
        score: Lower is better.
    """

    rotation: Array
    spans: Array
    zeros: Array
    score: Array


def pick(candidates: Candidate) -> Candidate:
    """The best of a stack. Ties go to the earliest, whatever the rounding."""
    ties = by_precision(candidates.score, 1e-7, 1e-3) * jnp.arange(
        len(candidates.score), dtype=candidates.score.dtype
    )
    values = candidates.score + ties
    best = lax.argmin(jnp.where(values < jnp.inf, values, jnp.inf), 0, jnp.int32)
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, best, 0, False, allow_negative_indices=False), candidates
    )


def stack(*candidates: Candidate) -> Candidate:
    """One stack, from stacks and single candidates."""
    stacks = [
        candidate if candidate.score.ndim else jax.tree.map(lambda x: x[None], candidate)
        for candidate in candidates
    ]
    return jax.tree.map(lambda *parts: lax.concatenate(parts, 0), *stacks)


def papers_grid(system: Dynamics) -> Candidate:
    """The grid that `grid="even"` makes."""
    rotation = equal_variances(system.cov[0])
    half = jnp.sqrt(smallest_eigenvalue(system.cov[0]) * (system.sizes - 1))
    zeros = jnp.zeros(rotation.shape, bool)
    return Candidate(rotation, half / system.rotated(rotation).std, zeros, jnp.zeros((), rotation.dtype))


def ideal_spans(options: SearchOptions, system: Dynamics, rotations: Array) -> Array:
    """In each basis, the span that each axis would take on its own."""
    return jax.vmap(jax.jit(lambda basis: feasibility.ideal_spans(system.rotated(basis), options.moments)))(
        rotations
    )


def schur_bases(matrix: Array) -> tuple[Array, Array, Array]:
    """The unrotated basis and the Schur bases, where each makes the matrix zero, and whether it is triangular."""
    found = schur.orderings(matrix)
    rotations = jnp.concatenate([jnp.eye(len(matrix), dtype=matrix.dtype)[None], found.basis])
    zeros = jax.vmap(schur.zeros_of)(jnp.pad(found.paired, ((1, 0), (0, 0))))
    forms = dot(rotations.mT, matrix[None], rotations)
    triangular = jnp.abs(jnp.where(zeros, forms, 0)).max((1, 2)) <= negligible(matrix)
    return rotations, zeros & triangular[:, None, None], triangular


def starting_grids(options: SearchOptions, system: Dynamics) -> Candidate:
    """Those bases with their ideal spans. The score is infinite for one that is not allowed, and else zero."""
    rotations, zeros, triangular = schur_bases(system.coefs.sum(0))
    score = jnp.where(triangular | options.free, 0, jnp.inf).astype(rotations.dtype)
    return Candidate(rotations, ideal_spans(options, system, rotations), zeros, score)
