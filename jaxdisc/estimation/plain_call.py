"""One untraced call of a user's function, which shows what the optimizer's traced calls cannot."""

import math
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base.checks import is_traced
from jaxdisc.base.errors import doubts_about_grids
from jaxdisc.chain.chain import Chain
from jaxdisc.estimation.coarseness import Signs, aliasing, is_exact

_FILTERED: ContextVar[list[tuple[Chain, Signs | None]] | None] = ContextVar("filtered", default=None)


class Observed(NamedTuple):
    """What a plain call showed.

    Attributes:
        doubts: The reasons why a grid does not suit its process or its data.
        nodes: The states of each grid that reached a filter, or `None` if they could not be seen.
        ripple: About how far their log-likelihoods rise and fall as those nodes move, or `None` if that is unknown.
    """

    doubts: list[str]
    nodes: list[Array] | None = None
    ripple: float | None = None


def note_filtered(chain: Chain, signs: Signs | None) -> None:
    """Tell `observe`, if it is running, that this chain has been through a filter."""
    if (filtered := _FILTERED.get()) is not None:
        filtered.append((chain, signs))


def observe(function: Callable[[Any], Any], params: Any) -> Observed:
    """Call the function plainly. If it fails, keep the doubts that it raised before it did."""
    if isinstance(function, jax.stages.Wrapped):
        function = getattr(function, "__wrapped__", function)  # What jax.jit was given can be called plainly.
    filtered: list[tuple[Chain, Signs | None]] = []
    token, finished = _FILTERED.set(filtered), False
    try:
        # A function may work only under tracing, and that must not cost the user a finished calibration.
        with doubts_about_grids() as collected, suppress(Exception):
            function(params)
            finished = True
    finally:
        _FILTERED.reset(token)
    doubts = list(dict.fromkeys(collected))
    if not finished or not filtered or is_traced(filtered):
        return Observed(doubts)
    grids = [(chain, signs) for chain, signs in filtered if not is_exact(chain)]
    ripples = [float(aliasing(signs).sum()) for _, signs in grids if signs is not None]
    ripple = math.hypot(*ripples) if len(ripples) == len(grids) else None
    return Observed(doubts, [chain.states for chain, _ in grids], ripple)


def have_same_nodes(one: Observed, other: Observed) -> bool:
    """Whether the filters of two calls are known to have seen the same nodes."""
    if one.nodes is None or other.nodes is None or len(one.nodes) != len(other.nodes):
        return False
    return all(jnp.array_equal(x, y) for x, y in zip(one.nodes, other.nodes, strict=True))
