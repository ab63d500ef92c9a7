"""A process that the user defines by its conditional density.

A row of the chain needs a prior and targets. The prior is the user's density on the grid. The targets are the
conditional moments, or the means of the user's own features, and we integrate numerically whichever are not given.

With one variable and no features, the process moves along one axis like any other, through `conditional`. Otherwise
each row is one problem over the whole next state, through `joint`. Nothing is known of the stationary law, so the grid
runs between the user's bounds.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base import quadrature
from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import Rule, as_array, finite, float_dtype, show
from jaxdisc.base.linalg import cholesky, dot, solve_lower
from jaxdisc.base.quadrature import Nodes
from jaxdisc.base.types import Numbers
from jaxdisc.processes.markov import Axis, Conditional, Joint, JointProcess, checked_names, power_features
from jaxdisc.processes.nodes import ON_INTERVAL, on_interval
from jaxdisc.processes.shocks import Shock, wave


class _Given(Shock):
    """A standardized law, given by two functions."""

    def __init__(
        self, log_density: Callable[[Array], Array], moments: Callable[[int], list[Array | float]]
    ) -> None:
        self._log_density = log_density
        self._moments = moments

    def log_density(self, z: Array) -> Array:
        return self._log_density(z)

    def standard_moments(self, count: int) -> list[Array | float]:
        return [0.0, 1.0, *self._moments(count)[2:]][:count]


class Process(JointProcess):
    """Any first-order Markov process, from its conditional log density.

    Write the functions with `jax.numpy`. `x` and `x_next` are numbers if `bounds` are numbers, and vectors
    otherwise. If `params` is given, each function takes it as a last argument; then new values do not
    recompile, and they have derivatives. With several variables the chain is a dense matrix.

    Args:
        log_density: `log_density(x_next, x)`, up to a term that does not depend on `x_next`.
        bounds: `(low, high)`, the ends of the grid.
        moments: `moments(x)` gives the conditional mean and variance, then any higher central moments; for
            several variables, the mean and the covariance matrix. Those not given are integrated
            numerically, which is accurate for a smooth density.
        features: `features(x_next, x)` gives a vector of functions whose conditional means are matched,
            most important first, in place of the powers that `maxent(moments=)` counts.
        targets: `targets(x)` gives those conditional means. By default they are integrated.
        support: `(low, high)`, outside which the density is zero. The default is everywhere.
        params: A pytree of numbers and arrays.
        names: The variables' names.

    Examples:
        >>> def log_density(x_next, x):
        ...     return -0.5 * (x_next - 2 * jnp.tanh(x / 2)) ** 2
        >>> jd.maxent(jd.Process(log_density=log_density, bounds=(-6, 6)), 11)
        Chain(maxent, 11 states, float64, 2 moments matched in all rows)
    """

    data = ("low", "high", "params")
    static = ("_density", "_moments", "_features", "_targets", "support", "names", "_scalar")
    grids = ON_INTERVAL
    grid_advice = " If the rows at the ends fall short, widen the bounds first."

    def __init__(
        self,
        *,
        log_density: Callable[..., Array],
        bounds: Numbers,
        moments: Callable[..., object] | None = None,
        features: Callable[..., object] | None = None,
        targets: Callable[..., object] | None = None,
        support: Any = (-math.inf, math.inf),
        params: object = None,
        names: Sequence[str] | None = None,
    ) -> None:
        functions = {"log_density": log_density, "moments": moments, "features": features, "targets": targets}
        for name, function in functions.items():
            is_left_out = function is None and name != "log_density"
            if not (callable(function) or is_left_out):
                raise TypeError(
                    f"{name}={function!r} is not a function: see help(jd.Process) for its arguments."
                )
        if targets is not None and features is None:
            raise ValueError("targets= gives the means of features=, which is missing: pass both.")
        self._density = log_density
        self._moments = moments
        self._features = features
        self._targets = targets

        dtype = float_dtype(bounds, params)
        ends = as_array("bounds", bounds, dtype)
        if ends.ndim not in (1, 2) or len(ends) != 2:
            raise ValueError(
                f"bounds={show(ends)} is not a pair: pass (low, high), as numbers or as vectors."
            )
        self._scalar = ends.ndim == 1
        self.low, self.high = ends.reshape(2, -1)
        size = len(self.low)
        # A single number on a side of the support holds for every variable.
        sides = [list(side) if hasattr(side, "__len__") else [side] * size for side in support]
        if [len(side) for side in sides] != [size, size]:
            raise ValueError(f"support={support!r} does not fit bounds: pass (low, high) in the same form.")
        self.support = tuple((float(low), float(high)) for low, high in zip(*sides, strict=True))
        self.params = jax.tree.map(lambda leaf: as_array("params", leaf, dtype), params)
        self.names = checked_names(names, size)
        self.check()

    def rules(self) -> Iterable[Rule]:
        bounds = jnp.stack([self.low, self.high])
        least, most = jnp.asarray(self.support, self.dtype).T
        yield finite("bounds", bounds)
        yield Rule((self.low < self.high).all(), "bounds", bounds, "must be (low, high), with low below high")
        within_support = ((least <= self.low) & (self.high <= most)).all()
        yield Rule(within_support, "bounds", bounds, "must lie within support")
        yield from (finite("params", leaf) for leaf in jax.tree.leaves(self.params))

    @property
    def axes(self) -> tuple[Axis, ...]:
        size = len(self.support)
        return (Axis(tuple(range(size)), takes_span=False),) * size

    @property
    def separable(self) -> bool:
        return len(self.support) == 1 and self._features is None

    def _call(self, function: Any, *states: Array) -> Any:
        """Call one of the user's functions, with states in the form of `bounds` and with any `params`."""
        arguments = [state[0] if self._scalar else state for state in states]
        return function(*arguments) if self.params is None else function(*arguments, self.params)

    def _log_density(self, ahead: Array, now: Array) -> Array:
        value = jnp.asarray(self._call(self._density, ahead, now), now.dtype)
        if value.size != 1:
            raise ValueError(
                f"log_density returned shape {value.shape}: return one number, summing over variables."
            )
        return value.reshape(())

    def _rule(self, now: Array) -> quadrature.Rule:
        """A quadrature rule for the next state, adapted to its density from `now`."""
        return quadrature.adapted_rule(
            lambda ahead: self._log_density(ahead, now), self.support, now, (self.high - self.low) / 4
        )

    def conditional_moments(self, state: Array) -> tuple[Array, Array]:
        size = len(state)
        if self._moments is not None:
            mean, cov = (jnp.asarray(x, state.dtype) for x in self._call(self._moments, state)[:2])
        else:
            rule = self._rule(state)
            mean = rule.mean(rule.points)
            deviations = rule.points - mean[None]
            cov = rule.mean((deviations[:, :, None] * deviations[:, None]).reshape(-1, size**2))
        return mean.reshape(size), cov.reshape(size, size)

    def _characteristic(self, state: Array, frequencies: Array) -> Array:
        points, weights, _ = self._rule(state)
        return wave(dot(points - state[None], frequencies.T), weights[:, None]).sum(0)

    def _spread(self, k: int, law: Conditional) -> Array:
        # The bounds are taken to lie some three standard deviations out.
        shock_std = jnp.sqrt(self.conditional_moments((self.low + self.high) / 2)[1][k, k])
        return (self.high[k] - self.low[k]) / 7 / shock_std

    def _standardized(self, now: Array) -> tuple[Array, Array, Callable[[int, int], list[Array | float]]]:
        """The conditional mean, the covariance's Cholesky factor, and each whitened variable's moments."""
        mean, cov = self.conditional_moments(now)
        root = cholesky(cov)
        # The user can give higher central moments only for a single variable.
        given = [] if self._moments is None or len(now) > 1 else list(self._call(self._moments, now)[2:])

        def moments(k: int, count: int) -> list[Array | float]:
            """The first `count` moments of whitened variable `k`. Those that are not given are integrated."""
            known: list[Array | float] = [0.0, 1.0]
            known += [central / root[0, 0] ** order for order, central in enumerate(given, 3)]
            if count > len(known):
                rule = self._rule(now)
                z = solve_lower(root, (rule.points - mean[None]).T)[k]
                z = jnp.where(rule.weights > 0, z, 0)
                missing_orders = range(len(known) + 1, count + 1)
                powers = jnp.stack([z**order for order in missing_orders], axis=1)
                known += list(rule.mean(powers))
            return known[:count]

        return mean, root, moments

    def conditional(self, k: int, now: Sequence[Array], ahead: Sequence[Array]) -> Conditional:
        if len(now) > 1:
            # Several variables move jointly, and this only tells the rule for a grid that nothing more is known.
            return Conditional(now[k], 1.0)
        state = jnp.stack(list(now))
        mean, root, moments = self._standardized(state)
        mean = mean[0]
        std = root[0, 0]

        def log_density(z: Array) -> Array:
            return jax.vmap(lambda x: self._log_density(x[None], state))(mean + std * z) + jnp.log(std)

        return Conditional(mean, std, _Given(log_density, lambda count: moments(0, count)))

    def orders(self, moments: int) -> int:
        if self._features is None:
            return moments
        return jax.eval_shape(lambda x: jnp.asarray(self._call(self._features, x, x)), self.low).size

    def joint(self, now: Array, points: Array, moments: int) -> Joint:
        log_density = jax.vmap(lambda ahead: self._log_density(ahead, now))(points)
        if self._features is None:
            mean, root, marginal = self._standardized(now)
            z = solve_lower(root, (points - mean[None]).T)
            features, orders = power_features(z, lambda k: marginal(k, moments), moments)
            return Joint(log_density, features, orders)

        def features_at(ahead: Array) -> Array:
            return jnp.asarray(self._call(self._features, ahead, now), now.dtype).reshape(-1)

        rule = self._rule(now)
        values = jax.vmap(features_at)(points)
        sampled = jax.vmap(features_at)(rule.points)
        given = rule.mean(sampled) if self._targets is None else self._call(self._targets, now)
        targets = jnp.asarray(given, now.dtype).reshape(-1)
        if targets.shape != values.shape[1:]:
            raise ValueError(
                f"targets returned {targets.size} numbers for {values.shape[1]} features: return one each."
            )
        # Each feature is scaled by its mean absolute deviation. A rule with no rim does not test that for divergence.
        rimless = rule._replace(rim=rule.rim & False)
        spread = jax.lax.stop_gradient(rimless.mean(jnp.abs(sampled - targets[None])))
        features = (values - targets[None]) / jnp.where(spread > 0, spread, 1)[None]
        # Each feature is an order of its own, so that the last ones are given up first.
        return Joint(log_density, features.T, tuple(range(1, targets.size + 1)))

    def interval(self, k: int, n: int, span: Array | None) -> tuple[Array, Array]:
        return self.low[k], self.high[k]

    def middle(self, k: int) -> Array:
        return (self.low[k] + self.high[k]) / 2

    def auto_spans(self, k: int, shape: tuple[int, ...], moments: int) -> tuple[Array, Array]:
        # The grid runs between the bounds, whatever the spans are.
        unlimited = xp.asarray(math.inf, self.dtype)
        return unlimited, unlimited

    def auto_nodes(self, k: int, n: int, below: Array, above: Array) -> Nodes:
        return on_interval("even", self.low[k], self.high[k], n, self.dtype)

    def explain_nan(self, states: Array, moments: int) -> str:
        points = states.reshape(len(states), -1)

        def inspect(now: Array) -> Array:
            """Which of the `causes` below hold in the row of this state."""
            law = self.joint(now, points, moments)
            bad_density = ~(law.log_density < jnp.inf).all()
            is_integrated = self._moments is None or moments > 2
            bad_integral = jnp.isnan(self._rule(now).weights).any() & is_integrated
            bad_moment = jnp.isnan(law.features).any()
            return jnp.stack([bad_density, bad_integral, bad_moment])

        failures = jax.lax.map(inspect, points)
        causes = (
            "log_density returns NaN or infinity on the grid from x={}: return a number, or -inf where "
            "the density is zero.",
            "log_density returns NaN, or is nowhere positive, when integrated from x={}: return -inf "
            "where the density is zero, or pass support= or moments=.",
            "A conditional moment does not exist at x={}: its integral diverges, it is NaN, or the "
            "variance is not positive. Match fewer moments, or pass features= that have a mean.",
        )
        cause = int(failures.any(0).argmax()) if failures.any() else 0
        first_state = states[failures[:, cause].argmax()]
        return causes[cause].format(show(first_state))
