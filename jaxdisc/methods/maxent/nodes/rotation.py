"""Rotations of a whitened VAR, all of which keep its shocks independent."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.base.linalg import by_precision, cayley, diagonal, dot, epsilon, plane_rotation, solve
from jaxdisc.base.programs import program

# The branch cut of an angle is turned by this much, away from diagonal and from symmetric VARs.
_CUT = 1.0


def equal_variances(cov: Array) -> Array:
    """The papers' rotation, after which every axis has the same unconditional variance.

    Each axis in turn is rotated against the later one that errs most in the other direction. Where the
    variances are equal already and the rotation is undefined, there is none.
    """
    size = len(cov)
    index, target, noise = jnp.arange(size), jnp.trace(cov) / size, 64 * epsilon(cov) * jnp.trace(cov)
    rotation = jnp.eye(size, dtype=cov.dtype)
    for k in range(size - 1):
        turned = dot(rotation.T, cov, rotation)
        excess = diagonal(turned) - target
        opposite = -jnp.sign(excess[k]) * excess - noise * index.astype(cov.dtype)
        partner = jnp.argmax(jnp.where(index > k, opposite, -jnp.inf))
        half_gap, cross = (excess[k] - excess[partner]) / 2, turned[k, partner]
        defined = half_gap**2 + cross**2 > noise**2
        half_gap = jnp.where(defined, half_gap, 1)
        cosine = -(excess[k] + excess[partner]) / 2 / jnp.sqrt(half_gap**2 + cross**2)
        defined &= jnp.abs(cosine) < 1 - 64 * epsilon(cov)
        x, y = dot(plane_rotation(2, 0, 1, jnp.asarray(_CUT, cov.dtype)), jnp.stack([half_gap, cross]))
        angle = (jnp.arctan2(y, x) - _CUT + jnp.arccos(jnp.where(defined, cosine, 0))) / 2
        rotation = dot(rotation, plane_rotation(size, k, partner, jnp.where(defined, angle, 0)))
    return rotation


def turn(rotation: Array, angles: Array) -> Array:
    """Turn a basis by a small angle in each plane. The angles are those above a matrix's diagonal."""
    upper = jnp.triu(angles, 1)
    return (rotation[:, :, None] * cayley(upper - upper.T)[None]).sum(1)


@program("choosing the grid")
def can_follow(rotation: Array, coefs: Array, zeros: Array) -> Array:
    """Whether `follow` has a solution for all nearby `coefs`, which needs distinct roots across the Schur blocks."""
    form = dot(rotation.T, coefs, rotation)
    identity, mask = jnp.eye(len(form), dtype=form.dtype), zeros.reshape(-1)
    sylvester = jnp.kron(form, identity) - jnp.kron(identity, form.T)
    restricted = jnp.where(mask[:, None] & mask[None], sylvester, jnp.diag(~mask).astype(form.dtype))
    return jnp.abs(solve(restricted, jnp.eye(len(mask), dtype=form.dtype))).max() < by_precision(
        form, 1e6, 1e3
    )


def follow(rotation: Array, coefs: Array, zeros: Array) -> Array:
    """The rotation near a pinned one in which `coefs` is zero wherever `zeros` is true.

    It is found by Newton's method and differentiated implicitly. At repeated roots there may be none;
    the linear systems are regularized, so that the result and its derivative stay finite.
    """
    size = len(coefs)

    def residual(angles: Array) -> Array:
        angles = angles.reshape(size, size)
        basis = turn(rotation, jnp.where(zeros, angles, 0))
        return jnp.where(zeros, dot(basis.T, coefs, basis), angles).reshape(-1)

    def pseudo_inverse(jacobian: Array) -> Array:
        identity, damping = jnp.eye(size**2, dtype=coefs.dtype), epsilon(coefs) ** 0.75
        system = jnp.block([[damping * identity, jacobian], [jacobian.T, -damping * identity]])
        return solve(system, jnp.concatenate([identity, 0 * identity]))[size**2 :]

    def newton(function: Callable[[Array], Array], start: Array) -> Array:
        def step(_: Array, angles: Array) -> Array:
            error = function(angles)
            move = dot(pseudo_inverse(jax.jacfwd(function)(angles)), error)
            solved = jnp.abs(error).max() <= 16 * epsilon(coefs) * jnp.abs(coefs).max()
            return jnp.where(solved, angles, angles - move / jnp.maximum(1, 2 * jnp.abs(move).max()))

        return loops.fori_loop(0, 16, step, start)

    start = jnp.zeros(size**2, coefs.dtype)
    angles = lax.custom_root(
        residual, start, newton, lambda f, y: dot(pseudo_inverse(jax.jacfwd(f)(start)), y)
    )
    return turn(rotation, jnp.where(zeros, angles.reshape(size, size), 0))
