"""Join independent chains."""

from collections.abc import Sequence
from itertools import accumulate
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from jaxdisc.base.limits import require_room
from jaxdisc.chain.layout import Layout
from jaxdisc.chain.stored import Stored

Chain = TypeVar("Chain", bound=Stored)


def product(chains: Sequence[Chain]) -> Chain:
    """The chain of all the given chains moving side by side. It lives on one device."""
    dtype = jnp.result_type(*(chain.dtype.type for chain in chains))
    shape = tuple(size for chain in chains for size in chain.shape)
    counts = [chain.n_states for chain in chains]
    layout, variables = Layout.of(shape), sum(chain.states.size // chain.n_states for chain in chains)
    require_room(layout.n_states, layout.n_states * (variables * dtype.itemsize + 4))

    def spread(values: Array, position: int) -> Array:
        dims = [count if index == position else 1 for index, count in enumerate(counts)]
        values = values.reshape(*dims, -1)
        return jnp.broadcast_to(values, (*counts, values.shape[-1])).reshape(layout.n_states, -1)

    factors, given, before = [], [], 0
    for chain in chains:
        chain._require_single("Chain.product")
        own = len(chain.shape)
        others = [axis for axis in range(len(shape)) if not before <= axis < before + own]
        factors += [
            jnp.expand_dims(chain._layout.unmerge(factor).astype(dtype), others) for factor in chain.factors
        ]
        given += [tuple(before + axis for axis in axes) for axes in chain._layout.given]
        before += own
    states = jnp.concatenate(
        [spread(chain.states.astype(dtype), k) for k, chain in enumerate(chains)], axis=1
    )
    matched = jnp.concatenate([spread(chain.matched, k) for k, chain in enumerate(chains)], axis=1).min(1)
    named = all(chain.names for chain in chains)
    names = tuple(name for chain in chains for name in chain.names or ()) if named else None
    method = " x ".join(dict.fromkeys(chain.method for chain in chains))
    starts = accumulate((chain.states.size // chain.n_states for chain in chains), initial=0)
    discrete = tuple(start + k for start, chain in zip(starts, chains, strict=False) for k in chain._discrete)
    moments = min(chain.moments for chain in chains)
    return type(chains[0])(
        Layout(shape, tuple(given)),
        factors,
        states,
        jnp.minimum(matched, moments),
        method,
        moments,
        names,
        discrete,
    )
