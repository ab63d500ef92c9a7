"""`P @ v` and `d @ P` without `P`, and `P` itself, as compiled programs for either way of storing the rows."""

import math

import jax
from jax import Array

from jaxdisc.base import thresholds
from jaxdisc.base.arrays import xp
from jaxdisc.base.programs import program
from jaxdisc.chain.factored import Factored
from jaxdisc.chain.layout import Layout
from jaxdisc.chain.sparse import Sparse
from jaxdisc.chain.storage import Factors, Storage


def storage_of(layout: Layout, factors: Factors) -> Storage:
    """The storage that a layout describes."""
    return (Sparse if layout.sparse else Factored)(layout, factors)


def _stays_on_host(layout: Layout, *_: object) -> bool:
    """Whether a product runs in NumPy, as it does only if the chain is small and the caller is on the host already.

    A user's own products are repeated often, so they are worth compiling.
    """
    return xp.on_host and layout.suits_host


@program(static=2, host=_stays_on_host)
def expect(layout: Layout, block: int, factors: Factors, values: Array) -> Array:
    """`P @ values`, for values of shape `(J, ...)`."""
    columns = values.astype(xp.result_type(factors[0], values)).reshape(
        len(values), math.prod(values.shape[1:])
    )
    return storage_of(layout, factors).expect(block, columns).reshape(values.shape)


@program(static=2, host=_stays_on_host)
def push(layout: Layout, block: int, factors: Factors, mass: Array) -> Array:
    """`mass @ P`, for mass over the states, with or without the padding."""
    if len(mass) == layout.n_states:
        mass = layout.pad(mass)
    return storage_of(layout, factors).push(block, mass.astype(xp.result_type(factors[0], mass)))


def push_columns(layout: Layout, block: int, factors: Factors, mass: Array) -> Array:
    """`push` for each column of `(J, M)`."""
    block = storage_of(layout, factors).block_per_column(block, mass.shape[1])
    return jax.vmap(lambda column: push(layout, block, factors, column), in_axes=1, out_axes=1)(mass)


@program(
    static=1,
    host=lambda layout, _: layout.suits_host and layout.n_states <= thresholds.DENSE,
)
def dense(layout: Layout, factors: Factors) -> Array:
    """The `(J, J)` matrix."""
    return storage_of(layout, factors).dense()
