"""A Gaussian VAR on its own variables, for a grid that is the product of one grid for each.

Whitening makes the shocks independent, but mixes the variables. Here each axis is one variable, and the shocks stay
correlated. So the variables are drawn in turn: each is normal given the state and the next values of those before it.
"""

import math
from collections.abc import Sequence
from typing import Any

from jax import Array

from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import is_traced
from jaxdisc.base.linalg import cholesky, diagonal, dot, solve, solve_lower
from jaxdisc.base.programs import program
from jaxdisc.base.tree import in_numpy
from jaxdisc.processes.linear import LinearSystem, is_rotatable, prepared
from jaxdisc.processes.markov import Conditional, MarkovProcess
from jaxdisc.processes.nodes import balanced_span
from jaxdisc.processes.var import VAR

# For each axis, the earlier axes whose next values it is given.
Given = tuple[tuple[int, ...], ...]


class ByVariable(LinearSystem):
    """A linear system whose axes are the variables, each in units of the shock that the earlier ones leave to it.

    Attributes:
        mixing: The unit lower triangular matrix that makes the axes' shocks from independent ones.
        unmixing: Its inverse.
        origin: The mean of each variable, and `units` its unit, so that an axis is `(variable - origin) / units`.
    """

    data = (*LinearSystem.data, "mixing", "unmixing", "origin", "units")
    shifts = False
    _portable = True
    mixing: Array
    unmixing: Array
    origin: Array
    units: Array

    def _shock_loadings(self) -> Array:
        return dot(self.transform, self.mixing)

    def from_points(self, k: int, points: Array) -> Array:
        return (points - self.origin[k]) / self.units[k]

    def conditional(self, k: int, now: Sequence[Array], ahead: Sequence[Array]) -> Conditional:
        # Row `k` of `unmixing @ (y' - coefs @ y)` is an independent shock, which we solve for the next value of `k`.
        slopes = dot(self.unmixing[k], self.coefs)
        mean: Any = sum(slopes[j] * x for j, x in enumerate(now))
        for j, x in zip(self._axes[k].given, ahead, strict=True):
            mean = mean - self.unmixing[k, j] * x
        return Conditional(mean, 1.0, self.shock)

    def auto_spans(self, k: int, shape: tuple[int, ...], moments: int) -> tuple[Array, Array]:
        n = shape[k]
        std = self.std[k]
        # The spacing has to resolve the shock that is left when all the other variables' shocks are known.
        ratio = std * xp.sqrt((self.unmixing[: self.size, k] ** 2).sum())
        # Cutting the tails further than this is worse than a little extra variance.
        least = min(math.sqrt(n - 1), 0.56 * math.log(n) + 1.35)
        coupled = xp.clip(xp.sqrt(2.2 * (n - 1) / ratio), least, 6.5)
        # A variable that moves by itself has each mean near a node, and takes the grid that it would have alone.
        other_slopes = xp.abs(self.coefs[k]).sum() - xp.abs(self.coefs[k, k])
        in_later_shocks = ratio / std - 1
        from_earlier_shocks = xp.abs(self.mixing[k]).sum() - 1
        moves_alone = other_slopes + in_later_shocks + from_earlier_shocks < 1e-6
        span = xp.where(moves_alone, balanced_span(n, std, moments), coupled)
        return span, span


@program(static=1, host=lambda _, system, __: in_numpy(system))
def _unwhitened(given: Given, system: LinearSystem, frame: Array | None) -> ByVariable:
    """The system on the axes that are the columns of `frame`, or else on the variables."""
    identity = xp.eye(len(system.coefs), dtype=system.dtype)
    frame = identity[xp.asarray(system._columns)].T if frame is None else frame.astype(system.dtype)
    on = (system.transform != 0).any()
    loadings = xp.where(on, solve(frame, system.transform), identity)
    root = cholesky(dot(loadings, loadings.T))
    units = diagonal(root)
    mixing = root / units[:, None]
    # This takes the whitened axes to the new ones.
    change = loadings / units[:, None]
    # The constructor would solve for `cov` with independent shocks, so the fields are set directly.
    result = ByVariable.__new__(ByVariable)
    vars(result).update({name: getattr(system, name) for name in (*LinearSystem.data, *LinearSystem.static)})
    vars(result).update(
        coefs=solve(change.T, dot(change, system.coefs).T).T,
        cov=dot(change, system.cov, change.T),
        transform=xp.where(on, frame * units[None], 0),
        mixing=mixing,
        unmixing=solve_lower(mixing, identity),
        origin=solve(frame, system.mean),
        units=units,
        rotatable=False,
        _axes=tuple(axis._replace(given=earlier) for axis, earlier in zip(system.axes, given, strict=True)),
    )
    return result


def in_turn(process: MarkovProcess) -> Given:
    """Each free axis is given all of those before it."""
    return tuple(tuple(range(k)) if axis.free else () for k, axis in enumerate(process.axes))


def by_variable(process: MarkovProcess, given: Given | None = None, frame: Array | None = None) -> Any:
    """The process that has a grid for each variable.

    A pinned grid knows which earlier axes each is `given`. If its nodes are fixed, the "variables" may be the
    coordinates along the columns of a `frame`.
    """
    # Only a VAR with several shocks and a covariance of full rank has to change its axes.
    if not (isinstance(process, VAR) and process.gaussian and len(process._lags.current) > 1):
        if is_rotatable(process) or not process.accepts_axis_points():
            raise ValueError(
                f"grid='product' does not suit this {type(process).__name__}: it takes a VAR whose cov has full rank "
                "or is diagonal. Leave grid out, or discretize each variable by itself and use jd.Chain.product."
            )
        return process
    independent = not is_traced(process.cov) and process.accepts_axis_points()
    if given is None:
        given = ((),) * len(process.axes) if independent else in_turn(process)
    elif not (any(given) or independent or is_traced(process.cov)):
        raise ValueError(
            "The product grid was pinned for a diagonal cov, but this one is not: call jd.fit_grid on this process."
        )
    system = _unwhitened(given, prepared(process), frame)
    if any(given):
        return system
    # A traced `cov` could not be checked above, so the system is unsound unless its shocks are independent.
    correlations = xp.tril(system.mixing, -1)
    return system._replace(sound=system.sound & (correlations == 0).all()).held_at_zero(correlations)
