"""The one interface between processes and methods."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdisc.base.checks import Rule
from jaxdisc.base.tree import Parameters
from jaxdisc.grids import named, quadrature
from jaxdisc.grids.named import Scales
from jaxdisc.grids.quadrature import Nodes
from jaxdisc.grids.spans import balanced_span
from jaxdisc.processes.shock import STANDARD_NORMAL, Shock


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
    """

    parents: tuple[int, ...]
    given: tuple[int, ...] = ()
    lag_of: int | None = None
    size: int | None = None
    takes_span: bool = True
    always_even: bool = False
    autoregressive: bool = False

    @property
    def free(self) -> bool:
        """Whether it has to be discretized."""
        return self.lag_of is None and self.size is None


class Conditional(NamedTuple):
    """The law of an axis's next value: `mean + std * z`, where `z` is `shock` standardized."""

    mean: Array
    std: Any
    shock: Shock = STANDARD_NORMAL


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


class Population(NamedTuple):
    """The stationary moments of the `K` state variables, with `autocov` at lag one."""

    mean: Array
    cov: Array
    autocov: Array
    skewness: Array
    kurtosis: Array


class MarkovProcess(Parameters):
    """The base of every process. Subclass it to add a family that every method can discretize.

    A process lives on axes, in coordinates of its own choosing, and each axis moves by a law on the line.
    A subclass names its parameters in `data` and provides `axes`, `scales` and `conditional`, and for
    `jd.accuracy` also `population`. The rest has defaults. Methods never test a process's type.
    """

    #: The named grids that suit the process's support.
    grids: ClassVar[tuple[str, ...]] = named.NAMES
    names: tuple[str, ...] | None = None

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The structure of the state."""
        return (Axis((0,)),)

    @property
    def gaussian(self) -> bool:
        """Whether it is a Gaussian autoregression, so that `system()` is a `LinearSystem`."""
        return False

    @property
    def has_tails(self) -> bool:
        """Whether the shock of every `conditional` has `tails`."""
        return False

    @property
    def rotatable(self) -> bool:
        """Whether `system()` is a `LinearSystem` whose free axes may be rotated."""
        return False

    @property
    def separable(self) -> bool:
        """Whether it has `conditional`. If not, it is discretized through `joint`, as a dense matrix."""
        return True

    def system(self) -> "MarkovProcess":
        """The process in the coordinates that methods work in. It answers the hooks below."""
        return self

    def scales(self, k: int) -> Scales:
        """Where axis `k` lives."""
        raise NotImplementedError

    def conditional(self, k: int, now: Sequence[Array], ahead: Sequence[Array]) -> Conditional:
        """The law of axis `k`, given the current value of every axis and the next value of its `given`."""
        raise NotImplementedError

    def joint(self, now: Array, points: Array, moments: int) -> Joint:
        """The law of the next state on `points` of shape `(J, K)`, from `now`. Both are in the user's units."""
        raise ValueError(
            f"{type(self).__name__} cannot be discretized on an arbitrary set of points: "
            "pass one array of points per axis, or a named grid."
        )

    def transitions(self, k: int) -> Array:
        """The transition matrix of an axis with a `size`. The values on that axis are 0, 1, ..."""
        raise NotImplementedError

    def to_state(self, values: Sequence[Array]) -> Array:
        """A state in the user's units, from its value on every axis."""
        return values[0] if len(values) == 1 else jnp.stack(list(values))

    def from_points(self, k: int, points: Array) -> Array:
        """The user's own points for axis `k`, in the coordinates of that axis."""
        return points

    def accepts_axis_points(self) -> bool:
        """Whether each axis is one of the user's variables, so that `from_points` makes sense."""
        return True

    def interval(self, k: int, n: int, span: Array | None) -> tuple[Array, Array]:
        """The ends of a named grid on axis `k`."""
        center, std, _ = self.scales(k)
        half = std * (math.sqrt(n - 1) if span is None else span)
        return center - half, center + half

    def auto_spans(self, k: int, shape: tuple[int, ...], moments: int) -> tuple[Array, Array]:
        """How far the automatic grid reaches below and above the center, in standard deviations."""
        _, std, shock_std = self.scales(k)
        span = balanced_span(shape[k], std / shock_std, moments)
        return span, span

    def auto_nodes(self, k: int, n: int, below: Array, above: Array) -> Nodes:
        """The automatic grid with these spans."""
        center, std, _ = self.scales(k)
        return quadrature.even(center - below * std, center + above * std, n, self.dtype)

    def persistence(self, k: int, now: Sequence[Array]) -> Array:
        """The slope of an `autoregressive` axis's next value in its current one."""
        raise NotImplementedError

    def log_weight(self, values: Sequence[Array]) -> Array | None:
        """Roughly the stationary log density, if known. It speeds up the decision whether to warn."""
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
        laws = [self.conditional(k, list(state), ()) for k in range(len(state))]
        variances = jnp.stack([jnp.asarray(law.std, state.dtype) ** 2 for law in laws])
        return jnp.stack([law.mean for law in laws]), jnp.diag(variances)

    def population(self) -> Population | None:
        """The true stationary moments, or `None` if they have no closed form."""
        return None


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
