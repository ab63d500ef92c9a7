"""The rows of a pinned fitted chain at other parameters.

The nodes follow the stationary mean and covariance. Each pinned row is then the prior of a dual with a ridge
(`solver/ridge.py`), whose targets are the true conditional mean, covariance and waves, plus the row's own errors in
them at the pin. So at the pin the rows are the fitted ones, and from there their moments move as the true ones do.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.linalg import by_precision, dot, solve
from jaxdisc.base.sobol import normal_rules
from jaxdisc.chain.layout import map_blocks
from jaxdisc.methods.fitted.descent import shock_units
from jaxdisc.methods.fitted.motion import Form, Motion, Whitened, correlations, whitened
from jaxdisc.solver import ridge

# The weights of a row's mean and covariance, in the units of its shock, and those of the waves along each variable.
_MEAN, _COVARIANCE, _WAVES = 100.0, 10.0, 30.0
_PITCHES = np.array([0.7, 1.4, 2.1])
# The pairs of points in the rule for the true moments. Only their changes count, so its error mostly cancels.
_PAIRS = 256
# The most that each sign of strain may be. Past the first two, a bond is over ten times further off than at the pin.
_STRAINS = (
    (0.02, "its rows miss their means by {:.2g} deviations of the shock"),
    (0.6, "its rows miss their covariances by {:.0%}"),
    (2.0, "its rows have moved by {:.2g} in Kullback-Leibler divergence"),
)


class Moments(NamedTuple):
    """Conditional moments of the next whitened state, with a row for each node."""

    mean: Array
    cov: Array
    waves: Array


class Anchor(NamedTuple):
    """What a pin keeps beside its nodes and rows.

    Attributes:
        root: The root of the correlations, in which the nodes were whitened.
        errors: The rows' moments less the true ones.
        units: What measures each row's true shock in its own standard deviations.
        own_units: The same for the row itself, which also has a little spread where the process has none.
    """

    root: Array
    errors: Moments
    units: Array
    own_units: Array


def _waves(root: Array, z: Array) -> Array:
    """The weighted cosines and sines of each entry of the state at the pin."""
    angles = (dot(z, root.T)[..., None] * _PITCHES.astype(z.dtype)[None, None]).reshape(len(z), -1)
    heights = np.tile(_WAVES / (1 + _PITCHES**2) ** 0.75, 2 * len(root)).astype(z.dtype)
    return heights[None] * jnp.concatenate([jnp.cos(angles), jnp.sin(angles)], 1)


def _moments(root: Array, points: Array, weights: Array) -> Moments:
    """The moments of one law on these points."""
    mean = dot(weights, points)
    gaps = points - mean[None]
    return Moments(mean, dot(gaps.T * weights[None], gaps), dot(weights, _waves(root, points)))


def _true_moments(system: Whitened, root: Array, nodes: Array, block: int) -> Moments:
    (normals,), (weights,) = (x.astype(nodes.dtype) for x in normal_rules(1, _PAIRS, system.motion.shocks))
    one = jax.checkpoint(lambda z: _moments(root, system.ahead(z, normals), weights), prevent_cse=False)
    return map_blocks(one, nodes, block // (len(weights) * nodes.shape[1]))


def anchor_of(system: Whitened, nodes: Array, matrix: Array, block: int) -> Anchor:
    """The anchor of a chain that has just been fitted."""
    true = _true_moments(system, system.root, nodes, block)
    own = loops.each(partial(_moments, system.root, nodes), matrix)
    variances, vectors = jnp.linalg.eigh(own.cov)
    own_units = vectors / jnp.sqrt(jnp.maximum(variances, 1e-4))[:, None]
    return Anchor(
        system.root, jax.tree.map(jnp.subtract, own, true), shock_units(true.cov, len(nodes)), own_units
    )


def following(motion: Motion, form: Form, anchor: Anchor) -> Whitened:
    """The motion in the whitened coordinates that are turned least from the pin's."""
    target = correlations(motion, form)
    identity = jnp.eye(len(target), dtype=target.dtype)

    def nearer(_: Array, inverse: Array) -> Array:
        """A step of the Newton-Schulz iteration, which unlike an eigendecomposition has derivatives at the pin."""
        cov = dot(inverse, target, inverse.T)
        # It converges from any start if a covariance that is far too large is first scaled down.
        scale = jnp.sqrt(jnp.maximum(1, ((cov - identity) ** 2).sum()))
        return dot(3 * identity - cov / scale, inverse) / (2 * jnp.sqrt(scale))

    inverse = loops.fori_loop(0, 40, nearer, solve(anchor.root, identity))
    return whitened(motion, form, solve(inverse, identity))


def _features(nodes: Array, waves: Array, target: Moments, units: Array, own_units: Array) -> Array:
    """One row's weighted features less their targets, with the means first."""
    left, right = np.triu_indices(nodes.shape[1])
    gaps = nodes - target.mean[None]
    shocks = dot(gaps, units)
    squares = shocks[:, left] * shocks[:, right] - dot(units.T, target.cov, units)[left, right][None]
    # The square of a standard normal shock has twice the variance of a product of two.
    weights = (_COVARIANCE * np.where(left == right, 0.5**0.5, 1)).astype(nodes.dtype)
    return jnp.concatenate(
        [_MEAN * dot(gaps, own_units), weights[None] * squares, waves - target.waves[None]], 1
    )


def _rows_per_block(nodes: Array, block: int) -> int:
    count, size = nodes.shape
    return max(block // (count * size * (size + 15) // 2), 8)


def moved_rows(
    system: Whitened, anchor: Anchor, nodes: Array, priors: Array, block: int
) -> tuple[Array, Array]:
    """The matrix at the system's parameters, and `(N, 3)` signs of each row's strain, in the order of `_STRAINS`."""
    waves = _waves(anchor.root, nodes)

    @partial(jax.checkpoint, prevent_cse=False)
    def one(row: tuple[Array, Moments, tuple[Array, Array], Array]) -> tuple[Array, Array]:
        prior, target, pinned_units, units = row
        log_prior = jnp.log(prior)
        features = _features(nodes, waves, target, *pinned_units)
        multipliers = ridge.minimize(log_prior, features.T, 0 * features[0], by_precision(nodes, 1e-6, 1e-4))
        log_p = jax.nn.log_softmax(log_prior + dot(features, multipliers))
        p = jnp.exp(log_p)
        found = _moments(anchor.root, nodes, p)
        misses = (dot(found.mean - target.mean, units), dot(units, found.cov - target.cov, units))
        return p, jnp.stack([*((x**2).sum() for x in misses), dot(p, log_p - log_prior)])

    true = _true_moments(system, anchor.root, nodes, block)
    units = shock_units(jax.lax.stop_gradient(true.cov), len(nodes))
    rows = (priors, jax.tree.map(jnp.add, true, anchor.errors), (anchor.units, anchor.own_units), units)
    return map_blocks(one, rows, _rows_per_block(nodes, block))


def strain(averages: Array) -> str | None:
    """What shows that a pin no longer suits, given the averages of its rows' signs, or `None` if nothing does."""
    mean, cov, divergence = np.maximum(averages, 0).tolist()
    for found, (most, words) in zip((mean**0.5, cov**0.5, divergence), _STRAINS, strict=True):
        if not found <= most:
            return words.format(found)
    return None
