"""Linear processes in whitened coordinates, which AR1, AR and VAR all reduce to."""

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
from jaxdisc.base.linalg import block_diagonal, diagonal, dot, epsilon, lyapunov, smallest_eigenvalue, solve
from jaxdisc.base.programs import is_eager, program
from jaxdisc.base.tree import in_numpy
from jaxdisc.processes.markov import Axis, Conditional, MarkovProcess, Population
from jaxdisc.processes.nodes import (
    UNBOUNDED,
    Scales,
    balanced_span,
    finest_bend,
    spans,
    spans_for_linear_moves,
)
from jaxdisc.processes.shocks import STANDARD_NORMAL, Normal, Shock, wave

# --- Which of a VAR's state variables are lags of others.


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
        return self.variables[: self.counts[0]]

    @property
    def complete(self) -> bool:
        """Whether every variable has the same number of lags."""
        return len(set(self.counts)) == 1

    @property
    def axes(self) -> tuple[Axis, ...]:
        return lag_axes(self.counts, self.shockless)


@cache
def lag_axes(counts: tuple[int, ...], shockless: tuple[int, ...] = ()) -> tuple[Axis, ...]:
    """The axes of groups of these sizes. The first group is free, and each later one lags the one before."""
    axes = [
        Axis(tuple(range(sum(counts))), autoregressive=counts == (1,), shockless=k in shockless)
        for k in range(counts[0])
    ]
    for depth, count in enumerate(counts[1:]):
        start = sum(counts[:depth])
        axes += [Axis((k,), lag_of=k) for k in range(start, start + count)]
    return tuple(axes)


def variable_pulls(slopes: Array, axes: tuple[Axis, ...]) -> Array:
    """Absolute slopes on the free axes, in the last dimension, with those on each one's lags added to its own."""
    own: list[int] = []
    for k, axis in enumerate(axes[: slopes.shape[-1]]):
        own.append(k if axis.lag_of is None else own[axis.lag_of])
    return dot(xp.abs(slopes), xp.eye(max(own) + 1, dtype=slopes.dtype)[xp.asarray(own)])


def regular_lags(size: int, lags: int) -> Lags:
    """`size` variables, each with the same number of lags."""
    return Lags(tuple(range(size * lags)), (size,) * lags)


def detect_lags(coefs: list[list[float]], cov: list[list[float]]) -> Lags:
    """Read the lags off a companion form: variables with no shock whose equation copies another variable."""
    size = len(coefs)
    copies = {
        row.index(1): k
        for k, row in enumerate(coefs)
        if not any(cov[k]) and not any(line[k] for line in cov) and sorted(row) == [0] * (size - 1) + [1]
    }
    histories = [[k] for k in range(size) if k not in copies.values()]
    for history in histories:
        while history[-1] in copies:
            history.append(copies[history[-1]])
    if sum(map(len, histories)) != size:
        return regular_lags(size, 1)
    histories.sort(key=len, reverse=True)
    groups = [
        [history[depth] for history in histories if depth < len(history)]
        for depth in range(len(histories[0]))
    ]
    return Lags(tuple(k for group in groups for k in group), tuple(map(len, groups)))


# --- Linear processes in whitened coordinates, which AR1, AR and VAR all reduce to.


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
    return Rule((radius if is_traced(radius) else radius.item()) < bound, "coefs", coefs, remedy)


class LinearProcess(MarkovProcess):
    """A process whose `system()` is a `LinearSystem`, which also gives its true moments."""

    #: Whether the state moves only the mean of an axis's law.
    shifts: ClassVar[bool] = True
    _has_stationary_law = _portable = True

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
    """

    data: ClassVar[tuple[str, ...]] = ("coefs", "cov", "mean", "transform", "shock", "sound")
    static = ("_axes", "scalar", "_columns", *_KEPT)
    _is_affine = _spans_follow = _is_homoskedastic = True
    names: Any = None
    gaussian: Any = False
    rotatable: Any = False
    has_tails: Any = False

    def __init__(
        self, coefs: Array, mean: Array, transform: Array, shock: Shock, axes: tuple[Axis, ...], scalar: bool
    ) -> None:
        self.coefs, self.mean, self.transform, self.shock = coefs, mean, transform, shock
        self._axes, self.scalar = axes, scalar
        self.names, self.gaussian, self.rotatable, self.has_tails = None, False, False, False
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
        return xp.diag((xp.arange(len(self.coefs)) < self.size).astype(self.coefs.dtype))

    def _shock_loadings(self) -> Array:
        """How the user's state responds to each axis's independent shock."""
        return self.transform

    def _constants(self) -> Array:
        """Which free axes never move, because no shock reaches them or their variable."""
        return (diagonal(self.cov)[: self.size] < 0.5) | (self.transform == 0).all()

    def rotated(self, rotation: Array) -> Self:
        """The same process on other axes. Every lag turns with the current values."""
        basis = block_diagonal([rotation] * (len(self.coefs) // self.size))
        coefs, cov = (dot(basis.T, matrix, basis) for matrix in (self.coefs, self.cov))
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
        terms = (self.coefs[k, j] * now[j] for j in self._axes[k].parents if j < len(self.coefs))
        return Conditional(sum(terms, xp.zeros((), self.coefs.dtype)), 1.0, self.shock)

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
        half = xp.sqrt(variance) * ((n - 1) ** 0.5 if span is None else span)
        return -half, half

    def auto_spans(self, k: int, shape: tuple[int, ...], moments: int) -> tuple[Array, Array]:
        spacing = self.shock.spacing(moments, self.coefs.dtype)
        smoothness = self.shock.smoothness(self.coefs.dtype)
        below, above = (
            balanced_span(shape[k], self.std[k], moments, 1, smoothness * tail, spacing)
            for tail in self.shock.reach()
        )
        if (room := self.room_below(k)) is None:
            return below, above
        normal = balanced_span(shape[k], self.std[k], moments)
        return spans(below, above, normal, room, self.std[k], moments)

    def auto_bend(self, k: int, below: Array, above: Array) -> Array | None:
        if isinstance(self.shock, Normal) or self.shock.lowest() is not None:
            return None
        heavy = xp.clip(sum(self.shock.reach()) - 2.2, 0, 1)
        share = xp.abs(self.coefs[k]).sum() + 1 / (xp.minimum(below, above) * self.std[k])
        return heavy * finest_bend(share)

    def room_below(self, k: int) -> Array | None:
        if (lowest := self.shock.lowest()) is None:
            return None
        # Without a negative coefficient, the lowest shock for ever is the worst that can happen.
        room = -lowest / (1 - self.coefs[k].sum()) / self.std[k]
        return xp.where((self.coefs[k] >= 0).all(), xp.minimum(room, UNBOUNDED), UNBOUNDED)

    def log_weight(self, values: Sequence[Array]) -> Array:
        identity = xp.eye(len(self.cov), dtype=self.cov.dtype)
        precision = 1 / self.cov if len(self.cov) == 1 else solve(self.cov, identity)
        count = range(len(self.cov))
        terms = [values[i] * sum(precision[i, j] * values[j] for j in count) for i in count]
        return -sum(terms[1:], terms[0]) / 2

    def conditional_moments(self, state: Array) -> tuple[Array, Array]:
        cov = dot(self._shock_loadings(), self._shock_cov(), self._shock_loadings().T)
        return self.mean + dot(state - self.mean, self.slopes.T), cov

    def _characteristic(self, state: Array, frequencies: Array) -> Array:
        loadings = dot(frequencies, self._shock_loadings())
        shocks = [
            self.shock._characteristic(loadings[:, k])
            for k, x in enumerate(self._axes)
            if x.free and not x.shockless
        ]
        return wave(dot(self.conditional_moments(state)[0] - state, frequencies.T)) * math.prod(shocks)

    def _axis_values(self, state: Array) -> list[Array]:
        inverse = solve(self.axes_in_units, xp.eye(len(self.coefs), dtype=state.dtype))
        return list(dot(inverse, state - self.mean))

    def _stationary_moments(self) -> tuple[Array, Array]:
        return self.mean, dot(self.transform, self.cov, self.transform.T)

    def _stationary_characteristic(self, frequencies: Array) -> Array:
        """`E[exp(i t . (x - mean))]`: a product over the past shocks, of which the distant ones sum to a normal."""

        def earlier(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, total, t = carry
            shocks = self.shock._characteristic(dot(t, responses).ravel()).reshape(len(t), -1)
            return count + responses.shape[1], total * shocks.prod(1), dot(t, power)

        def matters(carry: tuple[Array, Array, Array]) -> Array:
            return (carry[0] < PAST_SHOCKS) & (xp.abs(carry[2]).max() > 1e-9)

        total, t = wave(0 * frequencies[:, 0]), dot(frequencies, self.transform)
        if not isinstance(self.shock, Normal):
            # The shocks are taken 32 at a time, by the state's responses to them.
            responses, power = xp.eye(len(self.coefs), 1, dtype=self.dtype), self.coefs
            for _ in range(5):
                responses, power = xp.concatenate([responses, dot(power, responses)], 1), dot(power, power)
            _, total, t = loops.while_loop(matters, earlier, (xp.int32(0), total, t))
        return total * STANDARD_NORMAL._characteristic(xp.sqrt(xp.abs((dot(t, self.cov) * t).sum(1))))

    def _cumulants(self, order: int) -> Array:
        """Each variable's standardized cumulant per unit of the single shock's, from its responses to that power."""

        def double(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            total, power = carry
            moved = total
            for _axis in range(order):
                moved = xp.moveaxis(dot(moved, power.T), -1, 0)
            return total + moved, dot(power, power)

        start = xp.pad(xp.ones((1,) * order, self.dtype), (0, len(self.coefs) - 1))
        total = loops.fori_loop(0, 40, double, (start, self.coefs))[0]
        rows = self.transform / xp.sqrt(diagonal(dot(self.transform, self.cov, self.transform.T)))[:, None]
        return loops.vmap(lambda row: dot(total, *[row] * order), rows)

    def population(self) -> Population:
        cov = dot(self.transform, self.cov, self.transform.T)
        autocov = dot(self.transform, self.coefs, self.cov, self.transform.T)
        skewness, kurtosis = xp.zeros_like(self.mean), xp.full_like(self.mean, 3)
        if not isinstance(self.shock, Normal):
            _, _, third, fourth = self.shock.standard_moments(4)
            skewness = third * self._cumulants(3)
            kurtosis = 3 + (fourth - 3) * self._cumulants(4)
        return Population(self.mean, cov, autocov, skewness, kurtosis)


@program("finding the true moments", host=in_numpy)
def _population(process: LinearProcess) -> Population:
    return process.system().population()


@program("whitening the process", host=in_numpy)
def _prepare(process: LinearProcess) -> LinearSystem:
    return process.system()._replace(
        sound=process.valid(), **{name: getattr(process, name) for name in _KEPT}
    )


def prepared(process: Any) -> Any:
    """A process that gives the same chains, with the algebra that every method needs done by one shared program.

    A concrete process remembers it for as long as it holds the same arrays.
    """
    if not isinstance(process, LinearProcess) or isinstance(process, LinearSystem) or len(process.axes) == 1:
        return process
    if not is_eager():
        return _prepare(process)
    leaves, structure = jax.tree.flatten(process)
    known = process.__dict__.get("_prepared")
    if known is None or known[0] != structure or not all(map(operator.is_, leaves, known[1])):
        known = process.__dict__["_prepared"] = structure, leaves, _prepare(process)
    return known[2]


def is_gaussian(process: MarkovProcess) -> bool:
    """Whether a process is a Gaussian autoregression."""
    return isinstance(process, LinearProcess) and process.gaussian


def is_rotatable(process: MarkovProcess) -> bool:
    """Whether a process is linear, with several free axes that may be rotated."""
    return isinstance(process, LinearProcess) and process.rotatable


# --- A VAR with fewer shocks than variables.
#
# A variable whose innovation the earlier ones determine gets an axis with no shock of its own. Its next value is
# known
# from the current state, and a row draws it from the two nearest nodes.


# A shock counts as none below this share of the variance that other shocks bring to its variable in one period.
NEGLIGIBLE = 1e-5


def known_entries(given: Any, array: Array) -> Any:
    """An array's entries as lists. Under `jit` they are NaN, except those that were `given` as plain numbers."""
    if is_traced(array) and is_traced(array := xp.stop_gradient(array)):
        if isinstance(given, list | tuple):
            return [known_entries(x, part) for x, part in zip(given, array, strict=True)]
        if is_traced(given):
            return [known_entries(given, part) for part in array] if array.ndim else math.nan
        return given.tolist() if hasattr(given, "tolist") else given
    return array.tolist()


def without_own_shock(
    coefs: list[list[float]], cov: list[list[float]], order: Sequence[int], tol: float
) -> tuple[int, ...]:
    """The places in `order` where a Cholesky factorization meets a zero pivot, or a negligible shock."""
    rest, found = {i: {j: cov[i][j] for j in order} for i in order}, []
    for place, k in enumerate(order):
        row = rest.pop(k)
        inflow = sum(coefs[k][i] * cov[i][j] * coefs[k][j] for i in order for j in order)
        faint = abs(cov[k][k]) < NEGLIGIBLE * inflow
        share, own = (NEGLIGIBLE, inflow) if faint else (tol, cov[k][k])
        if all(
            row[j] == 0 or abs(row[j]) <= share * abs(own * (own if j == k else cov[j][j])) ** 0.5
            for j in (k, *rest)
        ):
            found.append(place)
        elif row[k]:
            for i in filter(row.get, rest):
                rest[i] = {j: x - (row[j] and row[i] * row[j] / row[k]) for j, x in rest[i].items()}
    return tuple(found) if len(found) < len(order) else ()


class SingularSystem(LinearSystem):
    """A linear system where some free axes have no shock. Those are scaled to a stationary variance of one."""

    shifts = _spans_follow = _is_homoskedastic = False

    def _shock_cov(self) -> Array:
        return xp.diag(xp.asarray([x.free and not x.shockless for x in self._axes], self.coefs.dtype))

    def standardized(self, variances: Array) -> "SingularSystem":
        """The system with that scaling, given the variance of each free axis's variable in the units of its axis."""
        least = xp.maximum(epsilon(variances) * variances, xp.finfo(variances.dtype).tiny ** 0.5)
        stds = xp.sqrt(xp.maximum(diagonal(self.cov)[: self.size], least))
        each: list[Array] = []
        for k, x in enumerate(self._axes):
            each.append(stds[k] if x.shockless else xp.ones_like(stds[0]) if x.free else each[x.lag_of or 0])
        scale = xp.stack(each)
        return self._replace(
            coefs=self.coefs * scale[None] / scale[:, None],
            cov=self.cov / scale[None] / scale[:, None],
            transform=self.transform * scale[None],
        )

    @property
    def std(self) -> Array:
        own = self._shock_cov().sum(0)[: self.size] > 0
        return xp.sqrt(xp.where(own, diagonal(self.cov)[: self.size], 1))

    def scales(self, k: int) -> Scales:
        return super().scales(k)._replace(std=self.std[k])

    def conditional(self, k: int, now: Sequence[Array], ahead: Sequence[Array]) -> Conditional:
        law = super().conditional(k, now, ahead)
        return law._replace(std=xp.zeros_like(law.mean)) if self._axes[k].shockless else law

    def interval(self, k: int, n: int, span: Array | None) -> tuple[Array, Array]:
        half = self.std[k] * (self.auto_spans(k, (n,) * self.size, 2)[0] if span is None else span)
        return -half, half

    def auto_spans(self, k: int, shape: tuple[int, ...], moments: int) -> tuple[Array, Array]:
        pulls = variable_pulls(self.coefs[: self.size], self._axes) * self.std[None] / self.std[:, None]
        shocks = (diagonal(self._shock_cov())[: self.size] / self.std)[None]
        span = spans_for_linear_moves(shape[: self.size], moments, pulls[None], 0 * shocks, shocks)[k]
        return span, span

    def log_weight(self, values: Sequence[Array]) -> Array:
        return -sum((values[k] / self.std[k]) ** 2 for k in range(self.size)) / xp.asarray(2, self.dtype)

    def _rounding_gains(self) -> Array:
        unit = xp.eye(self.size, len(self.coefs), dtype=self.dtype)
        added = loops.vmap(lambda x: diagonal(lyapunov(self.coefs, xp.diag(x)))[: self.size], unit)
        return (added / self.std[None] ** 2).max(1) * (1 - diagonal(self._shock_cov())[: self.size])
