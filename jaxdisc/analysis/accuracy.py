"""How close a chain is to its process, from population moments and without simulation."""

import warnings
from functools import partial
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.analysis.table import Cell, Table
from jaxdisc.base.errors import MomentWarning
from jaxdisc.base.linalg import dot
from jaxdisc.base.tree import Tree
from jaxdisc.chain import moments
from jaxdisc.chain.chain import Chain, require_chain
from jaxdisc.chain.tabulate import map_blocks
from jaxdisc.methods.maxent import maxent
from jaxdisc.processes.markov import MarkovProcess, Population, require_process

# The points of the chain that stands in for a scalar process whose moments have no closed form.
REFERENCE_POINTS = 201


class ConditionalError(NamedTuple):
    """An error in the rows' conditional moments: in the worst row, and averaged by the stationary law."""

    worst: Array
    weighted: Array


def reference_chain(process: MarkovProcess) -> Chain:
    """A fine chain of a scalar process."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MomentWarning)
        return maxent(process, REFERENCE_POINTS)


@jax.jit
def _population(chain: Chain, law: Array) -> Population:
    states = chain.states.reshape(chain.n_states, -1)
    mean = moments.mean(law, states)
    deviations = states - mean[None]
    weighted = law[:, None] * deviations
    ahead = lax.map(chain.expect, deviations.T)
    return Population(mean, dot(deviations.T, weighted), dot(ahead, weighted), *moments.shape(law, states))


@jax.jit
def _conditional_errors(chain: Chain, law: Array, process: MarkovProcess) -> list[ConditionalError]:
    states = chain.states.reshape(chain.n_states, -1)
    center = moments.mean(law, states)
    deviations = (states - center[None]).T
    pairs = jnp.asarray(list(combinations_with_replacement(range(len(center)), 2)))

    def truth(state: Array) -> tuple[Array, Array, Array]:
        mean, cov = process.conditional_moments(state)
        return mean - center, cov[pairs[:, 0], pairs[:, 1]], jnp.diagonal(cov)

    true_means, true_covs, variances = (x.T for x in map_blocks(truth, states, 1024))
    # A lag has no shock, and is measured against its unconditional spread.
    spread = dot(deviations**2, law)[:, None]
    units = jnp.sqrt(jnp.where(variances > 1e-20 * spread, variances, spread))
    means = lax.map(chain.expect, deviations)

    def cov_error(job: tuple[Array, Array]) -> Array:
        (i, j), target = job
        return jnp.abs(chain.expect(deviations[i] * deviations[j]) - means[i] * means[j] - target) / (
            units[i] * units[j]
        )

    errors = (jnp.abs(means - true_means) / units).max(0), lax.map(cov_error, (pairs, true_covs)).max(0)
    return [ConditionalError(error.max(), dot(law, error)) for error in errors]


def _stds(population: Population) -> Array:
    return jnp.sqrt(jnp.diagonal(population.cov))


def _implied(population: Population) -> Array:
    """The coefficients of a regression of the state on its lag."""
    return jnp.linalg.solve(population.cov, population.autocov.T).T


def _roots(population: Population) -> Array:
    # Eigenvalues of a general matrix do not lower for every backend.
    on_host = jax.device_put(_implied(population), jax.local_devices(backend="cpu")[0])
    roots = jnp.linalg.eigvals(jnp.nan_to_num(on_host))
    return jnp.where(
        jnp.isnan(on_host).any(), jnp.nan, roots[jnp.lexsort((-roots.imag, -jnp.abs(roots).round(6)))]
    )


class Accuracy(Table, Tree):
    """The result of `jd.accuracy`. It prints as a table, renders as HTML, and has `to_pandas()`.

    Attributes:
        true: The process's `mean`, `cov`, `autocov` (at lag one), `skewness` and `kurtosis`, as vectors and
            matrices. They are NaN where unknown.
        chain: The same for the chain.
        conditional_mean: Its `worst` and `weighted` error, in the shock's standard deviations.
        conditional_variance: Likewise for the conditional covariance, relative to the shock's.
        short_mass: The stationary mass on rows that match fewer moments than the method aimed for.
    """

    data = ("true", "chain", "conditional_mean", "conditional_variance", "short_mass")
    static = ("title", "names")

    def __init__(
        self,
        true: Population,
        chain: Population,
        errors: list[ConditionalError],
        short_mass: Array,
        title: str,
        names: tuple[str, ...],
    ) -> None:
        self.true, self.chain, self.short_mass, self.title, self.names = true, chain, short_mass, title, names
        self.conditional_mean, self.conditional_variance = errors

    def _scaled(self, field: str) -> Array:
        stds = _stds(self.true)
        error = jnp.abs(getattr(self.chain, field) - getattr(self.true, field))
        return error / (stds if field == "mean" else jnp.outer(stds, stds))

    @property
    def mean_error(self) -> Array:
        """The largest error of a mean, in true standard deviations."""
        return self._scaled("mean").max()

    @property
    def cov_error(self) -> Array:
        """The largest entry of `|chain covariance - true covariance| / (sd_i sd_j)`."""
        return self._scaled("cov").max()

    @property
    def autocov_error(self) -> Array:
        """The same for the autocovariance at lag one."""
        return self._scaled("autocov").max()

    @property
    def coefs(self) -> tuple[Array, Array]:
        """The true and the chain's coefficients in a regression of the state on its lag."""
        return _implied(self.true), _implied(self.chain)

    @property
    def roots(self) -> tuple[Array, Array]:
        """The true and the chain's eigenvalues of those coefficients, the largest first."""
        return _roots(self.true), _roots(self.chain)

    def _content(self) -> tuple[str, dict[str, str], list[list[Cell]]]:
        size, both = len(self.names), (self.true, self.chain)
        singles = [(k,) for k in range(size)]
        rows: list[list[Cell]] = []

        def add(
            label: str, values: tuple[Array, ...], entries: list[tuple[int, ...]], errors: Array | None = None
        ) -> None:
            arrays = [
                x.tolist() for x in (*values, jnp.abs(values[0] - values[1]) if errors is None else errors)
            ]
            for entry in entries:
                cells = [x[entry[0]][entry[1]] if len(entry) > 1 else x[entry[0]] for x in arrays]
                parts = [str(entry[0] + 1)] if label == "root" else [self.names[k] for k in entry]
                name = f"{label}({', '.join(parts)})" if size > 1 else label
                rows.append([name, *(x.real if isinstance(x, complex) and not x.imag else x for x in cells)])

        add("mean", tuple(x.mean for x in both), list(singles), self._scaled("mean"))
        add(
            "cov" if size > 1 else "variance",
            tuple(x.cov for x in both),
            list(combinations_with_replacement(range(size), 2)),
            self._scaled("cov"),
        )
        add(
            "autocorrelation",
            tuple(jnp.diagonal(x.autocov) / jnp.diagonal(x.cov) for x in both),
            list(singles),
        )
        add("coefficient", self.coefs, list(product(range(size), repeat=2)))
        add("root", self.roots, list(singles))
        add("skewness", tuple(x.skewness for x in both), list(singles))
        add("kurtosis", tuple(x.kurtosis for x in both), list(singles))
        for name, error in (("mean", self.conditional_mean), ("variance", self.conditional_variance)):
            rows += [
                [f"conditional {name}, {kind}", None, None, float(x)] for kind, x in error._asdict().items()
            ]
        rows.append(["mass on rows that fell short", None, None, float(self.short_mass)])
        return self.title, {"moment": "", "true": ".6g", "chain": ".6g", "error": ".1e"}, rows


_true_population = jax.jit(lambda process: process.population())


def accuracy(chain: Chain, process: MarkovProcess) -> Accuracy:
    """Compare a chain's population moments with those of its process. It never builds `P`.

    Errors of means and covariances are in units of the true standard deviations. Where a scalar process
    has no moments in closed form, a `maxent` chain of 201 points stands in for it.

    Example:
        >>> process = jd.AR1(rho=0.95, sigma=0.1)
        >>> print(f"{jd.accuracy(jd.tauchen(process, 5), process).cov_error:.2f}")
        0.73
    """
    require_chain(chain)._require_single("jd.accuracy")
    size = len(require_process(process).axes)
    law = chain.stationary()
    # Without its labels, every method's chain of one shape shares the compiled code.
    bare = chain._replace(method="", moments=0, names=None)
    found, true = _population(bare, law), _true_population(process)
    expected = size if true is None else len(true.mean)
    if len(found.mean) != expected:
        raise ValueError(
            f"chain has {len(found.mean)} state variables, but process has {expected}: pass the process "
            "that the chain was made from."
        )
    title = f"{chain.method}, {chain.n_states:,} states, against {type(process).__name__}"
    if true is None and size == 1:
        reference = reference_chain(process)
        true, title = _population(reference, reference.stationary()), f"{title} on {REFERENCE_POINTS} points"
    elif true is None:
        true = jax.tree.map(partial(jnp.full_like, fill_value=jnp.nan), found)
    short_mass = (
        jnp.where(chain.matched < chain.moments, law, 0).sum()
        if chain.moments
        else jnp.asarray(jnp.nan, law.dtype)
    )
    names = process.names or tuple(f"x{k + 1}" for k in range(expected))
    return Accuracy(true, found, _conditional_errors(bare, law, process), short_mass, title, names)
