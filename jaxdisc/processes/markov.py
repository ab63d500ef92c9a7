"""The one interface between processes and methods."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from jax import Array

from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import Rule
from jaxdisc.base.programs import program
from jaxdisc.base.tree import Parameters, in_numpy
from jaxdisc.grids.rules import GridRules
from jaxdisc.processes import next_state
from jaxdisc.shocks.shock import STANDARD_NORMAL, Shock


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
        return next_state.moments(self, state)

    def _characteristic(self, state: Array, frequencies: Array) -> Array:
        """`E[exp(i t . (x' - x))]` given the state `x`, for each row `t` of `frequencies`."""
        return next_state.characteristic(self, state, frequencies)

    def _axis_values(self, state: Array) -> list[Array]:
        """The inverse of `to_state`."""
        is_identity = type(self).to_state is MarkovProcess.to_state
        return list(state) if is_identity else next_state.axis_values(self, state)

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
