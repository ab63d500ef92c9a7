"""A VAR whose parameters switch with a Markov chain.

    x' = intercept[s] + coefs[s] @ x + N(0, cov[s]),

where `s` is next period's regime. The first and second moments of `x`, jointly with the regime, each solve a linear
system, which gives the true moments. With those we choose where each regime's nodes go: over a spread that regimes
share, or over the regime's own law if that makes them much finer. `by_regime.py` does the rest.

Read `SwitchingVAR` first, and its `system` last.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base.checks import Rule, as_array, finite, float_dtype, location, show
from jaxdisc.base.linalg import block_diagonal, companion, diagonal, dot, epsilon, solve, spectral_radius
from jaxdisc.base.programs import program
from jaxdisc.base.types import Numbers
from jaxdisc.chain import gth
from jaxdisc.chain.chain import Chain
from jaxdisc.inputs.fitted import read_switching
from jaxdisc.processes.by_regime import (
    RegimeProcess,
    Regimes,
    RegimeSystem,
    covariance_rules,
    mixture_moments,
    shock_axes,
    stacked,
)
from jaxdisc.processes.linear import lag_axes
from jaxdisc.processes.markov import Axis, checked_names, default_names
from jaxdisc.processes.shocks import Shock, require_shock

# --- Moments jointly with the regime ---


def _operator(matrix: Array, blocks: Array) -> Array:
    """The matrix that takes `v` to `blocks[s] @ sum_r matrix[r, s] v[r]`, for all `s` at once."""
    size = len(matrix) * blocks.shape[1]
    return (blocks[:, :, None] * matrix.T[:, None, :, None]).reshape(size, size)


def _stationary_solution(matrix: Array, blocks: Array, added: Array) -> Array:
    """The fixed point of that map plus `added`."""
    identity = jnp.eye(added.size, dtype=added.dtype)
    return solve(identity - _operator(matrix, blocks), added.reshape(-1)).reshape(added.shape)


@program()
def _diagnose(matrix: Array, coefs: Array) -> tuple[Array, Array]:
    """Whether the regimes have one stationary law, and the factor by which second moments grow in a period."""
    coefs = jax.vmap(companion)(coefs)
    growth = spectral_radius(_operator(matrix, jax.vmap(jnp.kron)(coefs, coefs)))
    unique = ~jnp.isnan(gth.stationary(matrix)[0])
    return unique, growth


# --- What each regime's nodes have to cover ---


def _same_season(regimes: Regimes) -> Array:
    """Which pairs of regimes can be reached on the same date from one start. Unless they cycle, that is every pair."""
    reached = (regimes.matrix > 0).astype(regimes.law.dtype)
    # By Wielandt's bound, the pattern of zeros has settled after as many steps as there are pairs.
    for _ in range(reached.size.bit_length()):
        reached = jnp.minimum(dot(reached, reached), 1)
    return (dot(reached.T, reached) > 0) | ~(regimes.law > 0).all()


def _covered(regimes: Regimes, together: Array, size: int) -> tuple[Array, Array]:
    """For each regime, the mean and covariance of the first `size` variables over those that it is `together` with."""
    weights = jnp.where(together, regimes.law[None], 0)
    weights = weights / weights.sum(1, keepdims=True)
    # `mixture_moments` expects a last column for the regime, which we add and then drop.
    means = jnp.pad(regimes.means[:, :size], ((0, 0), (0, 1)))
    covs = regimes.covs[:, :size, :size]
    mean, cov = jax.vmap(mixture_moments, (0, None, None))(weights, means, covs)
    return mean[:, :size], cov[:, :size, :size]


def _own_share(regimes: Regimes, spread: Array) -> Array:
    """How far the nodes move from covering `spread` to following each regime's own law, between zero and one.

    A regime's own nodes are closer together, but must be widened for arrivals from the other regimes. Unless they still
    end up twice as fine, shared nodes are safer, since no move leads off them. The share is continuous, so that a
    chain does not jump as its parameters change.
    """
    # Each variable's variance by regime: over the shared spread, under the regime's own law, and of its shock.
    shared = jax.vmap(diagonal)(spread)
    own = jax.vmap(diagonal)(regimes.covs)
    shocks = jax.vmap(diagonal)(regimes.cov)
    usable = (own > 0).all() & (regimes.law > 0).all()
    shared = jnp.where(usable, shared, 1)
    own = jnp.where(usable, own, 1)
    shocks = jnp.maximum(shocks, 1e-6 * own)
    finer = jnp.sqrt((shared / shocks).max(0) / (own / shocks).max(0))
    # On a move from `r` to `s`, the mean and four deviations must stay on the nodes of `s`.
    gaps = _carried(regimes, regimes.means)
    variances = (dot(regimes.coefs[None], regimes.covs[:, None]) * regimes.coefs[None]).sum(-1)
    reach = (jnp.abs(gaps) / 4 + jnp.sqrt(jnp.abs(variances) + shocks[None])) / jnp.sqrt(own)[None]
    wider = jnp.where(regimes.matrix[..., None] > 0, reach, 1).max((0, 1))
    gain = jnp.exp(jnp.log(finer / wider).mean())
    # The share rises from zero at a gain of 2 to one at a gain of 2.5.
    return jnp.where(usable, jnp.clip(2 * gain - 4, 0, 1), 0)


def _carried(regimes: Regimes, centers: Array) -> Array:
    """For a move from `r` to `s`, the expected distance from the center of `s` of a state at the center of `r`."""
    moved = dot(regimes.coefs[None], centers[:, None, :, None])[..., 0]
    return (regimes.intercept - centers)[None] + moved


# --- The process ---


def _by_regime(shock: Any, count: int, size: int, dtype: Any) -> tuple[Shock, ...]:
    """The shock of each regime."""
    if size > 1:
        raise ValueError(f"shock takes one variable, but coefs has {size}: pass cov= for normal shocks.")
    shocks = list(shock) if isinstance(shock, list | tuple) else [shock] * count
    if len(shocks) != count:
        raise ValueError(
            f"shock has {len(shocks)} entries: pass one shock, or one for each of the {count} regimes."
        )
    for each in shocks:
        require_shock("shock", each)
    return tuple(each.astype(dtype) for each in shocks)


class SwitchingVAR(RegimeProcess):
    """`x' = intercept[s] + coefs[s] @ x + e`, where `s` is next period's regime and `e` is normal with `cov[s]`.

    With `mean=` it is Hamilton's form, `x' - mean[s] = coefs[s] @ (x - mean[r]) + e`, where `r` is today's regime. The
    state is the variables, any lags, and the regime's index. In Hamilton's form a lag is the deviation from its
    regime's mean. A regime may be explosive, as long as the process has a variance.

    Args:
        regimes: A `Chain` of `R` states, or its transition matrix, with today's regime in the rows.
        coefs: `(K, K)` or `(R, K, K)`. For `p` lags, `(1, p, K, K)` or `(R, p, K, K)`.
        cov: `(K, K)` or `(R, K, K)`. Several variables with several lags need a shared one.
        shock: For one variable, in place of `cov`: any shock, or a list with one for each regime. As in `AR`, its mean
            adds to `intercept`, and is included in `mean`.
        intercept: `(K,)` or `(R, K)`. The default is zero.
        mean: In place of `intercept`, likewise.
        names: The variables' names.

    With one variable, each parameter may also be a number or `R` numbers.

    Examples:
        >>> process = jd.SwitchingVAR(regimes=[[0.9, 0.1], [0.3, 0.7]], coefs=0.5, cov=[1, 4], mean=[1, -1])
        >>> chain = jd.maxent(process)
        >>> print(chain.mean().round(8), f"{chain.cov()[0, 0]:.8f}")
        [0.5  0.25] 3.08333333
    """

    data = ("transition", "coefs", "cov", "level", "shocks")
    static = ("form", "names")

    def __init__(
        self,
        *,
        regimes: Any,
        coefs: Numbers,
        cov: Numbers | None = None,
        shock: object = None,
        intercept: Numbers | None = None,
        mean: Numbers | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        if (cov is None) == (shock is None):
            raise ValueError("Pass exactly one of cov= and shock=.")
        has_no_level = shock is not None and mean is None and intercept is None
        self.form, level = location(mean, 0 if has_no_level else intercept)
        chain = regimes if isinstance(regimes, Chain) else Chain.from_matrix(regimes)
        matrix = chain.P
        dtype = float_dtype(matrix, coefs, cov, shock, level)
        count = len(matrix)
        self.transition = matrix.astype(dtype)

        # The shape of `coefs` tells the number of variables and of lags.
        slopes = as_array("coefs", coefs, dtype)
        size = max(slopes.shape[-1], 1) if slopes.ndim > 1 else 1
        if slopes.ndim < 2 and shock is None:
            cov_shape = as_array("cov", cov, dtype).shape
            if len(cov_shape) > 1 and cov_shape[-1] == cov_shape[-2] > 1:
                square = cov_shape[-2:]
                raise ValueError(
                    f"coefs has shape {slopes.shape}, but cov has {cov_shape[-1]} variables: pass {square}, or "
                    f"{(count, *square)} with one for each regime. For no persistence, pass a matrix of zeros."
                )
        lags = max(slopes.shape[1], 1) if slopes.ndim == 4 else 1
        shape = (lags, size, size) if slopes.ndim == 4 else (size, size)
        if slopes.ndim == 4 and len(slopes) == 1:
            # All regimes share these lags.
            slopes = slopes[0]
        each = "regime. Lags take (1, p, K, K) or (R, p, K, K)"
        self.coefs = stacked("coefs", slopes, count, shape, dtype, each).reshape(count, lags, size, size)
        self.cov: Any = None if cov is None else stacked("cov", cov, count, (size, size), dtype, "regime")
        self.shocks = () if shock is None else _by_regime(shock, count, size, dtype)
        self.level = stacked(self.form, level, count, (size,), dtype, "regime")

        variables = checked_names(names, size) or default_names(size)
        suffix = "" if mean is None else " - mean"
        columns = list(variables)
        for lag in range(1, lags):
            columns += [f"{name}[-{lag}]{suffix}" for name in variables]
        self.names = (*columns, "regime")
        self.check()

    @classmethod
    def from_statsmodels(cls, result: object) -> "SwitchingVAR":
        """The process that statsmodels estimated.

        Args:
            result: A fitted `MarkovAutoregression` or `MarkovRegression`. The latter may have the first lags of the
                series, in order, as its `exog`.
        """
        return cls(**read_switching(result))

    @property
    def regimes(self) -> Chain:
        """The chain of the regimes."""
        return Chain.from_matrix(self.transition)

    @property
    def has_tails(self) -> bool:
        return all(shock.has_tails for shock in self.shocks)

    @property
    def _covs(self) -> Array:
        """The covariance of each regime's shock."""
        return jnp.asarray([[[x.std**2]] for x in self.shocks], self.dtype) if self.shocks else self.cov

    def moment_rules(self, count: int) -> Iterable[Rule]:
        return [rule for shock in self.shocks for rule in shock.moment_rules(count)]

    def rules(self) -> Iterable[Rule]:
        yield finite("coefs", self.coefs)
        yield from (rule for shock in self.shocks for rule in shock.rules())
        yield finite("cov", self._covs)
        yield finite(self.form, self.level)
        yield from covariance_rules(cov=self._covs)
        if min(self.coefs.shape[1:]) > 1:
            remedy = "differs by regime, which several variables with several lags do not allow: use one lag or one cov"
            yield Rule((self.cov == self.cov[:1]).all(), "cov", self.cov, remedy)
        unique, radius = _diagnose(self.transition, self.coefs)
        remedy = "has no unique stationary law: every regime must be able to reach a common one"
        yield Rule(unique, "regimes", self.transition, remedy)
        remedy = (
            f"makes second moments grow by a factor of {show(radius)} a period, so the process has no variance: the "
            "factor must be below 1. Make an explosive regime milder or briefer"
        )
        yield Rule(radius < 1 - 8 * epsilon(radius), "coefs", self.coefs, remedy)

    @property
    def axes(self) -> tuple[Axis, ...]:
        count, lags, size, _ = self.coefs.shape
        regime = lags * size
        free = Axis(tuple(range(regime + 1)), given=(regime,))
        variables = [free if axis.free else axis for axis in lag_axes((size,) * lags)]
        return *variables, Axis((regime,), size=count)

    def _regimes(self) -> Regimes:
        matrix = self.transition
        coefs = jax.vmap(companion)(self.coefs)
        law = gth.stationary(matrix)
        # In companion form, the lags have no level and no shock.
        for_lags = (0, coefs.shape[1] - self.level.shape[1])
        level = jnp.pad(self.level, ((0, 0), for_lags))
        cov = jnp.pad(self._covs, ((0, 0), for_lags, for_lags))
        if self.form == "mean":
            offset, intercept = level, 0 * level
        else:
            offset, intercept = 0 * level, level
            if self.shocks:
                intercept = intercept.at[:, 0].add(
                    jnp.asarray([shock.mean for shock in self.shocks], self.dtype)
                )

        # The first moments jointly with the regime, `E[x; s]`, solve a linear system.
        firsts = _stationary_solution(matrix, coefs, law[:, None] * intercept)
        weights = jnp.where(law > 0, law, 1)[:, None]
        center = firsts.sum(0)

        # So do the second, which are taken around the mean. `drift` and `gaps` are the intercept and the first moments
        # of `x - center`.
        outer = jax.vmap(jnp.outer)
        drift = intercept + dot(coefs, center) - center[None]
        gaps = firsts - law[:, None] * center[None]
        added = law[:, None, None] * (cov - outer(drift, drift)) + outer(gaps, drift) + outer(drift, gaps)
        seconds = _stationary_solution(matrix, jax.vmap(jnp.kron)(coefs, coefs), added) / weights[..., None]
        means = center[None] + gaps / weights
        covs = seconds - outer(gaps / weights, gaps / weights)
        return Regimes(matrix, law, coefs, intercept, cov, offset, means, covs)

    def system(self) -> RegimeSystem:
        regimes = self._regimes()
        _, lags, size, _ = self.coefs.shape
        possible = regimes.matrix > 0
        center, spread = _covered(regimes, _same_season(regimes), size)
        # A lag shares its variable's nodes, so with lags only seasons can have their own.
        if lags == 1:
            share = _own_share(regimes, spread)
            center = (1 - share) * center + share * regimes.means
            spread = (1 - share) * spread + share * regimes.covs
        frame, inverses, stds = shock_axes(self._covs, spread)

        # A lag keeps the nodes that it had in the season before.
        sources = (possible | ~possible.any(0, keepdims=True)).T.astype(self.dtype)
        sources /= sources.sum(1, keepdims=True)
        centers_by_lag = [center]
        frames_by_lag = [frame]
        for _ in range(1, lags):
            centers_by_lag.append(jnp.tensordot(sources, centers_by_lag[-1], 1, precision="highest"))
            frames_by_lag.append(jnp.tensordot(sources, frames_by_lag[-1], 1, precision="highest"))
        centers = jnp.concatenate(centers_by_lag, 1)
        frames = jax.vmap(block_diagonal)(frames_by_lag)

        # Each move goes from the axes of one regime to those of the next.
        drifts = dot(inverses[None], _carried(regimes, centers)[..., :size, None])[..., 0]
        slopes = dot(dot(inverses, regimes.coefs[:, :size])[None], frames[:, None])
        # A move that never happens may lead far off the grid, and must not widen it or count as a short row.
        drifts = jnp.where(possible[..., None], drifts, 0)
        slopes = jnp.where(possible[..., None, None], slopes, 0)

        # A rare regime may lie far out, and an explosive one gives the law a power tail unless the order is fixed.
        gaps = regimes.means[:, :size] - center
        own_variances = jax.vmap(diagonal)(dot(inverses, regimes.covs[:, :size, :size], inverses.mT))
        distances = jnp.abs(dot(inverses, gaps[..., None])[..., 0])
        tails = (distances / 6 + jnp.sqrt(jnp.abs(own_variances))).max(0)
        explosive = (jax.vmap(spectral_radius)(regimes.coefs) > 0.999).any()
        order_is_random = (possible.sum(1) > 1).any()
        tails = jnp.where(explosive & order_is_random, 3 * tails, tails)
        return RegimeSystem(
            self.axes,
            None,
            regimes,
            centers,
            frames,
            drifts,
            slopes,
            stds,
            lax.stop_gradient(tails),
            shocks=self.shocks,
        )
