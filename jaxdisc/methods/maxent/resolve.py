"""Check the user's `n`, `grid` and `span`, and turn them into one value. A new kind of grid gets a line here."""

import math
from typing import Any

from jaxdisc.base import thresholds
from jaxdisc.base.checks import enforce, is_sequence, is_traced, one_of, show, whole
from jaxdisc.base.programs import program
from jaxdisc.base.tracing import is_eager
from jaxdisc.chain.layout import Layout, checked_mesh
from jaxdisc.grids import named
from jaxdisc.methods.frame import frame_for, require_frame_room
from jaxdisc.methods.maxent import axes
from jaxdisc.methods.maxent.choice.automatic import Chosen, choose
from jaxdisc.methods.maxent.nodes.named import Named
from jaxdisc.methods.maxent.nodes.own import OwnAxes, OwnStates, own_points
from jaxdisc.methods.maxent.nodes.pinned import Grid, with_spans
from jaxdisc.methods.maxent.nodes.spec import GridSpec
from jaxdisc.methods.maxent.request import SolverOptions
from jaxdisc.methods.sizes import axis_sizes, axis_spans
from jaxdisc.processes.joint import JointProcess
from jaxdisc.processes.linear import is_rotatable
from jaxdisc.processes.markov import MarkovProcess

_with_spans = program("choosing the grid")(with_spans)


def resolve(
    process: MarkovProcess, n: Any, grid: Any, span: Any, options: SolverOptions, mesh: Any
) -> Chosen:
    """The grid that these arguments of `maxent` stand for."""
    if not isinstance(grid, str):
        return Chosen(_given(process, n, grid, span, options.moments))
    name, fewest = one_of("grid", grid, ("auto", *named.NAMES)), options.moments + 1
    switched_off = is_sequence(n) and not is_traced(n) and any(x == 1 for x in n)
    # One point switches a shock off. Every other axis must have room for the moments.
    others = [fewest if x == 1 else x for x in n] if switched_off else n
    shape = checked_sizes(process, others, options.moments)
    if name != "auto":
        _require_suitable(process, name, span)
    spec = Named(axis_sizes(process, n, 1) if switched_off else shape, axis_spans(process, span), name)
    needs_search = is_rotatable(process) or (process.volatile_axes and span is None)
    if name != "auto" or switched_off or not needs_search:
        return Chosen(spec)
    require_frame_room(Layout.of(shape, checked_mesh(mesh)), [()] * len(shape), process.dtype)
    if mesh is None and math.prod(shape) <= thresholds.DENSE and is_eager():
        # A small chain's route does not depend on the choice, so the solver compiles while the search is traced.
        axes.route_of(frame_for(process, shape), options, process, spec)
    chosen = choose(process, shape, options.moments)
    return chosen if span is None else Chosen(_with_spans(chosen.grid, spec.spans))


def _refuse_span(span: Any) -> None:
    if span is not None:
        raise ValueError(f"span={show(span)} has no meaning on this grid: leave it out, or use grid='even'.")


def _require_suitable(process: MarkovProcess, name: str, span: Any) -> None:
    if name not in process.grids:
        raise ValueError(
            f"grid={name!r} could leave the support of {type(process).__name__}: use 'auto' or one of "
            f"{', '.join(map(repr, process.grids))}."
        )
    if name not in named.ON_INTERVAL and not any(axis.always_even for axis in process.axes):
        _refuse_span(span)


def _given(process: MarkovProcess, n: Any, grid: Any, span: Any, moments: int) -> GridSpec:
    """A result of `fit_grid` or the user's own points, which `n` must agree with."""
    spec = _pinned(process, grid, moments) if isinstance(grid, Grid) else _own(process, grid, moments)
    _refuse_span(span)
    if n is not None and isinstance(spec, OwnStates):
        if whole("n", n, 2) != (count := spec.shape[0]):
            raise ValueError(f"n={n!r}, but grid has {count} points: pass n={count}, or leave n out.")
    elif n is not None and checked_sizes(process, n, moments) != spec.shape:
        raise ValueError(f"n={show(n)}, but grid has {spec.shape} points: pass that n, or leave n out.")
    return spec


def _pinned(process: MarkovProcess, grid: Grid, moments: int) -> Grid:
    if len(grid.shape) != len(process.axes) or (grid.rotation is not None) != is_rotatable(process):
        raise ValueError(
            f"grid={grid!r} was fitted to another kind of process: call jd.fit_grid on this one."
        )
    checked_sizes(process, grid.shape, moments)
    return grid


def _own(process: MarkovProcess, grid: Any, moments: int) -> GridSpec:
    points = own_points(process, grid)
    spec: GridSpec
    if isinstance(points, tuple):
        spec = OwnAxes(checked_sizes(process, tuple(map(len, points)), moments), points)
    else:
        spec = OwnStates(points)
    enforce(spec.rules())
    if spec.is_joint(process) and not isinstance(process, JointProcess):
        raise ValueError(
            f"{type(process).__name__} cannot be discretized on an arbitrary set of points: "
            "pass one array of points per axis, or a named grid."
        )
    return spec


def checked_sizes(process: MarkovProcess, n: Any, moments: int) -> tuple[int, ...]:
    """The points per axis, which must leave room for the moments."""
    return axis_sizes(process, n, moments + 1, f" to match moments={moments}")
