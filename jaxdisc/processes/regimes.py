"""A VAR whose volatility follows a given finite chain.

    x' = intercept + coefs @ x + C diag(scale[r]) e,    C C' = cov,

where `r` is the current regime and `e` is standard normal. The regime moves no conditional mean, so the whitened axes
of the plain VAR still serve, and the regime becomes one more axis that needs no discretizing. The difficulty is that
one grid has to be fine enough for the calmest regime and wide enough for the wildest.

Read `RegimeVAR` at the end first. For regimes that also move the coefficients, see `switching.py`.
"""

from collections.abc import Iterable, Sequence

import jax
from jax import Array
from jax.scipy.linalg import block_diag

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import Rule, positive
from jaxdisc.base.linalg import dot
from jaxdisc.chain import gth
from jaxdisc.chain.chain import Chain
from jaxdisc.processes.linear import PAST_SHOCKS, LinearProcess, LinearSystem
from jaxdisc.processes.markov import Axis, Conditional, MarkovProcess, Population
from jaxdisc.processes.nodes import balanced_span
from jaxdisc.processes.shocks import wave
from jaxdisc.processes.var import VAR

# A row can match its variance only between nodes that are under two shock deviations apart.
_CALM_SPACING = 1.98
# Past this spacing, in stationary deviations, the middle of the law loses more than its tails gain.
_COARSEST = 0.4


class _RegimeSystem(LinearSystem):
    """A linear system whose last axis is the regime. Each shock has variance one on average.

    Attributes:
        matrix: The regimes' transition matrix.
        law: Their stationary law.
        stds: `(R, K)`, the standard deviation of each axis's shock in each regime.
        labels: The states of the regimes' chain, one to a row. They are the last columns of the user's state.
    """

    data = (*LinearSystem.data, "matrix", "law", "stds", "labels")
    shifts = False
    _portable = False
    _is_homoskedastic = False

    def __init__(self, base: LinearSystem, matrix: Array, labels: Array, axes: tuple[Axis, ...]) -> None:
        self.matrix = matrix
        self.law = gth.stationary(matrix)
        self.labels = labels
        multipliers = xp.broadcast_to(labels, (len(labels), base.size))
        typical = xp.sqrt(dot(self.law, multipliers**2))
        self.stds = multipliers / typical[None]
        # Whitened lags share the scale of their variable.
        scale = list(typical)
        for axis in base.axes[base.size :]:
            scale.append(scale[axis.lag_of or 0])
        scales = xp.stack(scale)
        coefs = base.coefs * scales[None] / scales[:, None]
        super().__init__(coefs, base.mean, base.transform * scales[None], base.shock, axes, scalar=False)
        self._columns = base._columns

    @property
    def volatile_axes(self) -> tuple[int, ...]:
        return tuple(range(self.size))

    def variance_range(self) -> Array:
        return xp.stack([self.stds.min(), self.stds.max()]) ** 2

    def conditional(self, k: int, now: Sequence[Array], ahead: Sequence[Array]) -> Conditional:
        law = super().conditional(k, now, ahead)
        regime = now[-1].astype(xp.int32)
        return law._replace(std=self.stds[regime, k])

    def transitions(self, k: int) -> Array:
        return self.matrix

    def to_state(self, values: Sequence[Array]) -> Array:
        variables = super().to_state(values)
        regime = values[-1].astype(xp.int32)
        return xp.concatenate([variables, self.labels[regime]])

    def auto_spans(self, k: int, shape: tuple[int, ...], moments: int) -> tuple[Array, Array]:
        n = shape[k]
        calmest, wildest = self.stds[:, k].min(), self.stds[:, k].max()
        span = balanced_span(n, self.std[k], moments, calmest)
        if moments < 3:
            # The wildest regime's tails get all the room that leaves the calmest its variance.
            wide = balanced_span(n, self.std[k], moments, calmest, wildest, _CALM_SPACING)
            span = xp.maximum(span, xp.minimum(wide, _COARSEST * (n - 1) / 2))
        return span, span

    def log_weight(self, values: Sequence[Array]) -> Array:
        return super().log_weight(values) + xp.log(self.law[values[-1].astype(xp.int32)])

    def _spread(self, k: int, law: Conditional) -> Array:
        return self.std[k] * self.stds[:, k].max() / self.stds[:, k].min()

    def _axis_values(self, state: Array) -> list[Array]:
        size = len(self.coefs)
        distances = xp.abs(self.labels - state[None, size:]).sum(1)
        regime = distances.argmin()
        return [*super()._axis_values(state[:size]), regime.astype(state.dtype)]

    # The linear system's closed form assumes a fixed variance, so we go back to the general one.
    _characteristic = MarkovProcess._characteristic

    def _stationary_moments(self) -> tuple[Array, Array]:
        mean, cov = super()._stationary_moments()
        label_mean, label_cov = _label_moments(self.law, self.labels)
        return xp.concatenate([mean, label_mean]), block_diag(cov, label_cov)

    def _stationary_characteristic(self, frequencies: Array) -> Array:
        """Given the regimes the variables are normal, so it is a product of matrices over the past."""
        size = len(self.coefs)
        deviations = self.labels - dot(self.law, self.labels)[None]
        of_labels = wave(dot(deviations, frequencies[:, size:].T))

        # `ahead` is the product over the later periods, by regime, and `t` the frequencies on that period's axes.
        def earlier(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            ahead, t = carry
            variances = dot(self.stds**2, t[:, : self.size].T ** 2)
            damping = wave(0 * ahead.real, xp.exp(-variances / 2))
            return damping * dot(self.matrix.astype(ahead.dtype), ahead), dot(t, self.coefs)

        start = (of_labels, dot(frequencies[:, :size], self.transform))
        total, t = loops.fori_loop(0, PAST_SHOCKS, earlier, start)
        # The more distant shocks are taken to sum to a normal.
        rest = self._normal_characteristic(t)
        return dot(self.law.astype(total.dtype), total) * rest

    def conditional_moments(self, state: Array) -> tuple[Array, Array]:
        size = len(self.coefs)
        regime = self._axis_values(state)[-1].astype(xp.int32)
        label_mean, label_cov = _label_moments(self.matrix[regime], self.labels)
        variances = xp.pad(self.stds[regime] ** 2, (0, size - self.size))
        cov = dot(self.transform, xp.diag(variances), self.transform.T)
        mean, _ = super().conditional_moments(state[:size])
        return xp.concatenate([mean, label_mean]), block_diag(cov, label_cov)

    def _kurtosis(self, row: Array) -> Array:
        """The kurtosis of the variable `row @ y`.

        Given the regimes it is normal, so its fourth moment is 3 times the mean square of its variance.
        """

        def respond(response: Array, _: None) -> tuple[Array, Array]:
            """The response one period further back, and the variance that this period's shocks add in each regime."""
            return dot(response, self.coefs), dot(self.stds**2, response[: self.size] ** 2)

        # Going forward in time, `carried` is the variance so far, jointly with the regime.
        def accumulate(carry: tuple[Array, Array], added: Array) -> tuple[tuple[Array, Array], None]:
            carried, square = carry
            square += dot(2 * carried + self.law * added, added)
            return (dot(carried + self.law * added, self.matrix), square), None

        _, contributions = loops.scan(respond, row, None, 8192)
        start = (0 * self.law, 0 * row[0])
        (carried, square), _ = loops.scan(accumulate, start, contributions, reverse=True)
        return 3 * square / carried.sum() ** 2

    def population(self) -> Population:
        linear = super().population()
        mean, cov = _label_moments(self.law, self.labels)
        deviations = self.labels - mean[None]
        z = deviations / xp.sqrt(xp.diagonal(cov))[None]
        autocov = dot(dot(self.matrix, deviations).T, self.law[:, None] * deviations)
        return Population(
            mean=xp.concatenate([linear.mean, mean]),
            cov=block_diag(linear.cov, cov),
            autocov=block_diag(linear.autocov, autocov),
            skewness=xp.concatenate([linear.skewness, dot(self.law, z**3)]),
            kurtosis=xp.concatenate([jax.vmap(self._kurtosis)(self.transform), dot(self.law, z**4)]),
        )


def _label_moments(weights: Array, labels: Array) -> tuple[Array, Array]:
    """The mean and covariance of the regimes' labels under these probabilities."""
    mean = dot(weights, labels)
    deviations = labels - mean[None]
    return mean, dot(deviations.T, weights[:, None] * deviations)


class RegimeVAR(LinearProcess):
    """A VAR whose shocks are scaled by the current state of a given finite chain.

    The state is the VAR's, followed by that chain's. If every row matches two moments, all
    autocovariances are exact (Theorem A.1 of Farmer and Toda).

    Args:
        var: The VAR, with the covariance that holds when the scale is one.
        volatility: A `Chain` whose states multiply the shocks' standard deviations: one number for all
            of them, or one for each shock after a Cholesky factorization.

    Examples:
        >>> var = jd.VAR(coefs=[[0.5]], cov=[[1.0]])
        >>> regimes = jd.Chain.from_matrix([[0.9, 0.1], [0.3, 0.7]], [1.0, 2.0])
        >>> chain = jd.maxent(jd.RegimeVAR(var=var, volatility=regimes), 11)
        >>> print(f"{chain.cov()[0, 0]:.8f}")
        2.33333333
    """

    data = ("var", "volatility")
    shifts = False
    _portable = False

    def __init__(self, *, var: VAR, volatility: Chain) -> None:
        if not isinstance(var, VAR) or not isinstance(volatility, Chain):
            raise TypeError(
                f"var={var!r} must be a jd.VAR, and volatility={volatility!r} a jd.Chain, such as "
                "jd.Chain.from_matrix(P, scales)."
            )
        shocks = sum(axis.free for axis in var.axes)
        if volatility.states.shape[1:] not in ((), (1,), (shocks,)):
            raise ValueError(
                f"volatility has states of shape {volatility.states.shape}: pass one scale per regime, or "
                f"{shocks}, one for each shock."
            )
        self.var, self.volatility = var, volatility
        self.check()

    def rules(self) -> Iterable[Rule]:
        yield from self.var.rules()
        yield positive("volatility.states", self.volatility.states)
        remedy = "has no unique stationary law: every regime must be able to reach a common one"
        unique = ~xp.isnan(jax.jit(gth.stationary)(self.volatility.P)[0])
        yield Rule(unique, "volatility.P", self.volatility.P, remedy)

    @property
    def axes(self) -> tuple[Axis, ...]:
        regime = len(self.var.axes)
        own = (Axis((*axis.parents, regime)) if axis.free else axis for axis in self.var.axes)
        return *own, Axis((regime,), size=self.volatility.n_states)

    @property
    def gaussian(self) -> bool:
        return False

    @property
    def rotatable(self) -> bool:
        # Rotated shocks stay independent only if each regime scales all of them alike.
        return self.var.rotatable and self.volatility.states.size == self.volatility.n_states

    @property
    def volatile_axes(self) -> tuple[int, ...]:
        """Every axis with a shock."""
        return tuple(k for k, axis in enumerate(self.axes) if axis.free)

    def accepts_axis_points(self) -> bool:
        return self.var.accepts_axis_points()

    def system(self) -> LinearSystem:
        labels = self.volatility.states.reshape(self.volatility.n_states, -1).astype(self.dtype)
        base = self.var.astype(self.dtype).system()
        matrix = self.volatility.P.astype(self.dtype)
        return _RegimeSystem(base, matrix, labels, self.axes)
