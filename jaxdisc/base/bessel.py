"""The modified Bessel function of the first kind, which JAX has only for orders 0 and 1."""

import math
from fractions import Fraction
from functools import cache

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

_SWITCH, _SERIES_TERMS, _DEBYE_TERMS = 20.0, 36, 9


@cache
def _debye() -> list[list[float]]:
    """Row `k` holds the coefficients of Debye's polynomial `u_k(p) / p^k`, in rising powers of `p^2`."""
    polynomial, rows = {0: Fraction(1)}, []
    for k in range(_DEBYE_TERMS):
        rows.append([float(polynomial[k + 2 * j]) for j in range(k + 1)])
        following: dict[int, Fraction] = {}
        for power, value in polynomial.items():
            following[power + 1] = following.get(power + 1, 0) + value * (
                Fraction(power, 2) + Fraction(1, 8 * (power + 1))
            )
            following[power + 3] = following.get(power + 3, 0) - value * (
                Fraction(power, 2) + Fraction(5, 8 * (power + 3))
            )
        polynomial = following
    return rows


def _horner(coefficients: list, x: Array) -> Array:
    total = coefficients[-1] + 0 * x
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def log_scaled_bessel(order: Array, z: Array) -> Array:
    """`log(I(order, z) exp(-z))` for `order > -1` and `z > 0`, to about 1e-10.

    It is the power series where `hypot(order, z)` is small, and Debye's uniform expansion elsewhere.
    """
    small = order**2 + z**2 < _SWITCH**2
    near, far = jnp.where(small, z, 1), jnp.where(small, _SWITCH, z)
    k = jnp.arange(1, _SERIES_TERMS + 1, dtype=z.dtype)
    # Powers are of (z / switch)^2, so that the coefficients stay within the range of float32.
    terms = jnp.cumprod(_SWITCH**2 / 4 / (k * (k + order)))
    leading = order * jnp.log(near / 2) - gammaln(order + 1) - near
    series = leading + jnp.log(_horner([1, *terms], (near / _SWITCH) ** 2))

    radius = jnp.sqrt(order**2 + far**2)
    correction = _horner([_horner(row, (order / radius) ** 2) for row in _debye()], 1 / radius)
    exponent = order**2 / (radius + far) - order * jnp.arcsinh(order / far)
    uniform = exponent + jnp.log(correction / jnp.sqrt(2 * math.pi * radius))
    # Without the barrier, the GPU compiler spends minutes on fusing these long polynomials into a batch's solver.
    return lax.optimization_barrier(jnp.where(small, series, uniform))
