"""What a build is given, and what it returns."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdisc.base.checks import Rule, all_hold
from jaxdisc.chain.chain import Chain
from jaxdisc.methods.maxent.nodes.spec import GridSpec

# Every row matches all its moments, some row does not, or the chain is NaN.
MATCHED, SHORT, INVALID = range(3)


class SolverOptions(NamedTuple):
    """The static options of the solver."""

    moments: int
    nearest: bool


class Request(NamedTuple):
    """What may be traced in a call: the process, its grid, and the least prior weight of a node, if there is one."""

    process: Any
    grid: GridSpec
    floor: Array | None = None

    def valid(self, moments: int) -> Array:
        """Whether every rule holds."""
        rules = [*floor_rules(self.floor), *self.grid.rules(), *self.process.moment_rules(moments)]
        return all_hold(rules) & self.process.valid()


def floor_rules(floor: Array | None) -> list[Rule]:
    """The condition on `prior_floor`."""
    remedy = "must be at least 0 and below 1: the authors use 1e-8"
    return [] if floor is None else [Rule((floor >= 0) & (floor < 1), "prior_floor", floor, remedy)]


class Built(NamedTuple):
    """A chain with its status. If it is stored by axes, `residuals()` gives `residuals.averaged` of it."""

    chain: Chain
    status: Array
    residuals: Callable[[], Array] | None = None


def status_of(matched: Array, moments: int, values: Sequence[Array]) -> Array:
    """The status of a chain, given `matched` and arrays that hold NaN if it does."""
    return jnp.where(
        jnp.isnan(sum(x.sum() for x in values)), INVALID, jnp.where(matched.min() < moments, SHORT, MATCHED)
    )
