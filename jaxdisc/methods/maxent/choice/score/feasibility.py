"""How good an even grid on a rotated VAR is, in closed form and without solving a dual.

Everything is in whitened units, where each shock has variance one on average. The cost of a score grows
with the points on an axis, not with the number of states.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.base.linalg import by_precision, diagonal, dot, lyapunov
from jaxdisc.grids.spans import balanced_span, least_half_width
from jaxdisc.processes.linear import LinearSystem

# Every inexact grid scores above this, and every exact one below.
INEXACT = 100.0
# Under one standard deviation, no chain on the grid could have the right variance.
NARROWEST = 1.05


class Dynamics(NamedTuple):
    """A whitened VAR with `K` shocks and `p` lags, and the points that its grid will have.

    Attributes:
        coefs: `(p, K, K)`.
        cov: `(p, K, K)`, the stationary covariance of the current values with each lag.
        gains: `(2 K, K, K)`, if needed. An error `D` in the shocks' covariance moves the variance of the user's
            variable `i` by the share `sum(gains[i] * D)`, and its conditional variance by `sum(gains[K + i] * D)`.
        variances: The least and the greatest conditional variance of a shock.
        sizes: `(K,)`, the points on each axis. They are data, so that another `n` compiles nothing.
        positions: Each axis's nodes on [-1, 1], padded to one length with the last.
    """

    coefs: Array
    cov: Array
    gains: Any
    variances: Array
    sizes: Array
    positions: Array

    @classmethod
    def of(cls, system: LinearSystem, sizes: Sequence[int], longest: int, gains: bool = False) -> "Dynamics":
        """What the search needs to know of a system, for axes of at most `longest` points."""
        size, dtype = system.size, system.coefs.dtype
        coefs, cov = (x[:size].reshape(size, -1, size).transpose(1, 0, 2) for x in (system.coefs, system.cov))
        counts = jnp.asarray(sizes, dtype)
        steps = counts[:, None] - 1
        positions = 2 * jnp.minimum(lax.broadcasted_iota(dtype, (size, longest), 1), steps) / steps - 1
        return cls(coefs, cov, _gains(system) if gains else None, system.variance_range(), counts, positions)

    def rotated(self, basis: Array) -> "Dynamics":
        def conjugate(stack: Array) -> Array:
            # Written out, because a batch of tiny matrix products is slow.
            half = (stack[:, :, :, None] * basis[None, None]).sum(2)
            return (basis[None, :, :, None] * half[:, :, None]).sum(1)

        coefs, cov, gains = jax.tree.map(conjugate, self[:3])
        return self._replace(coefs=coefs, cov=cov, gains=gains)

    @property
    def std(self) -> Array:
        return jnp.sqrt(diagonal(self.cov[0]))


def _gains(system: LinearSystem) -> Array:
    size, rows = system.size, system.axes_in_units[: system.size]
    gains = jax.vmap(lambda row: lyapunov(system.coefs.T, jnp.outer(row, row))[:size, :size])(rows)
    shares = rows[:, :size, None] * rows[:, None, :size] / (rows[:, :size] ** 2).sum(1)[:, None, None]
    return jnp.concatenate([gains / diagonal(dot(rows, system.cov, rows.T))[:, None, None], shares])


def ideal_spans(system: Dynamics, moments: int) -> Array:
    """The span that each axis would take on its own."""
    return balanced_span(system.sizes, system.std, moments, jnp.sqrt(system.variances[0]))


def margins(system: Dynamics, spans: Array) -> Array:
    """`(2, K)`: the room that each axis's worst row has at its ends, and between its nodes.

    If all are positive, every row can match its mean and variance. The pull of the other axes is taken
    to fill its whole range, which can only understate the room.
    """
    half, own = spans * system.std, diagonal(system.coefs[0])
    reach = (jnp.abs(system.coefs).sum(0) * half[None]).sum(1)
    step = 2 * half / (system.sizes - 1)
    means = (own[:, None] * system.positions + 1) * (half / step)[:, None]
    off_node = jnp.abs(means - jnp.round(means)).max(1) + (reach - jnp.abs(own) * half) / step
    off_node = jnp.minimum(off_node, 0.5)
    widest, narrowest = (half - reach) * (half + reach), off_node * (1 - off_node) * step**2
    least, greatest = system.variances
    return jnp.stack(
        [(widest - greatest) / (jnp.abs(widest) + greatest), (least - narrowest) / (least + narrowest)]
    )


def _widened(system: Dynamics, spans: Array) -> Array:
    """The least spans, at or above these, on which no row's mean or variance runs off the grid's ends.

    Widening one axis pulls the others' means outward, so this is a fixed point. Where there is none,
    spans stop at a spacing that is too coarse for any row anyway.
    """
    dtype, least = spans.dtype, spans * system.std
    identity = jnp.eye(len(spans), dtype=dtype)
    own = jnp.minimum(jnp.abs(system.coefs[0] * identity).sum(1), 1 - 1e-6)
    others = jnp.abs(system.coefs).sum(0) - identity * own[None]
    most = jnp.maximum(least, system.sizes)

    def widen(_: Array, half: Array) -> Array:
        needed = least_half_width(own, (others * half[None]).sum(1), 1.1 * system.variances[1])
        return jnp.clip(needed, least, most)

    return loops.fori_loop(0, 2 * len(spans) + 2, widen, least) / system.std


def score(moments: int, system: Dynamics, spans: Array) -> tuple[Array, Array]:
    """The spans, widened where the ends need it, and their score. Lower is better.

    Exact grids are ranked by how near their spans are to the ideal ones, and the rest by how near they are to exact.
    A barrier keeps rows off the boundary, where they have two points and any change makes them fail.
    Bases with smaller axis variances are preferred, since they waste fewer nodes on empty corners.
    """
    room = margins(system, spans := _widened(system, spans))
    safety = by_precision(room, 1e-7, 1e-4)
    barrier = -0.01 * jnp.log(jnp.clip(4 * room, safety, 1)).sum()
    departure = (jnp.log(spans / ideal_spans(system, moments)) ** 2).sum()
    quality = departure + barrier + 0.1 * jnp.log(system.std).sum()
    shortfall = jnp.maximum(0.01 - room, 0)
    inexact = INEXACT + 1 + 10 * (shortfall + shortfall**2).sum()
    return spans, jnp.where((room > safety).all(), jnp.minimum(quality, INEXACT / 2), inexact)
