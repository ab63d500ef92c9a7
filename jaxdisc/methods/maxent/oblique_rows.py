"""The chain of a two-variable VAR on a grid along its eigenvectors, where the axes' shocks are correlated."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base.checks import is_traced
from jaxdisc.base.linalg import dot
from jaxdisc.base.programs import heavy, program
from jaxdisc.chain.tabulate import Rows, tabulate
from jaxdisc.grids import quadrature
from jaxdisc.methods.assemble import assemble, values_at
from jaxdisc.methods.frame import Frame
from jaxdisc.methods.maxent import axes
from jaxdisc.methods.maxent.joint import solve_row
from jaxdisc.methods.maxent.request import Built, Request, SolverOptions, status_of
from jaxdisc.processes.joint import Joint, power_features
from jaxdisc.shocks.shock import normal_moments

# On an oblique grid, the second axis conditions on the first's next index.
_GIVEN = ((), (0,))


@program("solving the rows", static=2, work=heavy)
def build_oblique(frame: Frame, options: SolverOptions, request: Request) -> Built:
    """The chain from one dual over both axes for each state."""
    layout, (process, grid, floor) = frame.layout, request
    system, basis = process.system(), grid.rotation.astype(process.dtype)  # type: ignore[attr-defined]
    nodes = grid.oblique_nodes(system)  # type: ignore[attr-defined]
    points, ahead = [axis.points for axis in nodes], dot(basis, quadrature.tensor(nodes).points.T)

    def row(now: list[Array], _: list[Array]) -> tuple:
        z = ahead - dot(system.coefs, basis, jnp.stack(values_at(points, now)))[:, None]
        features = power_features(z, lambda _: normal_moments(options.moments), options.moments)
        return solve_row(options, floor, Joint(-(z**2).sum(0) / 2, *features))

    both, matched = tabulate(layout, {0: Rows((0, 1), row)}, frame.block // layout.shape[1])[0]
    both = both.reshape(*both.shape[:-1], *layout.shape)
    first = both.sum(-1, keepdims=True)
    reached = first > float(jnp.finfo(first.dtype).tiny) ** 0.4
    factors = {
        0: first[..., 0],
        1: jnp.where(reached, both / jnp.where(reached, first, 1), 1 / layout.shape[1]),
    }
    turned, valid = system._replace(transform=dot(system.transform, basis)), request.valid(options.moments)
    frame = frame._replace(layout=replace(layout, given=_GIVEN))
    chain = assemble(frame, turned, points, factors, valid, "maxent", process.names, options.moments, matched)
    return Built(chain, status_of(chain._matched, options.moments, [first, chain._states]))


def _at_right_angles(frame: Frame, options: SolverOptions, request: Request) -> Built:
    """The chain on a grid that is not oblique, stored in the shapes of one that is."""
    chain, status, _ = axes.build(frame, options, request)
    first, second = chain.factors
    second = jnp.broadcast_to(second[..., None, :], (*first.shape, second.shape[-1]))
    return Built(
        chain._replace(factors=(first, second), _layout=replace(chain._layout, given=_GIVEN)), status
    )


@partial(jax.jit, static_argnums=(0, 1))
def _either(frame: Frame, options: SolverOptions, request: Request) -> Built:
    ways = (partial(way, frame, options, request) for way in (build_oblique, _at_right_angles))
    return lax.cond(request.grid.oblique, *ways)


def build_either(frame: Frame, options: SolverOptions, request: Request) -> Built:
    """The chain on a grid that was chosen under tracing. It has the same shapes whether that is oblique or not."""
    if is_traced(oblique := request.grid.oblique):
        return _either(frame, options, request)
    return build_oblique(frame, options, request) if oblique else _at_right_angles(frame, options, request)
