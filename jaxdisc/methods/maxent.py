"""The maximum-entropy method of Farmer, Tanaka and Toda."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base.checks import Rule, all_hold, as_scalar, enforce, is_traced, one_of, show, whole
from jaxdisc.base.linalg import by_precision
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.layout import Layout, checked_mesh
from jaxdisc.grids import named, quadrature
from jaxdisc.grids.pinned import Grid
from jaxdisc.grids.quadrature import Nodes
from jaxdisc.grids.rotation import equal_variances, follow
from jaxdisc.methods import fit, shortfall
from jaxdisc.methods.assemble import (
    Frame,
    axis_spans,
    dense_frame,
    drops_only_rounding,
    frame_for,
    require_frame_room,
    spans_valid,
)
from jaxdisc.methods.duals import Aims, solve_axes
from jaxdisc.methods.joint import solve_joint
from jaxdisc.methods.oblique import as_oblique, solve_oblique
from jaxdisc.methods.own_points import own_points, points_rules
from jaxdisc.processes.markov import MarkovProcess, require_process

_PINNED, _OWN = "pinned", "own"


class _Plan(NamedTuple):
    """The static arguments of a call. `grid` is a grid's name, `_PINNED` or `_OWN`."""

    frame: Frame
    aims: Aims
    grid: str
    shape: tuple[int, ...]
    joint: bool


def _system(kind: str, process: Any, grid: Any) -> Any:
    """The process on the axes of the grid."""
    system = process.system()
    if not process.rotatable or kind == _OWN:
        return system
    if kind != _PINNED:
        return system.rotated(equal_variances(system.cov[: system.size, : system.size]))
    rotation = grid.rotation.astype(system.dtype)
    return system.rotated(rotation if grid._zeros is None else follow(rotation, system.coefs, grid._zeros))


def _nodes(plan: _Plan, system: MarkovProcess, grid: Any, spans: Sequence[Array | None]) -> list[Nodes]:
    """The nodes of each free axis."""
    shape, dtype = plan.shape, system.dtype
    if plan.grid in ("auto", _PINNED):
        chosen = (
            fit.rule_spans(system, shape, plan.aims.moments) if grid is None else grid.spans.astype(dtype)
        )

    def axis(position: int, k: int) -> Nodes:
        n, span = shape[k], spans[position]
        if plan.grid == _OWN:
            return quadrature.cells(system.from_points(k, grid[position]))
        if plan.grid in ("auto", _PINNED):
            return system.auto_nodes(k, n, *(chosen[position] if span is None else (span, span)))
        name = "even" if system.axes[k].always_even else plan.grid
        if name in named.ON_INTERVAL:
            return named.on_interval(name, *system.interval(k, n, span), n, dtype)
        scales = system.scales(k)
        if plan.grid == "quantile":
            return named.quantile(scales, n, dtype)
        return named.gauss_hermite(scales.center, scales.shock_std, n, dtype)

    return [
        axis(position, k) for position, k in enumerate(k for k, each in enumerate(system.axes) if each.free)
    ]


def _floor_rule(floor: Array) -> Rule:
    return Rule(
        (floor >= 0) & (floor < 1),
        "prior_floor",
        floor,
        "must be at least 0 and below 1: the authors use 1e-8",
    )


@partial(jax.jit, static_argnums=0)
def _build(plan: _Plan, process: Any, grid: Any, spans: tuple, floor: Array) -> tuple[Chain, Array]:
    frame = plan.frame
    rules = [_floor_rule(floor), *process.moment_rules(plan.aims.moments)]
    valid = (
        process.valid()
        & spans_valid(spans)
        & all_hold(rules + (points_rules(grid) if plan.grid == _OWN else []))
    )
    if plan.joint:
        if plan.grid != _OWN:
            nodes = quadrature.tensor(_nodes(plan, process, grid, spans))
        elif isinstance(grid, tuple):
            nodes = quadrature.tensor([quadrature.cells(points) for points in grid])
        else:
            nodes = Nodes(grid, jnp.zeros(len(grid), grid.dtype))
        return solve_joint(frame, plan.aims, process, nodes, floor, valid)

    def rotated() -> tuple[Chain, Array]:
        system = _system(plan.grid, process, grid)
        sound = valid if frame.axes == process.axes else valid & drops_only_rounding(frame, system)
        return solve_axes(
            frame, plan.aims, system, _nodes(plan, system, grid, spans), floor, sound, process.names
        )

    def oblique() -> tuple[Chain, Array]:
        pinned = jax.tree.map(lambda x: x.astype(process.dtype), grid)
        chosen = [own if span is None else span for own, span in zip(pinned.spans[:, 0], spans, strict=True)]
        return solve_oblique(
            frame, plan.aims, process.system(), pinned.rotation, chosen, floor, valid, process.names
        )

    def rotated_as_oblique() -> tuple[Chain, Array]:
        chain, summary = rotated()
        return as_oblique(chain), summary

    if plan.grid == _PINNED and grid._either is not None:
        return lax.cond(grid._either, oblique, rotated_as_oblique)
    return oblique() if plan.grid == _PINNED and grid.oblique else rotated()


def _resolve(process: MarkovProcess, n: Any, grid: Any, moments: int) -> tuple[str, Any, tuple[int, ...]]:
    """The kind of grid, its value, and the points per axis."""
    if isinstance(grid, str):
        kind = one_of("grid", grid, ("auto", *named.NAMES))
        if kind not in ("auto", *process.grids):
            raise ValueError(
                f"grid={kind!r} could leave the support of {type(process).__name__}: use 'auto' or one of "
                f"{', '.join(map(repr, process.grids))}."
            )
        return kind, None, fit.checked_sizes(process, n, moments)
    if isinstance(grid, Grid):
        kind, shape = _PINNED, grid.shape
        if len(shape) != len(process.axes) or (grid.rotation is not None) != process.rotatable:
            raise ValueError(
                f"grid={grid!r} was fitted to another kind of process: call jd.fit_grid on this one."
            )
    else:
        kind, grid = _OWN, own_points(process, grid)
        if not isinstance(grid, tuple):
            if n is not None and whole("n", n, 2) != len(grid):
                raise ValueError(
                    f"n={n!r}, but grid has {len(grid)} points: pass n={len(grid)}, or leave n out."
                )
            return kind, grid, (len(grid),)
        shape = tuple(map(len, grid))
    shape = fit.checked_sizes(process, shape, moments)
    if n is not None and fit.checked_sizes(process, n, moments) != shape:
        raise ValueError(f"n={show(n)}, but grid has {shape} points: pass that n, or leave n out.")
    return kind, grid, shape


def _review(
    plan: _Plan, process: MarkovProcess, chain: Chain, summary: Array, verdict: fit.Verdict | None
) -> None:
    """Raise if the chain is NaN, and warn if its shortfall matters."""
    found = shortfall.Shortfall(*summary.tolist())
    if math.isnan(found.mean_error):
        process.check()
        raise ValueError(process.explain_nan(chain.states, plan.aims.moments))
    layout, automatic = plan.frame.layout, plan.grid == "auto" or verdict is not None
    if found.rows and verdict is not None and verdict.error > by_precision(summary, 1e-9, 1e-4):
        size = "is" if layout.n_states <= fit.ANY_ROTATION else "may be roughly"
        sentence = f"No exact grid was found, and the covariance {size} off by {float(verdict.error):.2g} (relative). "
        shortfall.report(found._replace(axis=int(verdict.axis)), layout, plan.aims.moments, True, sentence)
    elif shortfall.matters(found):
        shortfall.report(found, layout, plan.aims.moments, automatic)


def maxent(
    process: MarkovProcess,
    n: Any = None,
    *,
    grid: Any = "auto",
    moments: int = 2,
    span: Any = None,
    fallback: str = "nearest",
    prior_floor: float = 0.0,
    mesh: jax.sharding.Mesh | None = None,
) -> Chain:
    """Discretize a process so that its conditional moments are exact.

    Each row is the distribution on the grid that is closest, in Kullback-Leibler divergence, to the
    true conditional density among those with the true conditional moments.

    Args:
        process: Any process.
        n: The number of points per axis: an integer, or one per axis. It can be left out when `grid`
            is your own points or a result of `fit_grid`.
        grid: "auto", "even", "quantile", "gauss-hermite", "gauss-legendre", "clenshaw-curtis", a result of
            `fit_grid`, or your own points in your units: an array, a list with an array per axis, or
            a `(J, K)` array with one state per row.
        moments: How many leading conditional moments to match.
        span: The half-width in unconditional standard deviations, or one per axis.
        fallback: What a row does with the first moment that it cannot match: "nearest" gives it the
            closest attainable value, and "drop" leaves it free.
        prior_floor: The least prior weight of a node. The authors use 1e-8, with `fallback="drop"`.
        mesh: Devices to spread the states over.

    Outside tracing, a shortfall that matters gives one `jd.MomentWarning`.

    Example:
        >>> chain = jd.maxent(jd.AR1(rho=0.99, sigma=0.1), 9)
        >>> print(f"{chain.autocov(1) / chain.cov():.10f}")
        0.9900000000
    """
    process, moments = require_process(process), whole("moments", moments, 1)
    nearest = one_of("fallback", fallback, ("nearest", "drop")) == "nearest"
    dtype = process.dtype
    floor = as_scalar("prior_floor", prior_floor, dtype)
    enforce([_floor_rule(floor), *process.moment_rules(moments)])
    kind, grid, shape = _resolve(process, n, grid, moments)
    stays_even = kind in named.NAMES and any(axis.always_even for axis in process.axes)
    if span is not None and kind not in ("auto", *named.ON_INTERVAL) and not stays_even:
        raise ValueError(f"span={show(span)} has no meaning on this grid: leave it out, or use grid='even'.")
    spans, verdict = axis_spans(process, span), None

    joint = not process.separable or (
        kind == _OWN and not (isinstance(grid, tuple) and process.accepts_axis_points())
    )
    if joint:
        frame = dense_frame(math.prod(shape), dtype, mesh)
    else:
        if kind == "auto" and process.rotatable:
            require_frame_room(Layout.of(shape, checked_mesh(mesh)), [()] * len(shape), dtype)
            kind, (grid, verdict) = _PINNED, fit.choose(process, shape, moments)
        frame = frame_for(process, shape, mesh, (_system, kind, process, grid), getattr(grid, "_reach", None))
    plan = _Plan(frame, Aims(moments, nearest, is_traced(floor) or float(floor) > 0), kind, shape, joint)
    chain, summary = _build(plan, process, grid, spans, floor)
    if not is_traced(summary, chain._matched):
        _review(plan, process, chain, summary, verdict if span is None else None)
    return chain
