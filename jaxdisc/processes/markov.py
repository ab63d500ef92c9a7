"""The one interface between processes and methods."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import Rule
from jaxdisc.base.linalg import diagonal, dot, epsilon, solve
from jaxdisc.base.programs import program
from jaxdisc.base.tree import Parameters, in_numpy
from jaxdisc.processes.nodes import GridRules
from jaxdisc.processes.shocks import STANDARD_NORMAL, Shock, wave

# --- Expectations over a process's next state, from the laws of its axes alone.


# The next state is a centre plus, for each of these, a vector times an independent standardized shock.
Moves = list[tuple[Array, Shock]]


def _state(system: Any, values: Sequence[Array]) -> Array:
    return jnp.atleast_1d(system.to_state(list(values)))


def _expect(system: Any, state: Array, function: Callable[[Array, Moves], Any]) -> Any:
    """The mean of `function(centre, moves)`, over the axes that have to be summed or integrated numerically.

    Those are the finite ones, those that another is given, and all of them if the state is not linear in the axes.
    """
    axes, now, dtype = system.axes, system._axis_values(state), state.dtype
    given = {g for axis in axes for g in axis.given}
    summed = [k for k, x in enumerate(axes) if x.size or (x.free and (k in given or not system._is_affine))]
    known = {k: now[x.lag_of] for k, x in enumerate(axes) if x.lag_of is not None}

    def law_of(k: int, ahead: dict[int, Array]) -> Any:
        return system.conditional(k, now, [ahead[g] for g in axes[k].given])

    def over(rest: list[int], ahead: dict[int, Array]) -> Any:
        if not rest:
            laws = {k: law_of(k, ahead) for k in range(len(axes)) if k not in ahead}
            means = [jnp.asarray(laws[k].mean, dtype) if k in laws else ahead[k] for k in range(len(axes))]

            def moved(k: int, z: Array) -> Array:
                return _state(system, [*means[:k], means[k] + laws[k].std * z, *means[k + 1 :]])

            slopes = (jax.jacfwd(partial(moved, k))(jnp.zeros((), dtype)) for k in laws)
            return function(
                _state(system, means), [(x, law.shock) for x, law in zip(slopes, laws.values(), strict=True)]
            )
        if axes[k := rest[0]].size:
            points = jnp.arange(axes[k].size, dtype=dtype)
            weights = jnp.asarray(system.transitions(k), dtype)[now[k].astype(jnp.int32)]
        else:
            law = law_of(k, ahead)
            z, weights = law.shock._rule(dtype, len(summed) > 2)
            points = law.mean + law.std * z
        results = jax.vmap(lambda x: over(rest[1:], ahead | {k: x}))(points)

        def average(x: Array) -> Array:
            own = weights.reshape(-1, *[1] * (x.ndim - 1))
            return jnp.where(own > 0, own.astype(x.dtype) * x, 0).sum(0)

        return jax.tree.map(average, results)

    return over(sorted(summed, key=lambda k: len(axes[k].given)), known)


def characteristic(system: Any, state: Array, frequencies: Array) -> Array:
    """`E[exp(i t . (x' - x))]` given the state `x`, for each row `t` of `frequencies`."""

    def given(center: Array, moves: Moves) -> Array:
        total = wave(dot(frequencies, center - state))
        for slope, shock in moves:
            total *= shock._characteristic(dot(frequencies, slope))
        return total

    return _expect(system, state, given)


def moments(system: Any, state: Array) -> tuple[Array, Array]:
    """The mean and the covariance of the next state."""
    mean = _expect(system, state, lambda center, _: center)

    def squares(center: Array, moves: Moves) -> Any:
        return sum(jnp.outer(x, x) for x in (center - mean, *(x for x, _ in moves)))

    return mean, _expect(system, state, squares)


def axis_values(system: Any, state: Array) -> list[Array]:
    """The inverse of `to_state`: by Newton's method on the continuous axes, for each value of the finite ones."""
    axes, dtype = system.axes, state.dtype
    continuous = [k for k, x in enumerate(axes) if not x.size]
    middles: list[Any] = []
    for k in continuous:
        middles.append(system.middle(k) if axes[k].free else middles[continuous.index(axes[k].lag_of)])
    start = jnp.asarray(middles, dtype)

    def invert(labels: Array) -> tuple[Array, Array]:
        def values(x: Array) -> list[Array]:
            own, finite = iter(x), iter(labels)
            return [next(finite if axis.size else own) for axis in axes]

        # Each variable is measured against its slope at the start, so that units do not matter.
        unit = jnp.abs(jax.jacfwd(lambda x: _state(system, values(x)))(start)).sum(1)

        def gap(x: Array) -> Array:
            return (_state(system, values(x)) - state) / jnp.where(unit > 0, unit, 1)

        def step(_: Array, x: Array) -> Array:
            slopes = jax.jacfwd(gap)(x)
            gram = dot(slopes.T, slopes)
            ridge = jnp.diag(jnp.where(diagonal(gram) > 0, epsilon(x) * diagonal(gram), 1))
            direction = solve(gram + ridge, dot(gap(x), slopes))
            options = x[None] - jnp.exp2(-jnp.arange(12, dtype=dtype))[:, None] * direction[None]
            return options[jnp.nanargmin((jax.vmap(gap)(options) ** 2).sum(1))]

        found = loops.fori_loop(0, 20, step, start)
        return jnp.stack(values(found)), (gap(found) ** 2).sum()

    found, gaps = jax.vmap(invert)(
        jnp.asarray(list(product(*(range(x.size) for x in axes if x.size))), dtype)
    )
    return list(found[jnp.nanargmin(gaps)])


# --- The one interface between processes and methods.


class Axis(NamedTuple):
    """What is known of an axis without looking at a parameter.

    Attributes:
        parents: The axes of the current state that its next value depends on.
        given: At most one axis whose next value it depends on.
        lag_of: The axis whose current value is its next value, if it is a lag.
        size: Its number of states, if it is a finite chain already; see `MarkovProcess.transitions`.
        takes_span: Whether a single `span=` applies to it.
        always_even: Whether it keeps an even grid under any named grid, as its marginal law is not normal.
        autoregressive: Whether its next value is linear in its own, with a fixed variance; see
            `MarkovProcess.persistence`.
        shockless: Whether the current state determines its next value, so that its `Conditional` has a `std` of zero.
    """

    parents: tuple[int, ...]
    given: tuple[int, ...] = ()
    lag_of: int | None = None
    size: int | None = None
    takes_span: bool = True
    always_even: bool = False
    autoregressive: bool = False
    shockless: bool = False

    @property
    def free(self) -> bool:
        """Whether it has to be discretized."""
        return self.lag_of is None and self.size is None


class Conditional(NamedTuple):
    """The law of an axis's next value: `mean + std * z`, where `z` is `shock` standardized."""

    mean: Array
    std: Any
    shock: Shock = STANDARD_NORMAL


class Population(NamedTuple):
    """The stationary moments of the `K` state variables, with `autocov` at lag one."""

    mean: Array
    cov: Array
    autocov: Array
    skewness: Array
    kurtosis: Array


class MarkovProcess(Parameters, GridRules):
    """The base of every process. Subclass it to add a family that every method can discretize.

    A process lives on axes, in coordinates of its own choosing, and each axis moves by a law on the line.
    A subclass names its parameters in `data` and provides `axes`, `scales` and `conditional`, and for
    `jd.accuracy` also `population`. The rest has defaults.
    """

    names: tuple[str, ...] | None = None
    # The axis, and the column of the state, that counts the ages of a life cycle.
    _age_axis: int | None = None
    # Whether it has `_stationary_moments` and `_stationary_characteristic`.
    _has_stationary_law: Any = False
    # What was read off concrete parameters and cannot be seen under jit. A pinned grid carries it to `_structured_as`.
    _structure: Any = None
    # The columns of a chain's states that are measured against it.
    _measured = slice(None)

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The structure of the state."""
        return (Axis((0,)),)

    @property
    def _lag_columns(self) -> Any:
        """The columns of the state that are lags."""
        return tuple(k for k, x in enumerate(self.axes) if x.lag_of is not None)

    @property
    def _auxiliary(self) -> tuple[int, ...]:
        """Those and the column of a log variance."""
        return (*self._lag_columns, *[self.log_variance_axis or 0] * (self.log_variance_axis is not None))

    @property
    def _is_affine(self) -> Any:
        """Whether the state is known to be linear in the free axes, given the others."""
        return type(self).to_state is MarkovProcess.to_state

    @property
    def has_tails(self) -> bool:
        """Whether the shock of every `conditional` has `tails`."""
        return False

    def system(self) -> "MarkovProcess":
        """The process in the coordinates that methods work in. It answers the hooks below."""
        return self

    def _structured_as(self, structure: Any) -> "MarkovProcess":
        """A traced process with the `_structure` of a concrete one."""
        return self

    def conditional(self, k: int, now: Sequence[Array], ahead: Sequence[Array]) -> Conditional:
        """The law of axis `k`, given the current value of every axis and the next value of its `given`."""
        raise NotImplementedError

    def transitions(self, k: int) -> Array:
        """The transition matrix of an axis with a `size`. The values on that axis are 0, 1, ..."""
        raise NotImplementedError

    def to_state(self, values: Sequence[Array]) -> Array:
        """A state in the user's units, from its value on every axis."""
        return values[0] if len(values) == 1 else xp.stack(list(values))

    def persistence(self, k: int, now: Sequence[Array]) -> Array:
        """The slope of an `autoregressive` axis's next value in its current one."""
        raise NotImplementedError

    def log_weight(self, values: Sequence[Array]) -> Array | None:
        """Roughly the stationary log density, if known. Some families weigh their rows by it to place their nodes."""
        return None

    def explain_nan(self, states: Array, moments: int) -> str:
        """The error message for a chain that came out as NaN on these states."""
        return (
            f"The conditional density or one of the first {moments} moments of {type(self).__name__} is NaN "
            "on this grid: keep the grid inside the process's support, or use float64."
        )

    def moment_rules(self, count: int) -> Iterable[Rule]:
        """The conditions for `count` conditional moments to exist."""
        return ()

    def conditional_moments(self, state: Array) -> tuple[Array, Array]:
        """The mean `(K,)` and covariance `(K, K)` of the next state, from one of shape `(K,)`."""
        return moments(self, state)

    def _characteristic(self, state: Array, frequencies: Array) -> Array:
        """`E[exp(i t . (x' - x))]` given the state `x`, for each row `t` of `frequencies`."""
        return characteristic(self, state, frequencies)

    def _axis_values(self, state: Array) -> list[Array]:
        """The inverse of `to_state`."""
        is_identity = type(self).to_state is MarkovProcess.to_state
        return list(state) if is_identity else axis_values(self, state)

    def _spread(self, k: int, law: Conditional) -> Array:
        """How many times its shock an axis's standard deviation is, given its law at the middle of the grid."""
        _, std, shock_std = self.scales(k)
        return xp.asarray(std / shock_std, self.dtype)

    def _caveat(self) -> str | None:
        """How far the law that is discretized is from the process's own equation, if that matters."""
        return None

    def _rounding_gains(self) -> Array:
        """For each free axis with no shock, the stationary variance that a unit of variance in its rows adds."""
        return xp.asarray([5 * x.shockless for x in self.axes if x.free], self.dtype)

    def population(self) -> Population | None:
        """The true stationary moments, or `None` if they have no closed form."""
        return None


_system = program(host=in_numpy)(lambda process: process.system())


def system_of(process: MarkovProcess) -> Any:
    """`process.system()`, for a caller that may be on the host."""
    is_direct = not xp.on_host or type(process).system is MarkovProcess.system
    return process.system() if is_direct else _system(process)


def require_process(process: Any) -> MarkovProcess:
    """The argument, if it is a process."""
    if not isinstance(process, MarkovProcess):
        raise TypeError(
            f"process={process!r} is not a process: build one first, as in jd.AR1(rho=0.9, sigma=0.1)."
        )
    return process


def checked_names(names: Any, size: int) -> tuple[str, ...] | None:
    """One distinct name per variable, as text."""
    if names is None:
        return None
    names = (
        (str(names),) if isinstance(names, str) or not isinstance(names, Iterable) else tuple(map(str, names))
    )
    if len(names) != size or len(set(names)) != size:
        raise ValueError(f"names={names!r} does not fit {size} variables: pass one distinct name for each.")
    return names


# --- Processes that can be discretized on any set of points, one dual over the whole next state to a row.


class Joint(NamedTuple):
    """The law of the whole next state, on a set of `J` points.

    Attributes:
        log_density: `(J,)`, up to a constant.
        features: `(L, J)`: moment functions less their targets, scaled so that an error of one is large.
        orders: Each feature's order, rising from 1. An order is matched or given up as a whole.
    """

    log_density: Array
    features: Array
    orders: tuple[int, ...]


class JointProcess(MarkovProcess):
    """A process that knows the law of its whole next state."""

    @property
    def separable(self) -> bool:
        """Whether it also moves axis by axis. If not, every grid gives a dense matrix."""
        return True

    def orders(self, moments: int) -> int:
        """How many orders `joint` has, if it is asked for this many moments."""
        return moments

    def joint(self, now: Array, points: Array, moments: int) -> Joint:
        """The law of the next state on `points` of shape `(J, K)`, from `now`. Both are in the user's units."""
        raise NotImplementedError


def power_features(
    z: Array, marginal_moments: Callable[[int], list[Any]], moments: int
) -> tuple[Array, tuple[int, ...]]:
    """Features and orders for a `Joint`, from points `z` of shape `(K, J)` with target mean 0 and covariance I.

    Order two holds every cross product. Higher orders hold each variable's own power.
    """
    size = len(z)
    features, orders = list(z), [1] * size
    if moments > 1:
        pairs = [(i, j) for i in range(size) for j in range(i + 1)]
        features += [z[i] * z[j] - float(i == j) for i, j in pairs]
        orders += [2] * len(pairs)
    for order in range(3, moments + 1):
        features += [z[i] ** order - marginal_moments(i)[order - 1] for i in range(size)]
        orders += [order] * size
    return jnp.stack(features), tuple(orders)
