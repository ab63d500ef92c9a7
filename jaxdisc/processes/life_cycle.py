"""An AR(1) whose parameters depend on age."""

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
from jaxdisc.chain.ages import ByAge
from jaxdisc.chain.chain import Chain, require_chain
from jaxdisc.processes.by_regime import (
    RegimeProcess,
    Regimes,
    RegimeSystem,
    covariance_rules,
    shock_axes,
    stacked,
)
from jaxdisc.processes.markov import Axis, Conditional, MarkovProcess, Population, checked_names
from jaxdisc.processes.nodes import UNBOUNDED, Scales, bounded_spans
from jaxdisc.processes.shocks import STANDARD_NORMAL, Normal, Shock, require_shock

# --- An AR(1) whose parameters depend on age.


class _Either(Shock):
    """One of two shocks, by a condition that may be traced."""

    def __init__(self, condition: Array, first: Shock, second: Shock) -> None:
        self._pick = lambda ask: jax.tree.map(lambda a, b: xp.where(condition, a, b), ask(first), ask(second))
        self.has_tails = first.has_tails and second.has_tails

    def log_density(self, z: Array) -> Array:
        return self._pick(lambda shock: shock.log_density(z))

    def standard_moments(self, count: int) -> list[Any]:
        return [0.0, 1.0, *self._pick(lambda shock: shock.standard_moments(count)[2:])][:count]

    def _characteristic(self, u: Array) -> Array:
        return self._pick(lambda shock: shock._characteristic(u))

    def tails(self, z: Array) -> tuple[Array, Array]:
        return self._pick(lambda shock: shock.tails(z))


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

    Example:
        >>> process = jd.LifeCycleAR1(ages=4, rho=1, sigma=0.1, initial=jd.Normal(std=0.2))
        >>> print(process.by_age(jd.maxent(process, 7)).variance.round(10))
        [0.04 0.05 0.06 0.07]
    """

    data = ("rho", "drift", "shock", "initial")
    static = ("ages",)
    names = ("x", "age")
    _age_axis, _is_affine = 1, True

    def __init__(
        self,
        *,
        ages: int,
        rho: Any,
        sigma: Any = None,
        shock: Any = None,
        drift: Any = 0.0,
        initial: Any = 0.0,
    ) -> None:
        if (sigma is None) == (shock is None):
            raise ValueError(
                f"Pass exactly one of sigma= and shock=; got sigma={sigma!r} and shock={shock!r}."
            )
        self.ages, dtype = whole("ages", ages, 2), float_dtype(rho, sigma, shock, drift, initial)
        self.rho, self.drift = self._by_age("rho", rho, dtype), self._by_age("drift", drift, dtype)
        if shock is None:
            stds = self._by_age("sigma", sigma, dtype)
            self.shock: Shock = STANDARD_NORMAL._replace(std=stds, mean=xp.zeros_like(stds))
        else:
            shocks = list(shock) if isinstance(shock, list | tuple) else [shock] * (self.ages - 1)
            kinds = {(type(require_shock("shock", x)), *map(xp.shape, jax.tree.leaves(x))) for x in shocks}
            if len(shocks) != self.ages - 1 or len(kinds) > 1:
                raise ValueError(
                    f"shock has {len(shocks)} entries of {len(kinds)} kinds: pass {self.ages - 1} of one kind."
                )
            self.shock = jax.tree.map(lambda *leaves: xp.asarray(leaves, dtype), *shocks)
        self.initial = (
            initial.astype(dtype) if isinstance(initial, Shock) else as_scalar("initial", initial, dtype)
        )
        self.check()

    def _by_age(self, name: str, value: Any, dtype: Any) -> Array:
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
        yield from (finite("rho", self.rho), finite("drift", self.drift))
        if isinstance(self.shock, Normal):
            yield not_negative("sigma", self.shock.std)
        yield from self._each_shock(lambda shock: shock.rules())
        yield from (
            self.initial.rules() if isinstance(self.initial, Shock) else [finite("initial", self.initial)]
        )

    def moment_rules(self, count: int) -> Iterable[Rule]:
        return *self._each_shock(lambda shock: shock.moment_rules(count)), *self._birth.moment_rules(count)

    @property
    def _birth(self) -> Shock:
        return self.initial if isinstance(self.initial, Shock) else STANDARD_NORMAL

    @property
    def axes(self) -> tuple[Axis, ...]:
        return Axis((0, 1), autoregressive=True), Axis((1,), size=self.ages)

    @property
    def has_tails(self) -> bool:
        return self.shock.has_tails and self._birth.has_tails

    def _cumulants(self, count: int) -> Array:
        """`(ages, count)`: a cohort's first cumulants, up to the fourth."""

        def of(shock: Shock) -> Array:
            shape = [1, *shock.standard_moments(count)[1:]]
            return xp.asarray(
                [shock.mean, *((shape[k] - 3 * (k == 3)) * shock.std ** (k + 1) for k in range(1, count))],
                self.dtype,
            )

        def age(before: Array, move: tuple[Array, Array]) -> tuple[Array, Array]:
            after = xp.stack([move[0] ** (k + 1) for k in range(count)]) * before + move[1]
            return after, after

        if isinstance(self.initial, Shock):
            first = of(self.initial)
        else:
            first = xp.zeros(count, self.dtype).at[0].set(self.initial)
        added = jax.vmap(of)(self.shock).at[:, 0].add(self.drift)
        return xp.concatenate([first[None], loops.scan(age, first, (self.rho, added))[1]])

    def profile(self) -> tuple[Array, Array]:
        """The true mean and variance at each age."""
        mean, variance = _cumulants(2, self).T
        return mean, variance

    # The first axis is `x` standardized by its age's mean and standard deviation.
    def _standardized(self) -> tuple[Array, Array, Array, Array]:
        """By age: the mean, the standard deviation, and the slope and shock of the move to the next age."""
        mean, variance = self.profile()
        std = xp.where(variance > 0, xp.sqrt(xp.where(variance > 0, variance, 1)), 0)
        shock_std = jax.vmap(lambda shock: shock.std)(self.shock)
        # Where a cohort has no spread, every node is its mean, and any law will do.
        ahead, spread = xp.where(variance[1:] > 0, std[1:], 1), variance[1:] > 0
        slope = xp.where(shock_std > 0, self.rho * std[:-1] / ahead, xp.where(spread, xp.sign(self.rho), 0))
        shock = xp.pad(xp.where(spread, shock_std / ahead, 1), (0, 1), constant_values=1)
        return mean, std, xp.pad(slope, (0, 1)), shock

    def scales(self, k: int) -> Scales:
        stds = _standardized(self)[3]
        shock_std = extremes(xp.where(stds > 0, stds, 1))[0]
        return Scales(0 * shock_std, xp.ones_like(shock_std), shock_std)

    def room_below(self, k: int) -> Array | None:
        return _room_below(self)

    def _room_below(self) -> Array | None:
        """All ages share their nodes in standard deviations, so this is the room of the age that has least."""
        drops = jax.vmap(lambda x: None if x.lowest() is None else -x.lowest() * x.std)(self.shock)
        born = self.initial.lowest() if isinstance(self.initial, Shock) else 0.0
        if drops is None and (born is None or not isinstance(self.initial, Shock)):
            return None
        std, far = self._standardized()[1], xp.asarray(xp.inf, self.dtype)

        def age(room: Array, move: tuple[Array, Array]) -> tuple[Array, Array]:
            carried = xp.where((move[0] == 0) | (room == 0), 0, xp.where(move[0] > 0, room, far))
            endless = xp.isinf(carried)
            room = xp.where(endless, far, move[0] * xp.where(endless, 0, carried)) + move[1]
            return room, room

        first = far if born is None else -born * std[0]
        drops = xp.full_like(self.rho, far) if drops is None else drops
        rooms = xp.concatenate([first[None], loops.scan(age, first, (self.rho, drops))[1]])
        known = (std > 0) & xp.isfinite(rooms)
        in_stds = xp.where(known, rooms, 0) / xp.where(known, std, 1)
        return extremes(xp.where(known, in_stds, UNBOUNDED))[0]

    def auto_spans(self, k: int, shape: tuple[int, ...], moments: int) -> tuple[Array, Array]:
        (span, _), room = super().auto_spans(k, shape, moments), self.room_below(k)
        if room is None:
            return span, span
        # What the lower end gives up, the upper one gains, so that the lowest rows can keep their variance.
        below, above = bounded_spans(span, span, span, room, 1 / self.scales(k).shock_std, moments)
        return below, xp.maximum(above, 2 * span - below)

    def persistence(self, k: int, now: Sequence[Array]) -> Array:
        return self._standardized()[2][now[1].astype(xp.int32)]

    def conditional(self, k: int, now: Sequence[Array], ahead: Sequence[Array]) -> Conditional:
        age = now[1].astype(xp.int32)
        own = jax.tree.map(lambda x: x[xp.minimum(age, self.ages - 2)], self.shock)
        shock = _Either(age == self.ages - 1, self._birth, own)
        return Conditional(self.persistence(k, now) * now[0], self._standardized()[3][age], shock)

    def transitions(self, k: int) -> Array:
        return xp.roll(xp.eye(self.ages, dtype=self.dtype), 1, axis=1)

    def to_state(self, values: Sequence[Array]) -> Array:
        mean, std = (x[values[1].astype(xp.int32)] for x in self._standardized()[:2])
        return xp.stack([mean + std * values[0], values[1]])

    def _axis_values(self, state: Array) -> list[Array]:
        mean, std = (x[state[1].astype(xp.int32)] for x in self._standardized()[:2])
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
            means.mean(0), cov, autocov, cubes.mean(0) / variance**1.5, fourths.mean(0) / variance**2
        )

    def by_age(self, chain: Chain) -> ByAge:
        """`chain.by_age()`, for a chain of this process or its product with others."""
        layout = require_chain(chain)._layout
        if chain.shape[1:] == (self.ages,):
            logs = chain.states.reshape(chain.n_states, -1)[:, 0]
            return chain._replace(_layout=replace(layout, age=1)).with_states(logs).by_age()
        if layout.age is None or chain.shape[layout.age] != self.ages:
            raise ValueError(f"chain={chain!r} was not made from this process: pass jd.maxent(process, n).")
        return chain.by_age()


# These map over the ages' shocks, so the host has them compiled.
_standardized, _room_below = map(program(), (LifeCycleAR1._standardized, LifeCycleAR1._room_below))


@program("following a cohort", static=1)
def _cumulants(count: int, process: LifeCycleAR1) -> Array:
    return process._cumulants(count)


# --- A VAR whose parameters depend on age.


def _after(first: Any, later: Array) -> Array:
    return jnp.concatenate([jnp.broadcast_to(first, later.shape[1:]).astype(later.dtype)[None], later])


@program("following a cohort")
def _profile(coefs: Array, cov: Array, intercept: Array, initial: Array) -> tuple[Array, Array]:
    def older(before: tuple[Array, Array], move: tuple[Array, ...]) -> tuple[Any, Any]:
        coefs, cov, intercept = move
        return ((intercept + dot(coefs, before[0]), cov + dot(coefs, before[1], coefs.T)),) * 2

    means, covs = loops.scan(older, (0 * initial[0], initial), (coefs, cov, intercept))[1]
    return _after(0, means), _after(initial, covs)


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

    Example:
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
        coefs: Any,
        cov: Any,
        intercept: Any = 0,
        initial: Any = 0,
        names: Sequence[str] | None = None,
    ) -> None:
        self.ages, dtype = whole("ages", ages, 2), float_dtype(coefs, cov, intercept, initial)
        shape, each = as_array("coefs", coefs, dtype).shape, "move from an age to the next"
        size = max(shape[-1], 1) if len(shape) > 1 else 1
        self.coefs = stacked("coefs", coefs, ages - 1, (size, size), dtype, each)
        self.cov = stacked("cov", cov, ages - 1, (size, size), dtype, each)
        self.intercept = stacked("intercept", intercept, ages - 1, (size,), dtype, each)
        first = as_array("initial", initial, dtype)
        if first.shape != (size, size) and not (
            first.size == 1 and (size == 1 or (isinstance(initial, int | float) and not initial))
        ):
            raise ValueError(
                f"initial has shape {first.shape}: pass the {(size, size)} covariance at age 0, or 0."
            )
        self.initial = jnp.broadcast_to(first, (size, size))
        self.names = (*(checked_names(names, size) or (f"x{k + 1}" for k in range(size))), "age")
        self.check()

    def rules(self) -> Iterable[Rule]:
        yield from (finite(name, getattr(self, name)) for name in self.data)
        yield from covariance_rules(cov=self.cov, initial=self.initial)

    @property
    def _age_axis(self) -> int:  # type: ignore[override]
        return len(self.initial)

    @property
    def axes(self) -> tuple[Axis, ...]:
        last = self._age_axis
        return *[Axis(tuple(range(last + 1)))] * last, Axis((last,), size=self.ages)

    def profile(self) -> tuple[Array, Array]:
        """The true mean `(ages, K)` and covariance `(ages, K, K)` at each age."""
        return _profile(self.coefs, self.cov, self.intercept, self.initial)

    def _regimes(self) -> Regimes:
        matrix = jnp.roll(jnp.eye(self.ages, dtype=self.dtype), 1, axis=1)
        intercept = _after(0, self.intercept)
        coefs, cov = _after(0, self.coefs), _after(self.initial, self.cov)
        return Regimes(matrix, matrix.mean(0), coefs, intercept, cov, 0 * intercept, *self.profile())

    def system(self) -> RegimeSystem:
        regimes, identity = self._regimes(), jnp.eye(len(self.initial), dtype=self.dtype)
        frames, inverses, stds = shock_axes(self.cov, regimes.covs[1:])
        # Newborns take the next age's axes as far as their covariance allows, unless those have collapsed.
        aligned = dot(frames[0], semidefinite_root(dot(inverses[0], self.initial, inverses[0].T)))
        first = jnp.where(frames[0].any(0).all(), aligned, semidefinite_root(self.initial))

        # With no shock at all, the nodes move with the people on them.
        def older(before: Array, move: tuple[Array, ...]) -> tuple[Array, Any]:
            coefs, still, frame, inverse = move
            frame = jnp.where(still, dot(coefs, before), frame)
            return frame, (frame, jnp.where(still, identity, dot(inverse, coefs, before)))

        still = (self.cov == 0).all((1, 2))
        frames, slopes = loops.scan(older, first, (self.coefs, still, frames, inverses))[1]
        stds = _after(1, jnp.where(still[:, None], 0, stds))
        moves = (0 * regimes.means[None], _after(0, slopes)[None], stds, identity.sum(0))
        return RegimeSystem(self.axes, self._age_axis, regimes, regimes.means, _after(first, frames), *moves)

    def by_age(self, chain: Chain) -> ByAge:
        """`chain.by_age()`, for a chain of this process or its product with others."""
        if (age := require_chain(chain)._layout.age) is None or chain.shape[age] != self.ages:
            raise ValueError(f"chain={chain!r} was not made from this process: pass jd.maxent(process, n).")
        return chain.by_age()
