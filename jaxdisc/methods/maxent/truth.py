"""The truth that a chain is measured against: the moments and the stationary law of its process.

`methods/measure.py` knows them where they have a closed form. Elsewhere a fine maximum-entropy chain stands in for
them. The search for a size, the warnings and `jd.accuracy` all take their truth from here.
"""

import math

from jax import Array

from jaxdisc.base.arrays import to_device
from jaxdisc.chain.chain import Chain
from jaxdisc.methods import measure
from jaxdisc.methods.assemble import axis_sizes
from jaxdisc.methods.maxent.build import Request, SolverOptions, build
from jaxdisc.methods.maxent.grid import Named, free_axes
from jaxdisc.processes.markov import MarkovProcess, Population

# The points of the chain that stands in for a scalar process.
REFERENCE_POINTS = 201
# A chain that stands in for the stationary law has one of these sizes on each axis, so that searches share it.
_SIZES = (25, 61, 101, REFERENCE_POINTS, 401, 801, 1601, 3201)
# The most probabilities that it may store.
_MOST_ENTRIES = 2**25


def reference_chain(process: MarkovProcess) -> Chain:
    """A fine chain of a scalar process."""
    grid = Named((REFERENCE_POINTS,), (None,))
    built = build(SolverOptions(moments=2, nearest=True), Request(process, grid))
    return to_device(built.chain)


def true_moments(process: MarkovProcess) -> Population | None:
    """The moments, or `None` for a process in several variables that does not know them."""
    true = measure.closed_form(process)
    if true is None and len(process.axes) == 1:
        chain = reference_chain(process)
        return measure.measure(chain, chain.stationary(), process).moments
    return true


def distribution_errors(chain: Chain, law: Array, process: MarkovProcess) -> Array:
    """`measure.distribution_errors` of a chain with this stationary law."""
    stand_in = None if process._has_stationary_law else _finer_law(process, chain.shape)
    return measure.distribution_errors(chain, law, process, stand_in)


def _finer_law(process: MarkovProcess, shape: tuple[int, ...]) -> measure.Law | None:
    """The stationary law of a chain with over half as many points again on each axis, unless that is too large."""
    free = free_axes(process)
    if len(shape) == len(process.axes):
        points = [shape[k] for k in free]
    else:
        # The chain is not on a tensor grid, so its states count as spread equally over the axes.
        points = [math.prod(shape) ** (1 / len(free))] * len(free)
    is_scalar = len(free) == 1 and not process._lag_columns
    fewest = REFERENCE_POINTS if is_scalar else 0

    def finer(n: float) -> int:
        """The least of `_SIZES` that is fine enough. If none is, the result is far too large to be built."""
        return next((size for size in _SIZES if size >= max(1.5 * n, fewest)), 2**20)

    sizes = axis_sizes(process, [finer(n) for n in points], 1)
    grid = Named(sizes, (None,) * len(free))
    if grid.is_joint(process):
        entries = math.prod(sizes) ** 2
    else:
        factor_axes = [(k, *axis.given, *axis.parents) for k, axis in enumerate(process.axes)]
        entries = max(math.prod(sizes[k] for k in axes) for axes in factor_axes)
    if entries > _MOST_ENTRIES:
        return None
    chain = build(SolverOptions(moments=2, nearest=True), Request(process, grid)).chain
    return chain.states, chain._stationary().law
