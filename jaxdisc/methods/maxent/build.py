"""From a process and a grid to a chain."""

import math
from functools import partial
from typing import Any

import jax
from jax import Array
from jax.sharding import PartitionSpec, auto_axes

from jaxdisc.base.tracing import explicit_axes
from jaxdisc.chain.chain import Chain
from jaxdisc.methods.frame import Frame, dense_frame, frame_for
from jaxdisc.methods.maxent import axes, joint, oblique_rows
from jaxdisc.methods.maxent.request import Built, Request, SolverOptions
from jaxdisc.processes.linear import prepared


def _solve(frame: Frame, options: SolverOptions, is_joint: bool, request: Request) -> Built:
    if is_joint:
        return joint.build(frame, options, request)
    if getattr(request.grid, "_traced_oblique", None) is not None:
        return oblique_rows.build_either(frame, options, request)
    if request.grid.oblique:
        return oblique_rows.build_oblique(frame, options, request)
    return axes.build(frame, options, request)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _with_explicit_axes(
    frame: Frame, options: SolverOptions, is_joint: bool, request: Request
) -> tuple[Chain, Array, Any]:
    """One program for it all, because only here is it known which of the results are spread over the devices."""

    @jax.jit
    def whole(request: Request) -> tuple[Chain, Array, Any]:
        chain, status, residuals = _solve(frame, options, is_joint, request)
        return chain, status, residuals and residuals()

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
    chain, status, residuals = _with_explicit_axes(frame, options, is_joint, request)
    return Built(chain, status, None if residuals is None else lambda: residuals)
