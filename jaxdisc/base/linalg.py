"""Linear algebra on small matrices that lowers for every backend and has derivatives."""

from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array, lax

HIGHEST = lax.Precision.HIGHEST


def dot(*matrices: Array) -> Array:
    """The product of matrices at full precision; `@` rounds to bfloat16 on TPU and to TF32 on GPU."""
    return reduce(lambda left, right: jnp.matmul(left, right, precision=HIGHEST), matrices)


def epsilon(x: Array) -> float:
    """The machine epsilon of an array's dtype."""
    return float(jnp.finfo(x.dtype).eps)


def by_precision(x: Array, double: float, single: float) -> float:
    """One constant for float64 and another for float32."""
    return double if x.dtype == jnp.float64 else single


def extremes(x: Array) -> tuple[Array, Array]:
    """The least and the greatest entry of a vector.

    The derivative of `max` looks for the entry by value, and is NaN if XLA rounds it differently then.
    """
    return x[x.argmin()], x[x.argmax()]


def lyapunov(coefs: Array, cov: Array) -> Array:
    """The solution `X` of `X = coefs @ X @ coefs.T + cov`."""
    size = coefs.shape[0]
    if size == 1:
        return cov / ((1 - coefs) * (1 + coefs))
    operator = jnp.eye(size**2, dtype=coefs.dtype) - jnp.kron(coefs, coefs)
    solution = jnp.linalg.solve(operator, cov.reshape(-1)).reshape(size, size)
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
    return jnp.exp(lax.fori_loop(0, 60, square, start)[1])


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
    identity = jnp.eye(skew.shape[0], dtype=skew.dtype)
    return jnp.linalg.solve(identity - skew / 2, identity + skew / 2)


def plane_rotation(size: int, first: Array | int, second: Array | int, angle: Array) -> Array:
    """The rotation by `angle` in the plane of two axes, which may be traced."""
    u, v = (jax.nn.one_hot(axis, size, dtype=angle.dtype) for axis in (first, second))
    inside, across = jnp.outer(u, u) + jnp.outer(v, v), jnp.outer(v, u) - jnp.outer(u, v)
    return jnp.eye(size, dtype=angle.dtype) + (jnp.cos(angle) - 1) * inside + jnp.sin(angle) * across
