"""A VAR with fewer shocks than variables.

A variable whose innovation the earlier ones determine gets an axis with no shock of its own. Its next value is known
from the current state, and a row draws it from the two nearest nodes.
"""

import math
from collections.abc import Sequence
from typing import Any

from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import is_traced
from jaxdisc.base.linalg import diagonal, epsilon, lyapunov
from jaxdisc.grids.named import Scales
from jaxdisc.grids.spans import spans_for_linear_moves
from jaxdisc.processes.lags import variable_pulls
from jaxdisc.processes.linear import LinearSystem
from jaxdisc.processes.markov import Conditional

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
