"""A Gaussian VAR whose parameters follow a finite chain, of regimes or of ages.

    x' = intercept[s] + coefs[s] @ x + N(0, cov[s]),

where `s` is the next regime. No single change of coordinates makes the shocks of all regimes independent, so each
regime has its own center and its own axes. The nodes on those axes are shared, and so stand for different values of `x`
in each regime.

This is what `SwitchingVAR` and `LifeCycleVAR` have in common. `Regimes` is the equation with its true moments,
`shock_axes` chooses the axes, and `RegimeSystem` is the process on them. The last section checks the parameters.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import Rule, as_array
from jaxdisc.base.linalg import (
    by_precision,
    diagonal,
    dot,
    extremes,
    plane_rotation,
    semidefinite_root,
    solve_lower,
)
from jaxdisc.base.programs import program
from jaxdisc.base.types import DType
from jaxdisc.processes.linear import variable_pulls
from jaxdisc.processes.markov import Axis, Conditional, MarkovProcess, Population
from jaxdisc.processes.nodes import Scales, spans_for_linear_moves
from jaxdisc.processes.shocks import STANDARD_NORMAL, Shock, wave

# --- The equation and its true moments ---


class Regimes(NamedTuple):
    """`x' = intercept[s] + coefs[s] @ x + N(0, cov[s])`, where `s` is the next regime and `x` includes any lags.

    The user's state is `x + offset[r]` followed by the regime `r`. Every field has the regime as its first dimension.

    Attributes:
        law: The stationary law of the regimes, whose transition `matrix` this is. Ages have `None` for a matrix, since
            each leads to the next.
        means: The mean of `x` given the regime, and `covs` its covariance.
    """

    matrix: Any
    law: Array
    coefs: Array
    intercept: Array
    cov: Array
    offset: Array
    means: Array
    covs: Array

    def states(self, x: Array) -> Array:
        """The user's states, from an `x` in each regime."""
        return xp.concatenate([x + self.offset, xp.arange(len(x), dtype=x.dtype)[:, None]], 1)

    def ahead(self, state: Array) -> tuple[Array, Array, Array]:
        """The next state as a mixture of normals, as in `mixture_moments`."""
        regime = state[-1].astype(xp.int32)
        x = state[:-1] - self.offset[regime]
        if self.matrix is not None:
            return self.matrix[regime], self.states(self.intercept + dot(self.coefs, x)), self.cov
        age = (regime + 1) % len(self.law)
        mean = xp.append(
            self.intercept[age] + dot(self.coefs[age], x) + self.offset[age], age.astype(x.dtype)
        )
        return xp.ones(1, x.dtype), mean[None], self.cov[age][None]

    def population(self) -> Population:
        """The stationary moments. Skewness and kurtosis need not exist, and are left NaN."""
        states = self.states(self.means)
        mean, cov = mixture_moments(self.law, states, self.covs)

        def next_mean(state: Array) -> Array:
            weights, means, _ = self.ahead(state)
            return dot(weights, means)

        # The autocovariance is that between the regimes' means plus the average of that within a regime.
        ahead = jax.vmap(next_mean)(states) - mean[None]
        if self.matrix is None:
            expected_coefs = xp.roll(self.coefs, -1, 0)
        else:
            expected_coefs = xp.tensordot(self.matrix, self.coefs, 1, precision="highest")
        within = dot(expected_coefs, self.covs)
        between = dot(ahead.T, self.law[:, None] * (states - mean[None]))
        autocov = between + _average(self.law, within)
        return Population(mean, cov, autocov, xp.nan * mean, xp.nan * mean)


def _average(weights: Array, matrices: Array) -> Array:
    """The weighted mean of matrices, with a last row and column of zeros for the regime."""
    return xp.pad((weights[:, None, None] * matrices).sum(0), (0, 1))


def mixture_moments(weights: Array, means: Array, covs: Array) -> tuple[Array, Array]:
    """The mean and covariance of a mixture of normals over states, whose `covs` leave out the regime."""
    mean = dot(weights, means)
    between = means - mean[None]
    return mean, dot(between.T, weights[:, None] * between) + _average(weights, covs)


def _mixture_characteristic(weights: Array, means: Array, covs: Array, center: Array, t: Array) -> Array:
    """`E[exp(i t . (x - center))]` under such a mixture, for each row of `t`."""
    variances = (dot(t[:, :-1], covs) * t[None, :, :-1]).sum(2)
    damping = xp.exp(-variances / 2)
    return wave(dot(means - center[None], t.T), weights[:, None] * damping).sum(0)


# --- The axes of each regime ---


def _principal_axes(cov: Array) -> Array:
    """The eigenvectors nearest to the identity, by Jacobi's rotations, which have derivatives even at ties."""

    def sweep(_: Array, basis: Array) -> Array:
        for i, j in combinations(range(len(cov)), 2):
            turned = dot(basis.T, cov, basis)
            gap = turned[i, i] - turned[j, j]
            across = 2 * turned[i, j]
            tied = xp.abs(gap) + xp.abs(across) <= 1e-5 * (turned[i, i] + turned[j, j])
            # A positive run gives the smaller of the rotations that would do, and a huge one gives none at a tie.
            rise = xp.where(gap < 0, -across, across)
            run = xp.where(tied, xp.inf, xp.abs(gap)).clip(max=1e15)
            angle = xp.arctan2(rise, run)
            basis = dot(basis, plane_rotation(len(cov), i, j, angle / 2))
        return basis

    # With two variables, one rotation is exact.
    sweeps = 5 if len(cov) > 2 else 1
    return loops.fori_loop(0, sweeps, sweep, xp.eye(len(cov), dtype=cov.dtype))


def shock_axes(cov: Array, spread: Array) -> tuple[Array, Array, Array]:
    """For each regime, axes along which shocks of covariance `cov` are independent and `spread` has unit variances.

    Of such axes, these are nearest to the principal axes of `spread`, so that a box of nodes wastes few corners.
    The result is the axes as columns, their inverse, and the standard deviation of the shock along each.
    """
    roots = jax.vmap(semidefinite_root)(cov)
    identity = xp.eye(cov.shape[1], dtype=cov.dtype)
    shocked = jax.vmap(diagonal)(roots) > 0
    # A missing shock is filled in, so that the root can be inverted.
    roots = roots + xp.where(shocked[:, None], 0, identity[None])
    full_rank = shocked.all(1)[:, None, None]
    inverses = jax.vmap(solve_lower, (0, None))(roots, identity)
    # The regimes that have every shock all turn alike, to the principal axes of their mean whitened spread.
    whitened_spread = xp.where(full_rank, dot(inverses, spread, inverses.mT), 0).mean(0)
    principal = _principal_axes(whitened_spread)
    turn = xp.where(full_rank, principal[None], identity[None])
    inverses = dot(turn.mT, inverses)
    variances = jax.vmap(diagonal)(dot(inverses, spread, inverses.mT))
    # An axis with no spread has all its nodes at the mean, and any law will do on it.
    moves = (variances > 0).astype(cov.dtype)
    stds = xp.sqrt(variances * moves + (1 - moves))
    axes = dot(roots, turn) * (moves * stds)[:, None]
    inverses = inverses * (moves / stds)[..., None]
    shock_stds = xp.where(shocked | (moves == 0), 1 / stds, 0)
    return axes, inverses, shock_stds


# --- The process on those axes ---


class Either(Shock):
    """One of two shocks, by a condition that may be traced."""

    def __init__(self, condition: Array, first: Shock, second: Shock) -> None:
        self._condition = condition
        self._shocks = (first, second)
        self.has_tails = first.has_tails and second.has_tails

    def _pick(self, ask: Callable[[Shock], Any]) -> Any:
        """Ask both shocks, and keep the first one's answer where the condition holds."""
        first, second = self._shocks
        return jax.tree.map(partial(xp.where, self._condition), ask(first), ask(second))

    def log_density(self, z: Array) -> Array:
        return self._pick(lambda shock: shock.log_density(z))

    def standard_moments(self, count: int) -> list[Array | float]:
        higher = self._pick(lambda shock: shock.standard_moments(count)[2:])
        return [0.0, 1.0, *higher][:count]

    def _characteristic(self, u: Array) -> Array:
        return self._pick(lambda shock: shock._characteristic(u))

    def tails(self, z: Array) -> tuple[Array, Array]:
        return self._pick(lambda shock: shock.tails(z))


class RegimeSystem(MarkovProcess):
    """The process on axes `y`, with `x = centers[r] + frames[r] @ y` in regime `r`.

    A move from `r` to `s` is `y' = drifts[r, s] + slopes[r, s] @ y + stds[s] * N(0, I)` on the free axes. Ages have
    one move each, and so their `drifts` and `slopes` have length one in the first dimension. `tails` is as in
    `spans_for_linear_moves`. With one variable, `shocks` may hold each regime's shock, in place of the normal.
    """

    data = ("regimes", "centers", "frames", "drifts", "slopes", "stds", "tails", "shocks")
    static = ("_axes", "_age_axis")

    def __init__(
        self, axes: tuple[Axis, ...], age_axis: int | None, *fields: Any, shocks: tuple[Shock, ...] = ()
    ) -> None:
        self._axes = axes
        self._age_axis = age_axis
        self.shocks = shocks
        self.regimes, self.centers, self.frames, self.drifts, self.slopes, self.stds, self.tails = fields

    @property
    def axes(self) -> tuple[Axis, ...]:
        return self._axes

    def transitions(self, k: int) -> Array:
        law, matrix = self.regimes.law, self.regimes.matrix
        return xp.roll(xp.eye(len(law), dtype=law.dtype), 1, axis=1) if matrix is None else matrix

    def conditional(self, k: int, now: Sequence[Array], ahead: Sequence[Array]) -> Conditional:
        regime = now[-1].astype(xp.int32)
        before: Array | int
        if ahead:
            before = regime
            after = ahead[0].astype(xp.int32)
        else:
            # Ages are given no next value, as each has only one move.
            before = 0
            after = (regime + 1) % len(self.stds)
        mean = sum(self.slopes[before, after, k, j] * x for j, x in enumerate(now[:-1]))
        shock = self.shocks[0] if self.shocks else STANDARD_NORMAL
        for number, own in enumerate(self.shocks[1:], 1):
            shock = Either(xp.asarray(after == number), own, shock)
        return Conditional(self.drifts[before, after, k] + mean, self.stds[after, k], shock)

    def to_state(self, values: Sequence[Array]) -> Array:
        regime = values[-1].astype(xp.int32)
        x = sum(self.frames[regime, :, j] * y for j, y in enumerate(values[:-1]))
        return xp.append((self.centers + self.regimes.offset)[regime] + x, values[-1])

    def scales(self, k: int) -> Scales:
        least, _ = extremes(xp.where(self.stds[:, k] > 0, self.stds[:, k], 1))
        return Scales(0 * least, xp.ones_like(least), least)

    def auto_spans(self, k: int, shape: tuple[int, ...], moments: int) -> tuple[Array, Array]:
        size = self.stds.shape[1]
        # Each pair of regimes is one linear move.
        drifts = self.drifts.reshape(-1, size)
        stds = xp.tile(self.stds, (len(self.slopes), 1))
        pulls = variable_pulls(self.slopes, self._axes).reshape(-1, size, size)
        span = spans_for_linear_moves(shape[:size], moments, pulls, xp.abs(drifts), stds, self.tails)[k]
        return span, span

    def _spread(self, k: int, law: Conditional) -> Array:
        # The distribution error of a persistent axis says little of its shock's skewness, which needs more points.
        finer = 1.5 if self.shocks else 1
        return finer * super()._spread(k, law) * xp.maximum(self.tails[k], 1) ** 0.7

    def log_weight(self, values: Sequence[Array]) -> Array:
        regime = values[-1].astype(xp.int32)
        return xp.log(self.regimes.law[regime]) - sum(y**2 for y in values[:-1]) / 2

    def _characteristic(self, state: Array, frequencies: Array) -> Array:
        weights, means, covs = self.regimes.ahead(state)
        if not self.shocks:
            return _mixture_characteristic(weights, means, covs, state, frequencies)
        own = xp.stack([shock._characteristic(shock.std * frequencies[:, 0]) for shock in self.shocks])
        return (wave(dot(means - state[None], frequencies.T), weights[:, None]) * own).sum(0)

    def _stationary_moments(self) -> tuple[Array, Array]:
        return mixture_moments(self.regimes.law, self.regimes.states(self.regimes.means), self.regimes.covs)

    def _stationary_characteristic(self, frequencies: Array) -> Array:
        """That of a mixture with one normal for each regime. It is exact for ages, as each cohort is normal."""
        regimes = self.regimes
        center, _ = self._stationary_moments()
        means = regimes.states(regimes.means)
        return _mixture_characteristic(regimes.law, means, regimes.covs, center, frequencies)


class RegimeProcess(MarkovProcess):
    """A process whose `system()` is a `RegimeSystem`."""

    @property
    def has_tails(self) -> bool:
        return True

    def _regimes(self) -> Regimes:
        """The equation in each regime, with the moments of `x` there."""
        raise NotImplementedError

    def accepts_axis_points(self) -> bool:
        return False

    def conditional_moments(self, state: Array) -> tuple[Array, Array]:
        return mixture_moments(*self._regimes().ahead(state))

    def population(self) -> Population:
        return _population(self)


@program()
def _population(process: Any) -> Population:
    return process._regimes().population()


# --- Reading and checking the parameters ---


def stacked(name: str, value: object, count: int, shape: tuple[int, ...], dtype: DType, each: str) -> Array:
    """A parameter of this shape, shared or one for `each` of `count`, as a stack. One variable needs no brackets."""
    array = as_array(name, value, dtype)
    is_bare_numbers = array.ndim < 2 and max(shape) == 1 and array.size in (1, count)
    is_number_for_vector = array.ndim == 0 and len(shape) == 1
    if is_bare_numbers:
        array = array.reshape(-1, *shape)
    elif array.shape not in (shape, (count, *shape)) and not is_number_for_vector:
        raise ValueError(
            f"{name} has shape {array.shape}: pass {shape}, or {(count, *shape)} with one for each {each}."
        )
    return xp.broadcast_to(array, (count, *shape))


@jax.jit
@partial(xp.vectorize, signature="(k,k)->()")
def _is_covariance(cov: Array) -> Array:
    """Whether a matrix is symmetric and positive semidefinite, so that its root gives it back."""
    root = semidefinite_root(cov)
    stds = xp.sqrt(diagonal(cov))
    allowed = by_precision(cov, 1e-8, 1e-4) * stds[:, None] * stds[None]
    return (xp.abs(dot(root, root.T) - cov) <= allowed).all()


def covariance_rules(**matrices: Array) -> Iterable[Rule]:
    """The rule that each is a covariance matrix, or a stack of them."""
    remedy = "is not symmetric and positive semidefinite: pass a covariance, and check its correlations"
    return (Rule(_is_covariance(x).all(), name, x, remedy) for name, x in matrices.items())
