"""What a chain holds: its factors, its states and their labels.

`Chain` adds everything that is computed from these. They are a class of their own so that the modules that `Chain`
calls can take a chain as an argument without importing `chain.py`, which imports them. `layout.py` says how the
factors are indexed.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any, Self, TypeVar, cast

import jax
from jax import Array

from jaxdisc.base.arrays import to_device
from jaxdisc.base.limits import explaining_exhaustion, format_bytes, limits
from jaxdisc.base.tree import Tree
from jaxdisc.base.types import DType
from jaxdisc.chain import products
from jaxdisc.chain.layout import Layout
from jaxdisc.chain.storage import Storage

Method = TypeVar("Method", bound=Callable[..., Any])


def per_member(method: Method) -> Method:
    """Let a method work on the stack of chains that `vmap` returns."""

    @wraps(method)
    def mapped(chain: "Stored", *args: object, **options: object) -> Any:
        if not chain.batch_shape:
            return method(chain, *args, **options)
        return jax.vmap(lambda member: mapped(member, *args, **options))(chain)

    return cast(Method, mapped)


class Stored(Tree):
    """Factors, states and labels.

    The arrays in `data` are the leaves of the pytree. On a mesh, `_states` and `_matched` are padded and spread over
    the devices, and the properties `states` and `matched` gather them.
    """

    data = ("factors", "_states", "_matched", "_shares")
    static = (
        "_layout",
        "method",
        "moments",
        "names",
        "_discrete",
        "_age",
        "_auxiliary",
        "_categories",
        "_announced",
    )

    def __init__(
        self,
        layout: Layout,
        factors: Sequence[Array],
        states: Array,
        matched: Array,
        method: str,
        moments: int = 0,
        names: tuple[str, ...] | None = None,
        discrete: tuple[int, ...] = (),
        age: int | None = None,
        shares: Sequence[Array] = (),
        auxiliary: tuple[int, ...] = (),
        categories: tuple[tuple[int, tuple[str, ...]], ...] = (),
        announced: float = 0.0,
    ) -> None:
        self.factors = tuple(factors)
        self._states = states
        self._matched = matched
        self._layout = layout
        self.method = method
        self.moments = moments
        self.names = names
        # The columns of the states that are labels, such as an age or a regime.
        self._discrete = discrete
        # The column that holds the age.
        self._age = age
        # The law of each permanent type, in the order of `layout.permanent`.
        self._shares = tuple(shares)
        # The columns that are there only to make the process Markov: lags, regimes and log variances.
        self._auxiliary = auxiliary
        # Each column that numbers text, with that text.
        self._categories = categories
        # The share of each shock that a cloud announces early.
        self._announced = announced

    @property
    def categories(self) -> dict[int, tuple[str, ...]]:
        """For each column of the states that was counted from text, what its values 0, 1, ... stand for."""
        return dict(self._categories)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points on each axis."""
        return self._layout.shape

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading dimensions of a stack of chains from `vmap`; empty for a single chain."""
        return self._matched.shape[:-1]

    @property
    def n_states(self) -> int:
        """The number of states, `J`."""
        return self._layout.n_states

    @property
    def _storage(self) -> Storage:
        return products.storage_of(self._layout, self.factors)

    @property
    def _is_scattered(self) -> bool:
        """Whether the states are scattered points, as on a cloud or a fitted chain, and not on a tensor grid."""
        return not self._storage.has_axes or "fitted" in self.method.split(" x ")

    @property
    def dtype(self) -> DType:
        """The dtype of the probabilities and the states."""
        return self.factors[0].dtype

    @property
    def states(self) -> Array:
        """The states in the user's units: `(J,)` for one state variable, and `(J, K)` otherwise."""
        return self._layout.gather(self._states, len(self.batch_shape))

    @property
    def matched(self) -> Array:
        """`(J,)` integers: how many leading conditional moments hold in each row."""
        return self._layout.gather(self._matched, len(self.batch_shape))

    @property
    @per_member
    def P(self) -> Array:
        """The dense `(J, J)` transition matrix, built on request up to `jd.limits.dense_bytes`."""
        needed = self.n_states**2 * self.dtype.itemsize
        is_matrix = len(self.factors) == 1 and self.factors[0].shape == (self.n_states, self.n_states)
        if is_matrix and not self._layout.mesh:
            return self.factors[0]
        size = f"P would take {format_bytes(needed)} for {self.n_states:,} states"
        instead = "Use chain.expect(v) for P @ v and chain.push(d) for d @ P"
        limit = limits.dense_bytes
        if needed > limit:
            most_states = math.isqrt(int(max(limit, 0)) // self.dtype.itemsize)
            raise ValueError(
                f"{size}, past the limit of {format_bytes(limit)}, which holds "
                f"{most_states:,}. {instead}, or raise jd.limits.dense_bytes."
            )
        with explaining_exhaustion(lambda: f"{size}. {instead}."):
            return jax.block_until_ready(to_device(products.dense(self._layout, self.factors)))

    @per_member
    def _without_mesh(self) -> Self:
        """The same chain with its arrays whole and unpadded, as they are on one device."""
        return self._replace(
            _layout=replace(self._layout, mesh=None),
            factors=tuple(map(self._layout.unmerge, self.factors)),
            _states=self.states,
            _matched=self.matched,
        )

    def __copy__(self) -> Self:
        return self._replace()

    def __getstate__(self) -> dict[str, object]:
        """What is pickled. Devices cannot be, so the chain leaves its mesh."""
        whole = self._replace() if self._layout.mesh is None else self._without_mesh()
        return Tree.__getstate__(whole)

    def _require_single(self, action: str) -> None:
        """Refuse a stack of chains. `action` is the subject of the error's sentence."""
        if self.batch_shape:
            raise ValueError(
                f"{action} needs one chain, but this is a stack of shape {self.batch_shape}: use jax.vmap, "
                "or pick one with jax.tree.map(lambda x: x[i], chains)."
            )
