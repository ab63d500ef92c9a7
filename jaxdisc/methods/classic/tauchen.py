"""Tauchen's (1986) method and its relatives: each probability is that of the cell around a node of an even grid.

With `F` the distribution function of the standardized shock, and `m` the midpoints between the nodes,

    P[i, j] = F((m[j] - mean[i]) / std[i]) - F((m[j - 1] - mean[i]) / std[i])

where the outer cells reach to infinity. `tauchen` applies that to each axis, and `tauchen_rouwenhorst` to those that
are not an AR(1). `terry_knotek` (Terry and Knotek, 2011) keeps a VAR's own variables as the axes, so its cells are
boxes under a correlated normal law. Each is a `Variant`, and they share the ways to choose the span, which come first.
"""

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
from jaxdisc.base.types import Numbers, Sizes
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

# The half-width of a grid, in unconditional standard deviations.
_DEFAULT_SPAN = 3.0
# Stands in for a shock that is switched off. All the mass is in one cell, and derivatives are zero.
_NO_SHOCK = 1e-8
# A span for each free axis, or `None` for its default.
Spans = Sequence[Array | float | None]


# --- The span of the grid ---


class Variant(NamedTuple):
    """A member of Tauchen's family. `build(frame, process, spans, shape)` gives its chain."""

    frame: Frame
    build: Callable[[Frame, MarkovProcess, Spans, tuple[int, ...]], Chain]
    shape: tuple[int, ...]


def even_points(center: Array, std: Array, span: Array | float | None, n: int) -> Array:
    """`n` even points over `span` standard deviations on each side."""
    if span is None:
        span = _DEFAULT_SPAN
    return center + std * span * unit_interval(n, jnp.result_type(std))


@program(static=1)
def _with_spans(variant: Variant, process: MarkovProcess, spans: Spans) -> Chain:
    return variant.build(variant.frame, process, spans, variant.shape)


@program(static=1)
def _matching_span(variant: Variant, process: MarkovProcess) -> Array:
    """The one span at which the variances are right on geometric average, or NaN if there is none."""
    spanned_axes = [k for k, axis in enumerate(process.axes) if axis.free and axis.takes_span]
    population = process.population()
    assert population is not None
    true_variances = jnp.diagonal(population.cov)[jnp.asarray(spanned_axes)]

    def excess(span: Array) -> Array:
        """The mean log ratio of the chain's variances to the true ones."""
        spans = [span if axis.takes_span else None for axis in process.axes if axis.free]
        chain = variant.build(variant.frame, process, spans, variant.shape)
        variances = jnp.diagonal(jnp.atleast_2d(chain.cov()))
        return jnp.log(variances[jnp.asarray(spanned_axes)] / true_variances).mean()

    def bisect(function: Callable[[Array], Array], low: Array) -> Array:
        # Far too wide a grid has too little variance again, so the search climbs to the first root.
        # A grid whose moves underflow has no variance at all, and counts as too wide.
        def narrow(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            low, high, error = state
            middle = jnp.minimum(1.25 * low, (low + high) / 2)
            value = function(middle)
            too_narrow = value < 0
            low = jnp.where(too_narrow, middle, low)
            high = jnp.where(too_narrow, high, middle)
            error = jnp.where(too_narrow, value, error)
            return low, high, error

        rounds = int(by_precision(low, 60, 34))
        # The error at `low` is not known yet, so it starts at a value that fails the test below.
        low, _, error = loops.fori_loop(0, rounds, narrow, (low, 32 * low, low))
        converged = jnp.abs(error) < by_precision(low, 1e-8, 1e-3)
        return jnp.where(converged, low, jnp.nan)

    # The span's derivative comes from the implicit function theorem, and not from the search.
    start = jnp.asarray(0.5, process.dtype)
    return lax.custom_root(excess, start, bisect, lambda slope, y: y / slope(jnp.ones_like(y)))


def spanned(variant: Variant, process: MarkovProcess, span: Numbers) -> Chain:
    """The variant's chain, for any of the ways to give a span."""
    rule = one_of("span", span, ("floden", "variance")) if isinstance(span, str) else None
    if rule == "floden":
        # This is the rule of Flodén (2008).
        span = [1.2 * math.log(n) for n, axis in zip(variant.shape, process.axes, strict=True) if axis.free]
    elif rule == "variance":
        span = _matching_span(variant, process)
        if not is_traced(span) and math.isnan(span):
            raise ValueError(
                "span='variance' has no solution: the process is so persistent that moves between nodes "
                "underflow to zero. Use a larger n, float64, or jd.maxent."
            )
    return _with_spans(variant, prepared(process), axis_spans(process, span))


# --- Cells on each axis ---


def _build_by_axis(
    method: str, frame: Frame, process: MarkovProcess, spans: Spans, shape: tuple[int, ...]
) -> Chain:
    """Tauchen's chain, or for `tauchen_rouwenhorst`, that with Rouwenhorst's rows on the autoregressive axes."""
    system = process.system()
    rouwenhorst_axes = []
    if method == "tauchen_rouwenhorst":
        rouwenhorst_axes = [k for k in frame.free if frame.axes[k].autoregressive]
    tauchen_axes = [k for k in frame.free if k not in rouwenhorst_axes]

    free_points = []
    for k, span in zip(frame.free, spans, strict=True):
        if k in rouwenhorst_axes:
            free_points.append(rouwenhorst_points(system, k, shape[k]))
        else:
            center, std, _ = system.scales(k)
            free_points.append(even_points(center, std, span, shape[k]))
    points = all_points(system, free_points)

    def row(k: int, law: Conditional) -> Array:
        cuts = (midpoints(points[k]) - law.mean) / jnp.where(law.std == 0, _NO_SHOCK, law.std)
        return law.shock.cell_masses(cuts)

    factors = fill(frame, system, points, row, axes=tauchen_axes)
    factors |= rouwenhorst_factors(frame, system, points, rouwenhorst_axes)
    valid = process.valid() & spans_valid(spans)
    return assemble(frame, system, points, factors, valid, method, process.names)


# A variant is a static argument, so its `build` has to be the same object in every call.
_TAUCHEN = partial(_build_by_axis, "tauchen")
_TAUCHEN_ROUWENHORST = partial(_build_by_axis, "tauchen_rouwenhorst")


@classic
def tauchen(process: MarkovProcess, n: Sizes, *, span: Numbers = 3.0) -> Chain:
    """Tauchen's chain: each probability is that of the cell around a node of an even grid.

    A VAR with correlated shocks is first whitened by a Cholesky factor; `terry_knotek` keeps the
    original axes. For a `LifeCycleAR1` the grid follows each age's mean and standard deviation, as in
    Fella, Gallipoli and Pan.

    Args:
        process: A process whose shocks have a distribution function in closed form.
        n: The number of points per axis: an integer, or one per axis.
        span: The half-width in unconditional standard deviations, or one per axis; "floden" for
            `1.2 ln n`; or "variance" for the span that matches the unconditional variance.

    Examples:
        >>> chain = jd.tauchen(jd.AR1(rho=0.6, sigma=0.8), 5, span="variance")
        >>> print(f"{chain.cov():.8f}")
        1.00000000
    """
    shape = axis_sizes(process, n, 2)
    return spanned(Variant(frame_for(process, shape), _TAUCHEN, shape), process, span)


@classic
def tauchen_rouwenhorst(process: MarkovProcess, n: Sizes, *, span: Numbers | str = "variance") -> Chain:
    """The usual baseline for stochastic volatility: Rouwenhorst for the log variance, Tauchen for the level.

    Args:
        process: A process such as `jd.StochasticVolatility`, in which some axes are an AR(1) and others are not.
        n: The number of points per axis: an integer, or one per axis.
        span: The half-width of the level's grid, in any of the forms that `tauchen` takes.

    Examples:
        >>> process = jd.StochasticVolatility(rho=0.95, sigma=0.007, vol_rho=0.9, vol_sigma=0.06)
        >>> jd.tauchen_rouwenhorst(process, 5, span=2)
        Chain(tauchen_rouwenhorst, 25 states (5 x 5), float64)
    """
    shape = axis_sizes(process, n, 2)
    return spanned(Variant(frame_for(process, shape), _TAUCHEN_ROUWENHORST, shape), process, span)


# --- Boxes on the original axes, with correlated shocks ---

# Quadrature nodes per cell, by the number of variables. The work is that to the power of the variables less one.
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
    # The outer cells end nine standard deviations past the farthest cut.
    far = jnp.abs(jax.lax.stop_gradient(cuts)).max() + 9
    low, high = jnp.concatenate([-far[None], cuts]), jnp.concatenate([cuts, far[None]])
    # Leave out the part of a cell where the density is below exp(-24) of its peak in that cell.
    reach = jnp.sqrt(jnp.clip(0, low, high) ** 2 + 48)
    low, high = jnp.maximum(low, -reach)[:, None], jnp.minimum(high, reach)[:, None]
    rule = gauss_legendre(count, cuts.dtype)
    z = (low + high) / 2 + (high - low) / 2 * rule.points[None]
    # The nodes of each cell share its exact mass, in proportion to their weight times the density.
    weights = masses[:, None] * jax.nn.softmax(rule.log_weights[None] - z**2 / 2)

    def rest(shock: Array) -> Array:
        """The boxes of the other variables, given the first shock."""
        shifted = [x - root[k, 0] * shock for k, x in enumerate(edges[1:], start=1)]
        return _boxes(shifted, root[1:, 1:], count)

    return dot(weights[:, None], jax.vmap(jax.vmap(rest))(z)).reshape(-1)


def _build_by_box(frame: Frame, process: Any, spans: Spans, shape: tuple[int, ...]) -> Chain:
    """Terry and Knotek's chain, as a dense matrix."""
    system = process.system()
    # Shocks that are switched off get the matrix of independent ones, on states that all sit at the mean.
    root = system.axes_in_units
    has_shocks = (system.transform != 0).any().astype(system.dtype)
    population = system._replace(transform=root).population()
    coefs = system.slopes
    stds = jnp.sqrt(diagonal(population.cov))
    # The points are deviations from the mean.
    axes = [
        even_points(0 * stds[k], stds[k], span, n)
        for k, (span, n) in enumerate(zip(spans, shape, strict=True))
    ]
    points = tensor([cells(axis) for axis in axes]).points
    n_nodes = _NODES.get(len(shape), _FEWEST_NODES)

    @jax.checkpoint
    def row(point: Array) -> Array:
        mean = dot(coefs, point)
        edges = [midpoints(axis) - mean[k] for k, axis in enumerate(axes)]
        return _boxes(edges, root, n_nodes)

    work_per_row = math.prod(shape) * n_nodes ** (len(shape) - 1)
    matrix = map_blocks(row, points, 8 * frame.block // work_per_row)
    valid = process.valid() & spans_valid(spans)
    states = population.mean[None] + has_shocks * points
    return dense_chain(frame.layout, matrix, states, valid, "terry_knotek", process.names)


@classic
def terry_knotek(process: MarkovProcess, n: Sizes, *, span: Numbers = 3.0) -> Chain:
    """Tauchen's method for a VAR on a grid along the original variables, whatever the shocks' correlation.

    Each probability is that of a box under the multivariate normal law. The chain is a dense matrix, and
    the cost rises steeply past three variables.

    Args:
        process: A Gaussian VAR with one lag and several variables.
        n: The number of points per variable: an integer, or one per variable.
        span: The half-width of the grid, in any of the forms that `tauchen` takes.

    Examples:
        >>> process = jd.VAR(coefs=[[0.5, 0.1], [0.2, 0.6]], cov=[[1, 0.7], [0.7, 1]])
        >>> jd.terry_knotek(process, 5)
        Chain(terry_knotek, 25 states, float64)
    """
    shape = axis_sizes(process, n, 2)
    frame = dense_frame(math.prod(shape), process.dtype)
    return spanned(Variant(frame, _build_by_box, shape), process, span)
