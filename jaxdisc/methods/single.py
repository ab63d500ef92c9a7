"""The chain with one point on each axis, which switches the shocks off."""

from typing import Any

import jax.numpy as jnp

from jaxdisc.base.checks import is_sequence, is_traced
from jaxdisc.base.programs import program
from jaxdisc.chain.chain import Chain
from jaxdisc.methods.assemble import all_points, assemble
from jaxdisc.methods.frame import Frame, frame_for
from jaxdisc.methods.sizes import axis_sizes
from jaxdisc.processes.markov import MarkovProcess


def is_single(n: Any) -> bool:
    """Whether `n` is one on every axis."""
    if type(n) is int:
        return n == 1
    counts = list(n) if is_sequence(n) else [n]
    return bool(counts) and not is_traced(counts) and all(x is not True and x == 1 for x in counts)


@program("building the chain", static=2)
def _build(frame: Frame, method: str, process: MarkovProcess) -> Chain:
    system = process.system()
    points = all_points(system, [jnp.full(1, system.middle(k), system.dtype) for k in frame.free])
    factors = {k: jnp.ones((*frame.rows(k), 1), system.dtype) for k in frame.free}
    return assemble(frame, system, points, factors, process.valid(), method, process.names)


def single_point(process: MarkovProcess, method: str) -> Chain:
    """The chain that stays at the process's mean. Ages and regimes still move."""
    return _build(frame_for(process, axis_sizes(process, 1, 1)), method, process)
