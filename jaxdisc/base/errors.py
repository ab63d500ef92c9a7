"""The warnings that jaxdisc gives, and its answer to a call that is written as in another library.

A warning points at the user's own line. Callers inside the package can ignore or collect warnings for the length of a
block. That state is kept in context variables, because Python's warning filters are shared by all threads.
"""

import inspect
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from pathlib import Path
from types import FrameType
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])
_PACKAGE = str(Path(__file__).parent.parent)
# The category that `ignoring` drops, and the list that `doubts_about_grids` fills, while those blocks are in force.
_IGNORED: ContextVar[type[Warning] | None] = ContextVar("ignored", default=None)
_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


# --- Warnings ---


class MomentWarning(UserWarning):
    """A chain misses its conditional moments by an amount that matters."""


class ConvergenceWarning(RuntimeWarning):
    """An iteration stopped before it reached its tolerance."""


def warn(message: str | None, category: type[Warning] = UserWarning) -> None:
    """Give a message, if there is one, as a warning at the user's line, however deep in the package it arose."""
    if message is None or category is _IGNORED.get():
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def warn_of_grid(message: str | None, category: type[Warning]) -> None:
    """Warn that a grid does not suit its process or its data, unless a caller is collecting such doubts."""
    doubts = _COLLECTED.get()
    if doubts is None:
        warn(message, category)
    elif message is not None:
        doubts.append(message)


@contextmanager
def doubts_about_grids() -> Iterator[list[str]]:
    """A block that collects the messages of `warn_of_grid`, whatever the user's filters ignore."""
    doubts: list[str] = []
    token = _COLLECTED.set(doubts)
    try:
        yield doubts
    finally:
        _COLLECTED.reset(token)


def is_collecting() -> bool:
    """Whether `doubts_about_grids` is in force."""
    return _COLLECTED.get() is not None


@contextmanager
def ignoring(category: type[Warning]) -> Iterator[None]:
    """A block in which `warn` drops this category. Unlike a warning filter, it leaves other threads alone."""
    token = _IGNORED.set(category)
    try:
        yield
    finally:
        _IGNORED.reset(token)


def is_ignored(category: type[Warning]) -> bool:
    """Whether every such warning is dropped, so that the work behind one can be spared."""
    if category is _IGNORED.get():
        return True
    if is_collecting():
        return False
    # The first filter for the category decides. One that ignores only some messages or places is passed over.
    for action, message, kind, module, line in warnings.filters:
        ignores_only_some = action == "ignore" and (message or module or line)
        if issubclass(category, kind) and not ignores_only_some:
            return action == "ignore"
    return False


# --- Calls that do not fit a signature ---


def with_usage_advice(function: Function) -> Function:
    """Answer a call that does not fit the function with the way to write it, in place of Python's bare error."""

    @wraps(function)
    def checked(*arguments: object, **options: object) -> Any:
        try:
            return function(*arguments, **options)
        except TypeError as error:
            # If the arguments did not fit, the function never started, so the traceback ends in this frame.
            if error.__traceback__ is None or error.__traceback__.tb_next is not None:
                raise
            raise TypeError(_advice(function, str(error), options)) from None

    return cast(Function, checked)


def _advice(function: Callable[..., object], cause: str, options: dict[str, object]) -> str:
    """Python's complaint `cause`, then the right way to call, and a hint if the mistake is a known one."""
    parameters = [x for x in inspect.signature(function).parameters.values() if x.name != "self"]
    names = [x.name for x in parameters]
    name = function.__qualname__.removesuffix(".__init__")
    call = ", ".join(f"{x.name}=" if x.kind is x.KEYWORD_ONLY else x.name for x in parameters)
    text = f"{cause.replace('.__init__', '')}: write jd.{name}({call})."
    if "tol" in options and "tol" not in names and "rtol" in names:
        return f"{text} For tol, pass rtol=, which is relative."
    if names and names[0] == "process":
        return f"{text} The process comes first, as in jd.{name}(jd.AR1(rho=0.9, sigma=0.1), 7)."
    if "mu" in options and "mean" in names:
        constant = ", or intercept= if it is the constant" if "intercept" in names else ""
        return f"{text} For mu, pass mean= if it is the mean{constant}."
    return text
