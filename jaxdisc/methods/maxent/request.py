"""What a build is given: the options of the solver, which are static, and the values that may be traced."""

from typing import Any, NamedTuple

from jax import Array

from jaxdisc.base.checks import Rule, all_hold
from jaxdisc.methods.maxent.nodes.spec import GridSpec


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
