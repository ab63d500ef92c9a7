"""The chain that the descent starts from: nodes by k-means, and rows by counting where simulated moves land."""

import jax.numpy as jnp
from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.linalg import cholesky, dot
from jaxdisc.base.programs import program
from jaxdisc.base.sobol import normal_rules
from jaxdisc.methods.fitted.motion import Form, motion_of, whitened
from jaxdisc.methods.fitted.payoffs import DISCOUNT, SINGLE, Payoffs, rounded
from jaxdisc.processes.markov import MarkovProcess

_LLOYD_STEPS = 10
# K-means draws its nodes in, so it is given a law that is this much wider than the true one.
_WIDENING = 1.15


def _nearest(points: Array, nodes: Array) -> Array:
    """For each point, a row of zeros with a one at its nearest node. Products with it add up in a fixed order."""
    distances = (nodes**2).sum(1)[None] - 2 * dot(points, nodes.T)
    return (distances.argmin(1)[:, None] == jnp.arange(len(nodes))[None]).astype(SINGLE)


def _metric(slopes: Array, observed: int) -> Array:
    """A matrix that stretches `z` in the directions that forecast the variables for longest."""
    size = len(slopes)
    today = jnp.diag((jnp.arange(size) < observed).astype(SINGLE))
    ahead = loops.fori_loop(0, 39, lambda _, total: today + DISCOUNT * dot(slopes.T, total, slopes), today)
    return cholesky(1e-3 * jnp.eye(size, dtype=SINGLE) + 0.4 * today + 0.6 * ahead)


@program(static=2)
def first_chain(
    form: Form, count: int, process: MarkovProcess, directions: Array | None, payoffs: Payoffs, sample: Array
) -> tuple[Array, Array]:
    """Whitened nodes `(N, d)`, and their matrix."""
    system = whitened(motion_of(process, directions), form)
    slopes = rounded(dot(system.to_white, system.motion.autocov, system.to_white.T))
    metric = _metric(slopes, form.observed)
    points = dot(payoffs.inside(_WIDENING * sample[: max(8192, 16 * count)]), metric)

    def lloyd(_: Array, nodes: Array) -> Array:
        members = _nearest(points, nodes)
        return (nodes + dot(members.T, points)) / (1 + members.sum(0))[:, None]

    stretched = loops.fori_loop(0, _LLOYD_STEPS, lloyd, points[:count])
    nodes = dot(stretched, jnp.linalg.inv(metric))
    (normals,), (weights,) = (x.astype(SINGLE) for x in normal_rules(1, 512, system.motion.shocks))

    def counted(node: Array) -> Array:
        landings = dot(rounded(system.ahead(node, normals)), metric)
        return jnp.maximum(dot(weights, _nearest(landings, stretched)), 0)

    matrix = loops.each(counted, nodes)
    # A probability of zero would stay zero, so every move gets a little, and those that take two periods get more.
    matrix += 0.03 * dot(matrix, matrix) + 1e-4 * matrix.mean(0, keepdims=True) + 1e-10
    return nodes, matrix / matrix.sum(1, keepdims=True)
