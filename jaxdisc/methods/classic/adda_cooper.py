"""Adda and Cooper's (2003) method: equally likely intervals, and the chance of moving between them.

Each of the `n` intervals has the stationary probability `1 / n`, so

    P[i, j] = n * Prob(x in interval i, and x' in interval j)

The pair `(x, x')` is bivariate normal with correlation `rho`, so the matrix is a second difference of its distribution
function at the cuts between the intervals.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.programs import program
from jaxdisc.base.quadrature import gauss_legendre
from jaxdisc.base.types import Sizes
from jaxdisc.chain.chain import Chain
from jaxdisc.methods.assemble import Frame, assemble, axis_sizes, frame_for
from jaxdisc.methods.classic.applicability import classic
from jaxdisc.processes.markov import MarkovProcess
from jaxdisc.processes.nodes import normal_quantiles
from jaxdisc.processes.shocks import STANDARD_NORMAL

# The number of quadrature nodes for the integral over the correlation.
_NODES = 96


def _excess_over_independence(cuts: Array, rho: Array) -> Array:
    """The bivariate normal distribution function at all pairs of cuts, less its value at correlation zero.

    That is the integral of the density over the correlation, from 0 to `rho >= 0`. With the correlation
    as `cos(t)`, the integrand varies on the scale of `t` itself, so the rule is spread evenly in `log t`.
    """
    rule = gauss_legendre(_NODES, cuts.dtype)
    # The angle `t` runs from `pi / 2` down to `arccos(rho)`, an interval of this length in logs.
    length = -jnp.log(jnp.arccos(rho) / (math.pi / 2))
    angles = math.pi / 2 * jnp.exp(-length * (rule.points + 1) / 2)
    a, b = cuts[:, None], cuts[None]

    @jax.checkpoint
    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        t, weight = node
        exponent = (a - b) ** 2 / (2 * jnp.sin(t) ** 2) + a * b / (1 + jnp.cos(t))
        return total + weight * jnp.exp(-exponent), None

    weights = jnp.exp(rule.log_weights) * angles * length / (2 * math.pi)
    zero = jnp.zeros((len(cuts), len(cuts)), cuts.dtype)
    total, _ = loops.scan(add, zero, (angles, weights))
    return total


@program(static=1)
def _build(frame: Frame, process: Any) -> Chain:
    system = process.system()
    n = frame.layout.n_states
    rho = system.coefs[0, 0]
    cuts = normal_quantiles(jnp.arange(1, n, dtype=system.dtype), n)
    # The mean of a standard normal on an interval is the fall in its density, over the interval's probability.
    densities = jnp.pad(jnp.exp(STANDARD_NORMAL.log_density(cuts)), 1)
    points = -n * system.std[0] * jnp.diff(densities)

    # The matrix is found for `|rho|`, and a negative `rho` reverses each row.
    abs_rho = jnp.where(rho < 0, -rho, rho)
    excess = jnp.pad(_excess_over_independence(cuts, abs_rho), 1)
    excess_in_boxes = jnp.diff(jnp.diff(excess, axis=0), axis=1)
    matrix = jnp.maximum(1 / n + n * excess_in_boxes, 0)
    matrix = jnp.where(rho < 0, matrix[:, ::-1], matrix) / matrix.sum(1, keepdims=True)
    return assemble(frame, system, [points], {0: matrix}, process.valid(), "adda_cooper", process.names)


@classic
def adda_cooper(process: MarkovProcess, n: Sizes) -> Chain:
    """Adda and Cooper's chain for a Gaussian AR(1).

    The line is cut into `n` equally likely intervals. Each state is the mean of its interval, and each
    probability is that of moving from one interval to another.

    Args:
        process: A Gaussian AR(1).
        n: The number of states.

    Examples:
        >>> print(jd.adda_cooper(jd.AR1(rho=0.5, sigma=1), 2).P.round(4))
        [[0.6667 0.3333]
         [0.3333 0.6667]]
    """
    return _build(frame_for(process, axis_sizes(process, n, 2)), process)
