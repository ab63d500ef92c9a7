"""An AR(1) and a VAR whose parameters depend on age.

    x[t+1] = drift[t] + rho[t] * x[t] + shock[t]

A cohort's mean and variance change as it ages, so each age has its own grid, as in Fella, Gallipoli and Pan (2019).
Age is one more axis of the state, and after the last age a newborn starts afresh. That makes the life cycle a
stationary Markov process, which the methods treat like any other.

`LifeCycleAR1` comes first and takes any shock. `LifeCycleVAR` is Gaussian, and treats its ages as the regimes of
`by_regime.py`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import Rule, as_array, as_scalar, finite, float_dtype, not_negative, whole
from jaxdisc.base.linalg import dot, extremes, semidefinite_root
from jaxdisc.base.programs import program
from jaxdisc.base.types import DType, Numbers
from jaxdisc.chain.ages import ByAge
from jaxdisc.chain.chain import Chain, require_chain
from jaxdisc.processes.by_regime import (
    Either,
    RegimeProcess,
    Regimes,
    RegimeSystem,
    covariance_rules,
    shock_axes,
    stacked,
)
from jaxdisc.processes.markov import (
    Axis,
    Conditional,
    MarkovProcess,
    Population,
    checked_names,
    default_names,
)
from jaxdisc.processes.nodes import UNBOUNDED, Scales, bounded_spans
from jaxdisc.processes.shocks import STANDARD_NORMAL, Normal, Shock, require_shock

# --- An AR(1) whose parameters depend on age ---


class LifeCycleAR1(MarkovProcess):
    """`x[t+1] = drift[t] + rho[t] * x[t] + shock[t]`, for ages 0 to `ages - 1`.

    The state is `(x, age)`, and each age has its own grid. After the last age a newborn starts from the
    initial distribution, so the stationary law is that of a population of equal cohorts. `by_age` gives
    a chain's grids and matrices one age at a time.

    Args:
        ages: The number of ages.
        rho: The persistence: one number, or `ages - 1`. A unit root is allowed.
        sigma: The standard deviation of a normal shock, likewise. Zero switches it off, as in retirement.
        shock: In place of `sigma`, any shock, or a list of `ages - 1` shocks of one kind.
        drift: The constant term, likewise.
        initial: The law at age 0: a shock, or a number if everyone starts there. The default is 0.

    Examples:
        >>> process = jd.LifeCycleAR1(ages=4, rho=1, sigma=0.1, initial=jd.Normal(std=0.2))
        >>> print(process.by_age(jd.maxent(process, 7)).variance.round(10))
        [0.04 0.05 0.06 0.07]
    """

    data = ("rho", "drift", "shock", "initial")
    static = ("ages",)
    names = ("x", "age")
    _age_axis = 1
    _is_affine = True

    def __init__(
        self,
        *,
        ages: int,
        rho: Numbers,
        sigma: Numbers | None = None,
        shock: object = None,
        drift: Numbers = 0.0,
        initial: Numbers = 0.0,
    ) -> None:
        if (sigma is None) == (shock is None):
            raise ValueError(
                f"Pass exactly one of sigma= and shock=; got sigma={sigma!r} and shock={shock!r}."
            )
        self.ages = whole("ages", ages, 2)
        dtype = float_dtype(rho, sigma, shock, drift, initial)
        self.rho = self._by_age("rho", rho, dtype)
        self.drift = self._by_age("drift", drift, dtype)
        # The shocks of all ages are held as one, each of whose parameters has the age as its first dimension.
        if shock is None:
            stds = self._by_age("sigma", sigma, dtype)
            self.shock: Shock = STANDARD_NORMAL._replace(std=stds, mean=xp.zeros_like(stds))
        else:
            shocks = list(shock) if isinstance(shock, list | tuple) else [shock] * (self.ages - 1)
            # Shocks are of one kind if they have the same class and their parameters have the same shapes.
            kinds = set()
            for each in shocks:
                require_shock("shock", each)
                shapes = tuple(xp.shape(leaf) for leaf in jax.tree.leaves(each))
                kinds.add((type(each), shapes))
            if len(shocks) != self.ages - 1 or len(kinds) > 1:
                raise ValueError(
                    f"shock has {len(shocks)} entries of {len(kinds)} kinds: pass {self.ages - 1} of one kind."
                )
            self.shock = jax.tree.map(lambda *leaves: xp.asarray(leaves, dtype), *shocks)
        self.initial = (
            initial.astype(dtype) if isinstance(initial, Shock) else as_scalar("initial", initial, dtype)
        )
        self.check()

    def _by_age(self, name: str, value: object, dtype: DType) -> Array:
        """A parameter with one value for each move from an age to the next."""
        values = as_array(name, value, dtype)
        if values.shape not in ((), (self.ages - 1,)):
            raise ValueError(
                f"{name} has shape {values.shape}: pass one number, or {self.ages - 1}, one for each move "
                "from an age to the next."
            )
        return xp.broadcast_to(values, (self.ages - 1,))

    def _each_shock(self, rules: Any) -> list[Rule]:
        """Rules on one shock, applied to every age's."""
        holds = jax.vmap(lambda shock: [xp.asarray(rule.holds) for rule in rules(shock)])(self.shock)
        first = rules(jax.tree.map(lambda x: x[0], self.shock))
        return [
            rule._replace(holds=x.all(), value=getattr(self.shock, rule.name, rule.value))
            for rule, x in zip(first, holds, strict=True)
        ]

    def rules(self) -> Iterable[Rule]:
        yield finite("rho", self.rho)
        yield finite("drift", self.drift)
        if isinstance(self.shock, Normal):
            yield not_negative("sigma", self.shock.std)
        yield from self._each_shock(lambda shock: shock.rules())
        if isinstance(self.initial, Shock):
            yield from self.initial.rules()
        else:
            yield finite("initial", self.initial)

    def moment_rules(self, count: int) -> Iterable[Rule]:
        return *self._each_shock(lambda shock: shock.moment_rules(count)), *self._birth.moment_rules(count)

    @property
    def _birth(self) -> Shock:
        """The shape of a newborn's law. If everyone starts at one point, any shape will do."""
        return self.initial if isinstance(self.initial, Shock) else STANDARD_NORMAL

    @property
    def axes(self) -> tuple[Axis, ...]:
        return Axis((0, 1), autoregressive=True), Axis((1,), size=self.ages)

    @property
    def has_tails(self) -> bool:
        return self.shock.has_tails and self._birth.has_tails

    def _cumulants(self, count: int) -> Array:
        """`(ages, count)`: a cohort's first cumulants, up to the fourth."""

        def cumulants_of(shock: Shock) -> Array:
            standard = shock.standard_moments(count)
            cumulants = [shock.mean]
            for order in range(2, count + 1):
                # Below the fourth order, a cumulant is the central moment.
                excess = standard[order - 1] - (3 if order == 4 else 0)
                cumulants.append(excess * shock.std**order)
            return xp.asarray(cumulants, self.dtype)

        def older(before: Array, move: tuple[Array, Array]) -> tuple[Array, Array]:
            rho, added = move
            after = xp.stack([rho**order for order in range(1, count + 1)]) * before + added
            return after, after

        if isinstance(self.initial, Shock):
            first = cumulants_of(self.initial)
        else:
            first = xp.zeros(count, self.dtype).at[0].set(self.initial)
        added = jax.vmap(cumulants_of)(self.shock).at[:, 0].add(self.drift)
        _, later = loops.scan(older, first, (self.rho, added))
        return xp.concatenate([first[None], later])

    def profile(self) -> tuple[Array, Array]:
        """The true mean and variance at each age."""
        mean, variance = _cumulants(2, self).T
        return mean, variance

    def _standardized(self) -> tuple[Array, Array, Array, Array]:
        """By age: the mean, the standard deviation, and the slope and shock of the move to the next age.

        The first axis is `x` standardized by its age's mean and standard deviation, and the move is on that axis. From
        the last age it leads to a newborn, with a slope of zero and a shock of one.
        """
        mean, variance = self.profile()
        std = xp.where(variance > 0, xp.sqrt(xp.where(variance > 0, variance, 1)), 0)
        shock_std = jax.vmap(lambda shock: shock.std)(self.shock)
        # Where a cohort has no spread, every node is its mean, and any law will do.
        has_spread = variance[1:] > 0
        next_std = xp.where(has_spread, std[1:], 1)
        # With no shock, people keep their standardized place, or its mirror image if `rho` is negative.
        shockless_slope = xp.where(has_spread, xp.sign(self.rho), 0)
        slope = xp.where(shock_std > 0, self.rho * std[:-1] / next_std, shockless_slope)
        shock = xp.where(has_spread, shock_std / next_std, 1)
        return mean, std, xp.pad(slope, (0, 1)), xp.pad(shock, (0, 1), constant_values=1)

    def _cohort_at(self, age: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation at one age."""
        mean, std, _, _ = self._standardized()
        index = age.astype(xp.int32)
        return mean[index], std[index]

    def scales(self, k: int) -> Scales:
        _, _, _, stds = _standardized(self)
        shock_std, _ = extremes(xp.where(stds > 0, stds, 1))
        return Scales(0 * shock_std, xp.ones_like(shock_std), shock_std)

    def room_below(self, k: int) -> Array | None:
        return _room_below(self)

    def _room_below(self) -> Array | None:
        """All ages share their nodes in standard deviations, so this is the room of the age that has least."""

        def furthest_drop(shock: Shock) -> Array | None:
            lowest = shock.lowest()
            return None if lowest is None else -lowest * shock.std

        drops = jax.vmap(furthest_drop)(self.shock)
        lowest_born = self.initial.lowest() if isinstance(self.initial, Shock) else 0.0
        birth_is_bounded = isinstance(self.initial, Shock) and lowest_born is not None
        if drops is None and not birth_is_bounded:
            return None
        _, std, _, _ = self._standardized()
        far = xp.asarray(xp.inf, self.dtype)

        # Here a room is in the units of `x`, and is infinite if there is no lower end.
        def older(room: Array, move: tuple[Array, Array]) -> tuple[Array, Array]:
            rho, drop = move
            # A negative `rho` turns the endless upper tail into the lower one.
            carried = xp.where((rho == 0) | (room == 0), 0, xp.where(rho > 0, room, far))
            endless = xp.isinf(carried)
            room = xp.where(endless, far, rho * xp.where(endless, 0, carried)) + drop
            return room, room

        first = far if lowest_born is None else -lowest_born * std[0]
        drops = xp.full_like(self.rho, far) if drops is None else drops
        _, later = loops.scan(older, first, (self.rho, drops))
        rooms = xp.concatenate([first[None], later])
        known = (std > 0) & xp.isfinite(rooms)
        in_stds = xp.where(known, rooms, 0) / xp.where(known, std, 1)
        least, _ = extremes(xp.where(known, in_stds, UNBOUNDED))
        return least

    def auto_spans(self, k: int, shape: tuple[int, ...], moments: int) -> tuple[Array, Array]:
        span, _ = super().auto_spans(k, shape, moments)
        room = self.room_below(k)
        if room is None:
            return span, span
        # What the lower end gives up, the upper one gains, so that the lowest rows can keep their variance.
        below, above = bounded_spans(span, span, span, room, 1 / self.scales(k).shock_std, moments)
        return below, xp.maximum(above, 2 * span - below)

    def persistence(self, k: int, now: Sequence[Array]) -> Array:
        _, _, slopes, _ = self._standardized()
        return slopes[now[1].astype(xp.int32)]

    def conditional(self, k: int, now: Sequence[Array], ahead: Sequence[Array]) -> Conditional:
        age = now[1].astype(xp.int32)
        own = jax.tree.map(lambda x: x[xp.minimum(age, self.ages - 2)], self.shock)
        shock = Either(age == self.ages - 1, self._birth, own)
        mean = self.persistence(k, now) * now[0]
        _, _, _, shock_stds = self._standardized()
        return Conditional(mean, shock_stds[age], shock)

    def transitions(self, k: int) -> Array:
        return xp.roll(xp.eye(self.ages, dtype=self.dtype), 1, axis=1)

    def to_state(self, values: Sequence[Array]) -> Array:
        standardized, age = values
        mean, std = self._cohort_at(age)
        return xp.stack([mean + std * standardized, age])

    def _axis_values(self, state: Array) -> list[Array]:
        mean, std = self._cohort_at(state[1])
        return [(state[0] - mean) / xp.where(std > 0, std, 1), state[1]]

    def accepts_axis_points(self) -> bool:
        return False

    def log_weight(self, values: Sequence[Array]) -> Array:
        return -(values[0] ** 2) / 2

    def conditional_moments(self, state: Array) -> tuple[Array, Array]:
        mean, std, _, shock_std = self._standardized()
        age = state[1].astype(xp.int32)
        after = (age + 1) % self.ages
        expected = mean[after] + xp.pad(self.rho, (0, 1))[age] * (state[0] - mean[age])
        variances = xp.stack([(shock_std[age] * std[after]) ** 2, 0 * expected])
        return xp.stack([expected, after.astype(state.dtype)]), xp.diag(variances)

    def population(self) -> Population:
        # The population is an equal mixture of cohorts. Its two columns are `x` and the age, which has no spread
        # within a cohort.
        mean, second, third, fourth = _cumulants(4, self).T
        means = xp.stack([mean, xp.arange(self.ages, dtype=self.dtype)], axis=1)
        between = means - means.mean(0, keepdims=True)
        second, third, fourth = (xp.stack([x, 0 * x], axis=1) for x in (second, third, fourth))
        cov = dot(between.T, between) / self.ages + xp.diag(second.mean(0))
        within = (xp.pad(self.rho, (0, 1))[:, None] * second).mean(0)
        autocov = dot(xp.roll(between, -1, axis=0).T, between) / self.ages + xp.diag(within)
        cubes = third + 3 * second * between + between**3
        fourths = fourth + 3 * second**2 + 4 * third * between + 6 * second * between**2 + between**4
        variance = xp.diagonal(cov)
        return Population(
            mean=means.mean(0),
            cov=cov,
            autocov=autocov,
            skewness=cubes.mean(0) / variance**1.5,
            kurtosis=fourths.mean(0) / variance**2,
        )

    def by_age(self, chain: Chain) -> ByAge:
        """A chain's grids and matrices one age at a time, as from `chain.by_age()`.

        Args:
            chain: A chain of this process, or its product with others.
        """
        layout = require_chain(chain)._layout
        if chain.shape[1:] == (self.ages,):
            values = chain.states.reshape(chain.n_states, -1)[:, 0]
            return chain._replace(_layout=replace(layout, age=1)).with_states(values).by_age()
        return _split_by_age(chain, self.ages)


def _split_by_age(chain: Chain, ages: int) -> ByAge:
    """`chain.by_age()`, if the chain has an axis with this many ages."""
    age_axis = require_chain(chain)._layout.age
    if age_axis is None or chain.shape[age_axis] != ages:
        raise ValueError(f"chain={chain!r} was not made from this process: pass jd.maxent(process, n).")
    return chain.by_age()


# These map over the ages' shocks, so the host has them compiled.
_standardized = program()(LifeCycleAR1._standardized)
_room_below = program()(LifeCycleAR1._room_below)


@program(static=1)
def _cumulants(count: int, process: LifeCycleAR1) -> Array:
    return process._cumulants(count)


# --- A VAR whose parameters depend on age ---


def _prepend(first: Array | float, later: Array) -> Array:
    """The values at every age, from that at age 0 and those at the later ages."""
    first = jnp.broadcast_to(first, later.shape[1:]).astype(later.dtype)
    return jnp.concatenate([first[None], later])


@program()
def _profile(coefs: Array, cov: Array, intercept: Array, initial: Array) -> tuple[Array, Array]:
    """A cohort's mean and covariance at each age."""

    def older(before: tuple[Array, Array], move: tuple[Array, ...]) -> tuple[Any, Any]:
        mean, spread = before
        coefs, cov, intercept = move
        after = (intercept + dot(coefs, mean), cov + dot(coefs, spread, coefs.T))
        return after, after

    _, (means, covs) = loops.scan(older, (0 * initial[0], initial), (coefs, cov, intercept))
    return _prepend(0, means), _prepend(initial, covs)


class LifeCycleVAR(RegimeProcess):
    """`x[t+1] = intercept[t] + coefs[t] @ x[t] + e[t]`, with normal `e`, for ages 0 to `ages - 1`.

    The state is the variables and then the age, and each age has its own grid. After the last age a newborn starts
    afresh, as in `LifeCycleAR1`.

    Args:
        ages: The number of ages.
        coefs: `(K, K)`, or `(ages - 1, K, K)` with one for each move from an age to the next. Unit roots are allowed.
        cov: The covariance of `e`, likewise. Zeros switch the shocks off, as in retirement.
        intercept: A number, `(K,)` or `(ages - 1, K)`.
        initial: The `(K, K)` covariance at age 0, where the mean is zero. By default everyone starts there.
        names: The variables' names.

    Examples:
        >>> process = jd.LifeCycleVAR(ages=3, coefs=[[1, 0], [0, 0.5]], cov=[[0.01, 0], [0, 0.04]])
        >>> print(process.by_age(jd.maxent(process, 7)).variance[-1].round(10))
        [0.02 0.05]
    """

    data = ("coefs", "cov", "intercept", "initial")
    static = ("ages", "names")
    _has_stationary_law = True

    def __init__(
        self,
        *,
        ages: int,
        coefs: Numbers,
        cov: Numbers,
        intercept: Numbers = 0,
        initial: Numbers = 0,
        names: Sequence[str] | None = None,
    ) -> None:
        self.ages = whole("ages", ages, 2)
        dtype = float_dtype(coefs, cov, intercept, initial)
        shape = as_array("coefs", coefs, dtype).shape
        each = "move from an age to the next"
        size = max(shape[-1], 1) if len(shape) > 1 else 1
        self.coefs = stacked("coefs", coefs, ages - 1, (size, size), dtype, each)
        self.cov = stacked("cov", cov, ages - 1, (size, size), dtype, each)
        self.intercept = stacked("intercept", intercept, ages - 1, (size,), dtype, each)
        first = as_array("initial", initial, dtype)
        is_plain_zero = isinstance(initial, int | float) and not initial
        is_one_variance = first.size == 1 and size == 1
        if not (first.shape == (size, size) or is_plain_zero or is_one_variance):
            raise ValueError(
                f"initial has shape {first.shape}: pass the {(size, size)} covariance at age 0, or 0."
            )
        self.initial = jnp.broadcast_to(first, (size, size))
        variables = checked_names(names, size) or default_names(size)
        self.names = (*variables, "age")
        self.check()

    def rules(self) -> Iterable[Rule]:
        yield from (finite(name, getattr(self, name)) for name in self.data)
        yield from covariance_rules(cov=self.cov, initial=self.initial)

    @property
    def _age_axis(self) -> int:  # type: ignore[override]
        return len(self.initial)

    @property
    def axes(self) -> tuple[Axis, ...]:
        age = self._age_axis
        variables = [Axis(tuple(range(age + 1)))] * len(self.initial)
        return *variables, Axis((age,), size=self.ages)

    def profile(self) -> tuple[Array, Array]:
        """The true mean `(ages, K)` and covariance `(ages, K, K)` at each age."""
        return _profile(self.coefs, self.cov, self.intercept, self.initial)

    def _regimes(self) -> Regimes:
        # The move into age 0 is birth, which forgets the past and draws from the initial law.
        intercept = _prepend(0, self.intercept)
        coefs = _prepend(0, self.coefs)
        cov = _prepend(self.initial, self.cov)
        means, covs = self.profile()
        return Regimes(
            matrix=None,
            law=jnp.full(self.ages, 1 / self.ages, self.dtype),
            coefs=coefs,
            intercept=intercept,
            cov=cov,
            offset=0 * intercept,
            means=means,
            covs=covs,
        )

    def system(self) -> RegimeSystem:
        regimes = self._regimes()
        identity = jnp.eye(len(self.initial), dtype=self.dtype)
        frames, inverses, stds = shock_axes(self.cov, regimes.covs[1:])
        # Newborns take the next age's axes as far as their covariance allows, unless those have collapsed.
        aligned = dot(frames[0], semidefinite_root(dot(inverses[0], self.initial, inverses[0].T)))
        none_collapsed = frames[0].any(0).all()
        first = jnp.where(none_collapsed, aligned, semidefinite_root(self.initial))

        # With no shock at all, the nodes move with the people on them.
        def older(before: Array, move: tuple[Array, ...]) -> tuple[Array, Any]:
            coefs, still, frame, inverse = move
            frame = jnp.where(still, dot(coefs, before), frame)
            slope = jnp.where(still, identity, dot(inverse, coefs, before))
            return frame, (frame, slope)

        still = (self.cov == 0).all((1, 2))
        _, (frames, slopes) = loops.scan(older, first, (self.coefs, still, frames, inverses))
        frames = _prepend(first, frames)
        stds = _prepend(1, jnp.where(still[:, None], 0, stds))
        slopes = _prepend(0, slopes)[None]
        # Each age is centered on its own mean and is normal, so there is no drift, and the tails are a normal's.
        centers = regimes.means
        drifts = 0 * centers[None]
        tails = identity.sum(0)
        return RegimeSystem(self.axes, self._age_axis, regimes, centers, frames, drifts, slopes, stds, tails)

    def by_age(self, chain: Chain) -> ByAge:
        """A chain's grids and matrices one age at a time, as from `chain.by_age()`.

        Args:
            chain: A chain of this process, or its product with others.
        """
        return _split_by_age(chain, self.ages)
