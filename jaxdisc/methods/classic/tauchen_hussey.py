"""Tauchen and Hussey's (1991) method: Gauss-Hermite nodes, weighted by the conditional density.

With `x` and `w` the nodes and weights of a normal base law of density `g`, and `f` the conditional density,

    P[i, j] is proportional to w[j] * f(x[j] | x[i]) / g(x[j])

The usual base law is as narrow as the shock, which gives a persistent process too short a grid. Flodén (2008) proposes
a wider one.
"""

from typing import Any

import jax
from jax import Array

from jaxdisc.base.checks import one_of
from jaxdisc.base.linalg import dot
from jaxdisc.base.programs import program
from jaxdisc.base.types import Sizes
from jaxdisc.chain.chain import Chain
from jaxdisc.methods.assemble import Frame, all_points, assemble, axis_sizes, fill, frame_for
from jaxdisc.methods.classic.applicability import classic
from jaxdisc.processes.linear import prepared
from jaxdisc.processes.markov import Conditional, MarkovProcess
from jaxdisc.processes.nodes import gauss_hermite


@program(static=2)
def _build(frame: Frame, base: str, process: Any) -> Chain:
    system = process.system()

    def base_std(k: int) -> Array:
        """The standard deviation of the base law on axis `k`."""
        _, std, shock_std = system.scales(k)
        rho = dot(system.coefs[k], system.cov[:, k]) / std**2
        weight = {"conditional": 1, "unconditional": 0, "floden": 0.5 + rho / 4}[base]
        return weight * shock_std + (1 - weight) * std

    nodes = [
        gauss_hermite(system.scales(k).center, base_std(k), frame.layout.shape[k], system.dtype)
        for k in frame.free
    ]
    points = all_points(system, [axis.points for axis in nodes])

    def row(k: int, law: Conditional) -> Array:
        shocks = (points[k] - law.mean) / law.std
        return jax.nn.softmax(law.shock.log_density(shocks) + nodes[k].log_weights)

    factors = fill(frame, system, points, row)
    return assemble(frame, system, points, factors, process.valid(), "tauchen_hussey", process.names)


@classic
def tauchen_hussey(process: MarkovProcess, n: Sizes, *, base: str = "conditional") -> Chain:
    """Tauchen and Hussey's quadrature chain, for a Gaussian AR(1) or VAR.

    Args:
        process: The process. A VAR is whitened by a Cholesky factor.
        n: The number of points per axis: an integer, or one per axis.
        base: The normal law whose Gauss-Hermite nodes form the grid. Its standard deviation is the
            shock's ("conditional"), the process's ("unconditional"), or Flodén's average of the two with
            weight `1/2 + rho/4` on the shock's ("floden").

    Examples:
        >>> print(jd.tauchen_hussey(jd.AR1(rho=0.5, sigma=1), 3).states.round(4))
        [-1.7321  0.      1.7321]
    """
    frame = frame_for(process, axis_sizes(process, n, 2))
    base = one_of("base", base, ("conditional", "unconditional", "floden"))
    return _build(frame, base, prepared(process))
