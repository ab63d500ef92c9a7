"""Powers and exponentials of a matrix, which change the length of a process's period.

A fractional power is found by inverse scaling and squaring (Higham, *Functions of Matrices*, 2008, chapters 6 and 11):
take square roots until the matrix is near the identity, sum the binomial series there, and square back. Unlike an
eigendecomposition, this allows for repeated roots, has derivatives, and lowers for every backend.

`real_power` builds on that, and also allows for zero and negative eigenvalues. `markov_exponential`, at the end, turns
a matrix of rates into one of transition probabilities.
"""

from fractions import Fraction
from typing import Any

from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import as_scalar, enforce, is_traced, positive
from jaxdisc.base.linalg import by_precision, dot, epsilon, solve
from jaxdisc.base.types import DType

# Eight square roots bring any root above 1e-14 within an eighth of one, where 24 terms of the series are exact.
_SQUARE_ROOTS = 8
_TERMS = 24
# Newton's iteration gains a factor of four a round on a tiny root, and then converges quadratically.
_NEWTON_ROUNDS = 36
# The most halvings of a period under tracing, which allows for 1e12 jumps in it.
_HALVINGS = 40


def checked_step(step: Any, dtype: DType) -> tuple[Array, Fraction | None]:
    """The user's `step` as a number, and as a fraction if it is visibly one, such as 3 or 1/12."""
    value = as_scalar("step", step, dtype)
    enforce([positive("step", value)])
    if is_traced(value):
        return value, None
    fraction = Fraction(float(value)).limit_denominator(1000)
    rounding = 4 * float(xp.finfo(dtype).eps) * fraction
    is_fraction = abs(float(value) - fraction) <= rounding
    return value, fraction if is_fraction else None


def whole_power(matrix: Array, count: int) -> Array:
    """`matrix` to a positive whole power, by repeated squaring."""
    if count == 1:
        return matrix
    half = whole_power(matrix, count // 2)
    return dot(half, half, matrix) if count % 2 else dot(half, half)


def _square_root(matrix: Array) -> Array:
    """The principal square root, by the product form of Denman and Beavers' iteration."""
    identity = xp.eye(len(matrix), dtype=matrix.dtype)

    def improve(state: Array) -> Array:
        product, root = state
        inverse = solve(product, identity)
        next_product = identity / 2 + (product + inverse) / 4
        next_root = dot(root, identity + inverse) / 2
        return xp.stack([next_product, next_root])

    # The first of the pair tends to the identity, and the second to the root.
    return loops.settle(improve, xp.stack([matrix, matrix]), _NEWTON_ROUNDS)[1]


def _squared_back(excess: Array) -> Array:
    """`(I + excess)^256 - I`. Carrying the distance from the identity keeps the digits of a root near one."""
    return loops.fori_loop(0, _SQUARE_ROOTS, lambda _, x: 2 * x + dot(x, x), excess)


def _principal_power(matrix: Array, step: Array) -> Array:
    """The principal power of an invertible matrix. It is NaN if the square roots do not exist."""
    identity = xp.eye(len(matrix), dtype=matrix.dtype)

    def halve(_: Array, excess: Array) -> Array:
        # This is `sqrt(I + excess) - I`, in a form that does not cancel.
        return solve(identity + _square_root(identity + excess), excess)

    excess = loops.fori_loop(0, _SQUARE_ROOTS, halve, matrix - identity)

    def add_term(k: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        total, term = sums
        order = xp.asarray(k, matrix.dtype)
        term = dot(term, excess) * (step - order) / (order + 1)
        return total + term, term

    # The binomial series of `(I + excess)^step - I`.
    series, _ = loops.fori_loop(0, _TERMS, add_term, (0 * identity, identity))

    # If the square roots were found, squaring them back gives the matrix again.
    miss = xp.abs(identity + _squared_back(excess) - matrix).max()
    found = miss <= by_precision(matrix, 1e-9, 1e-4) * xp.maximum(xp.abs(matrix).max(), 1)
    return xp.where(found, identity + _squared_back(series), xp.nan)


def _null_projector(matrix: Array) -> Array:
    """The projection on the directions that the matrix sends to zero, with its first derivative."""
    fixed = xp.stop_gradient(matrix)
    left, singular_values, right = xp.linalg.svd(xp.nan_to_num(fixed))
    null = (singular_values <= 8 * epsilon(matrix) * singular_values[0]).astype(matrix.dtype)

    # The projector is `R (L' R)^-1 L'`, for the left and right null vectors. To keep the shapes fixed, the other
    # vectors are set to zero, and get a one on the diagonal of `L' R`.
    left = left * null[None]
    right = right.T * null[None]
    overlap = dot(left.T, right) + xp.diag(1 - null)
    projector = dot(right, solve(overlap, left.T))

    # The change is zero in value, and carries the derivative. `inverse` inverts the matrix away from its null space.
    inverse = solve(fixed + projector, xp.eye(len(matrix), dtype=matrix.dtype)) - projector
    change = matrix - fixed
    return projector - dot(projector, change, inverse) - dot(inverse, change, projector)


def negative_root(matrix: Array) -> float | None:
    """On the host, the lowest eigenvalue on the negative real axis, if there is one. Elsewhere it is not known."""
    if not xp.on_host or not xp.isfinite(matrix).all():
        return None
    roots = xp.linalg.eigvals(matrix)
    is_real = xp.abs(roots.imag) <= epsilon(matrix) ** 0.5 * xp.abs(roots)
    lowest = xp.where(is_real, roots.real, 0).min()
    return float(lowest) if lowest < -8 * epsilon(matrix) else None


def real_power(matrix: Array, step: Array, fraction: Fraction | None) -> Array:
    """A real matrix to the power `step`, or NaN. Zero roots stay zero.

    It is the principal power, unless a root is negative. Then an odd root, such as the third, keeps the sign.
    """
    if fraction is not None and fraction.denominator == 1:
        return whole_power(matrix, fraction.numerator)
    # The binomial series holds only for a small power, so the whole part of a step is split off.
    if fraction is not None:
        whole = fraction.numerator // fraction.denominator
        rest = _proper_power(matrix, step - whole, fraction - whole)
        return dot(whole_power(matrix, whole), rest) if whole else rest
    count = xp.floor(xp.stop_gradient(step))
    rest = _proper_power(matrix, step - count, None)
    if not xp.on_host:
        # A traced step may be whole, and then no root is needed.
        identity = xp.eye(len(matrix), dtype=matrix.dtype)
        rest = xp.where((step == count) & xp.isnan(rest), identity, rest)
    return dot(_counted_power(matrix, count), rest)


def _counted_power(matrix: Array, count: Array) -> Array:
    """`matrix` to a whole power that may be traced, by one squaring for each of its binary digits."""

    def digit(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        total, square, left = state
        total = xp.where(left % 2 == 1, dot(total, square), total)
        # Squaring on past the last digit could overflow, and so spoil a derivative.
        return total, xp.where(left > 1, dot(square, square), square), left // 2

    identity = xp.eye(len(matrix), dtype=matrix.dtype)
    total, _, left = loops.fori_loop(0, _HALVINGS, digit, (identity, matrix, xp.asarray(count, matrix.dtype)))
    return xp.where(left == 0, total, xp.nan)


def _proper_power(matrix: Array, step: Array, fraction: Fraction | None) -> Array:
    """`real_power` for a step below one."""
    # Adding the projector moves the zero roots to one, where any power leaves them. Subtracting it moves them back.
    projector = _null_projector(matrix)
    invertible = matrix + projector
    if negative_root(invertible) is None:
        return _principal_power(invertible, step) - projector
    if fraction is None or fraction.denominator % 2 == 0:
        return xp.full_like(matrix, xp.nan)

    # The matrix sign function `(A^2)^(-1/2) A` turns the negative roots positive. An odd numerator turns them back.
    signs = solve(_square_root(dot(invertible, invertible)), invertible)
    power = _principal_power(dot(signs, invertible), step)
    if fraction.numerator % 2:
        power = dot(signs, power)
    return power - projector


def why_no_power(matrix: Array) -> str:
    """The end of a sentence that says why `real_power` gave NaN."""
    root = negative_root(matrix)
    if root is not None:
        return f"has the negative eigenvalue {root:.4g}, which has no real power of that order"
    return "is singular or nearly so, in a way that leaves it without such a power"


def markov_exponential(generator: Array) -> Array:
    """`exp(generator)` for a matrix of rates, whose rows sum to zero.

    We halve the period until no rate is above one, sum the Taylor series for that short period, and square back.
    Adding the highest rate of leaving to the diagonal leaves no negative term, so even tiny chances keep their digits.
    That shift only multiplies the result by a constant, which goes when the rows are rescaled to sum to one.
    """
    identity = xp.eye(len(generator), dtype=generator.dtype)
    fastest = xp.stop_gradient(xp.abs(generator).max())
    halvings = xp.ceil(xp.log2(xp.maximum(fastest, 1)))
    shifted = (generator + fastest * identity) * xp.exp2(-halvings)

    def rescaled(matrix: Array) -> Array:
        return matrix / matrix.sum(1, keepdims=True)

    def horner(k: Array, total: Array) -> Array:
        return identity + dot(shifted, total) / (_TERMS - xp.asarray(k, generator.dtype))

    def square(k: Array, matrix: Array) -> Array:
        is_needed = xp.asarray(k, generator.dtype) < halvings
        return xp.where(is_needed, rescaled(dot(matrix, matrix)), matrix)

    short = rescaled(loops.fori_loop(0, _TERMS, horner, identity))
    if xp.on_host:
        return loops.fori_loop(0, int(halvings), square, short)
    return xp.where(halvings <= _HALVINGS, loops.fori_loop(0, _HALVINGS, square, short), xp.nan)
