"""The chain of a two-variable VAR on a grid along its eigenvectors, where the axes' shocks are correlated."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base.linalg import dot
from jaxdisc.base.programs import heavy, program
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.tabulate import Rows, over_states, tabulate
from jaxdisc.grids import quadrature
from jaxdisc.methods.assemble import assemble, values_at
from jaxdisc.methods.frame import Frame
from jaxdisc.methods.maxent import shortfall
from jaxdisc.methods.maxent.joint import as_built, solve_row
from jaxdisc.methods.maxent.request import Request, SolverOptions
from jaxdisc.methods.maxent.shortfall import Built
from jaxdisc.processes.joint import Joint, power_features
from jaxdisc.shocks.shock import normal_moments

# On an oblique grid, the second axis conditions on the first's next index.
_GIVEN = ((), (0,))


@program("solving the rows", static=2, work=heavy)
def _on_oblique_axes(
    frame: Frame, options: SolverOptions, request: Request
) -> tuple[Chain, Array, Array, Any]:
    layout, (process, grid, floor) = frame.layout, request
    system, basis = process.system(), grid.rotation.astype(process.dtype)  # type: ignore[attr-defined]
    nodes = grid.oblique_nodes(system)  # type: ignore[attr-defined]
    points, ahead = [axis.points for axis in nodes], dot(basis, quadrature.tensor(nodes).points.T)

    def row(now: list[Array], _: list[Array]) -> tuple:
        z = ahead - dot(system.coefs, basis, jnp.stack(values_at(points, now)))[:, None]
        features = power_features(z, lambda _: normal_moments(options.moments), options.moments)
        return solve_row(options, floor, Joint(-(z**2).sum(0) / 2, *features))

    both, matched, errors = tabulate(layout, {0: Rows((0, 1), row)}, frame.block // layout.shape[1])[0]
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
    log_weights = over_states(layout, points, lambda x: system.log_weight(list(dot(basis, jnp.stack(x)))))
    return chain, shortfall.fewest(chain._matched, [errors[0], chain._states]), log_weights, errors


def build_oblique(frame: Frame, options: SolverOptions, request: Request) -> Built:
    """The chain of a two-variable VAR on axes whose shocks are correlated."""
    return as_built(*_on_oblique_axes(frame, options, request))


def _at_right_angles(
    otherwise: Callable[..., Built], frame: Frame, options: SolverOptions, request: Request
) -> Chain:
    """The chain from `otherwise`, stored in the shapes of an oblique one."""
    chain = otherwise(frame, options, request).chain
    first, second = chain.factors
    second = jnp.broadcast_to(second[..., None, :], (*first.shape, second.shape[-1]))
    return chain._replace(factors=(first, second), _layout=replace(chain._layout, given=_GIVEN))


@partial(jax.jit, static_argnums=(0, 1, 2))
def _either(otherwise: Callable[..., Built], frame: Frame, options: SolverOptions, request: Request) -> Chain:
    return lax.cond(
        request.grid.oblique,
        lambda: build_oblique(frame, options, request).chain,
        lambda: _at_right_angles(otherwise, frame, options, request),
    )


def build_either(
    otherwise: Callable[..., Built], frame: Frame, options: SolverOptions, request: Request
) -> Built:
    """Under tracing, the oblique chain or the one from `otherwise`, stored in the same shapes."""
    if request.grid.oblique is True:
        return build_oblique(frame, options, request)
    chain = (_at_right_angles if request.grid.oblique is False else _either)(
        otherwise, frame, options, request
    )
    return Built(chain, chain._matched, None)
