"""From a chain of logs to a chain of levels."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax

from jaxdisc.base.linalg import dot
from jaxdisc.chain import ages
from jaxdisc.chain.chain import Chain, require_chain


def to_levels(chain: Chain, *, columns: Sequence[int] | None = None, by_age: bool = False) -> Chain:
    """The chain of `exp(x) / E[exp(x)]`, which has mean one, as an income process needs.

    Args:
        chain: A chain of logs.
        columns: Which state variables to convert. The default is all but discrete ones, such as an age or a regime.
        by_age: Whether the mean is one at every age of a life cycle, and not only overall.

    Example:
        >>> income = jd.to_levels(jd.rouwenhorst(jd.AR1(rho=0.9, sigma=0.2), 7))
        >>> print(f"{income.mean():.10f}")
        1.0000000000
    """
    logs = require_chain(chain).states.reshape(chain.n_states, -1)
    every = range(logs.shape[1])
    if columns is not None and not set(columns) <= set(every):
        raise ValueError(
            f"columns={columns!r} does not fit the states: pass numbers from 0 to {len(every) - 1}."
        )
    levels = jnp.exp(logs - lax.stop_gradient(logs).max(0, keepdims=True))
    if columns is None:
        columns = [k for k in every if k not in chain._discrete] or every
    chosen = jnp.asarray([k in columns for k in every])
    if by_age:
        layout = chain._layout
        means = ages.average(layout, chain.stationary(), levels)
        levels = ages.joined(layout, ages.split(layout, levels) / means[:, None])
    else:
        levels = levels / dot(chain.stationary(), levels)[None]
    states = jnp.where(chosen[None], levels, logs)
    return chain.with_states(states.reshape(chain.states.shape))
