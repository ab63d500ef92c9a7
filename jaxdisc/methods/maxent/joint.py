"""The chain on a grid whose axes do not move separately: one dual per state, over the whole next state."""

from jax import Array

from jaxdisc.base.programs import heavy, program
from jaxdisc.chain.tabulate import Rows, tabulate
from jaxdisc.methods.assemble import dense_chain
from jaxdisc.methods.frame import Frame
from jaxdisc.methods.maxent.pose import floored
from jaxdisc.methods.maxent.request import Built, Request, SolverOptions, status_of
from jaxdisc.processes.joint import Joint
from jaxdisc.solver.match import count_matched, match_features


def solve_row(options: SolverOptions, floor: Array | None, law: Joint) -> tuple[Array, Array]:
    """A row, and how many orders it matches."""
    log_prior = floored(law.log_density, floor)
    p, errors, _ = match_features(log_prior, law.features, law.orders, nearest=options.nearest)
    return p, count_matched(errors, law.orders)


@program("solving the rows", static=2, work=heavy)
def build(frame: Frame, options: SolverOptions, request: Request) -> Built:
    """The chain on any set of states, as a dense matrix."""
    process, grid, floor = request
    points, log_weights, _ = grid.states(process, options.moments)

    def row(now: list[Array], _: list[Array]) -> tuple:
        law = process.joint(points[now[0]], points, options.moments)
        return solve_row(options, floor, law._replace(log_density=law.log_density + log_weights))

    matrix, matched = tabulate(frame.layout, {0: Rows((0,), row)}, frame.block)[0]
    states, valid = points[:, 0] if len(process.axes) == 1 else points, request.valid(options.moments)
    aimed = process.orders(options.moments)
    chain = dense_chain(frame.layout, matrix, states, valid, "maxent", process.names, aimed, matched)
    return Built(chain, status_of(chain._matched, aimed, [matrix, chain._states]))
