"""From a process and a grid to a chain."""

import math
from functools import partial
from typing import Any

import jax
from jax import Array
from jax.sharding import PartitionSpec, auto_axes

from jaxdisc.base.checks import is_traced
from jaxdisc.base.tracing import explicit_axes
from jaxdisc.chain.chain import Chain
from jaxdisc.methods.frame import Frame, dense_frame, frame_for
from jaxdisc.methods.maxent import axes, joint, oblique_rows
from jaxdisc.methods.maxent.request import Request, SolverOptions
from jaxdisc.methods.maxent.shortfall import Built
from jaxdisc.processes.linear import prepared


def _solve(frame: Frame, options: SolverOptions, is_joint: bool, request: Request) -> Built:
    if is_joint:
        return joint.build(frame, options, request)
    # In a sweep it is known whether a grid is oblique, but all members must be stored alike.
    if is_traced(oblique := request.grid.oblique) or (
        type(oblique) is bool and "oblique" in request.grid.data
    ):
        return oblique_rows.build_either(axes.build, frame, options, request)
    return (oblique_rows.build_oblique if oblique else axes.build)(frame, options, request)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _with_explicit_axes(
    frame: Frame, options: SolverOptions, is_joint: bool, request: Request
) -> tuple[Chain, Array, Array]:
    """One program for it all, because only here is it known which of the results are spread over the devices."""

    @jax.jit
    def whole(request: Request) -> tuple[Chain, Array, Array]:
        chain, least, measure = _solve(frame, options, is_joint, request)
        return chain, least, least if measure is None else measure()

    like = jax.eval_shape(auto_axes(whole, out_sharding=PartitionSpec()), request)[0]
    specs = jax.tree.map(lambda x: frame.layout.spec(len(x) > 1), like)
    return auto_axes(whole, out_sharding=(specs, PartitionSpec(), PartitionSpec()))(request)


def build(options: SolverOptions, request: Request, mesh: Any = None, tried: Built | None = None) -> Built:
    """Pose, solve and assemble the rows, in the form that the grid calls for.

    `tried` is the chain that the search built on this grid with the default options, if it did.
    """
    process, grid, floor = request
    if is_joint := grid.is_joint(process):
        frame = dense_frame(math.prod(grid.shape), process.dtype, mesh)
    else:
        request = request._replace(process=prepared(process))
        frame = frame_for(request.process, grid.shape, mesh, grid)
        if tried and options == (2, True) and floor is mesh is None and frame.axes == process.axes:
            return tried
    if mesh is None or not explicit_axes():
        return _solve(frame, options, is_joint, request)
    chain, least, summary = _with_explicit_axes(frame, options, is_joint, request)
    return Built(chain, least, lambda: summary)
