"""Ordered real Schur bases of a small matrix, from which the search for a VAR's grid starts.

In a Schur basis `Q`, the coefficients `Q' A Q` are lower triangular but for a 2 x 2 block at each complex pair of
roots. Each axis's mean then depends only on the axes up to its own block, which makes a large chain cheap. There is one
such basis for each order of the roots, and the order decides how many points the axes need.

JAX's own `schur` lowers only for CPU and cannot order the roots. So `orderings` uses a closed form for a 2 x 2 matrix,
LAPACK's eigenvectors on the host, and otherwise the shifted QR algorithm. The result is a function of the matrix alone,
up to rounding: signs, and the angle inside a complex pair, are fixed against a constant vector.

Start at `schur_bases`. The three ways follow `orderings`.
"""

import math
from typing import NamedTuple

from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import by_precision, dot, epsilon, plane_rotation
from jaxdisc.base.types import DType
from jaxdisc.methods.maxent.grid import is_triangular
from jaxdisc.processes.linear import LinearSystem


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


def schur_bases(system: LinearSystem) -> Bases:
    """The bases for the sum of a whitened VAR's coefficients over its lags."""
    size = system.size
    matrix = system.coefs[:size].reshape(size, -1, size).sum(1)
    found = orderings(matrix)
    # The VAR's own basis is the identity, with no pairs. It has zeros only if it happens to be triangular.
    rotations = xp.concatenate([xp.eye(size, dtype=matrix.dtype)[None], found.basis])
    zeros = zeros_of(xp.concatenate([xp.zeros((1, size), bool), found.paired]))
    triangular = is_triangular(rotations, matrix[None], zeros)
    return Bases(rotations, zeros & triangular[:, None, None], triangular)


def orderings(matrix: Array) -> Schur:
    """Stacked Schur bases: the most persistent root first, then each swap of neighbours, then the reverse."""
    size = len(matrix)
    if size == 2:
        return _in_the_plane(matrix)
    natural = list(range(size))
    swaps = [natural[:k] + [k + 1, k] + natural[k + 2 :] for k in range(size - 1)]
    orders = [natural, *swaps, natural[::-1]]

    found = _from_eigenvectors(matrix, orders) if xp.on_host else None
    if found:
        return found

    # The first pass only finds the roots. It shares the loop so that the algorithm is compiled once.
    def one_pass(roots: Array, job: tuple[Array, Array]) -> tuple[Array, Schur]:
        order, guided = job
        schur = _deflate(matrix, roots[order], guided)
        roots = xp.where(guided, roots, schur.roots[_ranked(schur.roots)])
        return roots, _standardize(matrix, schur)

    jobs = (xp.asarray([natural, *orders]), xp.arange(len(orders) + 1) > 0)
    _, passes = loops.scan(one_pass, xp.zeros((size, 2), matrix.dtype), jobs)
    return Schur(*(field[1:] for field in passes))


def zeros_of(paired: Array) -> Array:
    """Where each Schur form with these blocks, `(B, K)`, is zero."""
    index = xp.arange(paired.shape[1])[None]
    # An axis's row ends at its own column, or at the next if the two are a pair.
    last_column = index + paired.astype(index.dtype)
    return index[:, None] > last_column[:, :, None]


def _ranked(roots: Array) -> Array:
    """The order of the roots `(K, 2)` from the most persistent to the least."""
    real, imaginary = roots.T
    # Of two roots with the same modulus, the one with the greater real part comes first.
    return xp.argsort(-xp.hypot(real, imaginary) - 1e-4 * real)


# --- Making a basis unique ---


def _generic_entries(size: int) -> list[list[float]]:
    """A constant matrix with positive entries, and no relation to any VAR."""
    indices = range(size)
    return [[1.3 + math.sin(1 + 7 * (i + 1) * (j + 2) + i * i) + (i == j) for j in indices] for i in indices]


def _generic(size: int, dtype: DType) -> Array:
    """`_generic_entries` as an array."""
    return xp.asarray(_generic_entries(size), dtype)


def _standardize(matrix: Array, schur: Schur) -> Schur:
    """Give each 2 x 2 block equal diagonal entries, and each axis a definite sign."""
    size = len(matrix)
    compass = _generic(size, matrix.dtype)[0]

    def signed(basis: Array) -> Array:
        """The basis with each axis pointing the way of the compass."""
        return basis * xp.where(dot(compass, basis) < 0, -1, 1).astype(matrix.dtype)[None]

    def align(k: Array, basis: Array) -> Array:
        """Turn axes `k` and `k + 1`, if they are a pair, to an eighth of a turn from their block's principal axes."""
        if xp.on_host and not schur.paired[k]:
            return basis
        form = dot(basis.T, matrix, basis)
        x, y = xp.window(dot(compass, basis), k, 2)
        # A block that is a multiple of a rotation has no principal axes, so the compass then decides.
        nudge = by_precision(matrix, 1e-6, 1e-3)
        sine = form[k, k + 1] + form[k + 1, k] + nudge * 2 * x * y
        cosine = form[k, k] - form[k + 1, k + 1] + nudge * (x * x - y * y)
        principal = signed(dot(basis, plane_rotation(size, k, k + 1, xp.arctan2(sine, cosine) / 2)))
        equalized = dot(principal, plane_rotation(size, k, k + 1, xp.asarray(math.pi / 4, matrix.dtype)))
        return xp.where(schur.paired[k], equalized, basis)

    return schur._replace(basis=signed(loops.fori_loop(0, size - 1, align, schur.basis)))


# --- Two shortcuts ---


def _in_the_plane(matrix: Array) -> Schur:
    """`orderings` of a 2 x 2 matrix in closed form, which saves the commonest first call a third of its time."""
    (a, b), (c, d) = matrix
    compass_x, compass_y = _generic_entries(2)[0]
    # The roots are `center ± sqrt(discriminant)`.
    center = (a + d) / 2
    half = (a - d) / 2
    discriminant = half * half + b * c
    noise = 4 * epsilon(matrix) * xp.abs(matrix).max()
    radical = xp.sqrt(xp.abs(discriminant))
    paired = discriminant < -noise * noise

    # For each of the two orders, `gap` is the first root less the center. The more persistent root leads in the first.
    gap = xp.where(center < -1e-4 * radical, -radical, radical) * xp.asarray([1, -1], matrix.dtype)
    # A real root's axis is its left eigenvector `(u, v)`, from whichever equation does not cancel.
    same_sign = gap * half >= 0
    u = xp.where(same_sign, half + gap, c)
    v = xp.where(same_sign, b, gap - half)
    defective = xp.abs(u) + xp.abs(v) <= 4 * noise
    u = xp.where(defective, c, u)
    v = xp.where(defective, 0, v)

    # A complex pair's axes are those that give it equal diagonal entries, as in `_standardize`.
    nudge = by_precision(matrix, 1e-6, 1e-3)
    sine = b + c + nudge * 2 * compass_x * compass_y
    cosine = a - d + nudge * (compass_x * compass_x - compass_y * compass_y)
    pair_angle = xp.arctan2(sine, cosine) / 2 + math.pi / 4
    real_angle = xp.where(xp.abs(u) + xp.abs(v) <= 4 * noise, 0, xp.arctan2(v, u))
    angle = xp.where(paired, pair_angle, real_angle)

    cos, sin = xp.cos(angle), xp.sin(angle)
    basis = xp.stack([cos, -sin, sin, cos], 1).reshape(2, 2, 2)
    against_compass = compass_x * basis[:, :1] + compass_y * basis[:, 1:] < 0
    basis = xp.where(against_compass, -basis, basis)
    real = center + xp.where(paired, 0, xp.stack([gap, -gap], 1))
    imaginary = xp.full_like(real, xp.where(paired, radical, 0))
    return Schur(basis, xp.stack([real, imaginary], 2), paired & xp.asarray([[True, False]] * 2))


def _from_eigenvectors(matrix: Array, orders: list[list[int]]) -> Schur | None:
    """`orderings` from LAPACK's eigenvectors, which takes the host a tenth of the time of the iteration.

    Distinct roots determine the bases, so both ways give the same. For any others the result is `None`.
    """
    size = len(matrix)
    values, vectors = xp.linalg.eig(xp.nan_to_num(matrix).T)
    separation = (xp.abs(values[:, None] - values[None]) + xp.eye(size)).min()
    if separation < by_precision(matrix, 1e-5, 1e-2):
        return None
    roots = xp.stack([values.real, xp.abs(values.imag)], 1)
    ranks = _ranked(roots)

    def block_of(k: int) -> list[int]:
        """Root `k` with any conjugate. LAPACK lists a root with a positive imaginary part just before its conjugate."""
        if values.imag[k] < 0:
            return [k - 1, k]
        if values.imag[k] > 0:
            return [k, k + 1]
        return [k]

    # The real and the imaginary part of a complex eigenvector span its pair's plane.
    columns = xp.where(values.imag < 0, vectors.imag, vectors.real)
    found = []
    for order in orders:
        # A pair stays together, in the place of whichever of its roots comes first.
        axes: list[int] = []
        for root in ranks[order].tolist():
            if root not in axes:
                axes += block_of(root)
        basis, _ = xp.linalg.qr(columns[:, axes])
        found.append(_standardize(matrix, Schur(basis, roots[axes], values.imag[axes] > 0)))
    stack = loops.stacked(found)
    return stack if is_triangular(stack.basis, matrix, zeros_of(stack.paired)).all() else None


# --- The shifted QR algorithm ---

# Steps with a wanted root as the shift, before shifts are read off the matrix.
_GUIDED_STEPS = 4
# After this many steps on one root, it is split off whether or not it has converged.
_MAX_STEPS = 300


class _State(NamedTuple):
    """Where the algorithm is.

    Attributes:
        found: The basis so far, with the roots and pairs that have been split off.
        left: How many leading axes are still to be split.
        steps: The steps since the last split.
        taken: Which of the wanted roots have been split off.
    """

    found: Schur
    left: Array
    steps: Array
    taken: Array


def _deflate(matrix: Array, wanted: Array, guided: Array) -> Schur:
    """Split roots off the bottom of an upper Schur form, in the order `wanted` if `guided`.

    Each step either splits off the last root or pair, or else turns the basis by one QR step. Reversing the axes at the
    end makes the form lower triangular, with the first root that was split off leading.
    """
    size = len(matrix)
    dtype = matrix.dtype
    index = xp.arange(size, dtype=xp.int32)
    identity = xp.eye(size, dtype=dtype)
    norm = xp.sqrt((matrix**2).sum())
    tolerance = 4 * epsilon(matrix) * norm
    along_reals = xp.asarray([1, 0], dtype)

    def step(state: _State) -> _State:
        basis = state.found.basis
        last = state.left - 1
        form = dot(basis.T, matrix, basis)

        # The trailing 2 x 2 block suggests a root: its complex pair, or else the real root nearer its last entry.
        a, b, c, d = form[last - 1, last - 1], form[last - 1, last], form[last, last - 1], form[last, last]
        discriminant = ((a - d) / 2) ** 2 + b * c
        radical = xp.sqrt(xp.abs(discriminant))
        complex_pair = discriminant < 0
        nearer = (a + d) / 2 + xp.where(d >= a, radical, -radical)
        root = xp.where(complex_pair, xp.stack([(a + d) / 2, radical]), xp.stack([nearer, 0 * d]))

        def detached(rows: int) -> Array:
            """Whether this many trailing rows are zero to the left of their own block."""
            block = ((index > last - rows) & (index <= last))[:, None] & (index <= last - rows)[None]
            return xp.abs(xp.where(block, form, 0)).max() <= tolerance

        # Nothing is split off while the steps steer toward a wanted root.
        steering = guided & (state.steps < _GUIDED_STEPS) & (last > 0)
        splits_one = ~steering & (detached(1) | (state.steps >= _MAX_STEPS))
        splits_two = ~steering & ~splits_one & complex_pair & detached(2)
        splits = splits_one | splits_two
        root = xp.where(splits_one, xp.stack([d, 0 * d]), root)
        # Each root that is split off takes the nearest of the wanted roots that remain.
        taken = state.taken
        for is_split in (splits, splits_two):
            nearest = xp.argmin(xp.where(taken, xp.inf, xp.abs(wanted - root[None]).sum(1)))
            taken = taken | (is_split & (index == nearest.astype(xp.int32)))
        split_axes = (splits & (index == last)) | (splits_two & (index == last - 1))

        # The shift misses the wanted root on purpose by a little. In a repeated root's eigenspace the direction
        # is then set by the constant matrix, and not by rounding.
        miss = by_precision(matrix, 1e-6, 1e-3) * (norm + 1e-3)
        aim = wanted[xp.argmin(state.taken)] + along_reals * miss
        # Once in a hundred steps the shift is moved far off, in case the iteration is stuck.
        jolt = xp.where(state.steps % 100 == 49, 0.37 * norm, 0)
        real, imaginary = xp.where(steering, aim, root + along_reals * jolt)
        # Near a defective root, one step from a fresh vector leaves a far smaller residual than many do.
        probing = (state.steps % 100 >= 2 * _GUIDED_STEPS) & (state.steps % 100 < 49)
        probes = probing & (state.steps % 3 == 0) & (imaginary < 1e-3 * norm)
        imaginary = xp.where(probes, 0, imaginary)
        afresh = probes | (steering & (state.steps == 0))

        # The QR step, on the axes that are left. A complex shift and its conjugate are applied together.
        inside = (index <= last)[:, None] & (index <= last)[None]
        shifted = xp.where(inside, form - real * identity, 0)
        shifted = xp.where(imaginary > 0, dot(shifted, shifted) + imaginary**2 * identity, shifted)
        shifted = xp.where(afresh, dot(shifted, basis.T, _generic(size, dtype)), shifted)
        orthogonal, _ = xp.linalg.qr(xp.where(inside, shifted, identity))
        turned = dot(basis, orthogonal)

        # With a pair as the shift, the last vector and its image span the candidate, so Householder's reflection puts
        # that image on the axis before the last. That is what splits one pair off an equal one. Kept up for long, it
        # would stall on a defective root.
        row = xp.where(index < last, dot(turned[:, last], matrix, turned), 0)
        sign = xp.where(row[last - 1] < 0, -1, 1).astype(dtype)
        mirror = row + identity[last - 1] * sign * xp.sqrt((row**2).sum())
        reflects = (imaginary > 0) & (state.steps < 2 * _GUIDED_STEPS) & (xp.abs(row).max() > tolerance)
        weight = xp.where(reflects, 2 / (mirror**2).sum(), 0)
        turned = turned - weight * xp.outer(dot(turned, mirror), mirror)

        found = Schur(
            basis=xp.where(splits, basis, turned),
            roots=xp.where(split_axes[:, None], root[None], state.found.roots),
            paired=state.found.paired | (splits_two & (index == last)),
        )
        left = state.left - xp.where(splits_two, 2, xp.where(splits_one, 1, 0))
        return _State(found, left, xp.where(splits, 0, state.steps + 1), taken)

    none = xp.zeros(size, bool)
    nothing_found = Schur(identity, xp.zeros_like(wanted), none)
    start = _State(nothing_found, left=xp.int32(size), steps=xp.int32(0), taken=none)
    basis, roots, paired = loops.while_loop(lambda state: state.left > 0, step, start).found
    # One Newton step toward an orthogonal matrix removes the rounding that the turns have piled up.
    basis = dot(basis, 1.5 * identity - 0.5 * dot(basis.T, basis))
    return Schur(basis[:, ::-1], roots[::-1], paired[::-1])
