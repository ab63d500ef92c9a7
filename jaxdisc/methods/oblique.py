"""A two-variable VAR on a grid along the eigenvectors of its dynamics.

On such a grid each axis's mean depends on that axis alone, but the shocks are correlated, so each row
solves one dual over both axes. Where shocks are strongly correlated and the roots differ, this comes
far closer than any rotation.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxdisc.base.linalg import dot
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.tabulate import Rows, over_states, tabulate
from jaxdisc.grids import quadrature
from jaxdisc.grids.spans import balanced_span
from jaxdisc.methods import shortfall
from jaxdisc.methods.assemble import Frame, assemble, values_at
from jaxdisc.methods.duals import Aims
from jaxdisc.methods.joint import order_errors, solve_row
from jaxdisc.processes.linear import LinearSystem
from jaxdisc.processes.markov import Joint, power_features
from jaxdisc.processes.shock import normal_moments
from jaxdisc.solver.match import Row, count_matched

# The second axis conditions on the first's next index.
_GIVEN = ((), (0,))
# Past this shear the eigenvectors are nearly parallel.
_MOST_SHEAR = 30.0


def eigenbasis(system: LinearSystem, triangular: Array) -> tuple[Array, Array]:
    """The eigenvectors from a rotation that makes the coefficients lower triangular, and whether they are usable."""
    (first, _), (coupling, second) = dot(triangular.T, system.coefs, triangular)
    usable = jnp.abs(coupling) < _MOST_SHEAR * jnp.abs(first - second)
    shear = jnp.where(usable, coupling / (first - second), 0)
    return dot(triangular, jnp.eye(2, dtype=shear.dtype).at[1, 0].set(shear)), usable & (
        jnp.abs(shear) > 0.01
    )


def _stds(basis: Array, cov: Array) -> Array:
    inverse = jnp.linalg.inv(basis)
    return jnp.sqrt(jnp.diagonal(dot(inverse, cov, inverse.T)))


def ideal_spans(system: LinearSystem, basis: Array, shape: tuple[int, ...]) -> Array:
    """The span that each axis would take on its own."""
    ratios = _stds(basis, system.cov) / _stds(basis, jnp.eye(2, dtype=basis.dtype))
    return balanced_span(jnp.asarray(shape, basis.dtype), ratios, 2)


def as_oblique(chain: Chain) -> Chain:
    """A chain with independent axes, stored in the shapes of one from `solve_oblique`."""
    first, second = chain.factors
    second = jnp.broadcast_to(second[..., None, :], (*first.shape, second.shape[-1]))
    return chain._replace(factors=(first, second), _layout=replace(chain._layout, given=_GIVEN))


def solve_oblique(
    frame: Frame,
    aims: Aims,
    system: LinearSystem,
    basis: Array,
    spans: Sequence[Array],
    floor: Array,
    valid: Array,
    names: tuple[str, ...] | None,
) -> tuple[Chain, Array]:
    """The chain on the axes `basis` of the whitened space, and its `Shortfall` as a vector."""
    layout, halves = frame.layout, jnp.stack(list(spans)) * _stds(basis, system.cov)
    nodes = [
        quadrature.even(-half, half, n, half.dtype) for half, n in zip(halves, layout.shape, strict=True)
    ]
    points, ahead = [axis.points for axis in nodes], dot(basis, quadrature.tensor(nodes).points.T)
    orders: list[int] = []

    def whitened(index: list[Array]) -> Array:
        return dot(basis, jnp.stack(values_at(points, index)))

    def solve(now: list[Array], _: list[Array]) -> Row:
        z = ahead - dot(system.coefs, whitened(now))[:, None]
        law = Joint(
            -(z**2).sum(0) / 2, *power_features(z, lambda _: normal_moments(aims.moments), aims.moments)
        )
        orders[:] = law.orders
        return solve_row(law, 0, aims, floor)

    rows = tabulate(layout, {0: Rows((0, 1), solve)}, frame.block // layout.shape[1])[0]
    both = rows.p.reshape(*rows.p.shape[:-1], *layout.shape)
    first = both.sum(-1, keepdims=True)
    reached = first > float(jnp.finfo(first.dtype).tiny) ** 0.4
    factors = {
        0: first[..., 0],
        1: jnp.where(reached, both / jnp.where(reached, first, 1), 1 / layout.shape[1]),
    }
    matched, turned = (
        count_matched(rows.errors, orders),
        system._replace(transform=dot(system.transform, basis)),
    )
    oblique = frame._replace(layout=replace(layout, given=_GIVEN))
    chain = assemble(oblique, turned, points, factors, valid, "maxent", names, aims.moments, matched)
    weights = over_states(layout, lambda index: system.log_weight(list(whitened(index))))
    return chain, shortfall.measure(chain, weights, matched < aims.moments, [order_errors(rows, orders)])
