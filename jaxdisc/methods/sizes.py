"""The user's `n` and `span`, checked and spread over the axes."""

from collections.abc import Sequence
from typing import Any

from jax import Array

from jaxdisc.base.checks import all_hold, as_scalar, enforce, is_sequence, per_axis, positive, show, whole
from jaxdisc.processes.markov import MarkovProcess


def axis_sizes(process: MarkovProcess, n: Any, least: int, reason: str = "") -> tuple[int, ...]:
    """The number of points on every axis, from one number, one per free axis, or one per axis."""
    axes = process.axes
    if type(n) is int and least <= n < 2**31 and len(axes) == 1 and axes[0].free:
        return (n,)
    free = sum(axis.free for axis in axes)
    full = is_sequence(n) and len(n) == len(axes) != free
    own = [x for x, axis in zip(n, axes, strict=True) if axis.free] if full else per_axis("n", n, free)
    counts = [whole("n", count, least, reason) for count in own]
    sizes: list[int] = []
    for axis in axes:
        sizes.append(counts.pop(0) if axis.free else axis.size or sizes[axis.lag_of or 0])
    if full and list(n) != sizes:
        raise ValueError(
            f"n={show(n)} does not fit: a lag has the same points as its variable, so pass {sizes}."
        )
    return tuple(sizes)


def axis_spans(process: MarkovProcess, span: Any) -> tuple[Array | None, ...]:
    """The user's span on each free axis; `None` leaves an axis its default."""
    free = [axis for axis in process.axes if axis.free]
    if span is None:
        return (None,) * len(free)
    if not any(axis.takes_span for axis in free):
        raise ValueError(
            f"span={show(span)} has no meaning for {type(process).__name__}, whose bounds set the grid: leave it out."
        )
    single = not is_sequence(span)
    values = [
        None if single and not axis.takes_span else x
        for axis, x in zip(free, per_axis("span", span, len(free)), strict=True)
    ]
    spans = tuple(None if x is None else as_scalar("span", x, process.dtype) for x in values)
    enforce(positive("span", x) for x in spans if x is not None)
    return spans


def spans_valid(spans: Sequence[Array | float | None]) -> Array:
    """Whether traced spans are positive."""
    return all_hold(positive("span", x) for x in spans if x is not None)
