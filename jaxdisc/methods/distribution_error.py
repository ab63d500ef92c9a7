"""How far a chain's stationary and conditional laws are from the true ones.

Laws are compared by their characteristic functions, `E exp(i a z)`, for `a` up to 2. Each `z` is a variable, or the sum
or the difference of two, scaled to a stationary variance of one. That is bounded, so heavy tails do no harm, and the
chain's side of it is one product with `P`.
"""

from itertools import combinations
from typing import Any

from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import diagonal, dot, epsilon
from jaxdisc.base.programs import program
from jaxdisc.base.tree import in_numpy
from jaxdisc.chain.chain import Chain
from jaxdisc.methods.assemble import each_row
from jaxdisc.methods.measure import bare, expect, on_small_chain
from jaxdisc.processes.linear import prepared
from jaxdisc.processes.markov import MarkovProcess, system_of
from jaxdisc.shocks.shock import wave

# An error in the mean shows most at 1, in the variance at 1.4, and in the skewness and the kurtosis near 2.
FREQUENCIES = (1.0, 1.5, 2.0)
# With more variables than this, only neighbours are paired.
_ALL_PAIRS = 4
# States `(J, K)` with their probabilities.
Law = tuple[Array, Array]


def tested_columns(system: Any, width: int) -> list[int]:
    """The columns of the state that are not lags, whose law the others repeat."""
    return [k for k in range(width) if k not in system._lag_columns]


def _directions(cov: Array, columns: list[int]) -> Array:
    """`(D, K)`: each variable in turn, and then their sums and differences. One with no variance is zero."""
    pairs = [(i, j) for i, j in combinations(columns, 2) if len(columns) <= _ALL_PAIRS or j == i + 1]
    signs = [{k: 1} for k in columns] + [{i: 1, j: sign} for i, j in pairs for sign in (1, -1)]
    variances = diagonal(cov)
    rows = xp.asarray([[x.get(k, 0) for k in range(len(cov))] for x in signs], cov.dtype)
    rows *= xp.where(variances > 0, variances**-0.5, 0)[None]
    spread = (dot(rows, cov) * rows).sum(1, keepdims=True)
    return xp.where(spread > epsilon(cov) ** 0.5, rows * spread**-0.5, 0)


_DOING = "measuring the distribution"
_true_moments = program(_DOING, host=in_numpy)(lambda system: system._stationary_moments())
_true_law = program(_DOING, host=in_numpy)(lambda system, t: system._stationary_characteristic(t))


def _true_row(given: tuple[Any, Array], state: Array) -> Array:
    return given[0]._characteristic(state, given[1])


@program(_DOING, host=on_small_chain)
def _errors(chain: Chain, law: Array, process: MarkovProcess, fine: Law | None) -> Array:
    chain, law, process, fine = xp.stop_gradient((chain, law, process, fine))
    system, whole = system_of(process), chain.states.reshape(chain.n_states, -1)
    states, closed = whole[:, process._measured], process._has_stationary_law
    if closed:
        mean, cov = _true_moments(system)
    else:
        points, weights = fine or (states, law)
        points = points.reshape(len(points), -1)
        mean = points[0] + dot(weights, points - points[:1])
        cov = dot((points - mean[None]).T, weights[:, None] * (points - mean[None]))

    def along(direction: Array) -> Array:
        t = xp.asarray(FREQUENCIES, law.dtype)[:, None] * direction[None]
        waves = wave(dot(states - mean[None], t.T))
        ahead = xp.complex(*xp.split(expect(chain, xp.concatenate([waves.real, waves.imag], 1)), 2, 1))
        true = waves * each_row(_true_row, (), system, t, whole)
        found = dot(law.astype(waves.dtype), waves)
        if closed:
            stationary = _true_law(system, t)
        else:
            stationary = dot(weights.astype(waves.dtype), wave(dot(points - mean[None], t.T)))
        return xp.maximum(dot(law, xp.abs(ahead - true)), xp.abs(found - stationary)).max()

    return loops.each(along, _directions(cov, tested_columns(system, states.shape[1])))


def errors(chain: Chain, law: Array, process: MarkovProcess, fine: Law | None) -> Array:
    """The distribution error in each direction, the variables' own first.

    It is the larger of the error in the stationary law, and that in a row's, averaged by the stationary law. Where the
    process does not know its stationary law, `fine` stands in for it. Without that, only the rows count.
    """
    return _errors(bare(chain), law, prepared(process), fine)
