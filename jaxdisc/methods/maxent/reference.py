"""The true moments and law of a process, with a fine chain standing in where they have no closed form."""

import math

from jax import Array

from jaxdisc.base.arrays import to_device
from jaxdisc.chain.chain import Chain
from jaxdisc.methods import distribution_error, measure
from jaxdisc.methods.maxent.build import Request, SolverOptions, build
from jaxdisc.methods.maxent.grid import Named, free_axes
from jaxdisc.methods.sizes import axis_sizes
from jaxdisc.processes.markov import MarkovProcess, Population

REFERENCE_POINTS = 201
# A chain that stands in for the stationary law has one of these sizes on each axis, so that searches share it.
_SIZES = (25, 61, 101, REFERENCE_POINTS, 401, 801, 1601, 3201)
# The most probabilities that it may store.
_MOST_ENTRIES = 2**25


def reference_chain(process: MarkovProcess) -> Chain:
    """A fine chain of a scalar process."""
    return to_device(
        build(SolverOptions(2, True), Request(process, Named((REFERENCE_POINTS,), (None,)))).chain
    )


def true_moments(process: MarkovProcess) -> Population | None:
    """The moments, or `None` for a process in several variables that does not know them."""
    true = measure.closed_form(process)
    if true is None and len(process.axes) == 1:
        chain = reference_chain(process)
        return measure.measure(chain, chain.stationary(), process).moments
    return true


def _finer_law(process: MarkovProcess, shape: tuple[int, ...]) -> distribution_error.Law | None:
    """The stationary law of a chain with over half as many points again on each axis, unless that is too large."""
    free = free_axes(process)
    own = (
        [shape[k] for k in free]
        if len(shape) == len(process.axes)
        else [math.prod(shape) ** (1 / len(free))] * len(free)
    )
    least = REFERENCE_POINTS if len(free) == 1 and not process._lag_columns else 0
    sizes = axis_sizes(
        process, [next((x for x in _SIZES if x >= max(1.5 * n, least)), 2**20) for n in own], 1
    )
    spec = Named(sizes, (None,) * len(free))
    given = max(math.prod(sizes[g] for g in (k, *x.given, *x.parents)) for k, x in enumerate(process.axes))
    if (math.prod(sizes) ** 2 if spec.is_joint(process) else given) > _MOST_ENTRIES:
        return None
    chain = build(SolverOptions(2, True), Request(process, spec)).chain
    return chain.states, chain._stationary().law


def distribution_errors(chain: Chain, law: Array, process: MarkovProcess) -> Array:
    """`distribution_error.errors` of a chain with this stationary law."""
    return distribution_error.errors(
        chain, law, process, None if process._has_stationary_law else _finer_law(process, chain.shape)
    )
