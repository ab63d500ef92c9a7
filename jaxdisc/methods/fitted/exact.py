"""The corrections that make a fitted chain's mean, covariance and autocovariance exact.

The descent leaves them off by a fraction of a percent. A small linear map of the nodes removes the errors in the first
two, and one tilt that all rows share removes that in the third.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.linalg import cholesky, dot, solve, solve_lower
from jaxdisc.methods.fitted.descent import law_of
from jaxdisc.methods.fitted.motion import inside

_ROUNDS = 48
_NEWTON_STEPS = 5


def standardized(nodes: Array, law: Array, root: Array, bounds: Array) -> Array:
    """The nodes, moved so that they have a mean of zero and the identity as covariance, and stay inside the bounds.

    The bounds are on `nodes @ root.T`. Few nodes are at one, so the two corrections soon agree when made in turn.
    The map is triangular, so an error in a lag does not move the variables, which come first.
    """
    inverse = solve(root, jnp.eye(len(root), dtype=root.dtype))

    def nearer(_: Array, z: Array) -> Array:
        z -= dot(law, z)[None]
        return inside(solve_lower(cholesky(dot(z.T * law[None], z)), z.T).T, root, inverse, bounds)

    return loops.fori_loop(0, _ROUNDS, nearer, nodes)


# Whitened nodes, and their matrix.
Pair = tuple[Array, Array]


def corrected(
    nodes: Array, matrix: Array, root: Array, bounds: Array, autocov: Array
) -> tuple[Pair, Pair, Array]:
    """The chain with standardized nodes, and the same with its rows tilted so that it also has this autocovariance.

    The autocovariance has a row for each of the first few entries of the next `z`, which are the variables.
    The tilt is `exp(z' T z_next)`, and Newton's method finds `T`. That can fail, so the third result is its error.
    """
    nodes, logs = nodes.astype(root.dtype), jnp.log(matrix.astype(root.dtype))

    def gaps(tilt: Array) -> tuple[Array, tuple[Array, Pair]]:
        rows = jax.nn.softmax(logs + dot(nodes, tilt.reshape(-1, len(autocov)), nodes.T[: len(autocov)]))
        law = law_of(rows)
        z = standardized(nodes, law, root, bounds)
        errors = (dot(dot(rows, z[:, : len(autocov)]).T * law[None], z) - autocov).ravel()
        return errors, (errors, (z, rows))

    def step(number: Array, carry: tuple) -> tuple:
        tilt, plain, *_ = carry
        # The columns of the Jacobian go one at a time, as each takes a matrix.
        _, along, (errors, pair) = jax.linearize(gaps, tilt, has_aux=True)
        slopes = loops.each(along, jnp.eye(len(tilt), dtype=tilt.dtype)).T
        return (
            tilt - solve(slopes, errors),
            loops.either(number == 0, pair, plain),
            pair,
            jnp.abs(errors).max(),
        )

    first = (0 * autocov.ravel(), (nodes, logs), (nodes, logs), autocov[0, 0])
    return loops.fori_loop(0, _NEWTON_STEPS + 1, step, first)[1:]
