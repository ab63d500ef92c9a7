"""The chain on a grid whose axes do not move separately: one dual per state, over the whole next state."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base.linalg import dot
from jaxdisc.base.programs import heavy, program
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.tabulate import Rows, over_states, tabulate
from jaxdisc.grids import quadrature
from jaxdisc.methods.assemble import Frame, assemble, dense_chain, values_at
from jaxdisc.methods.maxent import shortfall
from jaxdisc.methods.maxent.placer import Aims, Request
from jaxdisc.methods.maxent.pose import floored
from jaxdisc.methods.maxent.shortfall import Built
from jaxdisc.processes.joint import Joint, power_features
from jaxdisc.shocks.shock import normal_moments
from jaxdisc.solver.match import count_matched, match_features

# On an oblique grid, the second axis conditions on the first's next index.
_GIVEN = ((), (0,))


def _solve(aims: Aims, floor: Array | None, law: Joint) -> tuple[Array, Array, tuple[Array, Array]]:
    """A row, how many orders it matches, and its largest errors among the features of order one and of order two."""
    p, errors, _ = match_features(
        floored(law.log_density, floor), law.features, law.orders, nearest=aims.nearest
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
def _on_states(frame: Frame, aims: Aims, request: Request) -> tuple[Chain, Array, None, Any]:
    process, grid, floor = request
    points, log_weights, _ = grid.states(process, aims.moments)

    def row(now: list[Array], _: list[Array]) -> tuple:
        law = process.joint(points[now[0]], points, aims.moments)
        return _solve(aims, floor, law._replace(log_density=law.log_density + log_weights))

    matrix, matched, errors = tabulate(frame.layout, {0: Rows((0,), row)}, frame.block)[0]
    states, valid = points[:, 0] if len(process.axes) == 1 else points, request.valid(aims.moments)
    aimed = process.orders(aims.moments)
    chain = dense_chain(frame.layout, matrix, states, valid, "maxent", process.names, aimed, matched)
    return chain, shortfall.fewest(chain._matched, [errors[0], chain._states]), None, errors


@program("solving the rows", static=2, work=heavy)
def _on_oblique_axes(frame: Frame, aims: Aims, request: Request) -> tuple[Chain, Array, Array, Any]:
    layout, (process, grid, floor) = frame.layout, request
    system, basis = process.system(), grid.rotation.astype(process.dtype)  # type: ignore[attr-defined]
    nodes = grid.oblique_nodes(system)  # type: ignore[attr-defined]
    points, ahead = [axis.points for axis in nodes], dot(basis, quadrature.tensor(nodes).points.T)

    def row(now: list[Array], _: list[Array]) -> tuple:
        z = ahead - dot(system.coefs, basis, jnp.stack(values_at(points, now)))[:, None]
        features = power_features(z, lambda _: normal_moments(aims.moments), aims.moments)
        return _solve(aims, floor, Joint(-(z**2).sum(0) / 2, *features))

    both, matched, errors = tabulate(layout, {0: Rows((0, 1), row)}, frame.block // layout.shape[1])[0]
    both = both.reshape(*both.shape[:-1], *layout.shape)
    first = both.sum(-1, keepdims=True)
    reached = first > float(jnp.finfo(first.dtype).tiny) ** 0.4
    factors = {
        0: first[..., 0],
        1: jnp.where(reached, both / jnp.where(reached, first, 1), 1 / layout.shape[1]),
    }
    turned, valid = system._replace(transform=dot(system.transform, basis)), request.valid(aims.moments)
    frame = frame._replace(layout=replace(layout, given=_GIVEN))
    chain = assemble(frame, turned, points, factors, valid, "maxent", process.names, aims.moments, matched)
    log_weights = over_states(layout, points, lambda x: system.log_weight(list(dot(basis, jnp.stack(x)))))
    return chain, shortfall.fewest(chain._matched, [errors[0], chain._states]), log_weights, errors


_measure = program("weighing the rows that fell short", work=heavy)(shortfall.measure)


def _built(chain: Chain, least: Array, log_weights: Array | None, errors: Any) -> Built:
    return Built(chain, least, partial(_measure, chain, log_weights, [errors]))


def build(frame: Frame, aims: Aims, request: Request) -> Built:
    """The chain on any set of states, as a dense matrix."""
    return _built(*_on_states(frame, aims, request))


def build_oblique(frame: Frame, aims: Aims, request: Request) -> Built:
    """The chain of a two-variable VAR on axes whose shocks are correlated."""
    return _built(*_on_oblique_axes(frame, aims, request))


def _at_right_angles(otherwise: Callable[..., Built], frame: Frame, aims: Aims, request: Request) -> Chain:
    """The chain from `otherwise`, stored in the shapes of an oblique one."""
    chain = otherwise(frame, aims, request).chain
    first, second = chain.factors
    second = jnp.broadcast_to(second[..., None, :], (*first.shape, second.shape[-1]))
    return chain._replace(factors=(first, second), _layout=replace(chain._layout, given=_GIVEN))


@partial(jax.jit, static_argnums=(0, 1, 2))
def _either(otherwise: Callable[..., Built], frame: Frame, aims: Aims, request: Request) -> Chain:
    return lax.cond(
        request.grid.oblique,
        lambda: build_oblique(frame, aims, request).chain,
        lambda: _at_right_angles(otherwise, frame, aims, request),
    )


def build_either(otherwise: Callable[..., Built], frame: Frame, aims: Aims, request: Request) -> Built:
    """Under tracing, the oblique chain or the one from `otherwise`, stored in the same shapes."""
    if request.grid.oblique is True:
        return build_oblique(frame, aims, request)
    chain = (_at_right_angles if request.grid.oblique is False else _either)(otherwise, frame, aims, request)
    return Built(chain, chain._matched, NotImplemented)
