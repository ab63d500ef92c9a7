"""The test payoffs that a fitted chain must value rightly, and what the simulator says of them.

The *features* of a whitened state `z` are one, `z`, its squares and products, and the cosines and sines of waves along
each variable, along the sums and differences of two, and along mixtures. Most of them are payoffs, each with a weight.
The rest serve only as a basis. A regression of the features' expectations on their values today,

    E[f(z') | z] = f(z) T + defect(z),

gives each payoff its value function as a combination of the features. An error in a row then costs its error in that
function.

Everything here and in the descent is in float32. The descent magnifies any difference in its input, so what the
simulator gives is first rounded, far more coarsely than a change of units could move it. Units then change nothing.
"""

from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.linalg import dot
from jaxdisc.base.programs import program
from jaxdisc.base.sobol import fine_rule, normal_points, normal_rules
from jaxdisc.methods.fitted.motion import Form, Whitened, inside, motion_of, whitened
from jaxdisc.processes.markov import MarkovProcess

SINGLE = jnp.float32
# The simulator's results are rounded to this many standard deviations.
_GRAIN = 2.0**-14
# The discount factors of a present value, and of what stands for the long run.
DISCOUNT, _PATIENT = 0.9, 0.999
# The frequencies of the waves along each variable, per standard deviation.
_PITCHES = 0.7 * np.arange(1, 6)
# How many waves each further variable adds along mixtures of the variables, and each further dimension to the basis.
_MIXTURES, _SPARE = 8, 16
# The frequencies of the waves along the sum and the difference of two variables.
_PAIR_PITCHES = np.array([1.0, 2.0])
# The weight of a variable itself as a payoff. Its square has the root of two, and a slow wave nearly one.
_LINEAR = 5.0
# The regression takes this many points, each with a rule of this many pairs.
_POINTS, _POINT_PAIRS = 2048, 32
# The thresholds at which each variable's stationary law is checked, and the width of the soft step at each.
_THRESHOLDS = np.linspace(-3.3, 3.3, 45, dtype=SINGLE)
_SOFTNESS = 0.06
# How many combinations of the features the descent's metric knows.
_LEADING = 16


def rounded(z: Array) -> Array:
    """Whitened values, rounded so that they do not depend on the user's units."""
    return (jnp.round(z / _GRAIN) * _GRAIN).astype(SINGLE)


def features(waves: Array, z: Array) -> Array:
    """`(n, F)`, the features of each of some points."""
    left, right = np.triu_indices(z.shape[1])
    angles = dot(z, waves)
    parts = [jnp.ones_like(z[:, :1]), z, z[:, left] * z[:, right], jnp.cos(angles), jnp.sin(angles)]
    return jnp.concatenate(parts, 1)


def conditional_covs(expected: Array, size: int) -> Array:
    """`(n, d, d)`, the covariance of the next `z`, from the expected features."""
    left, right = np.triu_indices(size)
    place = np.zeros((size, size), int)
    place[left, right] = place[right, left] = 1 + size + np.arange(len(left))
    means = expected[:, 1 : 1 + size]
    return expected[:, place] - means[:, :, None] * means[:, None]


def below(variables: Array, weights: Array) -> Array:
    """`(thresholds, K)`, the chance that each standardized variable is below each threshold, with soft steps."""
    steps = jax.nn.sigmoid((_THRESHOLDS[:, None, None] - variables.T[None]) / _SOFTNESS)
    return dot(steps, weights)


class Payoffs(NamedTuple):
    """What the loss needs to know of the process.

    Attributes:
        root: `(d, d)`, which takes `z` to the kept entries of the state, in their standard deviations.
        inverse: The inverse of `root`.
        bounds: `(2, d)`, the least and the greatest value that each of those entries was seen to take.
        waves: `(d, W)`, the frequencies of the waves.
        transition: `(F, F)`, the regression `T`.
        spreading: `(F, d d)`, the regression of the conditional covariance on the features.
        weights: `(F,)`, each feature's weight as a payoff.
        present: `(F, M)`, each weighted payoff's present value, scaled by about one less the discount factor.
        lasting: The same for the long run, where the two moments of the lags count too.
        leading: `(F, _LEADING)`, the combinations of the features in which the loss is most curved.
        chances: The stationary chances that `below` gives, for the `K` variables.
    """

    root: Array
    inverse: Array
    bounds: Array
    waves: Array
    transition: Array
    spreading: Array
    weights: Array
    present: Array
    lasting: Array
    leading: Array
    chances: Array

    def inside(self, z: Array) -> Array:
        """The points, with each entry of the state brought inside its bounds."""
        return inside(z, self.root, self.inverse, self.bounds)


def _pairs(observed: int) -> np.ndarray:
    """The signs of the variables in each sum and difference of two. With over four, only neighbours are paired."""
    unit = np.eye(observed, dtype=SINGLE)
    pairs = [(i, j) for i, j in combinations(range(observed), 2) if observed <= 4 or j == i + 1]
    return np.reshape(
        [unit[i] + sign * unit[j] for i, j in pairs for sign in (1, -1)], (-1, observed)
    ).astype(SINGLE)


def _design(size: int, observed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The waves along mixtures and in the basis, each feature's weight, and which moments involve a lag."""
    mixed, spare = _MIXTURES * (observed - 1), _SPARE * (size - 1)
    others = normal_points(max(mixed + spare, 1), size)[: mixed + spare].copy()
    # The whitening is triangular, so the first entries of `z` span the variables.
    others[:mixed] *= (np.arange(size) < observed) * (2 / observed) ** 0.5
    others[mixed:] *= size**-0.5
    own = len(_PITCHES) * observed
    pair_pitches = _PAIR_PITCHES.repeat(len(_pairs(observed)))
    # Each group of waves has a fixed weight in all, beside that of the waves along one variable.
    shares = [0.5 * (own / max(len(pair_pitches), 1)) ** 0.5, 0.3 * (own / max(mixed, 1)) ** 0.5]
    heights = np.repeat([1, *shares, 0], [own, len(pair_pitches), mixed, spare])
    # A quick wave counts for less, as it does in a payoff with a kink.
    heights /= (1 + np.r_[_PITCHES.repeat(observed) ** 2, pair_pitches**2, (others**2).sum(1)]) ** 0.75
    left, right = np.triu_indices(size)
    has_lag = np.r_[np.arange(size), right] >= observed
    moments = np.r_[np.full(size, _LINEAR), np.where(left == right, 2**0.5, 2)] * ~has_lag
    return others.astype(SINGLE), np.r_[0, moments, heights, heights].astype(SINGLE), has_lag


def _expected(system: Whitened, waves: Array, z: Array, normals: Array, weights: Array) -> Array:
    """The expected features after one point."""
    return dot(weights, features(waves, rounded(system.ahead(z, normals))))


def _regression(system: Whitened, waves: Array, points: Array) -> tuple[Array, Array]:
    """`transition` and `spreading`, by least squares. A small ridge on the waves keeps it from overfitting."""
    rules = 64
    normals, weights = normal_rules(rules, _POINT_PAIRS, system.motion.shocks)

    def under_one_rule(part: tuple[Array, Array, Array]) -> Array:
        own, *rule = part
        return jax.vmap(lambda z: _expected(system, waves, z, *rule))(own)

    parts = (points.reshape(rules, -1, points.shape[1]), normals.astype(SINGLE), weights.astype(SINGLE))
    ahead = loops.each(under_one_rule, parts).reshape(len(points), -1)
    count = ahead.shape[1]
    ridge = np.where(np.arange(count) >= count - 2 * waves.shape[1], 2e-3, 1e-6).astype(SINGLE)
    targets = jnp.concatenate([ahead, conditional_covs(ahead, points.shape[1]).reshape(len(points), -1)], 1)
    # The far points of a heavy tail count for less, or they would decide the fit where the mass is.
    trust = 1 / (1 + ((points**2).mean(1, keepdims=True) / 6) ** 2)
    # The normal equations would lose all of float32's digits.
    orthogonal, triangle = jnp.linalg.qr(
        jnp.concatenate([trust * features(waves, points), np.diag(ridge**0.5)])
    )
    slopes = jax.scipy.linalg.solve_triangular(triangle, dot(orthogonal[: len(points)].T, trust * targets))
    return slopes[:, :count], slopes[:, count:]


@program(static=1)
def valued(form: Form, process: MarkovProcess, directions: Array | None) -> tuple[Payoffs, Array]:
    """The payoffs of a process, and a sample of its whitened stationary law."""
    system = whitened(motion_of(process, directions), form)
    exact_sample, chances = system.sample()
    sample, root = rounded(exact_sample), rounded(system.root)
    chances = rounded(chances * len(chances)) / len(chances)
    size, observed = len(root), form.observed
    # The bounds lie a little inside what was seen, so that no rounding takes a node outside.
    margin = 64 * _GRAIN * np.array([[1], [-1]], SINGLE)
    bounds = rounded(system.bounds()) + margin

    others, weights, has_lag = _design(size, observed)
    pairs = dot(jnp.asarray(_pairs(observed)), root[:observed])
    pairs /= jnp.linalg.norm(pairs, axis=1, keepdims=True)
    groups = [(_PITCHES, root[:observed]), (_PAIR_PITCHES, pairs)]
    waves = jnp.concatenate([*(pitch * x for pitches, x in groups for pitch in pitches.tolist()), others]).T
    blank: Any = None
    payoffs = Payoffs(
        root,
        jnp.linalg.inv(root),
        bounds,
        waves,
        blank,
        blank,
        jnp.asarray(weights),
        blank,
        blank,
        blank,
        blank,
    )
    # The regression's points are spread wider than the law, as the outer nodes will be.
    points = payoffs.inside(1.5 * sample[: _POINTS * (1 + len(weights) // 500)])
    transition, spreading = _regression(system, waves, points)

    def value(discount: float, flows: np.ndarray) -> Array:
        """The present values of flows, without their constant, which no row can get wrong."""
        identity = jnp.eye(len(transition) - 1, dtype=SINGLE)
        return jnp.pad(
            jnp.linalg.solve(identity - discount * transition[1:, 1:], flows[1:]), ((1, 0), (0, 0))
        )

    flows = np.diag(weights)[:, weights > 0]
    of_lags = 2 * np.eye(len(weights), dtype=SINGLE)[:, 1 + np.flatnonzero(has_lag)]
    present = value(DISCOUNT, flows) * (1 - DISCOUNT) ** 0.5
    both = jnp.concatenate([present, flows], 1)
    values = dot(features(waves, sample[:4096]), both)
    values -= values.mean(0, keepdims=True)
    _, vectors = jnp.linalg.eigh(dot(values.T, values))
    payoffs = payoffs._replace(
        transition=transition,
        spreading=spreading,
        present=present,
        lasting=value(_PATIENT, np.c_[flows, of_lags]),
        leading=dot(both, vectors[:, -_LEADING:]),
        chances=below(dot(sample, root[:observed].T), chances),
    )
    return payoffs, sample


@program(static=1)
def expected_features(
    form: Form, process: MarkovProcess, directions: Array | None, waves: Array, nodes: Array
) -> Array:
    """`(N, F)`, the expected features after each node, by a fine rule."""
    system = whitened(motion_of(process, directions), form)
    normals, weights = (
        jnp.asarray(x, SINGLE) for x in fine_rule(system.motion.shocks, system.motion.sample is None)
    )
    return loops.each(lambda z: _expected(system, waves, z, normals, weights), nodes)
