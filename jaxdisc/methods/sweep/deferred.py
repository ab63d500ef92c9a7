"""Let `sweep` choose the automatic grids of a batch outside its program.

Under `vmap`, every stage of the search is compiled and every member waits for the hardest. But `sweep` knows its
members. So it traces the user's function only as far as the first choice of a grid, computes each member's process
there, chooses their grids, and traces again with those as inputs, until the function runs to its end.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import jax
from jax.core import Tracer

from jaxdisc.base.tree import Tree


class Question(Tree):
    """A prepared process, and the points and the moments that its grid is wanted for."""

    data = ("process",)
    static = ("shape", "moments")

    def __init__(self, shape: tuple[int, ...], moments: int, process: Any) -> None:
        self.shape, self.moments, self.process = shape, moments, process


class _Asked(BaseException):
    """Ends a trace. Like an interrupt, it passes the user's `except Exception`."""


# The trace of `replay`, and the answers that are left.
_REPLAY: ContextVar[tuple[Any, list[Any]] | None] = ContextVar("replay", default=None)


def _traces(tree: Any) -> set[int]:
    return {id(x._trace) for x in jax.tree.leaves(tree) if isinstance(x, Tracer)}


def answer(question: Question) -> Any:
    """The next answer of the `replay` in force, or `None` if the caller must search by itself.

    It must inside an inner `jit`, `vmap` or loop, whose values cannot leave it, and whose trace JAX may use again.
    """
    if (replaying := _REPLAY.get()) is None or _traces(question) != replaying[0]:
        return None
    if not replaying[1]:
        raise _Asked(question)
    return replaying[1].pop(0)


def replay(function: Callable[..., Any], arguments: Sequence[Any], answers: Sequence[Any]) -> Any:
    """The function's result for traced arguments, or the first `Question` that is left after these answers."""
    token = _REPLAY.set((_traces(arguments), list(answers)))
    try:
        return function(*arguments)
    except _Asked as asked:
        return asked.args[0]
    finally:
        _REPLAY.reset(token)
