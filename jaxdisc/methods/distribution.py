"""Discretize a single distribution, which is a process that does not depend on its past.

`Distribution`, at the end of the file, offers three kinds of rule:

- Maximum entropy (Tanaka and Toda, 2013), from a density, from moments or from a sample. The distribution is posed as a
  process with no persistence, and its weights are one row of `maxent`'s chain.
- Gaussian quadrature for a normal law or a mixture, whose `n` points have the first `2 n - 1` moments.
- The means of equally likely cells.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdisc.base import loops, quadrature
from jaxdisc.base.arrays import to_device, xp
from jaxdisc.base.checks import (
    Rule,
    all_hold,
    as_array,
    as_scalar,
    enforce,
    finite,
    float_dtype,
    positive,
    stays_on_device,
    whole,
)
from jaxdisc.base.limits import checked_moments, require_room
from jaxdisc.base.linalg import dot, epsilon, extremes
from jaxdisc.base.programs import always, program
from jaxdisc.base.types import Numbers, Sizes
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.layout import Layout
from jaxdisc.chain.matrix import transition_rules
from jaxdisc.inputs.series import read_sample
from jaxdisc.methods.maxent.api import maxent
from jaxdisc.processes.ar import AR
from jaxdisc.processes.custom import Process
from jaxdisc.processes.shocks import STANDARD_NORMAL, GaussianMixture, Normal, Shock, require_shock

# The most points of a rule that the host works out.
_HOST_POINTS = 64


# --- Maximum entropy ---


class _WithMoments(Shock):
    """A prior's density with other moments: the mean, the variance, then higher central moments."""

    data = ("prior", "central")
    _portable = True

    def __init__(self, prior: Shock, central: Array) -> None:
        self.prior = prior
        self.central = central

    mean = property(lambda self: self.central[0])  # type: ignore[assignment]
    std = property(lambda self: self.central[1] ** 0.5)  # type: ignore[assignment]

    def rules(self) -> Iterable[Rule]:
        return finite("moments", self.central), positive("The variance in moments", self.central[1])

    def log_density(self, z: Array) -> Array:
        return self.prior.log_density(z)

    def standard_moments(self, count: int) -> list[Array | float]:
        higher = [self.central[k] / self.std ** (k + 1) for k in range(2, count)]
        return [0.0, 1.0, *higher][:count]

    def reach(self) -> tuple[Array | float, Array | float]:
        has_kurtosis = len(self.central) > 3
        return super().reach() if has_kurtosis else (1.0, 1.0)


def _independent(shock: Shock) -> AR:
    """The process whose values are independent draws of this shock."""
    return AR(coefs=[0], shock=shock)


@program(static=1, host=always)
def _central_moments(count: int, sample: Array) -> Array:
    """The mean, then the central moments up to this order."""
    deviations = sample - sample.mean()
    return xp.stack([sample.mean(), *((deviations**k).mean() for k in range(2, count + 1))])


@program(static=1, host=always)
def _covering_grid(n: int, sample: Array) -> Array:
    """`n` even points that reach up to half a standard deviation past each end of the sample."""
    low, high = extremes(sample)
    margin = sample.std() / 2
    # A sample of one sign, such as incomes, is taken to come from a law of that sign.
    low = xp.where(low >= 0, xp.maximum(low - margin, low / 2), low - margin)
    high = xp.where(high <= 0, xp.minimum(high + margin, high / 2), high + margin)
    return xp.linspace(low, high, n, dtype=sample.dtype)


# --- Gaussian quadrature, and equally likely cells ---


def _suits_host(n: int, shock: Shock) -> bool:
    return 1 < n <= _HOST_POINTS and shock._in_numpy


@program(static=1, host=_suits_host)
def _mixture_rule(n: int, shock: GaussianMixture) -> tuple[Array, Array, Array]:
    """The points, the weights and `matched` of a mixture's Gaussian rule.

    Each component is replaced by its own Gauss-Hermite rule, which has the same moments. The Lanczos process on the
    union of those rules is stable, and gives the recurrence of the mixture's orthogonal polynomials.
    """
    hermite = quadrature.gauss_hermite(n + 1, shock.dtype)
    shares, means, stds = shock.standardized()
    points = (means + stds * hermite.points[None]).reshape(-1)
    weights = (shares * xp.exp(hermite.log_weights)[None]).reshape(-1)

    def lanczos(basis: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        """Add the polynomial of degree `k + 1` to the basis, whose rows are polynomials at the points."""
        vector = points * basis[k]
        diagonal = dot(weights * basis[k], vector)
        # The second pass removes what rounding left in the first.
        for _ in range(2):
            vector = vector - dot(dot(basis, weights * vector), basis)
        norm = xp.sqrt(dot(weights, vector**2))
        return xp.overwrite(basis, (vector / norm)[None], k + 1), (diagonal, norm)

    only_constant = xp.pad(xp.ones_like(points)[None], ((0, n), (0, 0)))
    _, (diagonal, norms) = loops.scan(lanczos, only_constant, xp.arange(n))
    rule = quadrature.gauss(diagonal, norms[:-1])
    valid = shock.valid()
    rule_weights = xp.where(valid, xp.exp(rule.log_weights), xp.nan)
    matched = xp.where(valid, 2 * n - 1, 0).astype(xp.int32)
    return shock.mean + shock.std * rule.points, rule_weights, matched


@program(static=1, host=_suits_host)
def _cell_means(n: int, shock: Shock) -> tuple[Array, Array, Array]:
    """The points, the weights and `matched` of `n` equally likely cells, whose edges are found by bisection."""
    dtype = shock.dtype
    fixed = xp.stop_gradient(shock)
    shares = xp.arange(1, n, dtype=dtype) / n

    def is_past(edges: Array) -> Array:
        mass, _ = fixed._below(edges)
        return ~(mass < shares)

    # Cantelli's inequality bounds the quantiles.
    reach = xp.full_like(shares, n**0.5)
    edges, _ = loops.bisect(is_past, -reach, reach, 60)
    mass, first_moment = shock._below(edges)
    # The second term is zero, and carries the derivative of the edges.
    first_moment = first_moment + edges * (shares - mass)
    means = n * xp.diff(xp.pad(first_moment, 1))
    valid = shock.valid()
    weights = xp.where(valid, xp.full(n, 1 / n, dtype), xp.nan)
    return shock.mean + shock.std * means, weights, valid.astype(xp.int32)


# --- The distribution ---


class Distribution(NamedTuple):
    """A discrete distribution, such as one for an independent shock.

    Attributes:
        points: `(n,)`, or `(n, K)` for several variables.
        weights: `(n,)` probabilities.
        matched: How many leading moments hold.

    Examples:
        >>> points, weights, _ = jd.Distribution.from_moments([0, 1], grid=[-2, 0, 2])
        >>> print(weights)
        [0.125 0.75  0.125]
    """

    points: Array
    weights: Array
    matched: Array

    @classmethod
    def from_density(
        cls,
        density: Shock | Callable[[Array], Array],
        n: Sizes | None = None,
        *,
        bounds: Any = None,
        support: Any = (-jnp.inf, jnp.inf),
        **options: Any,
    ) -> "Distribution":
        """The maximum-entropy distribution with a density's moments.

        Args:
            density: A shock such as `jd.StudentT`, or a function that gives the log density. A function is
                compiled in every call.
            n: The number of points.
            bounds: For a function, the ends of the grid.
            support: For a function, where the density is positive.
            **options: `moments`, `grid` and the other options of `jd.maxent`.
        """
        if isinstance(density, Shock):
            chain = maxent(_independent(density), n, **options)
        elif bounds is None:
            raise ValueError(
                "bounds=None: a density given as a function needs bounds=(low, high) for its grid."
            )
        else:
            process = Process(log_density=lambda x, _: density(x), bounds=bounds, support=support)
            chain = maxent(process, n, **options)
        # All rows are the same, so the first is the distribution.
        return cls(chain.states, chain.factors[0][0], chain.matched[0])

    @classmethod
    def from_moments(
        cls, moments: Sequence[object], n: Sizes | None = None, **options: object
    ) -> "Distribution":
        """The maximum-entropy distribution with given moments.

        Args:
            moments: The mean, the variance, and then any higher central moments.
            n: The number of points.
            **options: `grid` and the other options of `jd.maxent`, apart from `moments`.
        """
        central = as_array("moments", moments)
        if central.ndim != 1 or len(central) < 2:
            raise ValueError(
                f"moments has shape {central.shape}: pass the mean, the variance, then any central moments."
            )
        shock = _WithMoments(STANDARD_NORMAL.astype(central.dtype), central)
        return cls.from_density(shock, n, moments=len(central), **options)

    @classmethod
    @stays_on_device
    def from_sample(
        cls, data: object, n: Sizes | None = None, *, moments: int = 2, **options: object
    ) -> "Distribution":
        """The distribution with a sample's own moments that is closest to its kernel estimate.

        By default the grid is even, covers the sample, and keeps its sign if it has one.

        Args:
            data: The sample, in any order.
            n: The number of points.
            moments: How many of the sample's moments to match.
            **options: `grid`, `span` and the other options of `jd.maxent`.
        """
        sample = read_sample("data", data, ordered=False)
        count = checked_moments(moments)
        central = to_device(_central_moments(max(count, 2), sample))
        if "grid" not in options and "span" not in options:
            options["grid"] = to_device(_covering_grid(whole("n", n, count + 1), sample))
        shock = _WithMoments(GaussianMixture.from_sample(sample), central)
        return cls.from_density(shock, n, moments=count, **options)

    @classmethod
    def gaussian_quadrature(cls, shock: GaussianMixture | Normal, n: int) -> "Distribution":
        """The `n` points and weights that have the first `2 n - 1` moments of a normal law or a mixture.

        Args:
            shock: The law. For a kernel estimate of data, pass `jd.GaussianMixture.from_sample(data)`.
            n: The number of points.
        """
        if isinstance(shock, Normal):
            shock = GaussianMixture(weights=[1], means=[shock.mean], stds=[shock.std])
        if not isinstance(shock, GaussianMixture):
            raise TypeError(
                f"shock={shock!r} has no Gaussian rule here: pass a jd.Normal or a jd.GaussianMixture."
            )
        return cls(*to_device(_mixture_rule(whole("n", n, 1), shock)))

    @classmethod
    def equiprobable(cls, shock: Shock, n: int) -> "Distribution":
        """The conditional means of `n` equally likely cells. The mean is exact, and the variance is too low.

        Args:
            shock: The law, such as a `jd.Normal` or a `jd.LogNormal`.
            n: The number of cells.
        """
        n = whole("n", n, 1)
        require_room(n, 4000 * n)
        return cls(*to_device(_cell_means(n, require_shock("shock", shock))))

    def with_atom(self, value: object, probability: Numbers, keep_mean: bool = False) -> "Distribution":
        """The law with a point mass, such as an unemployment benefit, which becomes its first point.

        Args:
            value: Where the point mass lies.
            probability: Its probability. The other weights shrink in proportion.
            keep_mean: Whether to multiply the other points by the number that leaves the mean as it was.
        """
        points, weights = self._arrays()
        atom = as_array("value", value, points.dtype)
        chance = as_scalar("probability", probability, points.dtype)
        if atom.shape != points.shape[1:]:
            raise ValueError(f"value has shape {atom.shape}: pass one point, of shape {points.shape[1:]}.")
        is_low_enough = chance < 1 if keep_mean else chance <= 1
        inside = (chance >= 0) & is_low_enough
        rules = [
            finite("value", atom),
            Rule(inside, "probability", chance, "is out of range: pass from 0 to below 1"),
        ]
        if keep_mean:
            mean = dot(weights, points)
            mean_is_nonzero = abs(mean) > 100 * epsilon(points) * dot(weights, abs(points))
            # The scale solves `chance * atom + (1 - chance) * scale * mean = mean`. Neither divisor may be zero.
            atom_share = chance * atom / jnp.where(mean_is_nonzero, mean, 1)
            scale = (1 - atom_share) / (1 - chance + (chance == 1))
            keeps_mean = (mean_is_nonzero | (atom == 0)) & (scale > 0)
            remedy = "leaves no positive scale of the other points that keeps the mean: pass levels, not logs"
            rules.append(Rule(keeps_mean.all(), "value", atom, remedy))
            points = points * scale[None]
        enforce(rules)
        valid = all_hold(rules)
        weights = jnp.append(jnp.asarray(chance, weights.dtype), (1 - chance) * weights)
        weights = jnp.where(valid, weights, jnp.nan)
        # At most the mean still holds.
        matched = jnp.where(valid, jnp.minimum(self.matched, int(keep_mean)), 0)
        return Distribution(jnp.concatenate([atom[None], points]), weights, matched)

    def _arrays(self) -> tuple[Array, Array]:
        """The points and the weights as checked arrays, since the user may have passed lists."""
        dtype = float_dtype(self.points, self.weights)
        points = as_array("points", self.points, dtype)
        weights = as_array("weights", self.weights, dtype)
        if weights.ndim != 1 or points.shape[:1] != weights.shape:
            raise ValueError(
                f"points has shape {points.shape} and weights {weights.shape}: pass one weight per point."
            )
        return points, weights

    def to_chain(self, permanent: bool = False) -> Chain:
        """The chain of independent draws, to combine with others by `Chain.product`.

        Its stationary law is the weights.

        Args:
            permanent: Whether it is instead a type that is drawn once, or at each birth.
        """
        points, weights = self._arrays()
        size = len(weights)
        if permanent:
            enforce(transition_rules("weights", weights[None]))
            # Adding zero times the weights makes the matrix NaN if they are.
            factor = jnp.eye(size, dtype=weights.dtype) + 0 * weights[None]
            layout = Layout((size,), ((),), permanent=(0,))
            shares = [weights]
        else:
            factor = weights[None]
            layout = Layout((size,), ((),), permanent=())
            shares = []
        matched = jnp.full(size, self.matched, jnp.int32)
        return Chain(layout, [factor], points, matched, "distribution", shares=shares)
