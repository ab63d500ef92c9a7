"""The points on each axis of a VAR's grid that reach a given error, by the estimate in closed form."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.base.programs import heavy, program
from jaxdisc.grids.spans import NORMAL_SPACING
from jaxdisc.methods.maxent.choice.score import estimates
from jaxdisc.methods.maxent.choice.score.feasibility import Dynamics
from jaxdisc.processes.linear import LinearSystem

_BISECTIONS = 12
# The half-widths that are tried: by their spacing over the widest that is always feasible, and in deviations.
_SPACINGS = (0.99, 1.02, 1.06, 1.12, 1.2, 1.4)
_SPANS = (1.1, 1.25, 1.45, 1.7, 2.0, 2.4, 2.9, 3.5, 4.3, 5.5, 7.0)


class Sized(NamedTuple):
    """For each basis: the points and the span on each axis, and the estimated error."""

    sizes: Array
    spans: Array
    error: Array


def _in_basis(moments: int, system: Dynamics, budget: Array, margin: Array) -> Sized:
    """`smallest` in one basis. It bisects on each axis's points, with the best of a few half-widths for each count."""
    axes, dtype = estimates.axis_moments(system), budget.dtype
    min_variance, max_variance = system.variances[0] * 0.9**margin, system.variances[1]
    widest = (2 if moments < 3 else 0.97 * NORMAL_SPACING * (4 / max(moments, 4)) ** 0.5) * jnp.sqrt(
        min_variance
    )
    # Higher moments need a mean that is some shocks away from the ends. That acts like a larger variance.
    clearance = (0.95 * (moments - 2) + 0.5 * margin) * jnp.sqrt(max_variance)

    def misses_at(axis: estimates.AxisMoments, pull: Array, n: Array, half: Array) -> Array:
        room = jnp.minimum(clearance, half)
        return estimates.axis_errors(
            jnp.stack([min_variance, max_variance + room * (2 * half - room)]), axis, pull, n, half
        )

    def fewest(axis: estimates.AxisMoments, pull: Array) -> tuple[Array, Array, Array]:
        def halve(_: Array, state: tuple) -> tuple:
            low, found = state
            n = jnp.minimum(jnp.floor(jnp.sqrt(low * found[0])) + 1, found[0] - 1)
            n = jnp.maximum(n, moments + 1)
            fine = (n - 1) / 2 * widest
            halves = jnp.concatenate(
                [axis.std * jnp.asarray(_SPANS, dtype), fine * jnp.asarray(_SPACINGS, dtype)]
            )
            halves = jnp.maximum(jnp.minimum(halves, fine) if moments > 2 else halves, _SPANS[0] * axis.std)
            misses = jax.vmap(misses_at, (None, None, None, 0))(axis, pull, n, halves)
            # Among widths that are good enough, a narrow one pulls the other axes least.
            best = jnp.argmin(jnp.maximum(misses.max(1), budget / 30) * (1 + 1e-3 * halves / axis.std))
            enough = misses[best].max() <= budget
            if moments > 2:
                enough &= halves[best] <= fine
            found = jax.tree.map(
                lambda new, old: jnp.where(enough, new, old), (n, halves[best], misses[best]), found
            )
            return jnp.where(enough, low, n), found

        most = jnp.asarray(2.0**_BISECTIONS, dtype)
        none = (most, most * widest / 2, jnp.full(2 + len(axis.gains), jnp.inf, dtype))
        return loops.fori_loop(0, _BISECTIONS, halve, (jnp.asarray(moments, dtype), none))[1]

    # A wider axis pulls the others further, so the widths are a fixed point, which is approached from below.
    def widen(_: Array, found: tuple) -> tuple:
        return jax.vmap(fewest)(axes, estimates.pulls(system, found[1]))

    size = len(axes.std)
    sizes, halves, misses = loops.fori_loop(
        0, size + 3, widen, (axes.std, 2 * axes.std, jnp.zeros((size, 2 + size), dtype))
    )
    return Sized(sizes, halves / axes.std, misses.sum(0).max())


@program("choosing the points", static=1, work=heavy)
def smallest(moments: int, process: LinearSystem, rotations: Array, budget: float, margin: float) -> Sized:
    """In each basis, the fewest points on which no axis errs by more than the budget.

    Each unit of `margin` asks for finer spacing and more room at the ends than the estimate thinks is needed.
    """
    system, dtype = Dynamics.of(process, (3,) * process.size, 1, gains=True), process.coefs.dtype
    aims = jnp.asarray([budget, margin], dtype)
    return lax.map(lambda basis: _in_basis(moments, system.rotated(basis), *aims), rotations)
