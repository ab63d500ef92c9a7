"""Join independent chains, and add a variable that follows the others.

The joint matrix of independent chains is the Kronecker product of theirs. `product` does not form it, but sets the
parts' factors side by side, each on its own axes. A sparse chain has only one axis, so a product with one lists every
combination of the parts' successors instead.

`with_discrete` adds a variable `d` whose law depends on the same period's state `x`:

    p(x', d' | x, d) = p(x' | x) * p(d' | x').
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from jaxdisc.base.checks import all_hold, as_array, enforce, finite
from jaxdisc.base.limits import format_bytes, limits, require_room
from jaxdisc.base.types import DType, Numbers
from jaxdisc.chain.ages import axis_of
from jaxdisc.chain.layout import Layout
from jaxdisc.chain.matrix import transition_rules
from jaxdisc.chain.sparse import Sparse
from jaxdisc.chain.stored import Stored

Chain = TypeVar("Chain", bound=Stored)


def _redrawn_at_birth(factor: Array, law: Array, axis: int, ages: int) -> Array:
    """A permanent type's factor, with the type drawn anew from `law` after the last age. `axis` is that of the age."""
    along_age = [-1 if k == axis else 1 for k in range(factor.ndim)]
    is_last_age = (jnp.arange(ages) == ages - 1).reshape(along_age)
    return jnp.where(is_last_age, law.reshape(*[1] * (factor.ndim - 1), -1), factor)


def _as_matrix(chain: Chain) -> Chain:
    """A sparse chain as one dense factor, which can stand beside the axis of an age or a type."""
    if chain._storage.has_axes:
        return chain
    needed = chain.n_states**2 * chain.dtype.itemsize
    if needed > limits.dense_bytes:
        raise ValueError(
            f"Beside a life cycle or a permanent type, a sparse chain is stored as a matrix. For {chain.n_states:,} "
            f"states that takes {format_bytes(needed)}, past the limit of {format_bytes(limits.dense_bytes)}: use "
            "fewer states, or raise jd.limits.dense_bytes."
        )
    layout = Layout.of(chain.shape)
    return chain._replace(_layout=layout, factors=(chain.P,), _states=chain.states, _matched=chain.matched)


def _side_by_side(chains: Sequence[Stored], dtype: DType) -> tuple[Layout, list[Array]]:
    """The layout and the factors of a product that keeps its parts' axes."""
    shape = tuple(size for chain in chains for size in chain.shape)
    factors = []
    given = []
    before = 0  # The number of axes in the earlier parts.
    for chain in chains:
        own = len(chain.shape)
        others = [axis for axis in range(len(shape)) if not before <= axis < before + own]
        factors += [
            jnp.expand_dims(chain._layout.unmerge(factor).astype(dtype), others) for factor in chain.factors
        ]
        given += [tuple(before + axis for axis in axes) for axes in chain._layout.given]
        before += own
    return Layout(shape, tuple(given)), factors


def product(chains: Sequence[Chain]) -> Chain:
    """The chain of all the given chains moving side by side. It lives on one device."""
    for chain in chains:
        chain._require_single("Chain.product")
    if any(chain._layout.age is not None or chain._shares for chain in chains):
        chains = list(map(_as_matrix, chains))
    dtype = jnp.result_type(*(chain.dtype.type for chain in chains))
    counts = [chain.n_states for chain in chains]
    variables = [chain.states.size // chain.n_states for chain in chains]
    size = math.prod(counts)
    require_room(size, size * (sum(variables) * dtype.itemsize + 4))

    def spread(values: Array, position: int) -> Array:
        """Values over the states of the part at `position`, as columns over the joint states."""
        dims = [count if index == position else 1 for index, count in enumerate(counts)]
        values = values.reshape(*dims, -1)
        return jnp.broadcast_to(values, (*counts, values.shape[-1])).reshape(size, -1)

    if all(chain._storage.has_axes for chain in chains):
        layout, factors = _side_by_side(chains, dtype)
    else:
        joint = Sparse.joint([chain._storage for chain in chains], dtype)
        layout, factors = joint.layout, list(joint.factors)
    states = jnp.concatenate(
        [spread(chain.states.astype(dtype), k) for k, chain in enumerate(chains)], axis=1
    )
    # A joint row matches only as many moments as the worst of its parts.
    matched = jnp.concatenate([spread(chain.matched, k) for k, chain in enumerate(chains)], axis=1).min(1)
    moments = min(chain.moments for chain in chains)
    names = None
    if all(chain.names for chain in chains):
        names = tuple(name for chain in chains for name in chain.names or ())

    # Each part's columns and axes are renumbered to follow those of the earlier parts.
    first_columns = list(accumulate(variables, initial=0))
    first_axes = list(accumulate((len(chain.shape) for chain in chains), initial=0))
    discrete = []
    auxiliary = []
    categories = []
    permanent = []
    shares = []
    for chain, first_column, first_axis in zip(chains, first_columns, first_axes, strict=False):
        discrete += [first_column + k for k in chain._discrete]
        auxiliary += [first_column + k for k in chain._auxiliary]
        categories += [(first_column + k, texts) for k, texts in chain._categories]
        permanent += [first_axis + k for k in chain._layout.permanent]
        shares += [law.astype(dtype) for law in chain._shares]

    # The joint chain is a life cycle only if exactly one part is.
    age_axis = age_column = None
    aging = [j for j, chain in enumerate(chains) if chain._layout.age is not None]
    if len(aging) == 1:
        (position,) = aging
        life = chains[position]
        age_axis = first_axes[position] + axis_of(life._layout)
        age_column = None if life._age is None else first_columns[position] + life._age
        for k, law in zip(permanent, shares, strict=True):
            factors[k] = _redrawn_at_birth(factors[k], law, age_axis, layout.shape[age_axis])
    return type(chains[0])(
        replace(layout, age=age_axis, permanent=tuple(permanent)),
        factors,
        states,
        matched=jnp.minimum(matched, moments),
        method=" x ".join(dict.fromkeys(chain.method for chain in chains)),
        moments=moments,
        names=names,
        discrete=tuple(discrete),
        age=age_column,
        shares=shares,
        auxiliary=tuple(auxiliary),
        categories=tuple(categories),
        announced=max(chain._announced for chain in chains),
    )


def with_discrete(chain: Chain, probability: Numbers, values: object, name: str | None) -> Chain:
    """The chain with one more axis, whose law is given at each of the same period's states."""
    size = chain.n_states
    dtype = chain.dtype
    if callable(probability):
        probability = probability(chain.states)
    chances = as_array("probability", probability, dtype)
    if chances.shape in ((), (size,)):
        chances = jnp.broadcast_to(jnp.stack([1 - chances, chances], axis=-1), (size, 2))
    if chances.ndim != 2 or len(chances) != size:
        raise ValueError(
            f"probability has shape {chances.shape}: pass ({size},), the chance of the second of two values at each "
            f"state, or ({size}, m) for m values."
        )
    count = chances.shape[1]
    points = jnp.arange(count, dtype=dtype) if values is None else as_array("values", values, dtype)
    if points.shape != (count,):
        raise ValueError(f"values has shape {points.shape}: pass {count}, one for each probability.")
    rules = [*transition_rules("probability", chances), finite("values", points)]
    enforce(rules)
    states = chain.states.reshape(size, -1)
    width = states.shape[1]
    require_room(size * count, size * count * ((width + 2) * dtype.itemsize + 4))
    chances = jnp.where(all_hold(rules), chances, jnp.nan)
    storage = chain._storage.followed_by(chances)
    names = chain.names
    if names:
        names = (*names, str(name or f"x{width + 1}"))
    return chain._replace(
        _layout=storage.layout,
        factors=storage.factors,
        _states=jnp.column_stack([states.repeat(count, 0), jnp.tile(points, size)]),
        _matched=chain.matched.repeat(count),
        names=names,
        _discrete=(*chain._discrete, width),
    )
