"""Processes that can be discretized on any set of points, one dual over the whole next state to a row."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdisc.processes.markov import MarkovProcess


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


class JointProcess(MarkovProcess):
    """A process that knows the law of its whole next state."""

    @property
    def separable(self) -> bool:
        """Whether it also moves axis by axis. If not, every grid gives a dense matrix."""
        return True

    def orders(self, moments: int) -> int:
        """How many orders `joint` has, if it is asked for this many moments."""
        return moments

    def joint(self, now: Array, points: Array, moments: int) -> Joint:
        """The law of the next state on `points` of shape `(J, K)`, from `now`. Both are in the user's units."""
        raise NotImplementedError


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
