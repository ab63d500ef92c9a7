"""Solve a linear system that is known only by its products."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxdisc.base import loops
from jaxdisc.base.linalg import dot, epsilon

Operator = Callable[[Array], Array]
_RESTART = 40


def _norm(x: Array) -> Array:
    return jnp.sqrt((x * x).sum())


def gmres(operator: Operator, rhs: Array, start: Array, tol: float, max_products: int) -> tuple[Array, Array]:
    """Restarted GMRES. Returns the solution and the number of products used.

    It stops when the residual is below `tol` times the size of the solution and the right-hand side,
    which rounding allows however ill-conditioned the system is.
    """
    size, dtype = min(_RESTART, len(rhs)), rhs.dtype
    index = jnp.arange(size + 1, dtype=jnp.int32)

    def cycle(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, products, _ = carry
        goal = tol * (_norm(rhs) + _norm(x)) / 2

        # Step 0 forms the residual, so that the operator is compiled once. `turn` is the product of the
        # plane rotations that keep the least-squares problem triangular.
        def extend(state: tuple) -> tuple:
            k, basis, triangle, turn, length, _ = state
            vector = operator(jnp.where(k == 0, x, basis[k - 1]))
            vector = jnp.where(k == 0, rhs - vector, vector)
            column = jnp.zeros(size + 1, dtype)
            for _ in range(2):
                overlap = dot(basis, vector)
                vector, column = vector - dot(overlap, basis), column + overlap
            norm = _norm(vector)
            basis = basis.at[k].set(vector / jnp.where(norm > 0, norm, 1))
            length = jnp.where(k == 0, norm, length)
            column = dot(turn, column)
            radius = jnp.maximum(jnp.hypot(column[k - 1], norm), epsilon(rhs) ** 2)
            cos, sin = column[k - 1] / radius, norm / radius
            turned = (
                turn.at[k - 1]
                .set(cos * turn[k - 1] + sin * turn[k])
                .at[k]
                .set(cos * turn[k] - sin * turn[k - 1])
            )
            turn = jnp.where(k == 0, turn, turned)
            triangle = jnp.where(
                k == 0, triangle, triangle.at[:, k - 1].set(column.at[k - 1].set(radius)[:size])
            )
            return k + 1, basis, triangle, turn, length, length * jnp.abs(turn[k, 0])

        basis, one = jnp.zeros((size + 1, len(rhs)), dtype), jnp.ones((), dtype)
        k, basis, triangle, turn, length, residual = loops.while_loop(
            lambda s: (s[0] <= size) & (products + s[0] < max_products) & (s[-1] > goal),
            extend,
            (
                jnp.int32(0),
                basis,
                jnp.eye(size, dtype=dtype),
                jnp.eye(size + 1, dtype=dtype),
                one,
                one * jnp.inf,
            ),
        )
        weights = solve_triangular(triangle, jnp.where(index < k - 1, length * turn[:, 0], 0)[:size])
        return x + dot(jnp.pad(weights, (0, 1)), basis), products + k, residual > goal

    first = (start, jnp.int32(0), jnp.asarray(True))
    return loops.while_loop(lambda c: c[2] & (c[1] < max_products), cycle, first)[:2]


def solve(operator: Operator, rhs: Array, tol: float, max_products: int) -> Array:
    """The solution of `operator(x) = rhs`, differentiated implicitly. It is NaN unless it converged."""

    def run(matvec: Operator, b: Array) -> Array:
        x, products = gmres(matvec, b, jnp.zeros_like(b), tol, max_products)
        return jnp.where(products < max_products, x, jnp.nan)

    # An operator with loops in it can be transposed only once it has been linearized.
    return lax.custom_linear_solve(jax.linearize(operator, jnp.zeros_like(rhs))[1], rhs, run, run)
