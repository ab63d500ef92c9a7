"""The interface of the two ways in which a chain stores its rows: `Factored` and `Sparse`.

A storage is a view of a layout and its factors, and holds no arrays of its own. `products.storage_of` makes the right
one. Throughout, `block` is about the most elements to work on at once.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
from jax import Array

from jaxdisc.base.arrays import xp
from jaxdisc.chain.layout import Layout

Factors = tuple[Array, ...]


class Listed(NamedTuple):
    """For each row, `(J, k)`: the probabilities, and the states that they lead to."""

    chances: Array
    successors: Array


class Storage:
    """A transition matrix, in the form in which it is stored.

    Attributes:
        has_axes: Whether each factor is the law of one axis, so that axes can be taken apart or set side by side.
    """

    has_axes: ClassVar[bool]

    def __init__(self, layout: Layout, factors: Factors) -> None:
        self.layout = layout
        self.factors = tuple(factors)

    @property
    def width(self) -> int:
        """How many successors a row lists."""
        raise NotImplementedError

    def expect(self, block: int, values: Array) -> Array:
        """`P @ values`, for values of shape `(J, M)`."""
        raise NotImplementedError

    def push(self, block: int, mass: Array) -> Array:
        """`mass @ P`, for mass over the states and the padding."""
        raise NotImplementedError

    def block_per_column(self, block: int, columns: int) -> int:
        """The block for `push`, when so many columns are pushed together."""
        return block

    def dense(self) -> Array:
        """The `(J, J)` matrix."""
        raise NotImplementedError

    def listed(self) -> Listed:
        """Every row's successors, on every device."""
        raise NotImplementedError

    def sample(self, state: Array, pick: Callable[[int, Array], Array]) -> Array:
        """The state that follows this one. `pick(k, row)` draws a position in a row of factor `k`."""
        raise NotImplementedError

    def followed_by(self, chances: Array) -> "Storage":
        """The storage with one more variable, whose law at each of the same period's states is a row of `chances`."""
        raise NotImplementedError

    def saved(self) -> tuple[int, dict[str, Array]]:
        """The earliest format of `.npz` that holds the factors, and the factors by their names in it."""
        raise NotImplementedError

    def exported(self) -> Listed | None:
        """The rows for another program, or `None` if it should get the dense matrix."""
        return None

    def summary(self) -> list[str]:
        """What a chain's `repr` says of its storage."""
        return []


def nearest_divisor(size: int, target: float) -> int:
    """The divisor of `size` nearest to `target`, in ratio."""
    small = [d for d in range(1, math.isqrt(size) + 1) if size % d == 0]
    large = [size // d for d in small]
    return min(small + large, key=lambda d: abs(math.log(d / target)))


def forgetful(step: Callable[..., object]) -> Callable[..., Any]:
    """A step whose intermediates reverse mode does not keep, since each is as large as a block times the columns."""
    return step if xp.on_host else jax.checkpoint(step, prevent_cse=False)
