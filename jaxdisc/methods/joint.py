"""The maximum-entropy chain on any set of points: one dual per state, over the whole next state."""

from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdisc.chain.chain import Chain
from jaxdisc.chain.tabulate import Rows, tabulate
from jaxdisc.grids.quadrature import Nodes
from jaxdisc.methods import shortfall
from jaxdisc.methods.assemble import Frame, dense_chain
from jaxdisc.methods.duals import Aims, floored
from jaxdisc.processes.markov import MarkovProcess
from jaxdisc.solver.match import count_matched, match_features


def solve_joint(
    frame: Frame, aims: Aims, process: MarkovProcess, nodes: Nodes, floor: Array, valid: Array
) -> tuple[Chain, Array]:
    """The chain, and its `Shortfall` as a vector."""
    layout, points = frame.layout, nodes.points
    orders: list[int] = []

    def solve(now: list[Array], _: list[Array]) -> Any:
        law = process.joint(points[now[0]], points, aims.moments)
        orders[:] = law.orders
        log_prior = law.log_density + nodes.log_weights
        log_prior = floored(log_prior, floor) if aims.floored else log_prior
        return match_features(log_prior, law.features, law.orders, nearest=aims.nearest)

    rows = tabulate(layout, {0: Rows((0,), solve)}, frame.block)[0]
    matched = count_matched(rows.errors, orders)
    states = points[:, 0] if len(process.axes) == 1 else points
    chain = dense_chain(layout, rows.p, states, valid, "maxent", process.names, orders[-1], matched)
    by_order = [
        [jnp.abs(e) for e, order in zip(rows.errors, orders, strict=True) if order == k] for k in (1, 2)
    ]
    mean, variance = (reduce(jnp.maximum, errors, jnp.zeros_like(rows.errors[0])) for errors in by_order)
    return chain, shortfall.measure(chain, None, matched < orders[-1], [(mean, variance)])
