"""The maximum-entropy chain on given nodes: one dual per distinct (axis, state) pair."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.chain.chain import Chain
from jaxdisc.chain.tabulate import over_states
from jaxdisc.grids.quadrature import Nodes
from jaxdisc.methods import shortfall
from jaxdisc.methods.assemble import Frame, all_points, assemble, fill, values_at
from jaxdisc.processes.markov import Conditional, MarkovProcess
from jaxdisc.solver.match import Row, count_matched, match_powers


class Aims(NamedTuple):
    """The static options of the solver."""

    moments: int
    nearest: bool
    floored: bool = False


def floored(log_prior: Array, floor: Array) -> Array:
    """The prior, raised to a floor that may be zero."""
    log_floor = jnp.log(lax.stop_gradient(jnp.asarray(floor, log_prior.dtype)))
    return jnp.where(log_prior < log_floor, log_floor, log_prior)


def pose(law: Conditional, nodes: Nodes, aims: Aims, floor: Array) -> tuple[Array, Array, Array]:
    """One dual problem in shock units: the nodes, the log prior and the target moments."""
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
    targets = jnp.stack([jnp.asarray(x, z.dtype) for x in law.shock.standard_moments(aims.moments)])
    return z, floored(log_prior, floor) if aims.floored else log_prior, targets


def solve_axes(
    frame: Frame,
    aims: Aims,
    system: MarkovProcess,
    nodes: Sequence[Nodes],
    floor: Array,
    valid: Array,
    names: tuple[str, ...] | None,
) -> tuple[Chain, Array]:
    """The chain of a process whose axes move separately, and its `Shortfall` as a vector."""
    layout, points = frame.layout, all_points(system, [axis.points for axis in nodes])
    by_axis = dict(zip(frame.free, nodes, strict=True))
    rows: dict[int, Row] = fill(
        frame,
        system,
        points,
        lambda k, law: pose(law, by_axis[k], aims, floor),
        lambda problem: match_powers(*problem, nearest=aims.nearest),
    )

    def misses(k: int) -> list[Array]:
        """An axis's absolute errors by current state, averaged over the next value that it is given."""
        errors = [jnp.abs(error) for error in rows[k].errors]
        for g in frame.axes[k].given:
            errors = [(lax.stop_gradient(rows[g].p) * error).sum(-1) for error in errors]
        return errors

    errors = [misses(k) for k in frame.free]
    matched = reduce(jnp.minimum, (count_matched(each, range(1, aims.moments + 1)) for each in errors))
    factors = {k: row.p for k, row in rows.items()}
    chain = assemble(frame, system, points, factors, valid, "maxent", names, aims.moments, matched)

    def log_weight(index: list[Array]) -> Array | None:
        cells = values_at([axis.log_weights for axis in nodes], [index[k] for k in frame.free])
        density = system.log_weight(values_at(points, index))
        return None if density is None else density + sum(cells)

    pairs = [(each[0], each[1] if aims.moments > 1 else 0 * each[0]) for each in errors]
    return chain, shortfall.measure(chain, over_states(layout, log_weight), matched < aims.moments, pairs)
