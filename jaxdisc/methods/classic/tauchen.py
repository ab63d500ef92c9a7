"""Tauchen's method: the probability of the cell around each node of an even grid."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.base.checks import is_traced, one_of
from jaxdisc.base.linalg import by_precision, diagonal, dot
from jaxdisc.base.programs import program
from jaxdisc.base.quadrature import cells, gauss_legendre, midpoints, tensor, unit_interval
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.layout import map_blocks
from jaxdisc.methods.assemble import (
    Frame,
    all_points,
    assemble,
    axis_sizes,
    axis_spans,
    dense_chain,
    dense_frame,
    fill,
    frame_for,
    spans_valid,
)
from jaxdisc.methods.classic.applicability import classic
from jaxdisc.methods.classic.rouwenhorst import rouwenhorst_factors, rouwenhorst_points
from jaxdisc.processes.linear import prepared
from jaxdisc.processes.markov import Conditional, MarkovProcess
from jaxdisc.processes.shocks import STANDARD_NORMAL

# --- Tauchen's method: the probability of the cell around each node of an even grid.


_DEFAULT_SPAN = 3.0
# Stands in for a shock that is switched off. All the mass is in one cell, and derivatives are zero.
_NO_SHOCK = 1e-8
Spans = Sequence[Array | float | None]


class Variant(NamedTuple):
    """A member of Tauchen's family. `build(frame, process, spans, shape)` gives its chain."""

    frame: Frame
    build: Callable[[Frame, MarkovProcess, Spans, tuple[int, ...]], Chain]
    shape: tuple[int, ...]


def even_points(center: Array, std: Array, span: Array | float | None, n: int) -> Array:
    """`n` even points over `span` standard deviations on each side."""
    return center + std * (_DEFAULT_SPAN if span is None else span) * unit_interval(n, jnp.result_type(std))


def _cells(method: str, frame: Frame, process: MarkovProcess, spans: Spans, shape: tuple[int, ...]) -> Chain:
    """Tauchen's chain, or for `tauchen_rouwenhorst`, that with Rouwenhorst's rows on the autoregressive axes."""
    system = process.system()
    exact = [k for k in frame.free if method == "tauchen_rouwenhorst" and frame.axes[k].autoregressive]
    free = [
        rouwenhorst_points(system, k, shape[k])
        if k in exact
        else even_points(*system.scales(k)[:2], span, shape[k])
        for k, span in zip(frame.free, spans, strict=True)
    ]
    points = all_points(system, free)

    def row(k: int, law: Conditional) -> Array:
        return law.shock.cell_masses(
            (midpoints(points[k]) - law.mean) / jnp.where(law.std == 0, _NO_SHOCK, law.std)
        )

    factors = fill(frame, system, points, row, axes=[k for k in frame.free if k not in exact])
    factors |= rouwenhorst_factors(frame, system, points, exact)
    return assemble(
        frame, system, points, factors, process.valid() & spans_valid(spans), method, process.names
    )


_TAUCHEN, _TAUCHEN_ROUWENHORST = partial(_cells, "tauchen"), partial(_cells, "tauchen_rouwenhorst")


@program("building the chain", static=1)
def _with_spans(variant: Variant, process: MarkovProcess, spans: Spans) -> Chain:
    return variant.build(variant.frame, process, spans, variant.shape)


@program("searching for the span", static=1)
def _matching_span(variant: Variant, process: MarkovProcess) -> Array:
    """The one span at which the variances are right on geometric average, or NaN if there is none."""
    takers = [k for k, axis in enumerate(process.axes) if axis.free and axis.takes_span]
    population = process.population()
    assert population is not None
    truth = jnp.diagonal(population.cov)[jnp.asarray(takers)]

    def excess(span: Array) -> Array:
        spans = [span if axis.takes_span else None for axis in process.axes if axis.free]
        variances = jnp.diagonal(
            jnp.atleast_2d(variant.build(variant.frame, process, spans, variant.shape).cov())
        )
        return jnp.log(variances[jnp.asarray(takers)] / truth).mean()

    def bisect(function: Callable[[Array], Array], low: Array) -> Array:
        # Far too wide a grid has too little variance again, so the search climbs to the first root.
        # A grid whose moves underflow has no variance at all, and counts as too wide.
        def narrow(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            low, high, error = state
            middle = jnp.minimum(1.25 * low, (low + high) / 2)
            value = function(middle)
            return jax.tree.map(partial(jnp.where, value < 0), (middle, high, value), (low, middle, error))

        low, _, error = loops.fori_loop(0, int(by_precision(low, 60, 34)), narrow, (low, 32 * low, low))
        return jnp.where(jnp.abs(error) < by_precision(low, 1e-8, 1e-3), low, jnp.nan)

    start = jnp.asarray(0.5, process.dtype)
    return lax.custom_root(excess, start, bisect, lambda slope, y: y / slope(jnp.ones_like(y)))


def spanned(variant: Variant, process: MarkovProcess, span: Any) -> Chain:
    """The variant's chain, for any of the ways to give a span."""
    if isinstance(span, str) and one_of("span", span, ("floden", "variance")) == "floden":
        span = [1.2 * math.log(n) for n, axis in zip(variant.shape, process.axes, strict=True) if axis.free]
    elif isinstance(span, str):
        span = _matching_span(variant, process)
        if not is_traced(span) and math.isnan(span):
            raise ValueError(
                "span='variance' has no solution: the process is so persistent that moves between nodes "
                "underflow to zero. Use a larger n, float64, or jd.maxent."
            )
    return _with_spans(variant, prepared(process), axis_spans(process, span))


@classic
def tauchen(process: MarkovProcess, n: Any, *, span: Any = 3.0) -> Chain:
    """Tauchen's chain: each probability is that of the cell around a node of an even grid.

    A VAR with correlated shocks is first whitened by a Cholesky factor; `terry_knotek` keeps the
    original axes. For a `LifeCycleAR1` the grid follows each age's mean and standard deviation, as in
    Fella, Gallipoli and Pan.

    Args:
        process: A process whose shocks have a distribution function in closed form.
        n: The number of points per axis: an integer, or one per axis.
        span: The half-width in unconditional standard deviations, or one per axis; "floden" for
            `1.2 ln n`; or "variance" for the span that matches the unconditional variance.

    Example:
        >>> chain = jd.tauchen(jd.AR1(rho=0.6, sigma=0.8), 5, span="variance")
        >>> print(f"{chain.cov():.8f}")
        1.00000000
    """
    shape = axis_sizes(process, n, 2)
    return spanned(Variant(frame_for(process, shape), _TAUCHEN, shape), process, span)


@classic
def tauchen_rouwenhorst(process: MarkovProcess, n: Any, *, span: Any = "variance") -> Chain:
    """The usual baseline for stochastic volatility: Rouwenhorst for the log variance, Tauchen for the level.

    `span` is the level's, in the forms that `tauchen` takes.

    Example:
        >>> process = jd.StochasticVolatility(rho=0.95, sigma=0.007, vol_rho=0.9, vol_sigma=0.06)
        >>> jd.tauchen_rouwenhorst(process, 5, span=2)
        Chain(tauchen_rouwenhorst, 25 states (5 x 5), float64)
    """
    shape = axis_sizes(process, n, 2)
    return spanned(Variant(frame_for(process, shape), _TAUCHEN_ROUWENHORST, shape), process, span)


# --- Terry and Knotek's method: Tauchen's cells on the original axes, with correlated shocks.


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
