"""Linear processes in whitened coordinates, which AR1, AR and VAR all reduce to.

For `x' = b + B x + e` with mean `mu`, take a `C` with `C C' = Var(e)`, and let `y = inv(C) (x - mu)`. Then

    y' = A y + shocks,    A = inv(C) B C,

and the shocks are independent with variance one. So each axis of `y` can be discretized by itself, given the current
state (Farmer and Toda, 2017).

The first section works out which state variables are lags, since those shift exactly and need no grid of their own.
The second has `LinearSystem`, which is the equation above. The third extends it to fewer shocks than variables.
"""

import math
import operator
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any, ClassVar, NamedTuple, Self

import jax
from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.arrays import to_device, xp
from jaxdisc.base.checks import Rule, is_traced, show
from jaxdisc.base.linalg import (
    block_diagonal,
    diagonal,
    dot,
    epsilon,
    lyapunov,
    smallest_eigenvalue,
    solve,
    steep,
)
from jaxdisc.base.programs import program
from jaxdisc.base.tree import in_numpy
from jaxdisc.base.unstable import is_eager
from jaxdisc.processes.markov import Axis, Conditional, MarkovProcess, Population
from jaxdisc.processes.nodes import (
    UNBOUNDED,
    Scales,
    balanced_span,
    bounded_spans,
    finest_bend,
    spans_for_linear_moves,
)
from jaxdisc.processes.shocks import STANDARD_NORMAL, Normal, Shock, wave

# --- Which state variables are lags ---


class Lags(NamedTuple):
    """The state variables, grouped by how many periods back they look.

    Variables with more lags come first in each group. A Cholesky factor in that order makes each
    whitened lag a function of lags that the state holds.

    Attributes:
        variables: The state variable on each axis.
        counts: The size of each group. The first holds the variables that are not lags.
        shockless: The axes among those that have no shock of their own.
    """

    variables: tuple[int, ...]
    counts: tuple[int, ...]
    shockless: tuple[int, ...] = ()

    @property
    def current(self) -> tuple[int, ...]:
        """The state variables that are not lags."""
        return self.variables[: self.counts[0]]

    @property
    def complete(self) -> bool:
        """Whether every variable has the same number of lags."""
        return len(set(self.counts)) == 1

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The axes in the order of `variables`."""
        return lag_axes(self.counts, self.shockless)


@cache
def lag_axes(counts: tuple[int, ...], shockless: tuple[int, ...] = ()) -> tuple[Axis, ...]:
    """The axes of groups of these sizes. The first group is free, and each later one lags the one before."""
    everything = tuple(range(sum(counts)))
    is_ar1 = counts == (1,)
    axes = [Axis(everything, autoregressive=is_ar1, shockless=k in shockless) for k in range(counts[0])]
    for depth, count in enumerate(counts[1:]):
        start = sum(counts[:depth])
        axes += [Axis((k,), lag_of=k) for k in range(start, start + count)]
    return tuple(axes)


def variable_pulls(slopes: Array, axes: tuple[Axis, ...]) -> Array:
    """Absolute slopes on the free axes, in the last dimension, with those on each one's lags added to its own."""
    # For each axis, this is the free axis of which it is a lag, or else itself.
    origins: list[int] = []
    for k, axis in enumerate(axes[: slopes.shape[-1]]):
        origins.append(k if axis.lag_of is None else origins[axis.lag_of])
    membership = xp.eye(max(origins) + 1, dtype=slopes.dtype)[xp.asarray(origins)]
    return dot(xp.abs(slopes), membership)


def regular_lags(size: int, lags: int) -> Lags:
    """`size` variables, each with the same number of lags."""
    return Lags(tuple(range(size * lags)), (size,) * lags)


def detect_lags(coefs: list[list[float]], cov: list[list[float]]) -> Lags:
    """Read the lags off a companion form: variables with no shock whose equation copies another variable."""
    size = len(coefs)
    # This maps a variable to the one that is its lag.
    copies = {}
    for k, row in enumerate(coefs):
        has_shock = any(cov[k]) or any(line[k] for line in cov)
        if not has_shock and sorted(row) == [0] * (size - 1) + [1]:
            copies[row.index(1)] = k
    # A history is a variable followed by its lags.
    histories = [[k] for k in range(size) if k not in copies.values()]
    for history in histories:
        while history[-1] in copies:
            history.append(copies[history[-1]])
    if sum(map(len, histories)) != size:
        # Some variables copy each other in a circle, so we take none as a lag.
        return regular_lags(size, 1)
    histories.sort(key=len, reverse=True)
    variables: list[int] = []
    counts = []
    for depth in range(len(histories[0])):
        group = [history[depth] for history in histories if depth < len(history)]
        variables += group
        counts.append(len(group))
    return Lags(tuple(variables), tuple(counts))


# --- The whitened system ---


# How many past shocks enter a stationary law with their own distribution.
PAST_SHOCKS = 1024
# What a prepared system keeps of the process that it stands in for.
_KEPT = ("names", "gaussian", "rotatable", "has_tails")


def stationarity(radius: Array, coefs: Array) -> Rule:
    """The rule that every root is inside the unit circle."""
    remedy = (
        f"has a root of modulus {show(radius)}, so the process is not stationary: every root must be "
        "below 1. Difference or detrend the data"
    )
    bound = 1 - 4 * epsilon(radius)
    modulus = radius if is_traced(radius) else radius.item()
    return Rule(modulus < bound, "coefs", coefs, remedy)


class LinearProcess(MarkovProcess):
    """A process whose `system()` is a `LinearSystem`, which also gives its true moments."""

    #: Whether the state moves only the mean of an axis's law.
    shifts: ClassVar[bool] = True
    _has_stationary_law = True
    _portable = True

    @property
    def axes(self) -> tuple[Axis, ...]:
        return lag_axes((1,))

    @property
    def gaussian(self) -> bool:
        """Whether its innovation has a normal density with a fixed covariance. A singular one has no density."""
        return True

    @property
    def rotatable(self) -> bool:
        """Whether its free axes may be rotated."""
        return False

    @property
    def has_tails(self) -> bool:
        return True

    def system(self) -> "LinearSystem":
        raise NotImplementedError

    def conditional_moments(self, state: Array) -> tuple[Array, Array]:
        return self.system().conditional_moments(state)

    def population(self) -> Population:
        return _population(self) if xp.on_host else to_device(_population(self))


class LinearSystem(LinearProcess):
    """`y' = coefs @ y + shocks`, for the user's state `mean + transform @ y`.

    The free axes come first, and each has its own independent shock of variance one.

    Attributes:
        cov: The stationary covariance of `y`.
        scalar: Whether the user's state is a number rather than a vector.
        sound: Whether the parameters of the process that it stands in for are valid. `prepared` sets it.
    """

    data: ClassVar[tuple[str, ...]] = ("coefs", "cov", "mean", "transform", "shock", "sound")
    static = ("_axes", "scalar", "_columns", *_KEPT)
    _is_affine = True
    _spans_follow = True
    _is_homoskedastic = True
    names: tuple[str, ...] | None = None
    gaussian: bool = False
    rotatable: bool = False
    has_tails: bool = False

    def __init__(
        self, coefs: Array, mean: Array, transform: Array, shock: Shock, axes: tuple[Axis, ...], scalar: bool
    ) -> None:
        self.coefs = coefs
        self.mean = mean
        self.transform = transform
        self.shock = shock
        self._axes = axes
        self.scalar = scalar
        # `prepared` copies these from the process.
        self.names = None
        self.gaussian = False
        self.rotatable = False
        self.has_tails = False
        self.sound: Any = None
        # The column of the state that each axis stands for.
        self._columns = tuple(range(len(axes)))
        self.cov = lyapunov(coefs, self._shock_cov())

    @property
    def axes(self) -> tuple[Axis, ...]:
        return self._axes

    @property
    def _lag_columns(self) -> tuple[int, ...]:
        return tuple(self._columns[k] for k in super()._lag_columns)

    @property
    def dtype(self) -> Any:
        return self.coefs.dtype

    def system(self) -> Self:
        return self

    def valid(self) -> Array:
        return self.sound

    def moment_rules(self, count: int) -> Iterable[Rule]:
        return self.shock.moment_rules(count)

    @property
    def size(self) -> int:
        """The number of shocks."""
        return sum(axis.free for axis in self._axes)

    @property
    def std(self) -> Array:
        """The unconditional standard deviation of each free axis."""
        return xp.sqrt(diagonal(self.cov)[: self.size])

    @property
    def axes_in_units(self) -> Array:
        """The transform, or the identity if the shocks are off, so that it can be inverted."""
        identity = xp.eye(len(self.transform), dtype=self.transform.dtype)
        return xp.where((self.transform == 0).all(), identity, self.transform)

    @property
    def slopes(self) -> Array:
        """The coefficients in the user's units."""
        return solve(self.axes_in_units.T, dot(self.axes_in_units, self.coefs).T).T

    def _shock_cov(self) -> Array:
        """The covariance of the axes' shocks: a diagonal of ones, with zeros for the axes that have none."""
        is_free = xp.arange(len(self.coefs)) < self.size
        return xp.diag(is_free.astype(self.coefs.dtype))

    def _shock_loadings(self) -> Array:
        """How the user's state responds to each axis's independent shock."""
        return self.transform

    def _constants(self) -> Array:
        """Which free axes never move, because no shock reaches them or their variable."""
        unreached = diagonal(self.cov)[: self.size] < 0.5
        switched_off = (self.transform == 0).all()
        return unreached | switched_off

    def held_at_zero(self, zeros: Array) -> Any:
        """The same system, marked as having no derivative in these entries. See `steep`."""
        return self._replace(coefs=steep(zeros) * self.coefs, transform=steep(zeros) * self.transform)

    def rotated(self, rotation: Array) -> Self:
        """The same process on other axes. Every lag turns with the current values."""
        basis = block_diagonal([rotation] * (len(self.coefs) // self.size))
        coefs = dot(basis.T, self.coefs, basis)
        cov = dot(basis.T, self.cov, basis)
        return self._replace(coefs=coefs, cov=cov, transform=dot(self.transform, basis))

    def narrowed(self, axes: tuple[Axis, ...]) -> Self:
        """The same process, where each axis is known to depend only on these parents."""
        return self._replace(_axes=axes)

    def variance_range(self) -> Array:
        """The least and the greatest conditional variance of a shock."""
        return xp.ones(2, self.coefs.dtype)

    def scales(self, k: int) -> Scales:
        one = xp.ones((), self.coefs.dtype)
        return Scales(0 * one, xp.sqrt(self.cov[k, k]), one)

    def conditional(self, k: int, now: Sequence[Array], ahead: Sequence[Array]) -> Conditional:
        # A subclass may have a parent beyond the linear axes, such as a regime.
        parents = [j for j in self._axes[k].parents if j < len(self.coefs)]
        terms = (self.coefs[k, j] * now[j] for j in parents)
        mean = sum(terms, xp.zeros((), self.coefs.dtype))
        return Conditional(mean, 1.0, self.shock)

    def persistence(self, k: int, now: Sequence[Array]) -> Array:
        return self.coefs[k, k]

    def to_state(self, values: Sequence[Array]) -> Array:
        state = self.mean + sum(self.transform[:, j] * values[j] for j in range(len(self.coefs)))
        return state[..., 0] if self.scalar else state

    def from_points(self, k: int, points: Array) -> Array:
        variable = xp.argmax(xp.abs(self.transform[:, k]))
        return (points - self.mean[variable]) / self.transform[variable, k]

    def interval(self, k: int, n: int, span: Array | None) -> tuple[Array, Array]:
        """The papers' box: the same on every axis, scaled by the least variance in any direction."""
        size = self.size
        variance = self.cov[0, 0] if size == 1 else smallest_eigenvalue(self.cov[:size, :size])
        half_in_stds = (n - 1) ** 0.5 if span is None else span
        half = xp.sqrt(variance) * half_in_stds
        return -half, half

    def auto_spans(self, k: int, shape: tuple[int, ...], moments: int) -> tuple[Array, Array]:
        spacing = self.shock.spacing(moments, self.coefs.dtype)
        smoothness = self.shock.smoothness(self.coefs.dtype)
        below, above = (
            balanced_span(shape[k], self.std[k], moments, 1, smoothness * tail, spacing)
            for tail in self.shock.reach()
        )
        room = self.room_below(k)
        if room is None:
            return below, above
        normal = balanced_span(shape[k], self.std[k], moments)
        return bounded_spans(below, above, normal, room, self.std[k], moments)

    def auto_bend(self, k: int, below: Array, above: Array) -> Array | None:
        if isinstance(self.shock, Normal) or self.shock.lowest() is not None:
            return None
        # A normal's two reaches sum to 2, so only clearly longer tails bend the grid.
        heavy = xp.clip(sum(self.shock.reach()) - 2.2, 0, 1)
        # The furthest conditional mean, plus one shock deviation, lies this share of the way to the grid's end.
        share = xp.abs(self.coefs[k]).sum() + 1 / (xp.minimum(below, above) * self.std[k])
        return heavy * finest_bend(share)

    def room_below(self, k: int) -> Array | None:
        lowest = self.shock.lowest()
        if lowest is None:
            return None
        # Without a negative coefficient, the lowest shock for ever is the worst that can happen.
        room = -lowest / (1 - self.coefs[k].sum()) / self.std[k]
        return xp.where((self.coefs[k] >= 0).all(), xp.minimum(room, UNBOUNDED), UNBOUNDED)

    def log_weight(self, values: Sequence[Array]) -> Array:
        identity = xp.eye(len(self.cov), dtype=self.cov.dtype)
        precision = 1 / self.cov if len(self.cov) == 1 else solve(self.cov, identity)
        indices = range(len(self.cov))
        # The quadratic form is written out, because each of the values may be a column of states.
        terms = [values[i] * sum(precision[i, j] * values[j] for j in indices) for i in indices]
        return -sum(terms[1:], terms[0]) / 2

    def conditional_moments(self, state: Array) -> tuple[Array, Array]:
        cov = dot(self._shock_loadings(), self._shock_cov(), self._shock_loadings().T)
        return self.mean + dot(state - self.mean, self.slopes.T), cov

    def _characteristic(self, state: Array, frequencies: Array) -> Array:
        loadings = dot(frequencies, self._shock_loadings())
        shocked = [k for k, axis in enumerate(self._axes) if axis.free and not axis.shockless]
        shocks = [self.shock._characteristic(loadings[:, k]) for k in shocked]
        mean, _ = self.conditional_moments(state)
        return wave(dot(mean - state, frequencies.T)) * math.prod(shocks)

    def _axis_values(self, state: Array) -> list[Array]:
        inverse = solve(self.axes_in_units, xp.eye(len(self.coefs), dtype=state.dtype))
        return list(dot(inverse, state - self.mean))

    def _stationary_moments(self) -> tuple[Array, Array]:
        return self.mean, dot(self.transform, self.cov, self.transform.T)

    def _stationary_characteristic(self, frequencies: Array) -> Array:
        """`E[exp(i t . (x - mean))]`: a product over the past shocks, of which the distant ones sum to a normal."""

        # The loop carries how many shocks are done, their product, and the frequencies `t` on the state before them.
        def earlier(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, total, t = carry
            shocks = self.shock._characteristic(dot(t, responses).ravel()).reshape(len(t), -1)
            return count + responses.shape[1], total * shocks.prod(1), dot(t, power)

        def matters(carry: tuple[Array, Array, Array]) -> Array:
            count, _, t = carry
            return (count < PAST_SHOCKS) & (xp.abs(t).max() > 1e-9)

        total = wave(0 * frequencies[:, 0])
        t = dot(frequencies, self.transform)
        if not isinstance(self.shock, Normal):
            # The shocks are taken 32 at a time, by the state's responses to them. Five doublings give those.
            responses = xp.eye(len(self.coefs), 1, dtype=self.dtype)
            power = self.coefs
            for _ in range(5):
                responses = xp.concatenate([responses, dot(power, responses)], 1)
                power = dot(power, power)
            _, total, t = loops.while_loop(matters, earlier, (xp.int32(0), total, t))
        return total * self._normal_characteristic(t)

    def _normal_characteristic(self, t: Array) -> Array:
        """`E[exp(i t . y)]` for each row of `t`, if `y` were normal with its stationary covariance."""
        variances = (dot(t, self.cov) * t).sum(1)
        return STANDARD_NORMAL._characteristic(xp.sqrt(xp.abs(variances)))

    def _cumulants(self, order: int) -> Array:
        """Each variable's standardized cumulant of this order, per unit of the single shock's.

        Cumulants of independent shocks add up, so it is the sum over all horizons of the variable's impulse response
        to the power `order`. We sum that as a tensor over the axes, and each step doubles the horizons it covers.
        """

        def double(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            total, power = carry
            moved = total
            for _axis in range(order):
                moved = xp.moveaxis(dot(moved, power.T), -1, 0)
            return total + moved, dot(power, power)

        start = xp.pad(xp.ones((1,) * order, self.dtype), (0, len(self.coefs) - 1))
        total, _ = loops.fori_loop(0, 40, double, (start, self.coefs))
        stds = xp.sqrt(diagonal(dot(self.transform, self.cov, self.transform.T)))
        rows = self.transform / stds[:, None]
        return loops.vmap(lambda row: dot(total, *[row] * order), rows)

    def population(self) -> Population:
        cov = dot(self.transform, self.cov, self.transform.T)
        autocov = dot(self.transform, self.coefs, self.cov, self.transform.T)
        skewness = xp.zeros_like(self.mean)
        kurtosis = xp.full_like(self.mean, 3)
        if not isinstance(self.shock, Normal):
            _, _, third, fourth = self.shock.standard_moments(4)
            skewness = third * self._cumulants(3)
            kurtosis = 3 + (fourth - 3) * self._cumulants(4)
        return Population(self.mean, cov, autocov, skewness, kurtosis)


@program(host=in_numpy)
def _population(process: LinearProcess) -> Population:
    return process.system().population()


@program(host=in_numpy, compile_after=3000)
def _prepare(process: LinearProcess) -> LinearSystem:
    """The process's system, with what it needs to stand in for the process."""
    system = process.system()
    sound = process.valid()
    kept = {name: getattr(process, name) for name in _KEPT}
    return system._replace(sound=sound, **kept)


def prepared(process: object) -> Any:
    """A process that gives the same chains, with the algebra that every method needs done by one shared program.

    A concrete process remembers it for as long as it holds the same arrays.
    """
    if not isinstance(process, LinearProcess) or isinstance(process, LinearSystem) or len(process.axes) == 1:
        return process
    if not is_eager():
        return _prepare(process)
    leaves, structure = jax.tree.flatten(process)
    if "_prepared" in process.__dict__:
        known_structure, known_leaves, system = process.__dict__["_prepared"]
        if known_structure == structure and all(map(operator.is_, leaves, known_leaves)):
            return system
    system = _prepare(process)
    process.__dict__["_prepared"] = structure, leaves, system
    return system


def is_gaussian(process: MarkovProcess) -> bool:
    """Whether a process is a Gaussian autoregression."""
    return isinstance(process, LinearProcess) and process.gaussian


def is_rotatable(process: MarkovProcess) -> bool:
    """Whether a process is linear, with several free axes that may be rotated."""
    return isinstance(process, LinearProcess) and process.rotatable


# --- A VAR with fewer shocks than variables ---
# A variable whose innovation the earlier ones determine gets an axis with no shock of its own. Its next value is
# known from the current state, and a row draws it from the two nearest nodes.


# A shock counts as none below this share of the variance that other shocks bring to its variable in one period.
NEGLIGIBLE = 1e-5


def known_entries(given: Any, array: Array) -> Any:
    """An array's entries as lists. Under `jit` they are NaN, except those that were `given` as plain numbers."""
    if is_traced(array):
        # Under `grad` alone, this gives back the concrete values.
        array = xp.stop_gradient(array)
    if not is_traced(array):
        return array.tolist()
    if isinstance(given, list | tuple):
        return [known_entries(entry, part) for entry, part in zip(given, array, strict=True)]
    if not is_traced(given):
        return given.tolist() if hasattr(given, "tolist") else given
    if array.ndim:
        return [known_entries(given, part) for part in array]
    return math.nan


def without_own_shock(
    coefs: list[list[float]], cov: list[list[float]], order: Sequence[int], tol: float
) -> tuple[int, ...]:
    """The places in `order` where a Cholesky factorization meets a zero pivot, or a negligible shock.

    Entries that are not known are NaN, and never count as zero. If no variable has a shock, the result is empty: that
    process is switched off, and not singular.
    """
    # This is the covariance of the shocks that are still to come, given those before them.
    rest = {i: {j: cov[i][j] for j in order} for i in order}

    def vanishes(k: int, row: dict[int, float]) -> bool:
        """Whether what is left of shock `k` has no variance, and no covariance with the later shocks."""
        inflow = sum(coefs[k][i] * cov[i][j] * coefs[k][j] for i in order for j in order)
        if abs(cov[k][k]) < NEGLIGIBLE * inflow:
            share, variance = NEGLIGIBLE, inflow
        else:
            share, variance = tol, cov[k][k]
        for j in (k, *rest):
            other_variance = variance if j == k else cov[j][j]
            is_small = row[j] == 0 or abs(row[j]) <= share * abs(variance * other_variance) ** 0.5
            if not is_small:
                return False
        return True

    def eliminate(k: int, row: dict[int, float]) -> None:
        """Condition the later shocks on shock `k`. Exact zeros are skipped, so that a NaN does not spread."""
        correlated = [i for i in rest if row[i]]
        for i in correlated:
            for j in order:
                if row[j]:
                    rest[i][j] -= row[i] * row[j] / row[k]

    found = []
    for place, k in enumerate(order):
        row = rest.pop(k)
        if vanishes(k, row):
            found.append(place)
        elif row[k]:
            eliminate(k, row)
    return tuple(found) if len(found) < len(order) else ()


class SingularSystem(LinearSystem):
    """A linear system where some free axes have no shock. Those are scaled to a stationary variance of one."""

    shifts = False
    _spans_follow = False
    _is_homoskedastic = False

    def _shock_cov(self) -> Array:
        has_shock = [axis.free and not axis.shockless for axis in self._axes]
        return xp.diag(xp.asarray(has_shock, self.coefs.dtype))

    def standardized(self, variances: Array) -> "SingularSystem":
        """The system with that scaling, given the variance of each free axis's variable in the units of its axis."""
        # The floor keeps the scale positive on an axis that never moves.
        least = xp.maximum(epsilon(variances) * variances, xp.finfo(variances.dtype).tiny ** 0.5)
        stds = xp.sqrt(xp.maximum(diagonal(self.cov)[: self.size], least))
        by_axis: list[Array] = []
        for k, axis in enumerate(self._axes):
            if axis.shockless:
                by_axis.append(stds[k])
            elif axis.lag_of is None:
                by_axis.append(xp.ones_like(stds[0]))
            else:
                by_axis.append(by_axis[axis.lag_of])
        scale = xp.stack(by_axis)
        return self._replace(
            coefs=self.coefs * scale[None] / scale[:, None],
            cov=self.cov / scale[None] / scale[:, None],
            transform=self.transform * scale[None],
        )

    @property
    def std(self) -> Array:
        has_shock = self._shock_cov().sum(0)[: self.size] > 0
        return xp.sqrt(xp.where(has_shock, diagonal(self.cov)[: self.size], 1))

    def scales(self, k: int) -> Scales:
        return super().scales(k)._replace(std=self.std[k])

    def conditional(self, k: int, now: Sequence[Array], ahead: Sequence[Array]) -> Conditional:
        law = super().conditional(k, now, ahead)
        return law._replace(std=xp.zeros_like(law.mean)) if self._axes[k].shockless else law

    def interval(self, k: int, n: int, span: Array | None) -> tuple[Array, Array]:
        if span is None:
            span, _ = self.auto_spans(k, (n,) * self.size, 2)
        half = self.std[k] * span
        return -half, half

    def auto_spans(self, k: int, shape: tuple[int, ...], moments: int) -> tuple[Array, Array]:
        # In stationary standard deviations, the system is a single linear move with no drift.
        pulls = variable_pulls(self.coefs[: self.size], self._axes) * self.std[None] / self.std[:, None]
        shocks = (diagonal(self._shock_cov())[: self.size] / self.std)[None]
        drifts = 0 * shocks
        span = spans_for_linear_moves(shape[: self.size], moments, pulls[None], drifts, shocks)[k]
        return span, span

    def log_weight(self, values: Sequence[Array]) -> Array:
        squares = sum((values[k] / self.std[k]) ** 2 for k in range(self.size))
        return -squares / xp.asarray(2, self.dtype)

    def _rounding_gains(self) -> Array:
        def stationary_variances(shock_variances: Array) -> Array:
            return diagonal(lyapunov(self.coefs, xp.diag(shock_variances)))[: self.size]

        # Row `k` is what a unit of variance on axis `k` adds to each free axis. The worst share counts.
        units = xp.eye(self.size, len(self.coefs), dtype=self.dtype)
        added = loops.vmap(stationary_variances, units)
        worst = (added / self.std[None] ** 2).max(1)
        shockless = 1 - diagonal(self._shock_cov())[: self.size]
        return worst * shockless
