"""Linear algebra on small matrices that lowers for every backend and has derivatives."""

from collections.abc import Sequence
from functools import partial, reduce
from itertools import accumulate

import jax
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.programs import if_there, program

# The largest system that `solve` eliminates by itself.
_SMALL = 16
# The largest Lyapunov equation that is solved as one linear system, whose cost grows with the sixth power.
_LARGEST_KRONECKER = 10


def dot(*matrices: Array) -> Array:
    """The product of matrices at full precision; `@` rounds to bfloat16 on TPU and to TF32 on GPU."""
    return reduce(xp.matmul, matrices)


def epsilon(x: Array) -> float:
    """The machine epsilon of an array's dtype."""
    return float(xp.finfo(x.dtype).eps)


def by_precision(x: Array, double: float, single: float) -> float:
    """One constant for float64 and another for float32."""
    return double if x.dtype == xp.float64 else single


def negligible(coefs: Array) -> Array:
    """The size below which a rotated coefficient is the rounding error of a zero."""
    return 32 * epsilon(coefs) * xp.sqrt((coefs**2).sum())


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
    flat, stride = matrix.reshape(*matrix.shape[:-2], -1), matrix.shape[-1] + 1
    return flat[..., ::stride] if xp.on_host else lax.slice_in_dim(flat, 0, None, stride, -1)


def block_diagonal(blocks: Sequence[Array]) -> Array:
    """Square blocks along a diagonal."""
    if len(blocks) == 1:
        return blocks[0]
    ends = list(accumulate(map(len, blocks)))
    return xp.concatenate(
        [xp.pad(x, ((0, 0), (end - len(x), ends[-1] - end))) for x, end in zip(blocks, ends, strict=True)]
    )


# LAPACK's versions of the next few cost a first call more to load than these do to compile, and a batch of tiny
# matrices more to run.
@program(static=1, host=if_there)
def _cholesky(semidefinite: bool, matrix: Array) -> Array:
    """The lower Cholesky factor of a small symmetric matrix. It holds NaN unless the matrix is positive definite.

    If it may be `semidefinite`, a zero pivot gives a column of zeros instead.
    """
    if len(matrix) > 2 * _SMALL and not (semidefinite or xp.on_host):
        return xp.linalg.cholesky(matrix)
    index, rest, columns = xp.arange(len(matrix)), (matrix + matrix.T) / 2, []
    for k in range(len(matrix)):
        used = rest[k, k] > zero_pivot(matrix) * matrix[k, k] if semidefinite else True
        columns.append(xp.where(used & (index >= k), rest[k] / xp.sqrt(xp.where(used, rest[k, k], 1)), 0))
        rest = rest - columns[-1][:, None] * columns[-1][None]
    return xp.stack(columns, 1)


cholesky, semidefinite_root = partial(_cholesky, False), partial(_cholesky, True)


def zero_pivot(matrix: Array) -> float:
    """The share of a diagonal entry below which its Cholesky pivot is the rounding error of a zero."""
    return by_precision(matrix, 1e-11, 4e-6)


@program(host=if_there)
def solve_lower(lower: Array, rhs: Array) -> Array:
    """Forward substitution, for a small lower triangular matrix and `rhs` of shape `(K, M)`."""
    rows = []
    for k in range(len(lower)):
        rows.append(rhs[k : k + 1] / lower[k, k])
        rhs = rhs - lower[:, k : k + 1] * rows[-1]
    return xp.concatenate(rows)


@jax.jit
def _eliminate(matrix: Array, rhs: Array) -> Array:
    """Gauss-Jordan elimination with partial pivoting, for `rhs` of shape `(K, M)`."""
    index = xp.arange(len(matrix), dtype=xp.int32)[:, None]

    def clear(k: Array, table: Array) -> Array:
        column = lax.dynamic_slice_in_dim(table, k, 1, 1, allow_negative_indices=False)
        best = lax.argmax(xp.where(index >= k, xp.abs(column), -1)[:, 0], 0, xp.int32)
        pivot, own = (lax.dynamic_slice_in_dim(table, i, 1, allow_negative_indices=False) for i in (best, k))
        table = xp.where(index == best, own, table)
        pivot = pivot / lax.dynamic_slice_in_dim(pivot, k, 1, 1, allow_negative_indices=False)
        column = lax.dynamic_slice_in_dim(table, k, 1, 1, allow_negative_indices=False)
        return xp.where(index == k, pivot, table - column * pivot)

    table = lax.concatenate([matrix, rhs], 1)
    return loops.fori_loop(xp.int32(0), xp.int32(len(matrix)), clear, table)[:, len(matrix) :]


def solve(matrix: Array, rhs: Array) -> Array:
    """The solution of a linear system, for a vector or a matrix."""
    return xp.solve(matrix, rhs) if xp.on_host else _solve(matrix, rhs)


@jax.custom_jvp
def _solve(matrix: Array, rhs: Array) -> Array:
    columns = rhs.reshape(len(rhs), -1)
    if len(matrix) <= _SMALL:
        return _eliminate(matrix, columns).reshape(rhs.shape)
    # A TPU has no LU factorization in float64.
    own = {"tpu": _eliminate} if matrix.dtype == xp.float64 else {}
    return lax.platform_dependent(matrix, columns, default=xp.solve, **own).reshape(rhs.shape)


@_solve.defjvp
def _solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    matrix, solution = primals[0], solve(*primals)
    inverse = solve(matrix, xp.eye(len(matrix), dtype=matrix.dtype))
    return solution, dot(inverse, tangents[1] - dot(tangents[0], solution))


def lyapunov(coefs: Array, cov: Array) -> Array:
    """The solution `X` of `X = coefs @ X @ coefs.T + cov`."""
    size = coefs.shape[0]
    if size == 1:
        return cov / ((1 - coefs) * (1 + coefs))
    if size > _LARGEST_KRONECKER:
        # Each step doubles the number of past shocks that are summed.
        def double(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            total, power = state
            return total + dot(power, total, power.T), dot(power, power)

        solution = loops.fori_loop(0, 40, double, (cov, coefs))[0]
        return (solution + solution.T) / 2
    pairs = (coefs[:, None, :, None] * coefs[None, :, None]).reshape(size**2, size**2)
    solution = solve(xp.eye(size**2, dtype=coefs.dtype) - pairs, cov.reshape(-1)).reshape(size, size)
    return (solution + solution.T) / 2


def companion(coefs: Array) -> Array:
    """The `(pK, pK)` one-lag form of coefficients of shape `(p, K, K)`."""
    lags, size, _ = coefs.shape
    shifts = xp.eye((lags - 1) * size, lags * size, dtype=coefs.dtype)
    return xp.concatenate([coefs.transpose(1, 0, 2).reshape(size, lags * size), shifts])


def spectral_radius(matrix: Array) -> Array:
    """The largest modulus of a root, as the growth rate of repeated squares. It has no derivative.

    The host reads it off the eigenvalues, which do not lower for every backend.
    """
    if xp.on_host and xp.isfinite(matrix).all():
        return xp.abs(xp.linalg.eigvals(matrix)).max()

    def square(step: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        power, log_radius = carry
        norm = xp.maximum(xp.abs(power).max(), xp.finfo(matrix.dtype).tiny)
        power = power / norm
        return dot(power, power), log_radius + xp.log(norm) * xp.exp2(-xp.asarray(step, matrix.dtype))

    start = (xp.stop_gradient(matrix), xp.zeros((), matrix.dtype))
    return xp.exp(loops.fori_loop(0, 60, square, start)[1])


def smallest_eigenvalue(matrix: Array) -> Array:
    """The smallest eigenvalue of a symmetric matrix, with two derivatives that stay finite at ties.

    It is the second-order perturbation series around the matrix itself, averaged over tied values.
    """
    fixed = xp.stop_gradient(matrix)
    values, vectors = xp.linalg.eigh(xp.nan_to_num(fixed))
    gaps = values - values[0]
    tied = gaps <= 64 * epsilon(matrix) * values[-1]
    change = dot(vectors.T, matrix - fixed, vectors)
    inverse_gaps = xp.where(tied, 0, 1 / xp.where(tied, 1, gaps))
    shifts = xp.diagonal(change) - dot(change**2, inverse_gaps)
    return values[0] + xp.where(tied, shifts, 0).sum() / tied.sum(dtype=shifts.dtype)


def cayley(skew: Array) -> Array:
    """The rotation `(I - X/2)^-1 (I + X/2)` of a skew-symmetric `X`, or of each of a stack. It is near `exp(X)`."""
    size = skew.shape[-1]
    identity = xp.eye(size, dtype=skew.dtype).reshape((1,) * (skew.ndim - 2) + (size, size))
    # The symmetric part of the system is the identity, so elimination needs no pivoting.
    table = xp.concatenate([identity - skew / 2, identity + skew / 2], -1)
    for k in range(size):
        column, row = table[..., k : k + 1], table[..., k : k + 1, :]
        table = table - (column - identity[..., k : k + 1]) * (row / row[..., k : k + 1])
    return table[..., size:]


def small_products(left: Array, right: Array) -> Array:
    """`left @ right` for stacks of tiny matrices. A trace writes it out, which is quicker than XLA's product."""
    return left @ right if xp.on_host else (left[..., None] * right[..., None, :, :]).sum(-2)


def plane_rotation(size: int, first: Array | int, second: Array | int, angle: Array) -> Array:
    """The rotation by `angle` in the plane of two axes, which may be traced."""
    u, v = (xp.eye(size, dtype=angle.dtype)[axis] for axis in (first, second))
    inside, across = xp.outer(u, u) + xp.outer(v, v), xp.outer(v, u) - xp.outer(u, v)
    return xp.eye(size, dtype=angle.dtype) + (xp.cos(angle) - 1) * inside + xp.sin(angle) * across
