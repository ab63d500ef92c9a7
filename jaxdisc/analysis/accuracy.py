"""How close a chain is to its process, for one chain (`accuracy`) and for every method that applies (`compare`).

The reports use population moments, which follow from the chain's stationary law and its conditional expectations.
Nothing is simulated, so an error in a report is the discretization's own and has no sampling noise in it. The
measuring is done in `methods.measure`, and this module checks the arguments and presents the results.

Read `Table` first, which prints both reports, then `Accuracy` and `accuracy`, and last `Comparison` and `compare`.
"""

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

from jaxdisc.base import thresholds
from jaxdisc.base.arrays import to_device
from jaxdisc.base.checks import committed_device, is_traced, one_of, whole
from jaxdisc.base.errors import MomentWarning, ignoring
from jaxdisc.base.files import optional
from jaxdisc.base.programs import always, program, without_nan_checks
from jaxdisc.base.progress import waiting
from jaxdisc.base.tree import Tree
from jaxdisc.base.types import Sizes
from jaxdisc.chain.chain import Chain, require_one_chain
from jaxdisc.methods import measure
from jaxdisc.methods.assemble import axis_sizes
from jaxdisc.methods.catalog import METHODS
from jaxdisc.methods.classic.applicability import applicable
from jaxdisc.methods.maxent.api import SCATTERED
from jaxdisc.methods.maxent.truth import REFERENCE_POINTS, distribution_errors, true_moments
from jaxdisc.methods.measure import ConditionalError
from jaxdisc.processes.forecasts import truth_for
from jaxdisc.processes.linear import is_rotatable
from jaxdisc.processes.markov import MarkovProcess, Population, require_process
from jaxdisc.processes.simulated import SimulatedProcess
from jaxdisc.processes.var import VAR

# --- Tables ---


Cell = str | float | complex | None


def _cell_text(cell: Cell, style: str) -> str:
    """A cell in its column's number format, or a dash if it is empty or NaN."""
    if isinstance(cell, str):
        return cell
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return "-"
    return format(cell, style)


class Table:
    """A result that prints as a table, renders in a notebook and converts to pandas. A subclass gives `_content`."""

    _footnotes: tuple[str, ...] = ()

    def _content(self) -> tuple[str, dict[str, str], list[list[Cell]]]:
        """The title, the column headings with a number format for each, and rows that start with a label."""
        raise NotImplementedError

    def _cells(self) -> tuple[str, list[list[str]]]:
        """The title, and every row as text, starting with the headings."""
        title, columns, rows = self._content()
        texts = [list(columns)]
        for row in rows:
            texts.append([_cell_text(cell, style) for cell, style in zip(row, columns.values(), strict=True)])
        return title, texts

    def __repr__(self) -> str:
        title, rows = self._cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        # Labels and notes are aligned on the left, and numbers on the right.
        pads = [str.ljust if k == 0 or heading == "note" else str.rjust for k, heading in enumerate(rows[0])]
        lines = []
        for row in rows:
            padded = [pad(text, width) for pad, text, width in zip(pads, row, widths, strict=True)]
            lines.append("  ".join(padded).rstrip())
        return "\n".join([title, *lines, *self._footnotes])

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
        first_heading = next(iter(columns))
        return frame.set_index(first_heading)


# --- The accuracy of one chain ---


_all_nan = program(host=always)(lambda like: jax.tree.map(lambda x: x * np.nan, like))
_largest = program(host=always)(lambda errors: errors.max())
_first = program(host=always)(lambda errors: errors[0])


def _roots(coefs: Array) -> Array:
    """The eigenvalues of a matrix, the largest in modulus first. If the matrix has a NaN, they are all NaN.

    Not every backend can find the eigenvalues of a general matrix, so those of a concrete one are found on the host.
    """
    library: Any = jnp if is_traced(coefs) else np
    matrix = library.asarray(coefs)
    complex_dtype = np.result_type(matrix.dtype, np.complex64)
    roots = library.linalg.eigvals(library.nan_to_num(matrix)).astype(complex_dtype)
    # Rounding lets the roots of a conjugate pair tie, and the one with a positive imaginary part then comes first.
    order = library.lexsort((-roots.imag, -abs(roots).round(6)))
    return library.where(library.isnan(matrix).any(), np.nan, roots[order])


def _cell_at(array: Array, index: tuple[int, ...]) -> Cell:
    """An entry of an array as a Python number, which is real unless it has an imaginary part."""
    value = array[index].item()
    return value.real if isinstance(value, complex) and not value.imag else value


class Accuracy(Table, Tree):
    """The result of `jd.accuracy`. It prints as a table, renders as HTML, and has `to_pandas()`.

    Attributes:
        true: The process's `mean`, `cov`, `autocov` (at lag one), `skewness` and `kurtosis`, as vectors and
            matrices. They are NaN where unknown.
        chain: The same moments of the chain.
        conditional_mean: The error of the conditional mean, in the shock's standard deviations. Its `worst` is that of
            the worst row, and its `weighted` is the average under the stationary law.
        conditional_variance: The `worst` and `weighted` error of the conditional covariance, relative to the shock's.
        short_mass: The stationary mass on rows that match fewer moments than the method aimed for.
        title: The table's first line, which names the method and the process.
        names: The names of the variables.
        announced: The share of each shock that a cloud or a fitted chain with lags announces early, and otherwise
            zero. The report then covers the variables themselves, and not their forecasts.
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
        self.true = true
        self.chain = chain
        self.conditional_mean, self.conditional_variance = errors
        self.short_mass = short_mass
        self.title = title
        self.names = names
        self.announced = announced
        self._distribution = distribution

    @cached_property
    def distribution_error(self) -> Array:
        """How far the stationary law is from the true one, or the rows from theirs on average, whichever is more.

        It is the largest error in `E exp(i a z)`, for `a` up to 2 and `z` a variable or the sum or difference of two,
        scaled to a variance of one. It takes longer than the rest, so it is computed when it is first read.
        """
        with waiting("measuring the distribution"):
            error = to_device(_largest(self._distribution()))
            self._distribution = NotImplemented  # The function holds the chain, which is no longer needed.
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
        """The largest entry of `|chain autocovariance - true autocovariance| / (sd_i sd_j)`, at lag one."""
        return self._gaps.largest["autocov"]

    @property
    def coefs(self) -> tuple[Array, Array]:
        """The true and the chain's coefficients in a regression of the state on its lag."""
        return self._gaps.coefs

    @property
    def roots(self) -> tuple[Array, Array]:
        """The true and the chain's eigenvalues of `coefs`, the largest first."""
        with without_nan_checks():
            true, chain = (jax.device_put(_roots(x), committed_device(x)) for x in self.coefs)
        return true, chain

    def _moment_rows(self) -> list[list[Cell]]:
        """A row for each entry of each unconditional moment: its label, true value, chain's value and error."""
        size = len(self.names)
        gaps, true, chain = jax.device_get((self._gaps, self.true, self.chain))
        singles = [(k,) for k in range(size)]
        upper_triangle = list(combinations_with_replacement(range(size), 2))
        all_pairs = list(product(range(size), repeat=2))
        rows: list[list[Cell]] = []

        def add(
            label: str, true_values: Array, chain_values: Array, indices: list, errors: Array | None = None
        ) -> None:
            if errors is None:
                errors = abs(true_values - chain_values)
            for index in indices:
                # Roots are numbered from one, and everything else goes by the variables' names.
                parts = [str(index[0] + 1)] if label == "root" else [self.names[k] for k in index]
                name = f"{label}({', '.join(parts)})" if size > 1 else label
                cells = [_cell_at(array, index) for array in (true_values, chain_values, errors)]
                rows.append([name, *cells])

        def autocorrelation(moments: Population) -> Array:
            return moments.autocov.diagonal() / moments.cov.diagonal()

        true_coefs, chain_coefs = gaps.coefs
        add("mean", true.mean, chain.mean, singles, gaps.entries["mean"])
        add("cov" if size > 1 else "variance", true.cov, chain.cov, upper_triangle, gaps.entries["cov"])
        add("autocorrelation", autocorrelation(true), autocorrelation(chain), singles)
        add("coefficient", true_coefs, chain_coefs, all_pairs)
        add("root", _roots(true_coefs), _roots(chain_coefs), singles)
        add("skewness", true.skewness, chain.skewness, singles)
        add("kurtosis", true.kurtosis, chain.kurtosis, singles)
        return rows

    @np.errstate(all="ignore")
    def _content(self) -> tuple[str, dict[str, str], list[list[Cell]]]:
        rows = self._moment_rows()
        for name, error in (("mean", self.conditional_mean), ("variance", self.conditional_variance)):
            rows.append([f"conditional {name}, worst", None, None, float(error.worst)])
            rows.append([f"conditional {name}, weighted", None, None, float(error.weighted)])
        if self.announced:
            rows.append(["share of each shock announced early", None, None, self.announced])
        rows.append(["mass on rows that fell short", None, None, float(self.short_mass)])
        rows.append(["distribution error", None, None, float(self.distribution_error)])
        rows.append(["error", None, None, float(self.error)])
        columns = {"moment": "", "true": ".6g", "chain": ".6g", "error": ".1e"}
        return self.title, columns, rows


def accuracy(chain: Chain, process: MarkovProcess) -> Accuracy:
    """Compare a chain's population moments with those of its process. It never builds `P`.

    Errors of means and covariances are in units of the true standard deviations. Where a scalar process
    has no moments in closed form, a `maxent` chain of 201 points stands in for it.

    Args:
        chain: One chain, not a batch of them.
        process: The process that the chain was made from.

    Examples:
        >>> process = jd.AR1(rho=0.95, sigma=0.1)
        >>> print(f"{jd.accuracy(jd.tauchen(process, 5), process).cov_error:.2f}")
        0.73
    """
    require_one_chain(chain, "jd.accuracy")
    with waiting("measuring the chain"):
        given = require_process(process)
        # A cloud that announces its shocks early is measured against another process than the given one.
        process = truth_for(chain, process)
        true = true_moments(process)
        count = chain._states.size // len(chain._states)
        expected = len(given.axes) if true is None or given is not process else len(true.mean)
        if count != expected:
            raise ValueError(
                f"chain has {count} state variables, but process has {expected}: pass the process "
                "that the chain was made from."
            )
        law = chain.stationary()
        found, errors, short_mass = measure.measure(chain, law, process)

    title = f"{chain.method}, {chain.n_states:,} states, against {type(given).__name__}"
    if true is None:
        true = _all_nan(found)
    elif measure.closed_form(process) is None:
        title += f" on {REFERENCE_POINTS} points"
    names = process.names or tuple(f"x{k + 1}" for k in range(len(found.mean)))
    true, found, errors, short_mass = to_device((true, found, errors, short_mass))
    distribution = partial(distribution_errors, chain, law, process)
    return Accuracy(true, found, errors, short_mass, title, names, distribution, chain._announced)


# --- Every method side by side ---


# Terry and Knotek's integrals take minutes past this many states.
_MOST_BOXES = 400
_ERROR_HEADINGS = ("mean", "cov", "autocov", "cond. mean", "cond. var", "kurtosis", "distribution")


class Entry(NamedTuple):
    """One method's result. If it failed, `note` says why and there is no accuracy."""

    chain: Chain | None
    accuracy: Accuracy | None
    seconds: float
    first_seconds: float
    note: str = ""


def _error_cells(report: Accuracy | None) -> list[float]:
    """A method's errors in the order of `_ERROR_HEADINGS`. They are NaN if the method failed."""
    if report is None:
        return [math.nan] * len(_ERROR_HEADINGS)
    chain_kurtosis, true_kurtosis = jax.device_get((report.chain.kurtosis, report.true.kurtosis))
    errors = [
        report.mean_error,
        report.cov_error,
        report.autocov_error,
        report.conditional_mean.weighted,
        report.conditional_variance.weighted,
        abs(chain_kurtosis - true_kurtosis).max(),
        report.distribution_error,
    ]
    return [float(error) for error in errors]


class Comparison(Table):
    """The result of `jd.compare`. It prints as a table, renders as HTML, and has `to_pandas()`.

    Attributes:
        title: The table's first line, which names the process and the number of states.
        entries: For each method's label, its `chain`, its `accuracy`, the `seconds` of a warm call, the
            `first_seconds` of the call before it, which includes compilation, and a `note`.
    """

    _footnotes = (
        "first s: seconds for the first call here, which compiles what no earlier call has.",
        "warm ms: milliseconds for a later call, as with new parameter values.",
    )

    def __init__(self, title: str, entries: dict[str, Entry]) -> None:
        self.title = title
        self.entries = entries

    def _content(self) -> tuple[str, dict[str, str], list[list[Cell]]]:
        columns = {"method": "", **dict.fromkeys(_ERROR_HEADINGS, ".1e"), "warm ms": ".2f", "first s": ".1f"}
        sizes = {label: entry.chain.n_states for label, entry in self.entries.items() if entry.chain}
        sizes_differ = len(set(sizes.values())) > 1
        if sizes_differ:
            columns["states"] = ","
        has_notes = any(entry.note for entry in self.entries.values())
        if has_notes:
            columns["note"] = ""
        rows: list[list[Cell]] = []
        for label, entry in self.entries.items():
            row: list[Cell] = [label, *_error_cells(entry.accuracy), 1e3 * entry.seconds, entry.first_seconds]
            if sizes_differ:
                row.append(sizes.get(label))
            if has_notes:
                row.append(entry.note)
            rows.append(row)
        return self.title, columns, rows


def _default_methods(process: MarkovProcess, n_states: int) -> dict[str, Any]:
    """By label: `maxent` on its own grid and on an even one, and the classic methods that apply."""
    methods = {"maxent": METHODS["maxent"], "maxent, even grid": partial(METHODS["maxent"], grid="even")}
    for name in applicable(process):
        if name != "terry_knotek" or n_states <= _MOST_BOXES:
            methods[name] = METHODS[name]
    return methods


def _timed_entry(method: Callable[..., Chain], process: MarkovProcess, n: Sizes | None) -> Entry:
    """Call a method twice, since the first call may compile, and measure its chain. A `ValueError` becomes a note."""
    chain = None
    seconds = {"first": math.nan, "warm": math.nan}
    try:
        with ignoring(MomentWarning):
            for call in ("first", "warm"):
                start = time.perf_counter()
                chain = jax.block_until_ready(method(process, n))
                seconds[call] = time.perf_counter() - start
        assert chain is not None
        return Entry(chain, accuracy(chain, process), seconds["warm"], seconds["first"])
    except ValueError as error:
        # A message gives its cause before the colon, and its remedy after.
        cause = str(error).split(":")[0]
        return Entry(chain, None, seconds["warm"], seconds["first"], cause)


def _kinds_of_grid(process: MarkovProcess, max_states: int) -> dict[str, Callable[..., Chain]]:
    """By label, `maxent` on each kind of grid that the process can have. Each takes the budget as its size."""
    grids = {} if isinstance(process, SimulatedProcess) else {"tensor grid": "auto"}
    if isinstance(process, VAR) and is_rotatable(process) and max_states <= thresholds.DENSE:
        grids["product grid"] = "product"
    grids |= {name: name for name, kind in SCATTERED.items() if not kind.obstacle(process)}

    def within_budget(grid: str, process: MarkovProcess, max_states: int) -> Chain:
        return METHODS["maxent"](process, grid=grid, max_states=max_states)

    return {label: partial(within_budget, grid) for label, grid in grids.items()}


def compare(
    process: MarkovProcess,
    n: Sizes | None = None,
    *,
    methods: Sequence[str] | Mapping[str, Callable[..., Chain]] | None = None,
    max_states: int | None = None,
) -> Comparison:
    """Discretize a process by every method that applies, or on every kind of grid, and tabulate errors and timings.

    The errors are those of `jd.accuracy`, with the conditional ones averaged by the stationary law.

    Args:
        process: The process.
        n: The number of points per axis: an integer, or one per axis.
        methods: The names of the methods to run, or a dictionary from labels to functions of
            `(process, n)`. By default `terry_knotek` is left out above 400 states, where it is slow.
        max_states: In place of `n` and `methods`, a number of states, within which `maxent` is run on each kind of
            grid that the process can have.

    Examples:
        >>> table = jd.compare(jd.AR1(rho=0.95, sigma=0.1), 5, methods=["tauchen", "rouwenhorst"])
        >>> list(table.entries)
        ['tauchen', 'rouwenhorst']
    """
    name = type(require_process(process)).__name__
    if (n is None) == (max_states is None) or (n is None and methods is not None):
        raise ValueError(
            "compare takes either n, which compares methods, or max_states alone, which compares grids."
        )
    if max_states is not None:
        n = whole("max_states", max_states, 1)
        methods, title = _kinds_of_grid(process, n), f"Errors for {name} within {n:,} states"
    else:
        n_states = math.prod(axis_sizes(process, n, 2))
        title = f"Errors for {name} on {n_states:,} states"
    if methods is None:
        methods = _default_methods(process, n_states)
    elif not isinstance(methods, Mapping):
        names = [methods] if isinstance(methods, str) else methods
        methods = {name: METHODS[one_of("methods", name, list(METHODS))] for name in names}
    with waiting("comparing methods"):
        entries = {str(label): _timed_entry(method, process, n) for label, method in methods.items()}
    return Comparison(title, entries)
