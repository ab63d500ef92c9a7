"""Join independent chains, and add a variable that follows the others."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxdisc.base.checks import all_hold, as_array, enforce, finite
from jaxdisc.base.limits import format_bytes, limits, require_room
from jaxdisc.chain.ages import axis_of
from jaxdisc.chain.layout import Layout
from jaxdisc.chain.matrix import transition_rules
from jaxdisc.chain.stored import Stored

Chain = TypeVar("Chain", bound=Stored)


def _redrawn_at_birth(factor: Array, law: Array, axis: int, ages: int) -> Array:
    last = (jnp.arange(ages) == ages - 1).reshape([-1 if k == axis else 1 for k in range(factor.ndim)])
    return jnp.where(last, law.reshape(*[1] * (factor.ndim - 1), -1), factor)


def _sparse(size: int, width: int, dtype: Any) -> Layout:
    """The layout of a sparse chain with `width` successors in a row, if there is room for it."""
    if (needed := size * width * (dtype.itemsize + 4)) > limits.chain_bytes:
        raise ValueError(
            f"The joint chain would list {width:,} successors for each of {size:,} states, which takes "
            f"{format_bytes(needed)}, past the limit of {format_bytes(limits.chain_bytes)}. Join smaller chains, or "
            "raise jd.limits.chain_bytes."
        )
    return Layout((size,), ((),), sparse=True)


def _listed(chain: Stored) -> tuple[Array, ...]:
    """Any chain's probabilities and successors."""
    if chain._layout.sparse:
        return tuple(map(chain._layout.gather, chain.factors))
    return chain.P, jnp.broadcast_to(jnp.arange(chain.n_states, dtype=jnp.int32), (chain.n_states,) * 2)


def _joint_rows(chains: Sequence[Stored], dtype: Any) -> tuple[Layout, list[Array]]:
    """The layout and the factors of a product that lists every combination of its parts' successors."""
    width = math.prod(x.factors[1].shape[1] if x._layout.sparse else x.n_states for x in chains)
    layout = _sparse(math.prod(chain.n_states for chain in chains), width, dtype)
    chances, successors = jnp.ones((1, 1), dtype), jnp.zeros((1, 1), jnp.int32)
    for own, ahead in map(_listed, chains):
        chances = jnp.kron(chances, own.astype(dtype))
        successors = (successors[:, None, :, None] * len(own) + ahead[None, :, None]).reshape(chances.shape)
    return layout, [chances, successors]


def _as_matrix(chain: Chain) -> Chain:
    """A sparse chain as one dense factor, which can stand beside the axis of an age or a type."""
    if not chain._layout.sparse:
        return chain
    if (needed := chain.n_states**2 * chain.dtype.itemsize) > limits.dense_bytes:
        raise ValueError(
            f"Beside a life cycle or a permanent type, a sparse chain is stored as a matrix. For {chain.n_states:,} "
            f"states that takes {format_bytes(needed)}, past the limit of {format_bytes(limits.dense_bytes)}: use "
            "fewer states, or raise jd.limits.dense_bytes."
        )
    layout = Layout.of(chain.shape)
    return chain._replace(_layout=layout, factors=(chain.P,), _states=chain.states, _matched=chain.matched)


def _side_by_side(chains: Sequence[Stored], dtype: Any) -> tuple[Layout, list[Array]]:
    """The layout and the factors of a product that keeps its parts' axes."""
    shape = tuple(size for chain in chains for size in chain.shape)
    factors, given, before = [], [], 0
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
    shape = tuple(size for chain in chains for size in chain.shape)
    counts = [chain.n_states for chain in chains]
    layout, variables = Layout.of(shape), sum(chain.states.size // chain.n_states for chain in chains)
    require_room(layout.n_states, layout.n_states * (variables * dtype.itemsize + 4))

    def spread(values: Array, position: int) -> Array:
        dims = [count if index == position else 1 for index, count in enumerate(counts)]
        values = values.reshape(*dims, -1)
        return jnp.broadcast_to(values, (*counts, values.shape[-1])).reshape(layout.n_states, -1)

    join = _joint_rows if any(chain._layout.sparse for chain in chains) else _side_by_side
    layout, factors = join(chains, dtype)
    states = jnp.concatenate(
        [spread(chain.states.astype(dtype), k) for k, chain in enumerate(chains)], axis=1
    )
    matched = jnp.concatenate([spread(chain.matched, k) for k, chain in enumerate(chains)], axis=1).min(1)
    named = all(chain.names for chain in chains)
    names = tuple(name for chain in chains for name in chain.names or ()) if named else None
    method = " x ".join(dict.fromkeys(chain.method for chain in chains))
    starts = list(accumulate((chain.states.size // chain.n_states for chain in chains), initial=0))
    placed = list(zip(starts, chains, strict=False))
    discrete = tuple(start + k for start, chain in placed for k in chain._discrete)
    moments = min(chain.moments for chain in chains)
    firsts = list(accumulate((len(chain.shape) for chain in chains), initial=0))
    permanent = tuple(firsts[j] + k for j, chain in enumerate(chains) for k in chain._layout.permanent)
    shares = [x.astype(dtype) for chain in chains for x in chain._shares]
    axis = column = None
    if len(aging := [j for j, chain in enumerate(chains) if chain._layout.age is not None]) == 1:
        life = chains[aging[0]]
        axis = firsts[aging[0]] + axis_of(life._layout)
        column = None if life._age is None else starts[aging[0]] + life._age
        for k, law in zip(permanent, shares, strict=True):
            factors[k] = _redrawn_at_birth(factors[k], law, axis, shape[axis])
    return type(chains[0])(
        replace(layout, age=axis, permanent=permanent),
        factors,
        states,
        jnp.minimum(matched, moments),
        method,
        moments,
        names,
        discrete,
        column,
        shares,
        tuple(start + k for start, chain in placed for k in chain._auxiliary),
        tuple((start + k, texts) for start, chain in placed for k, texts in chain._categories),
        max(chain._announced for chain in chains),
    )


def with_discrete(chain: Chain, probability: Any, values: Any, name: str | None) -> Chain:
    """The chain with one more axis, whose law is given at each of the same period's states."""
    size, dtype, layout = chain.n_states, chain.dtype, chain._layout
    chances = as_array(
        "probability", probability(chain.states) if callable(probability) else probability, dtype
    )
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
    axes, states = len(layout.shape), chain.states.reshape(size, -1)
    require_room(size * count, size * count * ((states.shape[1] + 2) * dtype.itemsize + 4))
    chances = jnp.where(all_hold(rules), chances, jnp.nan)
    if layout.sparse:
        own, ahead = _listed(chain)
        layout = _sparse(size * count, own.shape[1] * count, dtype)
        successors = ahead[..., None] * count + jnp.arange(count, dtype=jnp.int32)[None, None]
        factors = [
            x.reshape(size, -1).repeat(count, 0) for x in (own[..., None] * chances[ahead], successors)
        ]
    else:
        factors = [jnp.expand_dims(layout.unmerge(factor), axes) for factor in chain.factors]
        factors.append(chances.reshape((1,) * (axes + 1) + layout.shape + (count,)))
        layout = replace(
            layout, shape=(*layout.shape, count), given=(*layout.given, tuple(range(axes))), mesh=None
        )
    return chain._replace(
        _layout=layout,
        factors=tuple(factors),
        _states=jnp.column_stack([states.repeat(count, 0), jnp.tile(points, size)]),
        _matched=chain.matched.repeat(count),
        names=chain.names and (*chain.names, str(name or f"x{states.shape[1] + 1}")),
        _discrete=(*chain._discrete, states.shape[1]),
    )
