"""Linear algebra on small matrices that lowers for every backend and has derivatives."""

from collections.abc import Sequence
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxdisc.base import loops

HIGHEST = lax.Precision.HIGHEST
# The largest system that `solve` eliminates by itself.
_SMALL = 16


def dot(*matrices: Array) -> Array:
    """The product of matrices at full precision; `@` rounds to bfloat16 on TPU and to TF32 on GPU."""
    return reduce(lambda left, right: jnp.matmul(left, right, precision=HIGHEST), matrices)


def epsilon(x: Array) -> float:
    """The machine epsilon of an array's dtype."""
    return float(jnp.finfo(x.dtype).eps)


def by_precision(x: Array, double: float, single: float) -> float:
    """One constant for float64 and another for float32."""
    return double if x.dtype == jnp.float64 else single


def negligible(coefs: Array) -> Array:
    """The size below which a rotated coefficient is the rounding error of a zero."""
    return 32 * epsilon(coefs) * jnp.sqrt((coefs**2).sum())


def extremes(x: Array) -> tuple[Array, Array]:
    """The least and the greatest entry of a vector.

    The derivative of `max` looks for the entry by value, and is NaN if XLA rounds it differently then.
    """
    return x[x.argmin()], x[x.argmax()]


def read(table: Array, index: Array) -> Array:
    """The entries at flat indices that are known to be in range."""
    return table.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def diagonal(matrix: Array) -> Array:
    """The diagonal of a square matrix, as a slice, which compiles sooner than `jnp.diagonal`."""
    return lax.slice(matrix.reshape(-1), (0,), (matrix.size,), (len(matrix) + 1,))


def block_diagonal(blocks: Sequence[Array]) -> Array:
    """Square blocks along a diagonal."""
    return blocks[0] if len(blocks) == 1 else block_diag(*blocks)


# LAPACK's versions of the next few cost a first call more to load than these do to compile, and a batch of tiny
# matrices more to run.
@partial(jax.jit, static_argnames="semidefinite")
def cholesky(matrix: Array, semidefinite: bool = False) -> Array:
    """The lower Cholesky factor of a small symmetric matrix. It holds NaN unless the matrix is positive definite.

    If it may be `semidefinite`, a zero pivot gives a column of zeros instead.
    """
    if len(matrix) > 2 * _SMALL and not semidefinite:
        return jnp.linalg.cholesky(matrix)
    index, rest, columns = jnp.arange(len(matrix)), (matrix + matrix.T) / 2, []
    for k in range(len(matrix)):
        used = rest[k, k] > zero_pivot(matrix) * matrix[k, k] if semidefinite else True
        columns.append(jnp.where(used & (index >= k), rest[k] / jnp.sqrt(jnp.where(used, rest[k, k], 1)), 0))
        rest = rest - columns[-1][:, None] * columns[-1][None]
    return jnp.stack(columns, 1)


semidefinite_root = partial(cholesky, semidefinite=True)


def zero_pivot(matrix: Array) -> float:
    """The share of a diagonal entry below which its Cholesky pivot is the rounding error of a zero."""
    return by_precision(matrix, 1e-11, 4e-6)


@jax.jit
def solve_lower(lower: Array, rhs: Array) -> Array:
    """Forward substitution, for a small lower triangular matrix and `rhs` of shape `(K, M)`."""
    rows = []
    for k in range(len(lower)):
        rows.append(rhs[k : k + 1] / lower[k, k])
        rhs = rhs - lower[:, k : k + 1] * rows[-1]
    return jnp.concatenate(rows)


@jax.jit
def _eliminate(matrix: Array, rhs: Array) -> Array:
    """Gauss-Jordan elimination with partial pivoting, for `rhs` of shape `(K, M)`."""
    index = jnp.arange(len(matrix), dtype=jnp.int32)[:, None]

    def clear(k: Array, table: Array) -> Array:
        column = lax.dynamic_slice_in_dim(table, k, 1, 1, allow_negative_indices=False)
        best = lax.argmax(jnp.where(index >= k, jnp.abs(column), -1)[:, 0], 0, jnp.int32)
        pivot, own = (lax.dynamic_slice_in_dim(table, i, 1, allow_negative_indices=False) for i in (best, k))
        table = jnp.where(index == best, own, table)
        pivot = pivot / lax.dynamic_slice_in_dim(pivot, k, 1, 1, allow_negative_indices=False)
        column = lax.dynamic_slice_in_dim(table, k, 1, 1, allow_negative_indices=False)
        return jnp.where(index == k, pivot, table - column * pivot)

    table = lax.concatenate([matrix, rhs], 1)
    return loops.fori_loop(jnp.int32(0), jnp.int32(len(matrix)), clear, table)[:, len(matrix) :]


@jax.custom_jvp
def solve(matrix: Array, rhs: Array) -> Array:
    """The solution of a linear system, for a vector or a matrix."""
    columns = rhs.reshape(len(rhs), -1)
    if len(matrix) <= _SMALL:
        return _eliminate(matrix, columns).reshape(rhs.shape)
    # A TPU has no LU factorization in float64.
    own = {"tpu": _eliminate} if matrix.dtype == jnp.float64 else {}
    return lax.platform_dependent(matrix, columns, default=jnp.linalg.solve, **own).reshape(rhs.shape)


@solve.defjvp
def _solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    matrix, solution = primals[0], solve(*primals)
    inverse = solve(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))
    return solution, dot(inverse, tangents[1] - dot(tangents[0], solution))


def lyapunov(coefs: Array, cov: Array) -> Array:
    """The solution `X` of `X = coefs @ X @ coefs.T + cov`."""
    size = coefs.shape[0]
    if size == 1:
        return cov / ((1 - coefs) * (1 + coefs))
    pairs = (coefs[:, None, :, None] * coefs[None, :, None]).reshape(size**2, size**2)
    solution = solve(jnp.eye(size**2, dtype=coefs.dtype) - pairs, cov.reshape(-1)).reshape(size, size)
    return (solution + solution.T) / 2


def companion(coefs: Array) -> Array:
    """The `(pK, pK)` one-lag form of coefficients of shape `(p, K, K)`."""
    lags, size, _ = coefs.shape
    shifts = jnp.eye((lags - 1) * size, lags * size, dtype=coefs.dtype)
    return jnp.concatenate([coefs.transpose(1, 0, 2).reshape(size, lags * size), shifts])


def spectral_radius(matrix: Array) -> Array:
    """The largest modulus of a root, as the growth rate of repeated squares. It has no derivative."""

    def square(step: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        power, log_radius = carry
        norm = jnp.maximum(jnp.abs(power).max(), jnp.finfo(matrix.dtype).tiny)
        power = power / norm
        return dot(power, power), log_radius + jnp.log(norm) * jnp.exp2(-step.astype(matrix.dtype))

    start = (lax.stop_gradient(matrix), jnp.zeros((), matrix.dtype))
    return jnp.exp(loops.fori_loop(0, 60, square, start)[1])


def smallest_eigenvalue(matrix: Array) -> Array:
    """The smallest eigenvalue of a symmetric matrix, with two derivatives that stay finite at ties.

    It is the second-order perturbation series around the matrix itself, averaged over tied values.
    """
    fixed = lax.stop_gradient(matrix)
    values, vectors = jnp.linalg.eigh(fixed)
    gaps = values - values[0]
    tied = gaps <= 64 * epsilon(matrix) * values[-1]
    change = dot(vectors.T, matrix - fixed, vectors)
    inverse_gaps = jnp.where(tied, 0, 1 / jnp.where(tied, 1, gaps))
    shifts = jnp.diagonal(change) - dot(change**2, inverse_gaps)
    return values[0] + jnp.mean(shifts, where=tied)


def cayley(skew: Array) -> Array:
    """The rotation `(I - X/2)^-1 (I + X/2)` of a skew-symmetric `X`; near zero it is `exp(X)`."""
    size, identity = len(skew), jnp.eye(len(skew), dtype=skew.dtype)
    # The symmetric part of the system is the identity, so elimination needs no pivoting.
    table = jnp.concatenate([identity - skew / 2, identity + skew / 2], 1)
    for k in range(size):
        table = table - (table[:, k : k + 1] - identity[:, k : k + 1]) * (table[k : k + 1] / table[k, k])
    return table[:, size:]


def plane_rotation(size: int, first: Array | int, second: Array | int, angle: Array) -> Array:
    """The rotation by `angle` in the plane of two axes, which may be traced."""
    u, v = (jax.nn.one_hot(axis, size, dtype=angle.dtype) for axis in (first, second))
    inside, across = jnp.outer(u, u) + jnp.outer(v, v), jnp.outer(v, u) - jnp.outer(u, v)
    return jnp.eye(size, dtype=angle.dtype) + (jnp.cos(angle) - 1) * inside + jnp.sin(angle) * across
