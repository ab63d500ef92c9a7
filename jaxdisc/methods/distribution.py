"""Discretize a single distribution: a process that does not depend on its past."""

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
    whole,
)
from jaxdisc.base.limits import checked_moments, require_room
from jaxdisc.base.linalg import dot, epsilon, extremes
from jaxdisc.base.programs import always, program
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


class _WithMoments(Shock):
    """A prior's density with other moments: the mean, the variance, then higher central moments."""

    data = ("prior", "central")
    _portable = True

    def __init__(self, prior: Shock, central: Array) -> None:
        self.prior, self.central = prior, central

    mean = property(lambda self: self.central[0])  # type: ignore[assignment]
    std = property(lambda self: self.central[1] ** 0.5)  # type: ignore[assignment]

    def rules(self) -> Iterable[Rule]:
        return finite("moments", self.central), positive("The variance in moments", self.central[1])

    def log_density(self, z: Array) -> Array:
        return self.prior.log_density(z)

    def standard_moments(self, count: int) -> list[Any]:
        return [0.0, 1.0, *(self.central[k] / self.std ** (k + 1) for k in range(2, count))][:count]

    def reach(self) -> tuple[Any, Any]:
        return super().reach() if len(self.central) > 3 else (1.0, 1.0)


def _independent(shock: Shock) -> AR:
    return AR(coefs=[0], shock=shock)


@program(static=1, host=always)
def _central_moments(count: int, sample: Array) -> Array:
    """The mean, then the central moments up to this order."""
    deviations = sample - sample.mean()
    return xp.stack([sample.mean(), *((deviations**k).mean() for k in range(2, count + 1))])


@program(static=1, host=always)
def _covering_grid(n: int, sample: Array) -> Array:
    (low, high), margin = extremes(sample), sample.std() / 2
    # A sample of one sign, such as incomes, is taken to come from a law of that sign.
    low = xp.where(low >= 0, xp.maximum(low - margin, low / 2), low - margin)
    high = xp.where(high <= 0, xp.minimum(high + margin, high / 2), high + margin)
    return xp.linspace(low, high, n, dtype=sample.dtype)


def _suits_host(n: int, shock: Shock) -> bool:
    return 1 < n <= _HOST_POINTS and shock._in_numpy


@program("finding the Gaussian rule", static=1, host=_suits_host)
def _mixture_rule(n: int, shock: GaussianMixture) -> tuple[Array, Array, Array]:
    """Each component's own rule has the same moments, and the Lanczos process on their union is stable."""
    hermite, (shares, means, stds) = quadrature.gauss_hermite(n + 1, shock.dtype), shock.standardized()
    points = (means + stds * hermite.points[None]).reshape(-1)
    weights = (shares * xp.exp(hermite.log_weights)[None]).reshape(-1)

    def lanczos(basis: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        vector = points * basis[k]
        diagonal = dot(weights * basis[k], vector)
        for _ in range(2):
            vector = vector - dot(dot(basis, weights * vector), basis)
        norm = xp.sqrt(dot(weights, vector**2))
        return xp.overwrite(basis, (vector / norm)[None], k + 1), (diagonal, norm)

    constant = xp.pad(xp.ones_like(points)[None], ((0, n), (0, 0)))
    diagonal, norms = loops.scan(lanczos, constant, xp.arange(n))[1]
    rule, valid = quadrature.gauss(diagonal, norms[:-1]), shock.valid()
    weights = xp.where(valid, xp.exp(rule.log_weights), xp.nan)
    return shock.mean + shock.std * rule.points, weights, xp.where(valid, 2 * n - 1, 0).astype(xp.int32)


@program("cutting the law into cells", static=1, host=_suits_host)
def _cell_means(n: int, shock: Shock) -> tuple[Array, Array, Array]:
    """The means of `n` equally likely cells, whose edges are found by bisection; their weights; and `matched`."""
    dtype, fixed = shock.dtype, xp.stop_gradient(shock)
    shares = xp.arange(1, n, dtype=dtype) / n

    # Cantelli's inequality bounds the quantiles.
    reach = xp.full_like(shares, n**0.5)
    edges = loops.bisect(lambda x: ~(fixed._below(x)[0] < shares), -reach, reach, 60)[0]
    mass, first = shock._below(edges)
    # The second term is zero, and carries the derivative of the edges.
    means, valid = n * xp.diff(xp.pad(first + edges * (shares - mass), 1)), shock.valid()
    weights = xp.where(valid, xp.full(n, 1 / n, dtype), xp.nan)
    return shock.mean + shock.std * means, weights, valid.astype(xp.int32)


class Distribution(NamedTuple):
    """A discrete distribution, such as one for an independent shock.

    Attributes:
        points: `(n,)`, or `(n, K)` for several variables.
        weights: `(n,)` probabilities.
        matched: How many leading moments hold.

    Example:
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
        n: Any = None,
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
        return cls(chain.states, chain.factors[0][0], chain.matched[0])

    @classmethod
    def from_moments(cls, moments: Sequence[Any], n: Any = None, **options: Any) -> "Distribution":
        """The maximum-entropy distribution with this mean, variance and any higher central moments."""
        central = as_array("moments", moments)
        if central.ndim != 1 or len(central) < 2:
            raise ValueError(
                f"moments has shape {central.shape}: pass the mean, the variance, then any central moments."
            )
        return cls.from_density(
            _WithMoments(STANDARD_NORMAL.astype(central.dtype), central), n, moments=len(central), **options
        )

    @classmethod
    def from_sample(cls, data: Any, n: Any = None, *, moments: int = 2, **options: Any) -> "Distribution":
        """The distribution with a sample's own moments that is closest to its kernel estimate.

        By default the grid is even, covers the sample, and keeps its sign if it has one.
        """
        sample, count = read_sample("data", data, ordered=False), checked_moments(moments)
        central = to_device(_central_moments(max(count, 2), sample))
        if "grid" not in options and "span" not in options:
            options["grid"] = to_device(_covering_grid(whole("n", n, count + 1), sample))
        return cls.from_density(
            _WithMoments(GaussianMixture.from_sample(sample), central), n, moments=count, **options
        )

    @classmethod
    def gaussian_quadrature(cls, shock: GaussianMixture | Normal, n: int) -> "Distribution":
        """The `n` points and weights that have the first `2 n - 1` moments of a normal law or a mixture.

        For a kernel estimate of data, pass `jd.GaussianMixture.from_sample(data)`.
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
        """The conditional means of `n` equally likely cells. The mean is exact, and the variance is too low."""
        n = whole("n", n, 1)
        require_room(n, 4000 * n)
        return cls(*to_device(_cell_means(n, require_shock("shock", shock))))

    def with_atom(self, value: Any, probability: Any, keep_mean: bool = False) -> "Distribution":
        """The law with a point mass, such as an unemployment benefit, which becomes its first point.

        With `keep_mean`, the other points are multiplied by the number that leaves the mean as it was.
        """
        points, weights = self._arrays()
        atom = as_array("value", value, points.dtype)
        chance = as_scalar("probability", probability, points.dtype)
        if atom.shape != points.shape[1:]:
            raise ValueError(f"value has shape {atom.shape}: pass one point, of shape {points.shape[1:]}.")
        inside = (chance >= 0) & ((chance < 1) if keep_mean else (chance <= 1))
        rules = [
            finite("value", atom),
            Rule(inside, "probability", chance, "is out of range: pass from 0 to below 1"),
        ]
        if keep_mean:
            mean = dot(weights, points)
            apart = abs(mean) > 100 * epsilon(points) * dot(weights, abs(points))
            scale = (1 - chance * atom / jnp.where(apart, mean, 1)) / (1 - chance + (chance == 1))
            remedy = "leaves no positive scale of the other points that keeps the mean: pass levels, not logs"
            rules.append(Rule(((apart | (atom == 0)) & (scale > 0)).all(), "value", atom, remedy))
            points = points * scale[None]
        enforce(rules)
        valid = all_hold(rules)
        weights = jnp.where(
            valid, jnp.append(jnp.asarray(chance, weights.dtype), (1 - chance) * weights), jnp.nan
        )
        matched = jnp.where(valid, jnp.minimum(self.matched, int(keep_mean)), 0)
        return Distribution(jnp.concatenate([atom[None], points]), weights, matched)

    def _arrays(self) -> tuple[Array, Array]:
        dtype = float_dtype(self.points, self.weights)
        points, weights = as_array("points", self.points, dtype), as_array("weights", self.weights, dtype)
        if weights.ndim != 1 or points.shape[:1] != weights.shape:
            raise ValueError(
                f"points has shape {points.shape} and weights {weights.shape}: pass one weight per point."
            )
        return points, weights

    def to_chain(self, permanent: bool = False) -> Chain:
        """The chain of independent draws, to combine with others by `Chain.product`.

        With `permanent`, it is a type that is drawn once, or at each birth. Its stationary law is the weights.
        """
        points, weights = self._arrays()
        size, shares = len(weights), [weights] * bool(permanent)
        if permanent:
            enforce(transition_rules("weights", weights[None]))
        factor = jnp.eye(size, dtype=weights.dtype) + 0 * weights[None] if permanent else weights[None]
        layout = Layout((size,), ((),), permanent=(0,) * len(shares))
        return Chain(
            layout, [factor], points, jnp.full(size, self.matched, jnp.int32), "distribution", shares=shares
        )
