"""Which of a VAR's state variables are lags of others."""

from functools import cache
from typing import NamedTuple

from jax import Array

from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import dot
from jaxdisc.processes.markov import Axis


class Lags(NamedTuple):
    """The state variables, grouped by how many periods back they look.

    Variables with more lags come first in each group. A Cholesky factor in that order makes each
    whitened lag a function of lags that the state holds.

    Attributes:
        variables: The state variable on each axis.
        counts: The size of each group. The first holds the variables that are not lags.
        shockless: The axes among those that have no shock of their own.
    """

    variables: tuple[int, ...]
    counts: tuple[int, ...]
    shockless: tuple[int, ...] = ()

    @property
    def current(self) -> tuple[int, ...]:
        return self.variables[: self.counts[0]]

    @property
    def complete(self) -> bool:
        """Whether every variable has the same number of lags."""
        return len(set(self.counts)) == 1

    @property
    def axes(self) -> tuple[Axis, ...]:
        return lag_axes(self.counts, self.shockless)


@cache
def lag_axes(counts: tuple[int, ...], shockless: tuple[int, ...] = ()) -> tuple[Axis, ...]:
    """The axes of groups of these sizes. The first group is free, and each later one lags the one before."""
    axes = [
        Axis(tuple(range(sum(counts))), autoregressive=counts == (1,), shockless=k in shockless)
        for k in range(counts[0])
    ]
    for depth, count in enumerate(counts[1:]):
        start = sum(counts[:depth])
        axes += [Axis((k,), lag_of=k) for k in range(start, start + count)]
    return tuple(axes)


def variable_pulls(slopes: Array, axes: tuple[Axis, ...]) -> Array:
    """Absolute slopes on the free axes, in the last dimension, with those on each one's lags added to its own."""
    own: list[int] = []
    for k, axis in enumerate(axes[: slopes.shape[-1]]):
        own.append(k if axis.lag_of is None else own[axis.lag_of])
    return dot(xp.abs(slopes), xp.eye(max(own) + 1, dtype=slopes.dtype)[xp.asarray(own)])


def regular_lags(size: int, lags: int) -> Lags:
    """`size` variables, each with the same number of lags."""
    return Lags(tuple(range(size * lags)), (size,) * lags)


def detect_lags(coefs: list[list[float]], cov: list[list[float]]) -> Lags:
    """Read the lags off a companion form: variables with no shock whose equation copies another variable."""
    size = len(coefs)
    copies = {
        row.index(1): k
        for k, row in enumerate(coefs)
        if not any(cov[k]) and not any(line[k] for line in cov) and sorted(row) == [0] * (size - 1) + [1]
    }
    histories = [[k] for k in range(size) if k not in copies.values()]
    for history in histories:
        while history[-1] in copies:
            history.append(copies[history[-1]])
    if sum(map(len, histories)) != size:
        return regular_lags(size, 1)
    histories.sort(key=len, reverse=True)
    groups = [
        [history[depth] for history in histories if depth < len(history)]
        for depth in range(len(histories[0]))
    ]
    return Lags(tuple(k for group in groups for k in group), tuple(map(len, groups)))
