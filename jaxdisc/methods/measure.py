"""How far a chain is from its process, measured under its stationary law and without simulation.

The first section compares moments. `measure` gives the chain's own and the errors in its rows' conditional ones,
`closed_form` gives the true ones, and `gaps` and `errors` set them side by side.

Moments miss the shape of a law, so the second section compares the stationary and conditional laws themselves, by their
characteristic functions, `E exp(i a z)`, for `a` up to 2. Each `z` is a variable, or the sum or the difference of two,
scaled to a stationary variance of one. That function is bounded, so heavy tails do no harm, and the chain's side of it
is one product with `P`.

In shapes, `J` counts the states and `K` the variables.
"""

from itertools import combinations, combinations_with_replacement
from typing import Any, NamedTuple

from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.limits import block_elements
from jaxdisc.base.linalg import diagonal, dot, epsilon, solve
from jaxdisc.base.programs import always, program
from jaxdisc.base.tree import in_numpy
from jaxdisc.chain import moments, products
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.layout import Layout
from jaxdisc.methods.assemble import each_row
from jaxdisc.processes.linear import prepared
from jaxdisc.processes.markov import MarkovProcess, Population, system_of
from jaxdisc.processes.shocks import wave

# --- Errors in the moments ---

# Up to this many states a chain is measured through its matrix.
_AS_MATRIX = 512


class ConditionalError(NamedTuple):
    """An error in the rows' conditional moments: in the worst row, and averaged by the stationary law."""

    worst: Array
    weighted: Array


def _stds(population: Population) -> Array:
    """The standard deviations, with one for a variable that does not move."""
    variances = diagonal(population.cov)
    return xp.sqrt(xp.where(variances == 0, 1, variances))


def bare(chain: Chain) -> Chain:
    """The chain without its labels, and as a matrix if it is small, so that all methods share the compiled code."""
    if chain.n_states <= _AS_MATRIX and chain._layout.mesh is None:
        matrix = products.dense(chain._layout, chain.factors)
        chain = chain._replace(factors=(matrix,), _layout=Layout.of((chain.n_states,)))
    return chain._replace(method="", moments=0, names=None, _discrete=())


def on_small_chain(chain: Chain, *_: object) -> bool:
    """Whether a program whose first argument is a chain should run on the host. It is passed as `host=`."""
    return chain._layout.suits_host


def expect(chain: Chain, values: Array) -> Array:
    """`chain.expect`, for a caller that may be on the host."""
    return products.expect(chain._layout, block_elements(), chain.factors, values)


def _expect_each(chain: Chain, rows: Array) -> Array:
    """The expectation of each row. On a large chain they go one at a time, to bound the memory."""
    if on_small_chain(chain):
        return expect(chain, rows.T).T
    return loops.each(chain.expect, rows)


def _true_row(given: tuple[MarkovProcess, Array], state: Array) -> tuple[Array, Array]:
    """The conditional mean less a center, and the conditional covariance."""
    process, center = given
    mean, cov = process.conditional_moments(state)
    return mean - center, xp.broadcast_to(cov, mean.shape + mean.shape[-1:])


def _population(law: Array, states: Array, mean: Array, ahead: Array) -> Population:
    """The moments of states `(J, K)`, given the expected deviations `(K, J)` of the next ones from the mean."""
    weighted = law[:, None] * (states - mean[None])
    cov = dot((states - mean[None]).T, weighted)
    return Population(mean, cov, dot(ahead, weighted), *moments.shape(law, states))


@program(host=on_small_chain)
def _on_chain(chain: Chain, law: Array, process: MarkovProcess, aimed: int) -> tuple[Population, Any, Array]:
    """The chain's moments, the errors of its conditional mean and variance, and the mass on short rows.

    A row is short if it matches fewer than the `aimed` moments.
    """
    full_states = chain.states.reshape(chain.n_states, -1)
    states = full_states[:, process._measured]
    center = moments.mean(law, states)
    deviations = (states - center[None]).T
    # Covariances are listed by the pairs `(first, second)` of their upper triangle.
    pairs = combinations_with_replacement(range(len(center)), 2)
    first, second = map(xp.asarray, zip(*pairs, strict=True))

    # From here on, arrays have a column for each state.
    true_means, true_covs = each_row(_true_row, (), process, center, full_states)
    true_means = true_means.T
    variances = diagonal(true_covs).T
    true_covs = true_covs[:, first, second].T
    means = _expect_each(chain, deviations)
    found = _population(law, states, center, means)

    # Errors are in conditional standard deviations. A lag has no shock, and is measured by its unconditional one.
    spread = diagonal(found.cov)[:, None]
    has_shock = variances > 1e-20 * spread
    units = xp.sqrt(xp.where(has_shock, variances, xp.where(spread > 0, spread, 1)))
    covs = _expect_each(chain, deviations[first] * deviations[second]) - means[first] * means[second]
    mean_errors = xp.abs(means - true_means) / units
    cov_errors = xp.abs(covs - true_covs) / (units[first] * units[second])

    short_mass = xp.where(aimed > 0, xp.where(chain.matched < aimed, law, 0).sum(), xp.nan)
    conditional = [ConditionalError(x.max(), dot(law, x.max(0))) for x in (mean_errors, cov_errors)]
    return found, conditional, short_mass


class Gaps(NamedTuple):
    """Errors in true standard deviations, entry by entry and at their largest, and both sets of coefficients."""

    entries: dict[str, Array]
    largest: dict[str, Array]
    coefs: tuple[Array, Array]


@program(host=always)
def gaps(true: Population, chain: Population) -> Gaps:
    """The errors in a chain's mean, covariance and autocovariance, and the VAR coefficients that each side implies."""
    stds = _stds(true)
    cov_scale = stds[:, None] * stds[None]
    scales = {"mean": stds, "cov": cov_scale, "autocov": cov_scale}
    entries = {key: xp.abs(getattr(chain, key) - getattr(true, key)) / x for key, x in scales.items()}
    true_coefs, chain_coefs = (solve(x.cov, x.autocov.T).T for x in (true, chain))
    largest = {key: x.max() for key, x in entries.items()}
    return Gaps(entries, largest, (true_coefs, chain_coefs))


class Measured(NamedTuple):
    """A chain's moments, the errors of its conditional mean and variance, and its mass on rows that fell short."""

    moments: Population
    conditional: list[ConditionalError]
    short_mass: Array


def measure(chain: Chain, law: Array, process: MarkovProcess) -> Measured:
    """Measure a chain under its stationary law."""
    return Measured(*_on_chain(bare(chain), law, prepared(process), chain.moments))


@program(host=in_numpy)
def _closed_form(process: MarkovProcess) -> Population | None:
    return process.population()


def closed_form(process: MarkovProcess) -> Population | None:
    """The true moments, if the process knows them."""
    return _closed_form(prepared(process))


@program(host=always)
def errors(true: Population | None, found: Population, conditional: list[ConditionalError]) -> Array:
    """`Accuracy.error`, followed by the larger unconditional error and the weighted conditional ones.

    Unknown true moments count for nothing.
    """
    mean, variance = (x.weighted for x in conditional)
    overall = 0 * mean
    if true is not None:
        largest = gaps(true, found).largest
        is_unknown = xp.isnan(true.cov).all()
        overall = xp.where(is_unknown, 0, xp.maximum(largest["cov"], largest["autocov"]))
    worst = xp.maximum(overall, xp.maximum(mean, variance))
    return xp.stack([worst, overall, mean, variance])


# --- Errors in the distribution ---

# An error in the mean shows most at 1, in the variance at 1.4, and in the skewness and the kurtosis near 2.
FREQUENCIES = (1.0, 1.5, 2.0)
# With more variables than this, only neighbours are paired.
_ALL_PAIRS = 4
# States `(J, K)` with their probabilities.
Law = tuple[Array, Array]
_DOING = "measuring the distribution"


def tested_columns(system: MarkovProcess, width: int) -> list[int]:
    """The columns of the state that are not lags. A lag only repeats the law of its variable."""
    return [k for k in range(width) if k not in system._lag_columns]


def _directions(cov: Array, columns: list[int]) -> Array:
    """`(D, K)`: each variable in turn, and then their sums and differences. One with no variance is zero."""
    # A direction is first written as the sign of each variable in it.
    signs = [{k: 1} for k in columns]
    for i, j in combinations(columns, 2):
        if len(columns) <= _ALL_PAIRS or j == i + 1:
            signs += [{i: 1, j: 1}, {i: 1, j: -1}]
    variances = diagonal(cov)
    rows = xp.asarray([[x.get(k, 0) for k in range(len(cov))] for x in signs], cov.dtype)
    # The variables are standardized, and then so is each combination of them.
    rows *= xp.where(variances > 0, variances**-0.5, 0)[None]
    spread = (dot(rows, cov) * rows).sum(1, keepdims=True)
    return xp.where(spread > epsilon(cov) ** 0.5, rows * spread**-0.5, 0)


@program(host=in_numpy)
def _true_moments(system: Any) -> tuple[Array, Array]:
    return system._stationary_moments()


@program(host=in_numpy)
def _true_law(system: Any, t: Array) -> Array:
    return system._stationary_characteristic(t)


def _true_row_of_law(given: tuple[Any, Array], state: Array) -> Array:
    """The true conditional characteristic function in one state."""
    system, t = given
    return system._characteristic(state, t)


@program(host=on_small_chain)
def _errors(chain: Chain, law: Array, process: MarkovProcess, fine: Law | None) -> Array:
    """`distribution_errors`, for a bare chain and a prepared process."""
    chain, law, process, fine = xp.stop_gradient((chain, law, process, fine))
    system = system_of(process)
    full_states = chain.states.reshape(chain.n_states, -1)
    states = full_states[:, process._measured]
    knows_law = process._has_stationary_law
    if knows_law:
        mean, cov = _true_moments(system)
    else:
        points, weights = fine or (states, law)
        points = points.reshape(len(points), -1)
        # Measuring from the first point leaves a variable that does not move with a variance of exactly zero.
        mean = points[0] + dot(weights, points - points[:1])
        cov = dot((points - mean[None]).T, weights[:, None] * (points - mean[None]))

    def along(direction: Array) -> Array:
        t = xp.asarray(FREQUENCIES, law.dtype)[:, None] * direction[None]
        waves = wave(dot(states - mean[None], t.T))
        # The real and the imaginary parts go through the chain side by side.
        expected_parts = expect(chain, xp.concatenate([waves.real, waves.imag], 1))
        chain_rows = xp.complex(*xp.split(expected_parts, 2, 1))
        true_rows = waves * each_row(_true_row_of_law, (), system, t, full_states)

        chain_stationary = dot(law.astype(waves.dtype), waves)
        if knows_law:
            true_stationary = _true_law(system, t)
        else:
            true_stationary = dot(weights.astype(waves.dtype), wave(dot(points - mean[None], t.T)))

        row_error = dot(law, xp.abs(chain_rows - true_rows))
        stationary_error = xp.abs(chain_stationary - true_stationary)
        return xp.maximum(row_error, stationary_error).max()

    return loops.each(along, _directions(cov, tested_columns(system, states.shape[1])))


def distribution_errors(chain: Chain, law: Array, process: MarkovProcess, fine: Law | None) -> Array:
    """The distribution error in each direction, the variables' own first.

    It is the larger of the error in the stationary law, and that in a row's, averaged by the stationary law. Where the
    process does not know its stationary law, `fine` stands in for it. Without that, only the rows count.
    """
    return _errors(bare(chain), law, prepared(process), fine)
