"""Every method that applies, side by side."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax

from jaxdisc.base.checks import one_of
from jaxdisc.base.errors import MomentWarning, ignoring
from jaxdisc.base.progress import waiting
from jaxdisc.chain.chain import Chain
from jaxdisc.methods.catalog import METHODS
from jaxdisc.methods.classic.applicability import applicable
from jaxdisc.methods.sizes import axis_sizes
from jaxdisc.processes.markov import MarkovProcess, require_process
from jaxdisc.reports.accuracy import Accuracy, accuracy
from jaxdisc.reports.table import Cell, Table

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
