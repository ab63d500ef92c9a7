"""A VAR whose parameters switch with a Markov chain."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base.checks import Rule, as_array, finite, float_dtype, location, show
from jaxdisc.base.linalg import block_diagonal, companion, diagonal, dot, epsilon, solve, spectral_radius
from jaxdisc.base.programs import program
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.stationary import gth
from jaxdisc.processes.by_regime import (
    RegimeProcess,
    Regimes,
    RegimeSystem,
    covariance_rules,
    shock_axes,
    stacked,
)
from jaxdisc.processes.lags import lag_axes
from jaxdisc.processes.markov import Axis, checked_names


def _operator(matrix: Array, blocks: Array) -> Array:
    """The matrix that takes `v` to `blocks[s] @ sum_r matrix[r, s] v[r]`, for all `s` at once."""
    return (blocks[:, :, None] * matrix.T[:, None, :, None]).reshape(2 * (len(matrix) * blocks.shape[1],))


def _stationary_solution(matrix: Array, blocks: Array, added: Array) -> Array:
    """The fixed point of that map plus `added`."""
    identity = jnp.eye(added.size, dtype=added.dtype)
    return solve(identity - _operator(matrix, blocks), added.reshape(-1)).reshape(added.shape)


@program("checking the VAR")
def _diagnose(matrix: Array, coefs: Array) -> tuple[Array, Array]:
    """Whether the regimes have one stationary law, and the factor by which second moments grow in a period."""
    coefs = jax.vmap(companion)(coefs)
    growth = spectral_radius(_operator(matrix, jax.vmap(jnp.kron)(coefs, coefs)))
    return ~jnp.isnan(gth.stationary(matrix)[0]), growth


class SwitchingVAR(RegimeProcess):
    """`x' = intercept[s] + coefs[s] @ x + e`, where `s` is next period's regime and `e` is normal with `cov[s]`.

    With `mean=` it is Hamilton's form, `x' - mean[s] = coefs[s] @ (x - mean[r]) + e`, where `r` is today's regime. The
    state is the variables, any lags, and the regime's index. In Hamilton's form a lag is the deviation from its
    regime's mean. A regime may be explosive, as long as the process has a variance.

    Args:
        regimes: A `Chain` of `R` states, or its transition matrix, with today's regime in the rows.
        coefs: `(K, K)` or `(R, K, K)`. For `p` lags, `(1, p, K, K)` or `(R, p, K, K)`.
        cov: `(K, K)` or `(R, K, K)`. Several variables with several lags need a shared one.
        intercept: `(K,)` or `(R, K)`. The default is zero.
        mean: In place of `intercept`, likewise.
        names: The variables' names.

    With one variable, each parameter may also be a number or `R` numbers.

    Example:
        >>> process = jd.SwitchingVAR(regimes=[[0.9, 0.1], [0.3, 0.7]], coefs=0.5, cov=[1, 4], mean=[1, -1])
        >>> chain = jd.maxent(process)
        >>> print(chain.mean().round(8), f"{chain.cov()[0, 0]:.8f}")
        [0.5  0.25] 3.08333333
    """

    data = ("transition", "coefs", "cov", "level")
    static = ("form", "names")

    def __init__(
        self,
        *,
        regimes: Any,
        coefs: Any,
        cov: Any,
        intercept: Any = None,
        mean: Any = None,
        names: Sequence[str] | None = None,
    ) -> None:
        self.form, level = location(mean, intercept)
        matrix = (regimes if isinstance(regimes, Chain) else Chain.from_matrix(regimes)).P
        dtype, count = float_dtype(matrix, coefs, cov, level), len(matrix)
        self.transition, slopes = matrix.astype(dtype), as_array("coefs", coefs, dtype)
        size = max(slopes.shape[-1], 1) if slopes.ndim > 1 else 1
        lags = max(slopes.shape[1], 1) if slopes.ndim == 4 else 1
        shape = (lags, size, size) if slopes.ndim == 4 else (size, size)
        slopes = slopes[0] if slopes.shape[:-3] == (1,) else slopes
        each = "regime. Lags take (1, p, K, K) or (R, p, K, K)"
        self.coefs = stacked("coefs", slopes, count, shape, dtype, each).reshape(count, lags, size, size)
        self.cov = stacked("cov", cov, count, (size, size), dtype, "regime")
        self.level = stacked(self.form, level, count, (size,), dtype, "regime")
        own = checked_names(names, size) or [f"x{k + 1}" for k in range(size)]
        less = " - mean" * (mean is not None)
        self.names = (*own, *(f"{x}[-{lag}]{less}" for lag in range(1, lags) for x in own), "regime")
        self.check()

    @classmethod
    def from_statsmodels(cls, result: Any) -> "SwitchingVAR":
        """The process that statsmodels' `MarkovAutoregression` or `MarkovRegression` estimated.

        The only regressors allowed in `exog` are the first lags of the series, in order, for a `MarkovRegression`.
        """
        if not hasattr(result, "regime_transition"):
            raise TypeError(
                f"result={result!r} is not a fitted MarkovRegression or MarkovAutoregression: call .fit() on one."
            )
        model, values = result.model, list(result.params)
        constant, series = int(model.trend == "c"), model.endog.ravel()
        lagged = [] if model.exog is None else model.exog.T[constant:]
        are_lags = all((x[k:] == series[:-k]).all() for k, x in enumerate(lagged, 1))
        if model.tvtp or model.trend not in ("c", "n") or not are_lags or (model.order and len(lagged)):
            raise ValueError(
                "result has a time trend, exogenous variables or transition probabilities that vary, so it is not a "
                "process by itself: refit without them, with trend='c'."
            )

        def by_regime(name: str) -> list[list[float]]:
            return [[values[k] for k in model.parameters[r, name]] for r in range(model.k_regimes)]

        exog = by_regime("exog")
        slopes = by_regime("autoregressive") if model.order else [x[constant:] or [0.0] for x in exog]
        return cls(
            regimes=result.regime_transition[:, :, 0].T,
            coefs=[[[[x]] for x in own] for own in slopes],
            cov=[x[0] for x in by_regime("variance")],
            names=[model.endog_names],
            **{"mean" if model.order else "intercept": [x[0] if constant else 0.0 for x in exog]},
        )

    @property
    def regimes(self) -> Chain:
        """The chain of the regimes."""
        return Chain.from_matrix(self.transition)

    def rules(self) -> Iterable[Rule]:
        yield from (finite("coefs", self.coefs), finite("cov", self.cov), finite(self.form, self.level))
        yield from covariance_rules(cov=self.cov)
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
        last = lags * size
        free = Axis(tuple(range(last + 1)), given=(last,))
        return *(free if x.free else x for x in lag_axes((size,) * lags)), Axis((last,), size=count)

    def _regimes(self) -> Regimes:
        matrix, coefs = self.transition, jax.vmap(companion)(self.coefs)
        law, rest = gth.stationary(matrix), (0, coefs.shape[1] - self.cov.shape[1])
        level, cov = jnp.pad(self.level, ((0, 0), rest)), jnp.pad(self.cov, ((0, 0), rest, rest))
        offset, intercept = (level, 0 * level) if self.form == "mean" else (0 * level, level)
        # The moments of `x` jointly with the regime solve linear systems. The second are taken around the mean.
        firsts = _stationary_solution(matrix, coefs, law[:, None] * intercept)
        weights = jnp.where(law > 0, law, 1)[:, None]
        center, outer = firsts.sum(0), jax.vmap(jnp.outer)
        drift, gaps = intercept + dot(coefs, center) - center[None], firsts - law[:, None] * center[None]
        added = law[:, None, None] * (cov - outer(drift, drift)) + outer(gaps, drift) + outer(drift, gaps)
        seconds = _stationary_solution(matrix, jax.vmap(jnp.kron)(coefs, coefs), added) / weights[..., None]
        means, covs = center[None] + gaps / weights, seconds - outer(gaps / weights, gaps / weights)
        return Regimes(matrix, law, coefs, intercept, cov, offset, means, covs)

    def system(self) -> RegimeSystem:
        regimes, (_, lags, size, _) = self._regimes(), self.coefs.shape
        # Any state can lead to any regime, so each regime's grid covers the whole stationary law.
        center = dot(regimes.law, regimes.means)
        gaps = regimes.means - center[None]
        spread = (regimes.law[:, None, None] * (regimes.covs + jax.vmap(jnp.outer)(gaps, gaps))).sum(0)
        frames, inverses, stds = shock_axes(self.cov, spread[None, :size, :size])
        frames = jax.vmap(lambda x: block_diagonal([x] * lags))(frames)
        shifts = regimes.intercept + dot(regimes.coefs, center) - center[None]
        drifts = dot(inverses, shifts[:, :size, None])[..., 0]
        slopes = dot(dot(inverses, regimes.coefs[:, :size])[None], frames[:, None])
        # A rare regime may lie far out, and an explosive one gives the law a power tail.
        own = jax.vmap(diagonal)(dot(inverses, regimes.covs[:, :size, :size], inverses.mT))
        tails = (jnp.abs(dot(inverses, gaps[:, :size, None])[..., 0]) / 6 + jnp.sqrt(jnp.abs(own))).max(0)
        tails = jnp.where((jax.vmap(spectral_radius)(regimes.coefs) > 0.999).any(), 3 * tails, tails)
        return RegimeSystem(
            self.axes, None, regimes, center[None], frames, drifts, slopes, stds, lax.stop_gradient(tails)
        )
