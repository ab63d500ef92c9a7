"""How a pinned grid follows its process: its spans with the persistence, and a large VAR's axes with the roots.

Nothing here searches or chooses, so the chain stays a smooth function of the parameters.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import (
    by_precision,
    cayley,
    diagonal,
    dot,
    epsilon,
    negligible,
    plane_rotation,
    small_products,
    solve,
)
from jaxdisc.base.programs import always, program
from jaxdisc.processes.linear import LinearSystem
from jaxdisc.shocks.shock import Normal

# The changes in a coefficient, in standard deviations, and in a log deviation, over which a grid forgets its pin.
_FAR_COEFFICIENT, _FAR_DEVIATION = 0.25, 0.5
# A change in the rule's log span that is below this is mostly left out.
_SLIGHT = 0.02
# Where the other axes move an axis's mean by this many shock deviations, that mean no longer stays near a node.
_COUPLED = 0.3


class Anchor(NamedTuple):
    """A process as its grid sees it.

    Attributes:
        spans: The span that a smooth rule gives each free axis.
        place: Numbers whose squared changes add up to how far the process has moved, or `None` if the rule is too rough
            to take over from the pinned spans.
    """

    spans: Array
    place: Array | None


def is_normal(system: Any) -> bool:
    """Whether a system is linear, with normal shocks of a fixed size."""
    return isinstance(system, LinearSystem) and isinstance(system.shock, Normal) and system._is_homoskedastic


def _soft(power: int, first: Array, second: Any) -> Array:
    """Nearly the larger of two positive numbers, or with a negative power the smaller, but smooth."""
    return first * xp.exp(xp.logaddexp(0 * first, power * xp.log(second / first)) / power)


def anchor(system: Any, shape: tuple[int, ...], moments: int) -> Anchor | None:
    """Where a system on its grid's axes is now, or `None` if the spans of its family do not follow it.

    An axis that moves by itself gets a smooth form of `balanced_span`. One whose mean the others move needs its nodes
    about two shock deviations apart at most.
    """
    if not system._spans_follow:
        return None
    free = [k for k, axis in enumerate(system.axes) if axis.free]
    ratios = xp.stack([std / shock for _, std, shock in map(system.scales, free)])
    gaps = xp.asarray([max(shape[k] - 1, 1) for k in free], ratios.dtype)
    alone = _soft(
        16, xp.sqrt(2.5 * gaps / ratios), xp.sqrt(gaps) if moments < 3 else xp.minimum(gaps, 9) ** 0.5
    )
    if moments > 2 or not is_normal(system):
        return Anchor(alone, None)

    size, stds = system.size, xp.sqrt(diagonal(system.cov))
    slopes = system.coefs[:size]
    means, across = dot(slopes, system.cov, slopes.T), dot(slopes, system.cov)[:, :size]
    # The variance of an axis's conditional mean that its own value does not explain.
    rest = diagonal(means) - (diagonal(across) / ratios) ** 2
    coupled = _soft(-4, xp.sqrt(4 * gaps / ratios), 1.15 * gaps / ratios)
    # However coarse that makes the grid, it keeps some tails.
    coupled = _soft(8, coupled, xp.minimum(xp.sqrt(gaps), 2.2))
    share = 0 if any(axis.given for axis in system.axes) else xp.exp(-rest / _COUPLED**2)
    standardized = (slopes * stds[None] / ratios[:, None]).ravel()
    place = xp.concatenate([standardized / _FAR_COEFFICIENT, xp.log(ratios) / _FAR_DEVIATION])
    return Anchor(alone**share * coupled ** (1 - share), place)


def factors(system: Any, shape: tuple[int, ...], moments: int, spans: Array, pinned: Anchor) -> Array:
    """What each axis's pinned span is multiplied by, which is one, with no slope, where it was pinned.

    So the chain has the automatic grid's derivative there. Nearby, the spans change in proportion to the rule's.
    Further off they become the rule's own, since whatever the search had found for the old process no longer holds.
    """
    now, pinned = anchor(system, shape, moments), jax.tree.map(lambda x: x.astype(spans.dtype), pinned)
    if now is None:
        return xp.ones_like(spans)
    change = xp.log(now.spans / pinned.spans)
    change = -change * xp.expm1(-((change / _SLIGHT) ** 2))
    if now.place is None or pinned.place is None or now.place.shape != pinned.place.shape:
        return xp.exp(change)
    forgotten = -xp.expm1(-((now.place - pinned.place) ** 2).sum())
    return xp.exp(change) * (pinned.spans / spans) ** forgotten


def turn(rotation: Array, angles: Array) -> Array:
    """Turn a basis, or each of a stack, by a small angle in each plane. The angles are those above a diagonal."""
    upper = xp.triu(angles, 1)
    return small_products(rotation, cayley(upper - upper.mT))


def is_triangular(rotation: Array, coefs: Array, zeros: Array) -> Array:
    """Whether a rotation, or each of a stack, makes the coefficients zero wherever `zeros` is true."""
    form = dot(rotation.mT, coefs, rotation)
    return xp.abs(xp.where(zeros, form, 0)).max((-2, -1)) <= negligible(coefs)


@program("choosing the grid", host=always)
def can_follow(rotation: Array, coefs: Array, zeros: Array) -> Array:
    """Whether the zeros can be kept for all nearby `coefs`, which needs distinct roots across the Schur blocks."""
    form = dot(rotation.T, coefs, rotation)
    identity, mask = xp.eye(len(form), dtype=form.dtype), zeros.reshape(-1)
    sylvester = xp.kron(form, identity) - xp.kron(identity, form.T)
    restricted = xp.where(mask[:, None] & mask[None], sylvester, xp.diag(~mask).astype(form.dtype))
    return xp.abs(solve(restricted, xp.eye(len(mask), dtype=form.dtype))).max() < by_precision(form, 1e6, 1e3)


def _residual(rotation: Array, coefs: Array, zeros: Array, angles: Array) -> Array:
    """The coefficients that should be zero after a turn by these angles, and the angles that should not be used."""
    angles = angles.reshape(zeros.shape)
    basis = turn(rotation, xp.where(zeros, angles, 0))
    return xp.where(zeros, dot(basis.T, coefs, basis), angles).reshape(-1)


def _solved(function: Callable[[Array], Array], at: Array, rhs: Array) -> Array:
    """The change that moves a function by `rhs`, regularized so that it stays finite at repeated roots."""
    jacobian = jax.jacfwd(function)(at)
    identity, damping = xp.eye(len(at), dtype=at.dtype), epsilon(at) ** 0.75
    system = xp.block([[damping * identity, jacobian], [jacobian.T, -damping * identity]])
    return dot(solve(system, xp.concatenate([identity, 0 * identity]))[len(at) :], rhs)


def _newton(rotation: Array, coefs: Array, zeros: Array) -> Array:
    """The angles at which `_residual` vanishes, if Newton's method finds them."""
    function = partial(_residual, rotation, coefs, zeros)

    def step(_: Array, angles: Array) -> Array:
        error = function(angles)
        move = _solved(function, angles, error)
        is_done = xp.abs(error).max() <= 16 * epsilon(coefs) * xp.abs(coefs).max()
        return xp.where(is_done, angles, angles - move / xp.maximum(1, 2 * xp.abs(move).max()))

    return loops.fori_loop(0, 16, step, xp.zeros(zeros.size, coefs.dtype))


def _hessenberg(rotation: Array, coefs: Array) -> Array:
    """The basis after Givens' rotations that leave each axis depending on none past the next. It always exists."""
    size = len(coefs)

    def eliminate(basis: Array, entry: Array) -> tuple[Array, None]:
        row, column = entry
        form = dot(basis.T, coefs, basis)[row]
        sign = xp.where(form[row + 1] < 0, -1, 1).astype(form.dtype)
        angle = xp.arctan2(sign * form[column], sign * form[row + 1])
        angle = xp.where(xp.abs(form[column]) > negligible(coefs) / (4 * size), angle, 0)
        return dot(basis, plane_rotation(size, row + 1, column, angle)), None

    entries = [(row, column) for row in range(size) for column in range(row + 2, size)]
    return loops.scan(eliminate, rotation, xp.asarray(entries, xp.int32))[0] if entries else rotation


@program("turning the grid")
def follow(rotation: Array, coefs: Array, zeros: Array) -> Array:
    """The rotation near a pinned one in which `coefs` is zero wherever `zeros` is true, differentiated implicitly.

    Once two roots have collided or turned complex there is none. Then each axis may depend on the next, which is
    Hessenberg's form, and is all that the shapes of a chain's factors rely on.
    """
    fixed, index = xp.stop_gradient(coefs), xp.arange(len(coefs))
    masks = xp.stack([zeros, index[None] > index[:, None] + 1])
    angles = loops.each(partial(_newton, rotation, fixed), masks)
    triangular, nearly = turn(rotation[None], xp.where(masks, angles.reshape(masks.shape), 0))
    base, start, mask = loops.either(
        is_triangular(triangular, fixed, zeros),
        (rotation, angles[0], masks[0]),
        (_hessenberg(nearly, fixed), 0 * angles[0], masks[1]),
    )
    found = lax.custom_root(
        partial(_residual, base, coefs, mask), start, lambda _, x: x, lambda f, y: _solved(f, 0 * start, y)
    )
    return turn(base, xp.where(mask, found.reshape(mask.shape), 0))
