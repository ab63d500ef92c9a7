"""How close a chain is to its process, from population moments and without simulation."""

import warnings
from functools import partial
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdisc.base.checks import is_traced
from jaxdisc.base.errors import MomentWarning
from jaxdisc.base.linalg import diagonal, dot, solve
from jaxdisc.base.programs import program
from jaxdisc.base.progress import waiting
from jaxdisc.base.tree import Tree
from jaxdisc.chain import moments
from jaxdisc.chain.chain import Chain, require_chain
from jaxdisc.chain.layout import Layout
from jaxdisc.chain.tabulate import map_blocks
from jaxdisc.methods.maxent.call import maxent
from jaxdisc.processes.linear import prepared
from jaxdisc.processes.markov import MarkovProcess, Population, require_process
from jaxdisc.reports.table import Cell, Table

# The points of the chain that stands in for a scalar process whose moments have no closed form.
REFERENCE_POINTS = 201
# Up to this many states a chain is measured through its matrix.
_AS_MATRIX = 512


class ConditionalError(NamedTuple):
    """An error in the rows' conditional moments: in the worst row, and averaged by the stationary law."""

    worst: Array
    weighted: Array


def reference_chain(process: MarkovProcess) -> Chain:
    """A fine chain of a scalar process."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MomentWarning)
        return maxent(process, REFERENCE_POINTS)


def _stds(population: Population) -> Array:
    return jnp.sqrt(diagonal(population.cov))


def _bare(chain: Chain) -> Chain:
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
def _measure(chain: Chain, law: Array, process: MarkovProcess, aimed: int) -> tuple[Population, Any, Array]:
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
    units = jnp.sqrt(jnp.where(variances > 1e-20 * spread, variances, spread))
    covs = _expect_each(chain, deviations[first] * deviations[second]) - means[first] * means[second]
    errors = (jnp.abs(means - true_means) / units, jnp.abs(covs - true_covs) / (units[first] * units[second]))
    short_mass = jnp.where(aimed > 0, jnp.where(chain.matched < aimed, law, 0).sum(), jnp.nan)
    return found, [ConditionalError(x.max(), dot(law, x.max(0))) for x in errors], short_mass


class _Gaps(NamedTuple):
    """Errors in true standard deviations, entry by entry and at their largest, and both sets of coefficients."""

    entries: dict[str, Array]
    largest: dict[str, Array]
    coefs: tuple[Array, Array]


@program("measuring the chain")
def _gaps(true: Population, chain: Population) -> _Gaps:
    stds = _stds(true)
    scales = {"mean": stds} | dict.fromkeys(("cov", "autocov"), stds[:, None] * stds[None])
    entries = {key: jnp.abs(getattr(chain, key) - getattr(true, key)) / x for key, x in scales.items()}
    first, second = (solve(x.cov, x.autocov.T).T for x in (true, chain))
    return _Gaps(entries, {key: x.max() for key, x in entries.items()}, (first, second))


def _roots(coefs: Any) -> Any:
    """Eigenvalues of a general matrix do not lower for every backend, so concrete ones are found on the host."""
    xp: Any = jnp if is_traced(coefs) else np
    matrix = xp.asarray(coefs)
    roots = xp.linalg.eigvals(xp.nan_to_num(matrix)).astype(np.result_type(matrix.dtype, np.complex64))
    return xp.where(xp.isnan(matrix).any(), np.nan, roots[xp.lexsort((-roots.imag, -abs(roots).round(6)))])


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

    @property
    def _gaps(self) -> _Gaps:
        return _gaps(self.true, self.chain)

    @property
    def mean_error(self) -> Array:
        """The largest error of a mean, in true standard deviations."""
        return self._gaps.largest["mean"]

    @property
    def cov_error(self) -> Array:
        """The largest entry of `|chain covariance - true covariance| / (sd_i sd_j)`."""
        return self._gaps.largest["cov"]

    @property
    def autocov_error(self) -> Array:
        """The same for the autocovariance at lag one."""
        return self._gaps.largest["autocov"]

    @property
    def coefs(self) -> tuple[Array, Array]:
        """The true and the chain's coefficients in a regression of the state on its lag."""
        return self._gaps.coefs

    @property
    def roots(self) -> tuple[Array, Array]:
        """The true and the chain's eigenvalues of those coefficients, the largest first."""
        true, chain = (jax.device_put(_roots(x)) for x in self.coefs)
        return true, chain

    @np.errstate(all="ignore")
    def _content(self) -> tuple[str, dict[str, str], list[list[Cell]]]:
        size, (gaps, *both) = len(self.names), jax.device_get((self._gaps, self.true, self.chain))
        singles = [(k,) for k in range(size)]
        rows: list[list[Cell]] = []

        def add(
            label: str, values: tuple[Array, ...], entries: list[tuple[int, ...]], errors: Array | None = None
        ) -> None:
            arrays = [x.tolist() for x in (*values, abs(values[0] - values[1]) if errors is None else errors)]
            for entry in entries:
                cells = [x[entry[0]][entry[1]] if len(entry) > 1 else x[entry[0]] for x in arrays]
                parts = [str(entry[0] + 1)] if label == "root" else [self.names[k] for k in entry]
                name = f"{label}({', '.join(parts)})" if size > 1 else label
                rows.append([name, *(x.real if isinstance(x, complex) and not x.imag else x for x in cells)])

        add("mean", tuple(x.mean for x in both), list(singles), gaps.entries["mean"])
        add(
            "cov" if size > 1 else "variance",
            tuple(x.cov for x in both),
            list(combinations_with_replacement(range(size), 2)),
            gaps.entries["cov"],
        )
        add(
            "autocorrelation",
            tuple(x.autocov.diagonal() / x.cov.diagonal() for x in both),
            list(singles),
        )
        add("coefficient", gaps.coefs, list(product(range(size), repeat=2)))
        add("root", tuple(map(_roots, gaps.coefs)), list(singles))
        add("skewness", tuple(x.skewness for x in both), list(singles))
        add("kurtosis", tuple(x.kurtosis for x in both), list(singles))
        for name, error in (("mean", self.conditional_mean), ("variance", self.conditional_variance)):
            rows += [
                [f"conditional {name}, {kind}", None, None, float(x)] for kind, x in error._asdict().items()
            ]
        rows.append(["mass on rows that fell short", None, None, float(self.short_mass)])
        return self.title, {"moment": "", "true": ".6g", "chain": ".6g", "error": ".1e"}, rows


_true_population = program("finding the true moments")(lambda process: process.population())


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
    size, system = len(require_process(process).axes), prepared(process)
    with waiting("measuring the chain"):
        true, count = _true_population(system), chain._states.size // len(chain._states)
        if count != (expected := size if true is None else len(true.mean)):
            raise ValueError(
                f"chain has {count} state variables, but process has {expected}: pass the process "
                "that the chain was made from."
            )
        found, errors, short_mass = _measure(_bare(chain), chain.stationary(), system, chain.moments)
        title = f"{chain.method}, {chain.n_states:,} states, against {type(process).__name__}"
        if true is None and size == 1:
            reference = reference_chain(process)
            true = _measure(_bare(reference), reference.stationary(), system, 0)[0]
            title += f" on {REFERENCE_POINTS} points"
        elif true is None:
            true = jax.tree.map(partial(jnp.full_like, fill_value=jnp.nan), found)
    names = process.names or tuple(f"x{k + 1}" for k in range(expected))
    return Accuracy(true, found, errors, short_mass, title, names)
