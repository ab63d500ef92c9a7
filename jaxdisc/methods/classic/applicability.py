"""Which method applies to which process."""

from collections.abc import Callable
from typing import Any

from jaxdisc.processes.linear import is_gaussian
from jaxdisc.processes.markov import MarkovProcess, require_process

_APPLIES: dict[str, Callable[[MarkovProcess], bool]] = {
    "maxent": lambda process: True,
    "tauchen": lambda process: process.has_tails,
    "tauchen_rouwenhorst": lambda process: (
        process.has_tails
        and any(axis.autoregressive for axis in process.axes)
        and not all(axis.autoregressive for axis in process.axes if axis.free)
    ),
    "terry_knotek": lambda process: (
        is_gaussian(process) and len(process.axes) > 1 and all(axis.free for axis in process.axes)
    ),
    "tauchen_hussey": lambda process: is_gaussian(process),
    "rouwenhorst": lambda process: all(axis.autoregressive for axis in process.axes if axis.free),
    "adda_cooper": lambda process: is_gaussian(process) and len(process.axes) == 1,
    "gospodinov_lkhagvasuren": lambda process: is_gaussian(process),
}


def applicable(process: MarkovProcess) -> list[str]:
    """The names of the methods that apply."""
    return [name for name, applies in _APPLIES.items() if applies(process)]


def require(method: str, process: Any) -> MarkovProcess:
    """The process, if the method applies to it."""
    if not _APPLIES[method](require_process(process)):
        raise TypeError(
            f"{method} does not apply to this process ({type(process).__name__}, state of size "
            f"{len(process.axes)}). Use one that does: {', '.join(applicable(process))}."
        )
    return process
