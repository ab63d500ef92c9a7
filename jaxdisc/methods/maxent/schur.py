"""Ordered real Schur bases of a small matrix, by the shifted QR algorithm.

JAX's own `schur` lowers only for CPU and cannot order the roots. The result is a function of the matrix
alone, up to rounding: signs, and the angle inside a complex pair, are fixed against a constant vector.
"""

import math
from typing import NamedTuple

from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import by_precision, dot, epsilon, plane_rotation
from jaxdisc.methods.maxent.grid import is_triangular
from jaxdisc.processes.linear import LinearSystem

# Steps with a wanted root as the shift, before shifts are read off the matrix.
_GUIDED_STEPS = 4
_MAX_STEPS = 300


class Schur(NamedTuple):
    """A basis in which a matrix is lower triangular, but for 2 x 2 blocks at complex pairs.

    Attributes:
        basis: The orthogonal matrix.
        roots: `(K, 2)`, the real part and the size of the imaginary part of each axis's root.
        paired: `(K,)`, whether an axis and the next share a block.
    """

    basis: Array
    roots: Array
    paired: Array


class _State(NamedTuple):
    found: Schur
    left: Array
    steps: Array
    taken: Array


def _generic_entries(size: int) -> list[list[float]]:
    """A constant matrix with positive entries, and no relation to any VAR."""
    indices = range(size)
    return [[1.3 + math.sin(1 + 7 * (i + 1) * (j + 2) + i * i) + (i == j) for j in indices] for i in indices]


def _generic(size: int, dtype: xp.dtype) -> Array:
    return xp.asarray(_generic_entries(size), dtype)


def _deflate(matrix: Array, wanted: Array, guided: Array) -> Schur:
    """Split roots off the bottom of an upper Schur form, in the order `wanted` if `guided`."""
    size, dtype = len(matrix), matrix.dtype
    index, identity = xp.arange(size, dtype=xp.int32), xp.eye(size, dtype=dtype)
    norm = xp.sqrt((matrix**2).sum())
    tolerance, along_reals = 4 * epsilon(matrix) * norm, xp.asarray([1, 0], dtype)

    def step(state: _State) -> _State:
        basis, last = state.found.basis, state.left - 1
        form = dot(basis.T, matrix, basis)
        a, b, c, d = form[last - 1, last - 1], form[last - 1, last], form[last, last - 1], form[last, last]
        discriminant = ((a - d) / 2) ** 2 + b * c
        radical, complex_pair = xp.sqrt(xp.abs(discriminant)), discriminant < 0
        nearer = (a + d) / 2 + xp.where(d >= a, radical, -radical)
        root = xp.where(complex_pair, xp.stack([(a + d) / 2, radical]), xp.stack([nearer, 0 * d]))

        def detached(rows: int) -> Array:
            block = ((index > last - rows) & (index <= last))[:, None] & (index <= last - rows)[None]
            return xp.abs(xp.where(block, form, 0)).max() <= tolerance

        steering = guided & (state.steps < _GUIDED_STEPS) & (last > 0)
        one = ~steering & (detached(1) | (state.steps >= _MAX_STEPS))
        two = ~steering & ~one & complex_pair & detached(2)
        root = xp.where(one, xp.stack([d, 0 * d]), root)
        taken = state.taken
        for done in (one | two, two):
            nearest = xp.argmin(xp.where(taken, xp.inf, xp.abs(wanted - root[None]).sum(1)))
            taken = taken | (done & (index == nearest.astype(xp.int32)))
        here = ((one | two) & (index == last)) | (two & (index == last - 1))

        # The wanted root is missed on purpose by a little. In a repeated root's eigenspace the direction
        # is then set by the constant matrix, and not by rounding.
        aim = wanted[xp.argmin(state.taken)] + along_reals * (
            by_precision(matrix, 1e-6, 1e-3) * (norm + 1e-3)
        )
        jolt = xp.where(state.steps % 100 == 49, 0.37 * norm, 0)
        real, imaginary = xp.where(steering, aim, root + along_reals * jolt)
        # Near a defective root, one step from a fresh vector leaves a far smaller residual than many do.
        probing = (state.steps % 100 >= 2 * _GUIDED_STEPS) & (state.steps % 100 < 49)
        afresh = probing & (state.steps % 3 == 0) & (imaginary < 1e-3 * norm)
        imaginary, afresh = xp.where(afresh, 0, imaginary), afresh | (steering & (state.steps == 0))
        inside = (index <= last)[:, None] & (index <= last)[None]
        shifted = xp.where(inside, form - real * identity, 0)
        shifted = xp.where(imaginary > 0, dot(shifted, shifted) + imaginary**2 * identity, shifted)
        shifted = xp.where(afresh, dot(shifted, basis.T, _generic(size, dtype)), shifted)
        turned = dot(basis, xp.linalg.qr(xp.where(inside, shifted, identity))[0])
        # With a pair as the shift, the last vector and its image span the candidate. That is what
        # splits one pair off an equal one. Kept up for long, it would stall on a defective root.
        row = xp.where(index < last, dot(turned[:, last], matrix, turned), 0)
        mirror = row + identity[last - 1] * xp.where(row[last - 1] < 0, -1, 1).astype(dtype) * xp.sqrt(
            (row**2).sum()
        )
        early = (imaginary > 0) & (state.steps < 2 * _GUIDED_STEPS) & (xp.abs(row).max() > tolerance)
        weight = xp.where(early, 2 / (mirror**2).sum(), 0)
        turned = turned - weight * xp.outer(dot(turned, mirror), mirror)
        found = Schur(
            xp.where(one | two, basis, turned),
            xp.where(here[:, None], root[None], state.found.roots),
            state.found.paired | (two & (index == last)),
        )
        left = state.left - xp.where(two, 2, xp.where(one, 1, 0))
        return _State(found, left, xp.where(one | two, 0, state.steps + 1), taken)

    none = xp.zeros(size, bool)
    start = _State(Schur(identity, xp.zeros_like(wanted), none), xp.int32(size), xp.int32(0), none)
    basis, roots, paired = loops.while_loop(lambda state: state.left > 0, step, start).found
    basis = dot(basis, 1.5 * identity - 0.5 * dot(basis.T, basis))
    return Schur(basis[:, ::-1], roots[::-1], paired[::-1])


def _standardize(matrix: Array, schur: Schur) -> Schur:
    """Give each 2 x 2 block equal diagonal entries, and each axis a definite sign."""
    size = len(matrix)
    compass = _generic(size, matrix.dtype)[0]

    def signed(basis: Array) -> Array:
        return basis * xp.where(dot(compass, basis) < 0, -1, 1).astype(matrix.dtype)[None]

    def align(k: Array, basis: Array) -> Array:
        if xp.on_host and not schur.paired[k]:
            return basis
        form, (x, y) = dot(basis.T, matrix, basis), xp.window(dot(compass, basis), k, 2)
        nudge = by_precision(matrix, 1e-6, 1e-3)
        sine = form[k, k + 1] + form[k + 1, k] + nudge * 2 * x * y
        cosine = form[k, k] - form[k + 1, k + 1] + nudge * (x * x - y * y)
        principal = signed(dot(basis, plane_rotation(size, k, k + 1, xp.arctan2(sine, cosine) / 2)))
        diagonal = dot(principal, plane_rotation(size, k, k + 1, xp.asarray(math.pi / 4, matrix.dtype)))
        return xp.where(schur.paired[k], diagonal, basis)

    return schur._replace(basis=signed(loops.fori_loop(0, size - 1, align, schur.basis)))


def _in_the_plane(matrix: Array) -> Schur:
    """`orderings` of a 2 x 2 matrix in closed form, which saves the commonest first call a third of its time."""
    (a, b), (c, d) = matrix
    x, y = _generic_entries(2)[0]
    center, half = (a + d) / 2, (a - d) / 2
    discriminant, noise = half * half + b * c, 4 * epsilon(matrix) * xp.abs(matrix).max()
    radical, paired = xp.sqrt(xp.abs(discriminant)), discriminant < -noise * noise
    # A real root's axis is its left eigenvector, from whichever equation does not cancel.
    gap = xp.where(center < -1e-4 * radical, -radical, radical) * xp.asarray([1, -1], matrix.dtype)
    upper = gap * half >= 0
    u, v = xp.where(upper, half + gap, c), xp.where(upper, b, gap - half)
    defective = xp.abs(u) + xp.abs(v) <= 4 * noise
    u, v = xp.where(defective, c, u), xp.where(defective, 0, v)
    nudge = by_precision(matrix, 1e-6, 1e-3)
    equal = xp.arctan2(b + c + nudge * 2 * x * y, a - d + nudge * (x * x - y * y)) / 2 + math.pi / 4
    angle = xp.where(paired, equal, xp.where(xp.abs(u) + xp.abs(v) <= 4 * noise, 0, xp.arctan2(v, u)))
    cos, sin = xp.cos(angle), xp.sin(angle)
    basis = xp.stack([cos, -sin, sin, cos], 1).reshape(2, 2, 2)
    basis = xp.where(x * basis[:, :1] + y * basis[:, 1:] < 0, -basis, basis)
    real = center + xp.where(paired, 0, xp.stack([gap, -gap], 1))
    roots = xp.stack([real, xp.full_like(real, xp.where(paired, radical, 0))], 2)
    return Schur(basis, roots, paired & xp.asarray([[True, False]] * 2))


def _ranked(roots: Array) -> Array:
    """The order of the roots `(K, 2)` from the most persistent to the least."""
    real, imaginary = roots.T
    return xp.argsort(-xp.hypot(real, imaginary) - 1e-4 * real)


def _from_eigenvectors(matrix: Array, orders: list[list[int]]) -> Schur | None:
    """`orderings` from LAPACK's eigenvectors, which takes the host a tenth of the time of the iteration.

    Distinct roots determine the bases, so both ways give the same. For any others the result is `None`.
    """
    size = len(matrix)
    values, vectors = xp.linalg.eig(xp.nan_to_num(matrix).T)
    if (xp.abs(values[:, None] - values[None]) + xp.eye(size)).min() < by_precision(matrix, 1e-5, 1e-2):
        return None
    roots = xp.stack([values.real, xp.abs(values.imag)], 1)
    ranks, found = _ranked(roots), []
    # LAPACK lists a root with a positive imaginary part just before its conjugate.
    pairs = [[k - 1, k] if x < 0 else [k, k + 1] if x > 0 else [k] for k, x in enumerate(values.imag)]
    columns = xp.where(values.imag < 0, vectors.imag, vectors.real)
    for order in orders:
        axes = list(dict.fromkeys(k for rank in ranks[order] for k in pairs[rank]))
        basis = xp.linalg.qr(columns[:, axes])[0]
        found.append(_standardize(matrix, Schur(basis, roots[axes], values.imag[axes] > 0)))
    stack = loops.stacked(found)
    return stack if is_triangular(stack.basis, matrix, zeros_of(stack.paired)).all() else None


def orderings(matrix: Array) -> Schur:
    """Stacked Schur bases: the most persistent root first, then each swap of neighbours, then the reverse."""
    size = len(matrix)
    if size == 2:
        return _in_the_plane(matrix)
    natural = list(range(size))
    swaps = [natural[:k] + [k + 1, k] + natural[k + 2 :] for k in range(size - 1)]
    orders = [natural, *swaps, natural[::-1]]

    if xp.on_host and (found := _from_eigenvectors(matrix, orders)):
        return found

    # The first pass only finds the roots. It shares the loop so that the algorithm is compiled once.
    def one_pass(roots: Array, job: tuple[Array, Array]) -> tuple[Array, Schur]:
        schur = _deflate(matrix, roots[job[0]], job[1])
        return xp.where(job[1], roots, schur.roots[_ranked(schur.roots)]), _standardize(matrix, schur)

    jobs = (xp.asarray([natural, *orders]), xp.arange(len(orders) + 1) > 0)
    return Schur(*(x[1:] for x in loops.scan(one_pass, xp.zeros((size, 2), matrix.dtype), jobs)[1]))


def zeros_of(paired: Array) -> Array:
    """Where each Schur form with these blocks, `(B, K)`, is zero."""
    index = xp.arange(paired.shape[1])[None]
    return index[:, None] > (index + paired.astype(index.dtype))[:, :, None]


class Bases(NamedTuple):
    """The bases that a VAR's grid starts from: its own, and then the Schur bases.

    Attributes:
        rotations: `(B, K, K)`, with the axes as columns.
        zeros: `(B, K, K)`, where each makes the coefficients zero.
        triangular: `(B,)`, whether it makes them block triangular, which gives a chain fast products.
    """

    rotations: Array
    zeros: Array
    triangular: Array


def schur_bases(system: LinearSystem) -> Bases:
    """The bases for the sum of a whitened VAR's coefficients over its lags."""
    size = system.size
    matrix = system.coefs[:size].reshape(size, -1, size).sum(1)
    found = orderings(matrix)
    rotations = xp.concatenate([xp.eye(size, dtype=matrix.dtype)[None], found.basis])
    zeros = zeros_of(xp.concatenate([xp.zeros((1, size), bool), found.paired]))
    triangular = is_triangular(rotations, matrix[None], zeros)
    return Bases(rotations, zeros & triangular[:, None, None], triangular)
