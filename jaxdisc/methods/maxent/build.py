"""From a process and a grid to a chain."""

import math
from typing import Any

from jaxdisc.base.checks import is_traced
from jaxdisc.methods.assemble import dense_frame, frame_for
from jaxdisc.methods.maxent import axes, joint
from jaxdisc.methods.maxent.placer import Aims, Request
from jaxdisc.methods.maxent.shortfall import Built
from jaxdisc.processes.linear import prepared


def build(aims: Aims, request: Request, mesh: Any = None) -> Built:
    """Pose, solve and assemble the rows, in the form that the grid calls for."""
    process, grid, _ = request
    if grid.is_joint(process):
        return joint.build(dense_frame(math.prod(grid.shape), process.dtype, mesh), aims, request)
    request = request._replace(process=prepared(process))
    frame = frame_for(request.process, grid.shape, mesh, grid)
    if is_traced(grid.oblique):
        return joint.build_either(axes.build, frame, aims, request)
    return (joint.build_oblique if grid.oblique else axes.build)(frame, aims, request)
