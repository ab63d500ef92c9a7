"""Terry and Knotek's method: Tauchen's cells on the original axes, with correlated shocks."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base.linalg import diagonal, dot
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.tabulate import map_blocks
from jaxdisc.grids.quadrature import cells, gauss_legendre, midpoints, tensor
from jaxdisc.methods.assemble import dense_chain
from jaxdisc.methods.classic.applicability import classic
from jaxdisc.methods.classic.tauchen import Spans, Variant, even_points, spanned
from jaxdisc.methods.frame import Frame, dense_frame
from jaxdisc.methods.sizes import axis_sizes, spans_valid
from jaxdisc.processes.markov import MarkovProcess
from jaxdisc.shocks.shock import STANDARD_NORMAL

# Quadrature nodes per cell, by the number of variables. The work grows as its power.
_NODES = {2: 96, 3: 28}
_FEWEST_NODES = 10


def _boxes(edges: Sequence[Array], root: Array, count: int) -> Array:
    """The probability of every box for the normal vector `root @ z`, with `root` lower triangular.

    The first shock is integrated cell by cell, and the others follow given its value. Only positive
    terms are summed, so small boxes keep their relative accuracy.
    """
    cuts = edges[0] / root[0, 0]
    masses = STANDARD_NORMAL.cell_masses(cuts)
    if len(edges) == 1:
        return masses
    far = jnp.abs(jax.lax.stop_gradient(cuts)).max() + 9
    low, high = jnp.concatenate([-far[None], cuts]), jnp.concatenate([cuts, far[None]])
    # Leave out the part of a cell where the density is below exp(-24) of its peak in that cell.
    reach = jnp.sqrt(jnp.clip(0, low, high) ** 2 + 48)
    low, high = jnp.maximum(low, -reach)[:, None], jnp.minimum(high, reach)[:, None]
    rule = gauss_legendre(count, cuts.dtype)
    z = (low + high) / 2 + (high - low) / 2 * rule.points[None]
    weights = masses[:, None] * jax.nn.softmax(rule.log_weights[None] - z**2 / 2)

    def rest(shock: Array) -> Array:
        return _boxes([x - root[k + 1, 0] * shock for k, x in enumerate(edges[1:])], root[1:, 1:], count)

    return dot(weights[:, None], jax.vmap(jax.vmap(rest))(z)).reshape(-1)


def _build(frame: Frame, process: Any, spans: Spans, shape: tuple[int, ...]) -> Chain:
    system = process.system()
    # Shocks that are switched off get the matrix of independent ones, on states that all sit at the mean.
    root, on = system.axes_in_units, (system.transform != 0).any().astype(system.dtype)
    population = system._replace(transform=root).population()
    coefs, stds = system.slopes, jnp.sqrt(diagonal(population.cov))
    axes = [
        even_points(0 * stds[k], stds[k], span, n)
        for k, (span, n) in enumerate(zip(spans, shape, strict=True))
    ]
    points = tensor([cells(axis) for axis in axes]).points
    count = _NODES.get(len(shape), _FEWEST_NODES)

    @jax.checkpoint
    def row(point: Array) -> Array:
        mean = dot(coefs, point)
        return _boxes([midpoints(axis) - mean[k] for k, axis in enumerate(axes)], root, count)

    matrix = map_blocks(row, points, 8 * frame.block // (math.prod(shape) * count ** (len(shape) - 1)))
    valid = process.valid() & spans_valid(spans)
    return dense_chain(
        frame.layout, matrix, population.mean[None] + on * points, valid, "terry_knotek", process.names
    )


@classic
def terry_knotek(process: MarkovProcess, n: Any, *, span: Any = 3.0) -> Chain:
    """Tauchen's method for a VAR on a grid along the original variables, whatever the shocks' correlation.

    Each probability is that of a box under the multivariate normal law. The chain is a dense matrix, and
    the cost rises steeply past three variables. `n` and `span` are as in `tauchen`.

    Example:
        >>> process = jd.VAR(coefs=[[0.5, 0.1], [0.2, 0.6]], cov=[[1, 0.7], [0.7, 1]])
        >>> jd.terry_knotek(process, 5)
        Chain(terry_knotek, 25 states, float64)
    """
    shape = axis_sizes(process, n, 2)
    return spanned(Variant(dense_frame(math.prod(shape), process.dtype), _build, shape), process, span)
