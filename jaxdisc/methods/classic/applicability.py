"""Which method applies to which process."""

from collections.abc import Callable
from functools import wraps
from typing import Any, cast

from jaxdisc.base.errors import Function, with_usage_advice
from jaxdisc.methods.assemble import is_single, single_point, within_memory
from jaxdisc.processes.linear import is_gaussian
from jaxdisc.processes.markov import MarkovProcess, require_process
from jaxdisc.processes.var import VAR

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
    "tauchen_hussey": is_gaussian,
    "rouwenhorst": lambda process: (
        all(axis.autoregressive for axis in process.axes if axis.free)
        or (isinstance(process, VAR) and process._independent_parts() is not None)
    ),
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
    def call(*arguments: Any, **options: Any) -> Any:
        given = dict(zip(("process", "n"), arguments, strict=False)) | options
        if len(arguments) <= 2 and given.keys() >= {"process", "n"}:
            process, name = require_process(given["process"]), method.__name__
            if not _APPLIES[name](process):
                raise TypeError(
                    f"{name} does not apply to this process ({type(process).__name__}, state of size "
                    f"{len(process.axes)}). Use one that does: {', '.join(applicable(process))}."
                )
            if is_single(given["n"]):
                return single_point(process, name)
        return checked(*arguments, **options)

    return cast(Function, call)
