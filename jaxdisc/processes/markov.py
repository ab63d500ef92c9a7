"""The one interface between processes and methods.

A process describes its state as a few *axes*, in coordinates of its own choosing. Each axis moves by a law on the line,

    next value = mean + std * z,

where `z` is a standardized shock. The law may depend on the current state and on the next value of another axis.
Methods ask for nothing else, so a new family is one subclass of `MarkovProcess`, and a chain can be stored as one small
factor for each axis.

Read `Axis`, `Conditional` and `MarkovProcess` first. The second section derives the defaults of that class from the
laws of the axes. The last is for processes that give the law of their whole next state at once.
"""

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

# --- The interface ---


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
    """The law of an axis's next value: `mean + std * z`, where `z` is `shock` standardized.

    Attributes:
        mean: The conditional mean.
        std: The conditional standard deviation.
        shock: The shape of the law, whose own mean and standard deviation are ignored. The default is normal.
    """

    mean: Array
    std: Any
    shock: Shock = STANDARD_NORMAL


class Population(NamedTuple):
    """The stationary moments of the `K` state variables.

    Attributes:
        mean: The means, `(K,)`.
        cov: The covariance matrix, `(K, K)`.
        autocov: The covariance of the next state, in the rows, with the current one, `(K, K)`.
        skewness: Each variable's standardized third moment, `(K,)`.
        kurtosis: Each variable's standardized fourth moment, `(K,)`. It is 3 for a normal law.
    """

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
    _has_stationary_law: bool = False
    # What was read off concrete parameters and cannot be seen under jit. A pinned grid carries it to `_structured_as`.
    _structure: Any = None
    # The columns of a chain's states that are measured against the process.
    _measured = slice(None)

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The structure of the state."""
        return (Axis((0,)),)

    @property
    def _lag_columns(self) -> Any:
        """The columns of the state that are lags."""
        return tuple(k for k, axis in enumerate(self.axes) if axis.lag_of is not None)

    @property
    def _auxiliary(self) -> tuple[int, ...]:
        """The columns of the state that are lags or a log variance."""
        if self.log_variance_axis is None:
            return tuple(self._lag_columns)
        return (*self._lag_columns, self.log_variance_axis)

    @property
    def _is_affine(self) -> bool:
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
        """The law of an axis's next value.

        Args:
            k: The index of the axis.
            now: The current value of every axis.
            ahead: The next value of each axis in its `given`.
        """
        raise NotImplementedError

    def transitions(self, k: int) -> Array:
        """The transition matrix of an axis with a `size`. The values on that axis are 0, 1, ...

        Args:
            k: The index of the axis.
        """
        raise NotImplementedError

    def to_state(self, values: Sequence[Array]) -> Array:
        """A state in the user's units.

        Args:
            values: Its value on every axis.
        """
        return values[0] if len(values) == 1 else xp.stack(list(values))

    def persistence(self, k: int, now: Sequence[Array]) -> Array:
        """The slope of an `autoregressive` axis's next value in its current one.

        Args:
            k: The index of the axis.
            now: The current value of every axis.
        """
        raise NotImplementedError

    def log_weight(self, values: Sequence[Array]) -> Array | None:
        """Roughly the stationary log density, if known. Some families weigh their rows by it to place their nodes.

        Args:
            values: A state's value on every axis.
        """
        return None

    def explain_nan(self, states: Array, moments: int) -> str:
        """The error message for a chain that came out as NaN.

        Args:
            states: The chain's states.
            moments: How many moments its rows were to match.
        """
        return (
            f"The conditional density or one of the first {moments} moments of {type(self).__name__} is NaN "
            "on this grid: keep the grid inside the process's support, or use float64."
        )

    def moment_rules(self, count: int) -> Iterable[Rule]:
        """The conditions for the conditional moments to exist.

        Args:
            count: How many moments are needed.
        """
        return ()

    def conditional_moments(self, state: Array) -> tuple[Array, Array]:
        """The mean `(K,)` and covariance `(K, K)` of the next state.

        Args:
            state: The current state in the user's units, `(K,)`.
        """
        return _next_moments(self, state)

    def _characteristic(self, state: Array, frequencies: Array) -> Array:
        """`E[exp(i t . (x' - x))]` given the state `x`, for each row `t` of `frequencies`."""
        return _next_characteristic(self, state, frequencies)

    def _axis_values(self, state: Array) -> list[Array]:
        """The inverse of `to_state`."""
        is_identity = type(self).to_state is MarkovProcess.to_state
        return list(state) if is_identity else _invert_to_state(self, state)

    def _spread(self, k: int, law: Conditional) -> Array:
        """An axis's standard deviation over that of its shock. `law` is its law at the middle of the grid."""
        _, std, shock_std = self.scales(k)
        return xp.asarray(std / shock_std, self.dtype)

    def _caveat(self) -> str | None:
        """How far the law that is discretized is from the process's own equation, if that matters."""
        return None

    def _rounding_gains(self) -> Array:
        """For each free axis with no shock, the stationary variance that a unit of variance in its rows adds."""
        gains = [5 if axis.shockless else 0 for axis in self.axes if axis.free]
        return xp.asarray(gains, self.dtype)

    def population(self) -> Population | None:
        """The true stationary moments, or `None` if they have no closed form."""
        return None


_system = program(host=in_numpy)(lambda process: process.system())


def system_of(process: MarkovProcess) -> Any:
    """`process.system()`, for a caller that may be on the host."""
    is_direct = not xp.on_host or type(process).system is MarkovProcess.system
    return process.system() if is_direct else _system(process)


def require_process(process: object) -> MarkovProcess:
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
    is_single = isinstance(names, str) or not isinstance(names, Iterable)
    names = (str(names),) if is_single else tuple(map(str, names))
    if len(names) != size or len(set(names)) != size:
        raise ValueError(f"names={names!r} does not fit {size} variables: pass one distinct name for each.")
    return names


def default_names(size: int) -> tuple[str, ...]:
    """The names `x1`, `x2`, ... of variables that the user did not name."""
    return tuple(f"x{k + 1}" for k in range(size))


# --- Defaults that follow from the laws of the axes ---

# The next state is a center plus, for each of these pairs, the vector times an independent standardized shock.
Moves = list[tuple[Array, Shock]]


def _state(system: MarkovProcess, values: Sequence[Array]) -> Array:
    """The state with these values on the axes, as a vector even if there is one variable."""
    return jnp.atleast_1d(system.to_state(list(values)))


def _expect(system: MarkovProcess, state: Array, function: Callable[[Array, Moves], Any]) -> Any:
    """The mean of `function(center, moves)`, over the axes that have to be summed or integrated numerically.

    Those are the finite ones, those that another is given, and all of them if the state is not linear in the axes.
    The shocks of the other axes reach `function` as `moves`, so that it can integrate them in closed form.
    """
    axes = system.axes
    now = system._axis_values(state)
    dtype = state.dtype
    given = {earlier for axis in axes for earlier in axis.given}

    def is_summed(k: int) -> bool:
        if axes[k].size:
            return True
        return axes[k].free and (k in given or not system._is_affine)

    summed = [k for k in range(len(axes)) if is_summed(k)]
    lags = {k: now[axis.lag_of] for k, axis in enumerate(axes) if axis.lag_of is not None}

    # Below, `ahead` holds the next values that are settled so far, by axis.
    def law_of(k: int, ahead: dict[int, Array]) -> Any:
        return system.conditional(k, now, [ahead[earlier] for earlier in axes[k].given])

    def evaluate(ahead: dict[int, Array]) -> Any:
        """Call `function` with each remaining axis at its mean, and with the state's slope in that axis's shock."""
        laws = {k: law_of(k, ahead) for k in range(len(axes)) if k not in ahead}
        means = [jnp.asarray(laws[k].mean, dtype) if k in laws else ahead[k] for k in range(len(axes))]

        def moved(k: int, z: Array) -> Array:
            values = list(means)
            values[k] = means[k] + laws[k].std * z
            return _state(system, values)

        center = _state(system, means)
        moves = []
        for k, law in laws.items():
            slope = jax.jacfwd(partial(moved, k))(jnp.zeros((), dtype))
            moves.append((slope, law.shock))
        return function(center, moves)

    def sum_over(remaining: list[int], ahead: dict[int, Array]) -> Any:
        """Average over the next value of the first remaining axis, and within that over the others."""
        if not remaining:
            return evaluate(ahead)
        k, *later = remaining
        if axes[k].size:
            points = jnp.arange(axes[k].size, dtype=dtype)
            matrix = jnp.asarray(system.transitions(k), dtype)
            weights = matrix[now[k].astype(jnp.int32)]
        else:
            law = law_of(k, ahead)
            # The rules multiply across axes, so three or more take coarse ones.
            coarse = len(summed) > 2
            z, weights = law.shock._rule(dtype, coarse)
            points = law.mean + law.std * z
        results = jax.vmap(lambda point: sum_over(later, ahead | {k: point}))(points)

        def average(values: Array) -> Array:
            column = weights.reshape((-1,) + (1,) * (values.ndim - 1))
            return jnp.where(column > 0, column.astype(values.dtype) * values, 0).sum(0)

        return jax.tree.map(average, results)

    # An axis that is given another comes after it.
    in_order = sorted(summed, key=lambda k: len(axes[k].given))
    return sum_over(in_order, lags)


def _next_characteristic(system: MarkovProcess, state: Array, frequencies: Array) -> Array:
    """`E[exp(i t . (x' - x))]` given the state `x`, for each row `t` of `frequencies`."""

    def given(center: Array, moves: Moves) -> Array:
        total = wave(dot(frequencies, center - state))
        for slope, shock in moves:
            total *= shock._characteristic(dot(frequencies, slope))
        return total

    return _expect(system, state, given)


def _next_moments(system: MarkovProcess, state: Array) -> tuple[Array, Array]:
    """The mean and the covariance of the next state."""
    mean = _expect(system, state, lambda center, _: center)

    def squares(center: Array, moves: Moves) -> Any:
        slopes = [slope for slope, _ in moves]
        return sum(jnp.outer(vector, vector) for vector in (center - mean, *slopes))

    return mean, _expect(system, state, squares)


def _invert_to_state(system: Any, state: Array) -> list[Array]:
    """The value of `state` on every axis.

    For each combination of values on the finite axes, we solve for the continuous ones by Newton's method. The
    combination that comes closest to `state` wins.
    """
    axes = system.axes
    dtype = state.dtype
    continuous = [k for k, axis in enumerate(axes) if not axis.size]
    middles: list[Array | float] = []
    for k in continuous:
        if axes[k].free:
            middles.append(system.middle(k))
        else:
            middles.append(middles[continuous.index(axes[k].lag_of)])
    start = jnp.asarray(middles, dtype)

    def invert(labels: Array) -> tuple[Array, Array]:
        """The best values on all axes with these `labels` on the finite ones, and their squared distance."""

        def values(x: Array) -> list[Array]:
            continuous_values = iter(x)
            finite_values = iter(labels)
            return [next(finite_values if axis.size else continuous_values) for axis in axes]

        # Each variable is measured against its slope at the start, so that units do not matter.
        unit = jnp.abs(jax.jacfwd(lambda x: _state(system, values(x)))(start)).sum(1)

        def gap(x: Array) -> Array:
            return (_state(system, values(x)) - state) / jnp.where(unit > 0, unit, 1)

        def step(_: Array, x: Array) -> Array:
            slopes = jax.jacfwd(gap)(x)
            gram = dot(slopes.T, slopes)
            # The ridge keeps the equations solvable where an axis does not move the state.
            ridge = jnp.diag(jnp.where(diagonal(gram) > 0, epsilon(x) * diagonal(gram), 1))
            direction = solve(gram + ridge, dot(gap(x), slopes))
            # We take the best of the full step and its halvings.
            lengths = jnp.exp2(-jnp.arange(12, dtype=dtype))
            options = x[None] - lengths[:, None] * direction[None]
            distances = (jax.vmap(gap)(options) ** 2).sum(1)
            return options[jnp.nanargmin(distances)]

        found = loops.fori_loop(0, 20, step, start)
        return jnp.stack(values(found)), (gap(found) ** 2).sum()

    finite_ranges = [range(axis.size) for axis in axes if axis.size]
    combinations = jnp.asarray(list(product(*finite_ranges)), dtype)
    found, gaps = jax.vmap(invert)(combinations)
    return list(found[jnp.nanargmin(gaps)])


# --- Processes with a joint law ---
# These can be discretized on any set of points. Each row is then one dual problem over the whole next state.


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
        """How many orders of features `joint` has.

        Args:
            moments: How many moments it is asked for.
        """
        return moments

    def joint(self, now: Array, points: Array, moments: int) -> Joint:
        """The law of the next state on a set of points.

        Args:
            now: The current state in the user's units, `(K,)`.
            points: The possible next states in the same units, `(J, K)`.
            moments: How many moments to match.
        """
        raise NotImplementedError


def power_features(
    z: Array, marginal_moments: Callable[[int], list[Any]], moments: int
) -> tuple[Array, tuple[int, ...]]:
    """Features and orders for a `Joint`, from points `z` of shape `(K, J)` with target mean 0 and covariance I.

    Order two holds every cross product. Higher orders hold each variable's own power.
    """
    size = len(z)
    features = list(z)
    orders = [1] * size
    if moments > 1:
        pairs = [(i, j) for i in range(size) for j in range(i + 1)]
        features += [z[i] * z[j] - float(i == j) for i, j in pairs]
        orders += [2] * len(pairs)
    for order in range(3, moments + 1):
        features += [z[i] ** order - marginal_moments(i)[order - 1] for i in range(size)]
        orders += [order] * size
    return jnp.stack(features), tuple(orders)
