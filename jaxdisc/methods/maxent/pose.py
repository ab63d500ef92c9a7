"""From a conditional law and the nodes of its axis to the dual problem of a row."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base.linalg import epsilon
from jaxdisc.grids.quadrature import Nodes
from jaxdisc.processes.markov import Conditional
from jaxdisc.shocks.shock import Shock
from jaxdisc.solver.match import Problem


def floored(log_prior: Array, floor: Array | None) -> Array:
    """The prior, raised to a floor."""
    if floor is None:
        return log_prior
    log_floor = jnp.log(lax.stop_gradient(jnp.asarray(floor, log_prior.dtype)))
    return jnp.where(log_prior < log_floor, log_floor, log_prior)


def pose(law: Conditional, nodes: Nodes, moments: int, floor: Array | None) -> Problem:
    """One dual problem in shock units."""
    if isinstance(law.std, float) and law.std:
        return _pose(law, nodes, moments, floor)
    # Without a shock a row is on the two nodes around its mean, and any miss is counted in widths of the grid.
    off, width = law.std == 0, nodes.points[-1] - nodes.points[0]
    z, log_prior, targets, size = _pose(
        law._replace(std=jnp.where(off, width, law.std)), nodes, moments, floor
    )
    index, rounding = jnp.arange(len(z)), 16 * epsilon(z)
    around = (index == (z <= rounding).sum() - 1) | (index == (z < -rounding).sum())
    return Problem(z, jnp.where(off & ~around, -jnp.inf, log_prior), jnp.where(off, 0, targets), size)


def _pose(law: Conditional, nodes: Nodes, moments: int, floor: Array | None) -> Problem:
    """The same for a shock that is not zero. The prior is the density at each node, or else the mass of its cell."""
    z = (nodes.points - law.mean) / law.std
    if nodes.edges is None or not law.shock.has_tails:
        log_prior = law.shock.log_density(z) + nodes.log_weights
    else:
        edges = (nodes.edges - law.mean) / law.std
        masses = law.shock.cell_masses(edges)
        # Where a cell's probability underflows, it is close to the density over the distance at its near edge.
        near = jnp.where(z > 0, jnp.concatenate([edges[:1], edges]), jnp.concatenate([edges, edges[-1:]]))
        far = law.shock.log_density(near) - jnp.log1p(near**2) / 2
        seen = masses > float(jnp.finfo(z.dtype).tiny) ** 0.45
        log_prior = jnp.where(seen, jnp.log(jnp.where(seen, masses, 1)), far)
    targets = jnp.asarray(law.shock.standard_moments(moments), z.dtype)
    return Problem(z, floored(log_prior, floor), targets, jnp.int32(len(z)))


class Shift(NamedTuple):
    """What the rows of an axis share if they differ only in their mean."""

    shock: Shock
    nodes: Nodes
    floor: Array | None


def pose_shifted(moments: int, shift: Shift, mean: Array) -> Problem:
    """The row of such an axis with this mean."""
    return pose(Conditional(mean, 1.0, shift.shock), shift.nodes, moments, shift.floor)
