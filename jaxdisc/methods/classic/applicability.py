"""Which method applies to which process.

Most classic methods are defined only for some processes. One table holds those conditions, so that a method that
refuses a process can name the methods that take it. The decorator `classic` makes that check.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, cast

from jaxdisc.base.errors import Function, with_usage_advice
from jaxdisc.methods.assemble import is_single, single_point, within_memory
from jaxdisc.processes.linear import is_gaussian
from jaxdisc.processes.markov import MarkovProcess, require_process
from jaxdisc.processes.var import VAR


def _suits_tauchen_rouwenhorst(process: MarkovProcess) -> bool:
    """Whether there is an axis for Rouwenhorst's rows, and another that needs Tauchen's."""
    return (
        process.has_tails
        and any(axis.autoregressive for axis in process.axes)
        and not all(axis.autoregressive for axis in process.axes if axis.free)
    )


def _suits_terry_knotek(process: MarkovProcess) -> bool:
    """Whether the process is Gaussian, with several variables and no lags among its axes."""
    return is_gaussian(process) and len(process.axes) > 1 and all(axis.free for axis in process.axes)


def _suits_rouwenhorst(process: MarkovProcess) -> bool:
    """Whether every free axis is an AR(1), or the process is a VAR that falls apart into independent ones."""
    if all(axis.autoregressive for axis in process.axes if axis.free):
        return True
    return isinstance(process, VAR) and process._independent_parts() is not None


_APPLIES: dict[str, Callable[[MarkovProcess], bool]] = {
    "maxent": lambda process: True,
    "tauchen": lambda process: process.has_tails,
    "tauchen_rouwenhorst": _suits_tauchen_rouwenhorst,
    "terry_knotek": _suits_terry_knotek,
    "tauchen_hussey": is_gaussian,
    "rouwenhorst": _suits_rouwenhorst,
    "adda_cooper": lambda process: is_gaussian(process) and len(process.axes) == 1,
    "gospodinov_lkhagvasuren": is_gaussian,
}


def applicable(process: MarkovProcess) -> list[str]:
    """The names of the methods that apply."""
    return [name for name, applies in _APPLIES.items() if applies(process)]


def classic(method: Function) -> Function:
    """Make a method refuse a process that it does not apply to, and give a single point for `n=1`."""
    checked = within_memory(with_usage_advice(method))

    @wraps(method)
    def call(*arguments: object, **options: object) -> Any:
        given = dict(zip(("process", "n"), arguments, strict=False)) | options
        # A call of any other form is a mistake, which `checked` explains.
        if len(arguments) <= 2 and "process" in given and "n" in given:
            process = require_process(given["process"])
            name = method.__name__
            if not _APPLIES[name](process):
                raise TypeError(
                    f"{name} does not apply to this process ({type(process).__name__}, state of size "
                    f"{len(process.axes)}). Use one that does: {', '.join(applicable(process))}."
                )
            if is_single(given["n"]):
                return single_point(process, name)
        return checked(*arguments, **options)

    return cast(Function, call)
