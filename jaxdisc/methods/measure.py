"""How far a chain is from its process, from population moments and products."""

from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base.linalg import diagonal, dot, solve
from jaxdisc.base.programs import program
from jaxdisc.chain import moments
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.layout import Layout
from jaxdisc.chain.tabulate import map_blocks
from jaxdisc.processes.linear import prepared
from jaxdisc.processes.markov import MarkovProcess, Population

# Up to this many states a chain is measured through its matrix.
_AS_MATRIX = 512


class ConditionalError(NamedTuple):
    """An error in the rows' conditional moments: in the worst row, and averaged by the stationary law."""

    worst: Array
    weighted: Array


def _stds(population: Population) -> Array:
    """The standard deviations, with one for a variable that does not move."""
    variances = diagonal(population.cov)
    return jnp.sqrt(jnp.where(variances == 0, 1, variances))


def bare(chain: Chain) -> Chain:
    """The chain without its labels, and as a matrix if it is small, so that every method's shares the compiled code."""
    if chain.n_states <= _AS_MATRIX and chain._layout.mesh is None:
        chain = chain._replace(factors=(chain.P,), _layout=Layout.of((chain.n_states,)))
    return chain._replace(method="", moments=0, names=None, _discrete=())


def _work(chain: Chain, *_: Any) -> int:
    return chain.n_states


def _expect_each(chain: Chain, rows: Array) -> Array:
    """The expectation of each row. On a large chain they go one at a time, to bound the memory."""
    return chain.expect(rows.T).T if chain.n_states <= _AS_MATRIX else lax.map(chain.expect, rows)


def _population(law: Array, states: Array, mean: Array, ahead: Array) -> Population:
    """The moments of states `(J, K)`, given the expected deviations `(K, J)` of the next ones from the mean."""
    weighted = law[:, None] * (states - mean[None])
    cov = dot((states - mean[None]).T, weighted)
    return Population(mean, cov, dot(ahead, weighted), *moments.shape(law, states))


@program("measuring the chain", work=_work)
def _on_chain(chain: Chain, law: Array, process: MarkovProcess, aimed: int) -> tuple[Population, Any, Array]:
    """The chain's moments, the errors of its conditional mean and variance, and the mass on short rows."""
    states = chain.states.reshape(chain.n_states, -1)
    center = moments.mean(law, states)
    deviations = (states - center[None]).T
    first, second = map(jnp.asarray, zip(*combinations_with_replacement(range(len(center)), 2), strict=True))

    @jax.jit
    def truth(state: Array) -> tuple[Array, Array, Array]:
        mean, cov = process.conditional_moments(state)
        return mean - center, cov[first, second], diagonal(cov)

    true_means, true_covs, variances = (x.T for x in map_blocks(truth, states, 1024))
    means = _expect_each(chain, deviations)
    found = _population(law, states, center, means)
    # A lag has no shock, and is measured against its unconditional spread.
    spread = diagonal(found.cov)[:, None]
    units = jnp.sqrt(jnp.where(variances > 1e-20 * spread, variances, jnp.where(spread > 0, spread, 1)))
    covs = _expect_each(chain, deviations[first] * deviations[second]) - means[first] * means[second]
    errors = (jnp.abs(means - true_means) / units, jnp.abs(covs - true_covs) / (units[first] * units[second]))
    short_mass = jnp.where(aimed > 0, jnp.where(chain.matched < aimed, law, 0).sum(), jnp.nan)
    return found, [ConditionalError(x.max(), dot(law, x.max(0))) for x in errors], short_mass


class Gaps(NamedTuple):
    """Errors in true standard deviations, entry by entry and at their largest, and both sets of coefficients."""

    entries: dict[str, Array]
    largest: dict[str, Array]
    coefs: tuple[Array, Array]


@program("measuring the chain")
def gaps(true: Population, chain: Population) -> Gaps:
    stds = _stds(true)
    scales = {"mean": stds} | dict.fromkeys(("cov", "autocov"), stds[:, None] * stds[None])
    entries = {key: jnp.abs(getattr(chain, key) - getattr(true, key)) / x for key, x in scales.items()}
    first, second = (solve(x.cov, x.autocov.T).T for x in (true, chain))
    return Gaps(entries, {key: x.max() for key, x in entries.items()}, (first, second))


class Measured(NamedTuple):
    """A chain's moments, the errors of its conditional mean and variance, and its mass on rows that fell short."""

    moments: Population
    conditional: list[ConditionalError]
    short_mass: Array


def measure(chain: Chain, law: Array, process: MarkovProcess) -> Measured:
    """Measure a chain under its stationary law."""
    return Measured(*_on_chain(bare(chain), law, prepared(process), chain.moments))


_closed_form = program("finding the true moments")(lambda process: process.population())


def closed_form(process: MarkovProcess) -> Population | None:
    """The true moments, if the process knows them."""
    return _closed_form(prepared(process))


@program("measuring the chain")
def errors(true: Population | None, found: Population, conditional: list[ConditionalError]) -> Array:
    """`Accuracy.error`, followed by the larger unconditional error and the weighted conditional ones.

    Unknown true moments count for nothing.
    """
    mean, variance = (x.weighted for x in conditional)
    overall = 0 * mean
    if true is not None:
        largest = gaps(true, found).largest
        overall = jnp.where(jnp.isnan(true.cov).all(), 0, jnp.maximum(largest["cov"], largest["autocov"]))
    return jnp.stack([jnp.maximum(overall, jnp.maximum(mean, variance)), overall, mean, variance])
