"""The resilience process of Gabaix's variable rare disasters.

Resilience `H` is bounded. It reverts to `H*` by

    E[H' - H*] = (1 + H*) / (1 + H) exp(-phi) (H - H*),

and its conditional variance vanishes at both bounds. The next value has the beta law between the bounds with that mean
and variance. An even grid would not resolve the small shocks near the bounds, so the nodes are even in the logit.
"""

from collections.abc import Iterable, Sequence

from jax import Array
from jax.scipy.special import betaln

from jaxdisc.base import quadrature
from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import Rule, as_scalars, positive
from jaxdisc.base.quadrature import Nodes
from jaxdisc.base.types import Numbers
from jaxdisc.processes.markov import Axis, Conditional, MarkovProcess
from jaxdisc.processes.nodes import ON_INTERVAL, balanced_span, feasible_spans
from jaxdisc.processes.shocks import Shock

# The grid stops this share of the range short of each bound, where the conditional variance is zero.
_MARGIN = 1e-3


class _Beta(Shock):
    """The beta law with this mean and standard deviation."""

    data = ("mean", "std")

    def __init__(self, mean: Array, std: Array) -> None:
        self.mean = mean
        self.std = std
        # This is the sum of the law's two shape parameters.
        self._size = mean * (1 - mean) / std**2 - 1

    def log_density(self, z: Array) -> Array:
        a, b = self.mean * self._size, (1 - self.mean) * self._size
        x = self.mean + self.std * z
        inside = (x > 0) & (x < 1)
        x = xp.where(inside, x, 0.5)
        density = (a - 1) * xp.log(x) + (b - 1) * xp.log1p(-x) - betaln(a, b) + xp.log(self.std)
        return xp.where(inside, density, -xp.inf)

    def standard_moments(self, count: int) -> list[Array | float]:
        # Each moment follows from the two before it. The list starts at order zero.
        moments: list[Array | float] = [1.0, 0.0, 1.0]
        for k in range(2, count):
            lean = (1 - 2 * self.mean) / self.std * moments[k]
            moments.append(k * (lean + (self._size + 1) * moments[k - 1]) / (self._size + k))
        return moments[1 : count + 1]


class Resilience(MarkovProcess):
    """The resilience `H` of an asset, which is bounded and moves by a beta law.

    With `H* = probability (recovery ** (1 - gamma) - 1)` and `h = H - H*`,
    `E[h'] = (1 + H*) / (1 + H) exp(-phi) h`, and the conditional variance vanishes at both bounds. The
    defaults are an annual calibration. The automatic grid is even in the logit of `H` between
    its bounds, where the shock's size is constant.

    Args:
        probability: The chance of a disaster in a period.
        recovery: The share of consumption that is left after one.
        gamma: The relative risk aversion.
        phi: The speed of mean reversion.

    Examples:
        >>> print(f"{jd.Resilience().center:.4f}")
        0.0900
    """

    data = ("probability", "recovery", "gamma", "phi")
    grids = ON_INTERVAL

    def __init__(
        self,
        *,
        probability: Numbers = 0.0363,
        recovery: Numbers = 0.66,
        gamma: Numbers = 4.0,
        phi: Numbers = 0.13,
    ) -> None:
        values = as_scalars(probability=probability, recovery=recovery, gamma=gamma, phi=phi)
        self.probability, self.recovery, self.gamma, self.phi = values
        self.check()

    def rules(self) -> Iterable[Rule]:
        for name in ("probability", "recovery"):
            value = getattr(self, name)
            yield Rule((value > 0) & (value < 1), name, value, "must lie strictly between 0 and 1")
        yield positive("gamma", self.gamma)
        yield positive("phi", self.phi)

    @property
    def axes(self) -> tuple[Axis, ...]:
        return (Axis((0,), takes_span=False),)

    @property
    def center(self) -> Array:
        """`H*`, to which resilience reverts."""
        return xp.asarray(self.probability * (self.recovery ** (1 - self.gamma) - 1), self.dtype)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest resilience."""
        # Below this level, the expected move would lead away from the center.
        stable = (1 + self.center) * xp.expm1(-self.phi) + self.center
        above = self.probability * (1 - self.recovery) * self.recovery**-self.gamma
        return xp.maximum(stable, -self.probability), self.center + above

    def conditional(self, k: int, now: Sequence[Array], ahead: Sequence[Array]) -> Conditional:
        low, high = self.bounds
        level = now[0]
        mean = self.center + (1 + self.center) / (1 + level) * xp.exp(-self.phi) * (level - self.center)
        _, _, logit_shock_std = self._logit_scales()
        std = logit_shock_std * (level - low) * (high - level) / (high - low)
        shock = _Beta((mean - low) / (high - low), std / (high - low))
        return Conditional(mean, std, shock)

    def middle(self, k: int) -> Array:
        return self.center

    def interval(self, k: int, n: int, span: Array | None) -> tuple[Array, Array]:
        low, high = self.bounds
        return low + _MARGIN * (high - low), high - _MARGIN * (high - low)

    def _logit_scales(self) -> tuple[Array, Array, Array]:
        """Roughly the center and standard deviation of the logit, and the size of its shock."""
        low, high = self.bounds
        shock_std = xp.sqrt(0.4 * self.phi / ((self.center - low) * (high - self.center))) * (high - low)
        center = xp.log((self.center - low) / (high - self.center))
        std = shock_std / xp.sqrt(-xp.expm1(-2 * self.phi))
        return center, std, shock_std

    def _spread(self, k: int, law: Conditional) -> Array:
        _, std, shock_std = self._logit_scales()
        return std / shock_std

    def auto_nodes(self, k: int, n: int, below: Array, above: Array) -> Nodes:
        low, high = self.bounds
        center, std, _ = self._logit_scales()
        logits = quadrature.even(center - below * std, center + above * std, n, self.dtype).points
        points = low + (high - low) * xp.exp(xp.log_sigmoid(logits))
        # A node's weight is the slope of the sigmoid there.
        log_weights = xp.log_sigmoid(logits) + xp.log_sigmoid(-logits)
        return Nodes(points, log_weights)

    def auto_spans(self, k: int, shape: tuple[int, ...], moments: int) -> tuple[Array, Array]:
        def rows(below: Array, above: Array) -> tuple[Array, Array, Array, Array]:
            points, log_weights, *_ = self.auto_nodes(k, shape[k], below, above)
            law = self.conditional(k, [points], ())
            return points, law.mean, law.std, log_weights

        # The pull is weak near the lower bound, so the stationary law has a long tail there.
        _, std, shock_std = self._logit_scales()
        span = balanced_span(shape[k], std / shock_std, moments)
        # Further down, no mass is left and no row is feasible. Fine grids spend their points on the upper end instead.
        below = xp.minimum(1.35 * span, 8.6)
        above = xp.minimum(0.65 * span, 2.6 + 0.2 * xp.maximum(span - 6.4, 0))
        return feasible_spans(rows, xp.stack([below, above]), symmetric=False)
