"""Every method that applies, side by side."""

import html
import math
import time
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdisc.base.arrays import to_device
from jaxdisc.base.checks import is_traced, one_of
from jaxdisc.base.errors import MomentWarning, ignoring
from jaxdisc.base.files import optional
from jaxdisc.base.programs import always, program, without_nan_checks
from jaxdisc.base.progress import waiting
from jaxdisc.base.tree import Tree
from jaxdisc.chain.chain import Chain, require_one_chain
from jaxdisc.methods import measure
from jaxdisc.methods.assemble import axis_sizes
from jaxdisc.methods.catalog import METHODS
from jaxdisc.methods.classic.applicability import applicable
from jaxdisc.methods.maxent.build import REFERENCE_POINTS, distribution_errors, true_moments
from jaxdisc.methods.measure import ConditionalError
from jaxdisc.processes.forecasts import truth_for
from jaxdisc.processes.markov import MarkovProcess, Population, require_process

# --- Results that print as a table, render in a notebook and convert to pandas.


Cell = str | float | complex | None


def _text(cell: Cell, style: str) -> str:
    if isinstance(cell, str):
        return cell
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return "-"
    return format(cell, style)


class Table:
    """A subclass gives a title, column headings with a number format each, and rows that start with a label."""

    _footnotes: tuple[str, ...] = ()

    def _content(self) -> tuple[str, dict[str, str], list[list[Cell]]]:
        raise NotImplementedError

    def _cells(self) -> tuple[str, list[list[str]]]:
        title, columns, rows = self._content()
        body = [
            [_text(cell, style) for cell, style in zip(row, columns.values(), strict=True)] for row in rows
        ]
        return title, [list(columns), *body]

    def __repr__(self) -> str:
        title, rows = self._cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        pads = [str.ljust if k == 0 or name == "note" else str.rjust for k, name in enumerate(rows[0])]
        lines = ["  ".join(pad(x, n) for pad, x, n in zip(pads, row, widths, strict=True)) for row in rows]
        return "\n".join([title, *map(str.rstrip, lines), *self._footnotes])

    def _repr_html_(self) -> str:
        title, (head, *body) = self._cells()

        def line(tag: str, cells: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        rows = "".join(line("td", row) for row in body)
        caption = f"<caption>{html.escape(title)}</caption>"
        notes = "".join(f"<p><small>{html.escape(note)}</small></p>" for note in self._footnotes)
        return f"<table>{caption}<thead>{line('th', head)}</thead><tbody>{rows}</tbody></table>{notes}"

    def to_pandas(self) -> Any:
        """The table as a `pandas.DataFrame`, indexed by its first column."""
        _, columns, rows = self._content()
        frame = optional("pandas", "to_pandas").DataFrame(rows, columns=list(columns))
        return frame.set_index(next(iter(columns)))


# --- How close a chain is to its process, from population moments and without simulation.


def _roots(coefs: Any) -> Any:
    """Eigenvalues of a general matrix do not lower for every backend, so concrete ones are found on the host."""
    library: Any = jnp if is_traced(coefs) else np
    matrix = library.asarray(coefs)
    roots = library.linalg.eigvals(library.nan_to_num(matrix)).astype(
        np.result_type(matrix.dtype, np.complex64)
    )
    return library.where(
        library.isnan(matrix).any(), np.nan, roots[library.lexsort((-roots.imag, -abs(roots).round(6)))]
    )


_unknown = program(host=always)(lambda like: jax.tree.map(lambda x: x * np.nan, like))
_largest = program(host=always)(lambda errors: errors.max())
_first = program(host=always)(lambda errors: errors[0])


class Accuracy(Table, Tree):
    """The result of `jd.accuracy`. It prints as a table, renders as HTML, and has `to_pandas()`.

    Attributes:
        true: The process's `mean`, `cov`, `autocov` (at lag one), `skewness` and `kurtosis`, as vectors and
            matrices. They are NaN where unknown.
        chain: The same for the chain.
        conditional_mean: Its `worst` and `weighted` error, in the shock's standard deviations.
        conditional_variance: Likewise for the conditional covariance, relative to the shock's.
        short_mass: The stationary mass on rows that match fewer moments than the method aimed for.
        announced: The share of each shock that a point cloud with lags announces early, and otherwise zero. On such a
            cloud the report covers the variables themselves, and not their forecasts.
    """

    data = ("true", "chain", "conditional_mean", "conditional_variance", "short_mass", "distribution_error")
    static = ("title", "names", "announced")

    def __init__(
        self,
        true: Population,
        chain: Population,
        errors: list[ConditionalError],
        short_mass: Array,
        title: str,
        names: tuple[str, ...],
        distribution: Callable[[], Array],
        announced: float,
    ) -> None:
        self.true, self.chain, self.short_mass, self.title, self.names = true, chain, short_mass, title, names
        self.conditional_mean, self.conditional_variance = errors
        self._distribution, self.announced = distribution, announced

    @cached_property
    def distribution_error(self) -> Array:
        """How far the stationary law is from the true one, or the rows from theirs on average, whichever is more.

        It is the largest error in `E exp(i a z)`, for `a` up to 2 and `z` a variable or the sum or difference of two,
        scaled to a variance of one. It takes longer than the rest, so it is computed when it is first read.
        """
        with waiting("measuring the distribution"):
            error, self._distribution = to_device(_largest(self._distribution())), NotImplemented
        return error

    @property
    def _gaps(self) -> measure.Gaps:
        return to_device(measure.gaps(self.true, self.chain))

    @property
    def error(self) -> Array:
        """The largest of `cov_error`, `autocov_error`, and the weighted errors of the conditional mean and variance."""
        errors = measure.errors(self.true, self.chain, [self.conditional_mean, self.conditional_variance])
        return to_device(_first(errors))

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
        with without_nan_checks():
            true, chain = (jax.device_put(_roots(x)) for x in self.coefs)
        return true, chain

    @np.errstate(all="ignore")
    def _content(self) -> tuple[str, dict[str, str], list[list[Cell]]]:
        size, (gaps, *both) = len(self.names), jax.device_get((self._gaps, self.true, self.chain))
        singles = [(k,) for k in range(size)]
        rows: list[list[Cell]] = []

        def add(label: str, values: tuple[Array, ...], entries: list, errors: Any = None) -> None:
            arrays = [x.tolist() for x in (*values, abs(values[0] - values[1]) if errors is None else errors)]
            for entry in entries:
                cells = [x[entry[0]][entry[1]] if len(entry) > 1 else x[entry[0]] for x in arrays]
                parts = [str(entry[0] + 1)] if label == "root" else [self.names[k] for k in entry]
                name = f"{label}({', '.join(parts)})" if size > 1 else label
                rows.append([name, *(x.real if isinstance(x, complex) and not x.imag else x for x in cells)])

        add("mean", tuple(x.mean for x in both), singles, gaps.entries["mean"])
        pairs = list(combinations_with_replacement(range(size), 2))
        add("cov" if size > 1 else "variance", tuple(x.cov for x in both), pairs, gaps.entries["cov"])
        add("autocorrelation", tuple(x.autocov.diagonal() / x.cov.diagonal() for x in both), singles)
        add("coefficient", gaps.coefs, list(product(range(size), repeat=2)))
        add("root", tuple(map(_roots, gaps.coefs)), singles)
        add("skewness", tuple(x.skewness for x in both), singles)
        add("kurtosis", tuple(x.kurtosis for x in both), singles)
        for name, error in (("mean", self.conditional_mean), ("variance", self.conditional_variance)):
            rows += [
                [f"conditional {name}, {kind}", None, None, float(x)] for kind, x in error._asdict().items()
            ]
        if self.announced:
            rows.append(["share of each shock announced early", None, None, self.announced])
        rows.append(["mass on rows that fell short", None, None, float(self.short_mass)])
        rows.append(["distribution error", None, None, float(self.distribution_error)])
        rows.append(["error", None, None, float(self.error)])
        return self.title, {"moment": "", "true": ".6g", "chain": ".6g", "error": ".1e"}, rows


def accuracy(chain: Chain, process: MarkovProcess) -> Accuracy:
    """Compare a chain's population moments with those of its process. It never builds `P`.

    Errors of means and covariances are in units of the true standard deviations. Where a scalar process
    has no moments in closed form, a `maxent` chain of 201 points stands in for it.

    Example:
        >>> process = jd.AR1(rho=0.95, sigma=0.1)
        >>> print(f"{jd.accuracy(jd.tauchen(process, 5), process).cov_error:.2f}")
        0.73
    """
    require_one_chain(chain, "jd.accuracy")
    with waiting("measuring the chain"):
        own, process = require_process(process), truth_for(chain, process)
        true, count = true_moments(process), chain._states.size // len(chain._states)
        if count != (expected := len(own.axes) if true is None or own is not process else len(true.mean)):
            raise ValueError(
                f"chain has {count} state variables, but process has {expected}: pass the process "
                "that the chain was made from."
            )
        found, errors, short_mass = measure.measure(chain, law := chain.stationary(), process)
    title = f"{chain.method}, {chain.n_states:,} states, against {type(own).__name__}"
    if true is None:
        true = _unknown(found)
    elif measure.closed_form(process) is None:
        title += f" on {REFERENCE_POINTS} points"
    names = process.names or tuple(f"x{k + 1}" for k in range(len(found.mean)))
    true, found, errors, short_mass = to_device((true, found, errors, short_mass))
    return Accuracy(
        true,
        found,
        errors,
        short_mass,
        title,
        names,
        partial(distribution_errors, chain, law, process),
        chain._announced,
    )


# --- Every method that applies, side by side.


# Terry and Knotek's integrals take minutes past this many states.
_MOST_BOXES = 400


class Entry(NamedTuple):
    """One method's result. If it failed, `note` says why and there is no accuracy."""

    chain: Chain | None
    accuracy: Accuracy | None
    seconds: float
    first_seconds: float
    note: str = ""


class Comparison(Table):
    """The result of `jd.compare`. It prints as a table, renders as HTML, and has `to_pandas()`.

    Attributes:
        entries: For each method's label, its `chain`, its `accuracy`, the `seconds` of a warm call, the
            `first_seconds` of the call before it, which includes compilation, and a `note`.
    """

    _footnotes = (
        "first s: seconds for the first call here, which compiles what no earlier call has.",
        "warm ms: milliseconds for a later call, as with new parameter values.",
    )

    def __init__(self, title: str, entries: dict[str, Entry]) -> None:
        self.title, self.entries = title, entries

    def _content(self) -> tuple[str, dict[str, str], list[list[Cell]]]:
        errors = ("mean", "cov", "autocov", "cond. mean", "cond. var", "kurtosis", "distribution")
        rows: list[list[Cell]] = []
        for label, (_, found, seconds, first_seconds, note) in self.entries.items():
            values: list[Any] = [math.nan] * len(errors)
            if found is not None:
                conditional = (found.conditional_mean.weighted, found.conditional_variance.weighted)
                ours, true = jax.device_get((found.chain.kurtosis, found.true.kurtosis))
                values = [found.mean_error, found.cov_error, found.autocov_error, *conditional]
                values += [abs(ours - true).max(), found.distribution_error]
            rows.append([label, *map(float, values), 1e3 * seconds, first_seconds, note])
        columns = {"method": "", **dict.fromkeys(errors, ".1e"), "warm ms": ".2f", "first s": ".1f"}
        if any(row[-1] for row in rows):
            return self.title, columns | {"note": ""}, rows
        return self.title, columns, [row[:-1] for row in rows]


def _defaults(process: MarkovProcess, n_states: int) -> dict[str, Any]:
    names = [x for x in applicable(process) if x != "terry_knotek" or n_states <= _MOST_BOXES]
    even = partial(METHODS["maxent"], grid="even")
    return {"maxent": METHODS["maxent"], "maxent, even grid": even} | {x: METHODS[x] for x in names}


def _run(method: Callable[..., Chain], process: MarkovProcess, n: Any) -> Entry:
    chain, seconds = None, [math.nan, math.nan]
    try:
        with ignoring(MomentWarning):
            for call in range(2):
                start = time.perf_counter()
                chain = jax.block_until_ready(method(process, n))
                seconds[call] = time.perf_counter() - start
        assert chain is not None
        return Entry(chain, accuracy(chain, process), seconds[1], seconds[0])
    except ValueError as error:
        return Entry(chain, None, seconds[1], seconds[0], str(error).split(":")[0])


def compare(
    process: MarkovProcess,
    n: Any,
    *,
    methods: Sequence[str] | Mapping[str, Callable[..., Chain]] | None = None,
) -> Comparison:
    """Discretize a process by every method that applies, and tabulate errors and timings.

    The errors are those of `jd.accuracy`, with the conditional ones averaged by the stationary law.

    Args:
        process: The process.
        n: The number of points per axis: an integer, or one per axis.
        methods: The names of the methods to run, or a dictionary from labels to functions of
            `(process, n)`. By default `terry_knotek` is left out above 400 states, where it is slow.

    Example:
        >>> table = jd.compare(jd.AR1(rho=0.95, sigma=0.1), 5, methods=["tauchen", "rouwenhorst"])
        >>> list(table.entries)
        ['tauchen', 'rouwenhorst']
    """
    n_states = math.prod(axis_sizes(require_process(process), n, 2))
    if methods is None:
        methods = _defaults(process, n_states)
    elif not isinstance(methods, Mapping):
        names = [methods] if isinstance(methods, str) else methods
        methods = {name: METHODS[one_of("methods", name, list(METHODS))] for name in names}
    title = f"Errors for {type(process).__name__} on {n_states:,} states"
    with waiting("comparing methods"):
        return Comparison(title, {str(label): _run(method, process, n) for label, method in methods.items()})
