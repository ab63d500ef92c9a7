"""Linear algebra on small matrices that lowers for every backend and has derivatives.

JAX's own routines do not always serve. Its products round on accelerators, some factorizations are missing on some
backends, and the derivative of an eigendecomposition is not finite at ties. The versions here are written against `xp`,
so they also run on the host. The sections are helpers, linear systems, the dynamics of a VAR, and rotations.
"""

from collections.abc import Sequence
from functools import partial, reduce

import jax
import numpy as np
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.limits import for_accelerator
from jaxdisc.base.programs import if_there, program

# The largest Cholesky factor that is written out on an accelerator, and not left to the library.
_SMALL = 32
# The largest Lyapunov equation that is solved as one linear system, whose cost grows with the sixth power.
_LARGEST_KRONECKER = 10


# --- Products, precision and indexing ---


def dot(*matrices: Array) -> Array:
    """The product of matrices at full precision; `@` rounds to bfloat16 on TPU and to TF32 on GPU."""
    return reduce(xp.matmul, matrices)


def small_products(left: Array, right: Array) -> Array:
    """`left @ right` for stacks of tiny matrices. A trace writes it out, which is quicker than XLA's product."""
    if xp.on_host:
        return left @ right
    return (left[..., None] * right[..., None, :, :]).sum(-2)


def epsilon(x: Array | np.ndarray) -> float:
    """The machine epsilon of an array's dtype."""
    return float(xp.finfo(x.dtype).eps)


def by_precision(x: Array | np.ndarray, double: float, single: float) -> float:
    """One constant for float64 and another for float32."""
    return double if x.dtype == xp.float64 else single


def negligible(coefs: Array) -> Array:
    """The size below which a rotated coefficient is the rounding error of a zero."""
    return 32 * epsilon(coefs) * xp.sqrt((coefs**2).sum())


def steep(zeros: Array) -> Array:
    """One, with an absurdly large derivative in some entries that are zero, and that a chain's shape takes to stay so.

    NaN would be plainer, but in reverse mode it would also spoil parameters that leave those entries at zero.
    """
    return 1 + float(xp.finfo(zeros.dtype).max) ** 0.5 * (zeros - xp.stop_gradient(zeros)).sum()


def extremes(x: Array) -> tuple[Array, Array]:
    """The least and the greatest entry of a vector.

    The derivative of `max` looks for the entry by value, and is NaN if XLA rounds it differently then.
    """
    return x[x.argmin()], x[x.argmax()]


def read(table: Array, index: Array) -> Array:
    """The entries at flat indices that are known to be in range."""
    if xp.on_host:
        return table.ravel()[index]
    return table.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def diagonal(matrix: Array) -> Array:
    """The diagonal of a square matrix, or of each in a stack, as a slice, which compiles sooner than `diagonal`."""
    flat = matrix.reshape(*matrix.shape[:-2], -1)
    stride = matrix.shape[-1] + 1
    return flat[..., ::stride] if xp.on_host else lax.slice_in_dim(flat, 0, None, stride, -1)


def block_diagonal(blocks: Sequence[Array]) -> Array:
    """Square blocks along a diagonal."""
    if len(blocks) == 1:
        return blocks[0]
    size = sum(map(len, blocks))
    rows = []
    before = 0
    for block in blocks:
        after = size - before - len(block)
        rows.append(xp.pad(block, ((0, 0), (before, after))))
        before += len(block)
    return xp.concatenate(rows)


# --- Factorizations and linear systems ---


@program(static=1, host=if_there)
def _cholesky(semidefinite: bool, matrix: Array) -> Array:
    """The lower Cholesky factor of a small symmetric matrix. It holds NaN unless the matrix is positive definite.

    If it may be `semidefinite`, a zero pivot gives a column of zeros instead.
    """
    # The library compiles sooner, but JAX 0.7 can compile it for a GPU only where one is present.
    if not (semidefinite or xp.on_host) and len(matrix) > (_SMALL if for_accelerator() else 2):
        return xp.linalg.cholesky(matrix)
    index = xp.arange(len(matrix))
    # `rest` is the part of the matrix that the columns so far do not explain.
    rest = (matrix + matrix.T) / 2
    columns = []
    for k in range(len(matrix)):
        used = rest[k, k] > zero_pivot(matrix) * matrix[k, k] if semidefinite else True
        pivot = xp.where(used, rest[k, k], 1)
        column = xp.where(used & (index >= k), rest[k] / xp.sqrt(pivot), 0)
        columns.append(column)
        rest = rest - column[:, None] * column[None]
    return xp.stack(columns, 1)


cholesky = partial(_cholesky, False)
semidefinite_root = partial(_cholesky, True)


def zero_pivot(matrix: Array) -> float:
    """The share of a diagonal entry below which its Cholesky pivot is the rounding error of a zero."""
    return by_precision(matrix, 1e-11, 4e-6)


def solve_lower(lower: Array, rhs: Array) -> Array:
    """Forward substitution, for a lower triangular matrix and `rhs` of shape `(K, M)`."""
    if len(lower) == 1:
        return rhs / lower
    if xp.on_host:
        # NumPy has no triangular solve. The same system in reverse order is upper triangular, and so is never pivoted.
        return xp.solve(lower[::-1, ::-1], rhs[::-1])[::-1]
    return lax.linalg.triangular_solve(lower, rhs, left_side=True, lower=True)


def solve(matrix: Array, rhs: Array) -> Array:
    """The solution of a linear system, for a vector or a matrix, or of each in a stack."""
    return xp.solve(matrix, rhs) if xp.on_host else _solve(matrix, rhs)


@jax.custom_jvp
def _solve(matrix: Array, rhs: Array) -> Array:
    """`solve` when it is traced."""
    if matrix.shape == (1, 1):
        return rhs / matrix[0, 0]
    if matrix.dtype != xp.float64:
        return xp.solve(matrix, rhs)

    def by_rotations(matrix: Array, rhs: Array) -> Array:
        rotation, upper = xp.linalg.qr(matrix)
        return jax.scipy.linalg.solve_triangular(upper, dot(rotation.mT, rhs))

    # A TPU has no LU factorization in float64.
    return lax.platform_dependent(matrix, rhs, tpu=by_rotations, default=xp.solve)


@_solve.defjvp
def _solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """For `A x = b`, the derivative is `dx = A^-1 (db - dA x)`."""
    matrix, rhs = primals
    d_matrix, d_rhs = tangents
    solution = solve(matrix, rhs)
    inverse = solve(matrix, xp.broadcast_to(xp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape))
    return solution, dot(inverse, d_rhs - dot(d_matrix, solution))


# --- Stationary covariances and eigenvalues ---


def lyapunov(coefs: Array, cov: Array) -> Array:
    """The solution `X` of `X = coefs @ X @ coefs.T + cov`, which is the stationary covariance of a VAR(1)."""
    size = coefs.shape[0]
    if size == 1:
        return cov / ((1 - coefs) * (1 + coefs))
    if size > _LARGEST_KRONECKER:
        # Each step doubles the number of past shocks that are summed.
        def double(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            total, power = state
            return total + dot(power, total, power.T), dot(power, power)

        solution, _ = loops.fori_loop(0, 40, double, (cov, coefs))
    else:
        # With the entries of `X` stacked in a vector, the equation is `(I - kron(coefs, coefs)) vec(X) = vec(cov)`.
        kronecker = (coefs[:, None, :, None] * coefs[None, :, None]).reshape(size**2, size**2)
        system = xp.eye(size**2, dtype=coefs.dtype) - kronecker
        solution = solve(system, cov.reshape(-1)).reshape(size, size)
    return (solution + solution.T) / 2


def companion(coefs: Array) -> Array:
    """The `(pK, pK)` one-lag form of coefficients of shape `(p, K, K)`."""
    lags, size, _ = coefs.shape
    shifts = xp.eye((lags - 1) * size, lags * size, dtype=coefs.dtype)
    side_by_side = coefs.transpose(1, 0, 2).reshape(size, lags * size)
    return xp.concatenate([side_by_side, shifts])


def spectral_radius(matrix: Array) -> Array:
    """The largest modulus of a root, as the growth rate of repeated squares. It has no derivative.

    It is the limit of `|A^n|^(1/n)`, here with `n = 2^step`. The host reads it off the eigenvalues instead, but those
    do not lower for every backend.
    """
    if xp.on_host and xp.isfinite(matrix).all():
        return xp.abs(xp.linalg.eigvals(matrix)).max()

    def square(step: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        power, log_radius = carry
        norm = xp.maximum(xp.abs(power).max(), xp.finfo(matrix.dtype).tiny)
        power = power / norm
        weight = xp.exp2(-xp.asarray(step, matrix.dtype))
        return dot(power, power), log_radius + xp.log(norm) * weight

    start = (xp.stop_gradient(matrix), xp.zeros((), matrix.dtype))
    _, log_radius = loops.fori_loop(0, 60, square, start)
    return xp.exp(log_radius)


def smallest_eigenvalue(matrix: Array) -> Array:
    """The smallest eigenvalue of a symmetric matrix, with two derivatives that stay finite at ties.

    It is the second-order perturbation series around the matrix itself, averaged over tied values.
    """
    fixed = xp.stop_gradient(matrix)
    values, vectors = xp.linalg.eigh(xp.nan_to_num(fixed))
    gaps = values - values[0]
    tied = gaps <= 64 * epsilon(matrix) * values[-1]
    # The change is zero in value, and carries the derivatives.
    change = dot(vectors.T, matrix - fixed, vectors)
    inverse_gaps = xp.where(tied, 0, 1 / xp.where(tied, 1, gaps))
    shifts = xp.diagonal(change) - dot(change**2, inverse_gaps)
    return values[0] + xp.where(tied, shifts, 0).sum() / tied.sum(dtype=shifts.dtype)


# --- Rotations ---


def plane_rotation(size: int, first: Array | int, second: Array | int, angle: Array) -> Array:
    """The rotation by `angle` in the plane of two axes, which may be traced."""
    u, v = (xp.eye(size, dtype=angle.dtype)[axis] for axis in (first, second))
    onto_plane = xp.outer(u, u) + xp.outer(v, v)
    quarter_turn = xp.outer(v, u) - xp.outer(u, v)
    return xp.eye(size, dtype=angle.dtype) + (xp.cos(angle) - 1) * onto_plane + xp.sin(angle) * quarter_turn
