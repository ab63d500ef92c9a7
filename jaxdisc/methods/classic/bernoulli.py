"""Rows that count successes in independent trials, as Rouwenhorst's do."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base import loops


@jax.checkpoint
def successes(trials: tuple[Array, Array]) -> Array:
    """The law of the number of successes, from each trial's chance of success and of failure.

    Only products and sums of probabilities occur, so every entry keeps its relative accuracy.
    """

    def add(law: Array, trial: tuple[Array, Array]) -> tuple[Array, None]:
        return law * trial[1] + jnp.pad(law[:-1], (1, 0)) * trial[0], None

    law = loops.scan(add, jnp.zeros(len(trials[0]) + 1, trials[0].dtype).at[0].set(1), trials)[0]
    return law / law.sum()


def two_state_trials(
    index: Array, n: int, stay_low: tuple[Array, Array], stay_high: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The trials of `n - 1` two-state chains of which `index` are high.

    `stay_low` and `stay_high` are the chances of staying and of leaving.
    """
    high = jnp.arange(n - 1, dtype=index.dtype) < index
    return jnp.where(high, stay_high[0], stay_low[1]), jnp.where(high, stay_high[1], stay_low[0])
