"""Adjust the spans of one axis until its rows can match their mean and variance."""

from collections.abc import Callable

from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import by_precision

_FACTORS = (1.0, 0.92, 1.08, 0.84, 0.75, 0.65, 0.55)


def feasible_spans(
    rows: Callable[[Array, Array], tuple[Array, Array, Array, Array]], guess: Array, symmetric: bool
) -> tuple[Array, Array]:
    """The spans nearest to a guess on which every row is feasible, or else with the least weighted error.

    Args:
        rows: Takes the spans below and above, and returns the nodes and each row's conditional mean,
            conditional standard deviation and stationary log weight.
        guess: The span with the best tails, or one for each side.
        symmetric: Whether to keep the two spans equal.
    """
    pairs = [(a, b) for a in _FACTORS for b in _FACTORS if a == b or not symmetric]
    factors = xp.asarray(
        sorted(pairs, key=lambda pair: abs(pair[0] - 1) + 1.1 * abs(pair[1] - 1)), guess.dtype
    )
    candidates = xp.broadcast_to(guess, factors.shape) * factors

    def error(spans: Array) -> Array:
        points, means, stds, log_weights = rows(*spans)
        above = xp.clip(xp.searchsorted(points, means), 1, len(points) - 1)
        least = (means - points[above - 1]) * (points[above] - means) / stds**2
        most = (means - points[0]) * (points[-1] - means) / stds**2
        margin = by_precision(guess, 1e-6, 1e-3)
        misses = xp.maximum(least - 1 + margin, 0) + xp.maximum(1 + margin - most, 0)
        return (xp.softmax(log_weights) * misses).sum()

    # The host takes the candidates one at a time, so it first tries the one that usually wins.
    if xp.on_host and error(candidates[0]) < 1e-13:
        return candidates[0, 0], candidates[0, 1]
    errors = loops.vmap(error, candidates)
    below, above = candidates[xp.argmin(xp.where(errors < 1e-13, 0, errors))]
    return below, above
