"""A VAR whose parameters depend on age."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.checks import Rule, as_array, finite, float_dtype, whole
from jaxdisc.base.linalg import dot, semidefinite_root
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
from jaxdisc.processes.markov import Axis, checked_names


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
