"""Progress bars and notices on standard error, which appear only once a run has proved long.

`waiting` names work that may compile. `progress_bar` and `counted` are for work that comes in a known number of pieces.
"""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.util import find_spec

import jax.monitoring

# How long a run lasts before its progress is shown.
_PATIENCE_SECONDS = 2.0
# The pause between the lines of a log doubles until it is this long.
_LONGEST_PAUSE_SECONDS = 60.0
# Inside `waiting`, the name of the work and the processor time from which it may be announced.
_WORK: ContextVar[tuple[str, float] | None] = ContextVar("work", default=None)


def _on_screen() -> bool:
    """Whether standard error is a terminal or a notebook."""
    try:
        return type(sys.stderr).__module__.startswith(("ipykernel", "google.colab")) or sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False


@contextmanager
def waiting(doing: str, quiet: bool = False) -> Iterator[None]:
    """A block that says on a screen what it is doing, in one line before a long compilation, unless it is `quiet`.

    A compilation counts as long if the block has used a second of processor time when it starts, since compiling a
    program takes longer than tracing it. Where blocks nest, the outermost one speaks for all.
    """
    if _WORK.get():
        yield
        return
    _WORK.set((doing, math.inf if quiet else time.thread_time() + _PATIENCE_SECONDS / 2))
    try:
        yield
    finally:
        _WORK.set(None)


def _announce(event: str, duration_secs: float, **_: object) -> None:
    """Print the line of `waiting` if it is due. JAX reports this event just before it compiles a program."""
    if event.endswith("jaxpr_to_mlir_module_duration") and (work := _WORK.get()):
        doing, due = work
        if time.thread_time() >= due and _on_screen():
            print(f"jaxdisc: {doing} (a first call also compiles)", file=sys.stderr, flush=True)
            _WORK.set((doing, math.inf))


jax.monitoring.register_event_duration_secs_listener(_announce)


def _in_lines(total: int, label: str, show: bool | None) -> Callable[[int, str], None]:
    """The `report` of `progress_bar` for a log. It writes whole lines, with ever longer pauses."""
    pause = _PATIENCE_SECONDS
    due = time.monotonic() + (0 if show else pause)

    def report(done: int, note: str) -> None:
        nonlocal due, pause
        if show is not False and sys.stderr and (time.monotonic() >= due or (show and done == total)):
            print(f"{label}: {done}/{total} {note}".rstrip(), file=sys.stderr)
            due = time.monotonic() + pause
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)

    return report


@contextmanager
def progress_bar(total: int, label: str, show: bool | None = None) -> Iterator[Callable[[int, str], None]]:
    """Yields `report(done, note)`, which draws a bar on a screen and writes lines to a log.

    `show` forces the progress on or off.
    """
    if show is False or not (_on_screen() and find_spec("tqdm")):
        yield _in_lines(total, label, show)
        return
    from tqdm import tqdm  # type: ignore[import-untyped]

    with (
        tqdm(total=total, desc=label, delay=0 if show else _PATIENCE_SECONDS) as bar,
        waiting(label, quiet=True),
    ):

        def advance(done: int, note: str) -> None:
            bar.set_postfix_str(note, refresh=False)
            bar.update(done - bar.n)

        yield advance


def counted(starts: range, label: str, total: int) -> Iterator[int]:
    """The starts of the pieces of a job, with a progress bar. Its clock leaves out the first piece, which compiles."""
    yield from starts[:1]
    if len(starts) > 1:
        with progress_bar(total, label) as report:
            for start in starts[1:]:
                yield start
                report(min(start + starts.step, total), "")
