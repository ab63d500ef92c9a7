"""An AR(1) whose parameters depend on age."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import jax
from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import Rule, as_array, as_scalar, finite, float_dtype, not_negative, whole
from jaxdisc.base.linalg import dot, extremes
from jaxdisc.base.programs import program
from jaxdisc.chain.ages import ByAge
from jaxdisc.chain.chain import Chain, require_chain
from jaxdisc.grids import bounded
from jaxdisc.grids.named import Scales
from jaxdisc.processes.markov import Axis, Conditional, MarkovProcess, Population
from jaxdisc.shocks.shock import STANDARD_NORMAL, Normal, Shock, require_shock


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
        return extremes(xp.where(known, in_stds, bounded.UNBOUNDED))[0]

    def auto_spans(self, k: int, shape: tuple[int, ...], moments: int) -> tuple[Array, Array]:
        (span, _), room = super().auto_spans(k, shape, moments), self.room_below(k)
        if room is None:
            return span, span
        # What the lower end gives up, the upper one gains, so that the lowest rows can keep their variance.
        below, above = bounded.spans(span, span, span, room, 1 / self.scales(k).shock_std, moments)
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
