"""The chain on a grid whose axes do not move separately: one dual per state, over the whole next state."""

from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdisc.base.programs import heavy, program
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.tabulate import Rows, tabulate
from jaxdisc.methods.assemble import dense_chain
from jaxdisc.methods.frame import Frame
from jaxdisc.methods.maxent import shortfall
from jaxdisc.methods.maxent.pose import floored
from jaxdisc.methods.maxent.request import Request, SolverOptions
from jaxdisc.methods.maxent.shortfall import Built
from jaxdisc.processes.joint import Joint
from jaxdisc.solver.match import count_matched, match_features


def solve_row(
    options: SolverOptions, floor: Array | None, law: Joint
) -> tuple[Array, Array, tuple[Array, Array]]:
    """A row, how many orders it matches, and its largest errors among the features of order one and of order two."""
    p, errors, _ = match_features(
        floored(law.log_density, floor), law.features, law.orders, nearest=options.nearest
    )
    first, second = (
        reduce(
            jnp.maximum,
            (abs(x) for x, order in zip(errors, law.orders, strict=True) if order == k),
            0 * abs(errors[0]),
        )
        for k in (1, 2)
    )
    return p, count_matched(errors, law.orders), (first, second)


@program("solving the rows", static=2, work=heavy)
def _on_states(frame: Frame, options: SolverOptions, request: Request) -> tuple[Chain, Array, None, Any]:
    process, grid, floor = request
    points, log_weights, _ = grid.states(process, options.moments)

    def row(now: list[Array], _: list[Array]) -> tuple:
        law = process.joint(points[now[0]], points, options.moments)
        return solve_row(options, floor, law._replace(log_density=law.log_density + log_weights))

    matrix, matched, errors = tabulate(frame.layout, {0: Rows((0,), row)}, frame.block)[0]
    states, valid = points[:, 0] if len(process.axes) == 1 else points, request.valid(options.moments)
    aimed = process.orders(options.moments)
    chain = dense_chain(frame.layout, matrix, states, valid, "maxent", process.names, aimed, matched)
    return chain, shortfall.fewest(chain._matched, [errors[0], chain._states]), None, errors


_measure = program("weighing the rows that fell short", work=heavy)(shortfall.measure)


def as_built(chain: Chain, least: Array, log_weights: Array | None, errors: Any) -> Built:
    """A chain with the arguments of `shortfall.measure`, which runs only if a row fell short."""
    return Built(chain, least, partial(_measure, chain, log_weights, [errors]))


def build(frame: Frame, options: SolverOptions, request: Request) -> Built:
    """The chain on any set of states, as a dense matrix."""
    return as_built(*_on_states(frame, options, request))
