"""Progress bars and notices, which appear only once a run has proved long."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any, ClassVar

_PATIENCE_SECONDS, _GLANCE_SECONDS = 2.0, 0.2
# The pause between the lines of a log doubles until it is this long.
_LONGEST_PAUSE_SECONDS = 60.0


def _is_screen(stream: Any) -> bool:
    """Whether a stream is a terminal or a notebook, where a line can be redrawn."""
    try:
        return type(stream).__module__.startswith(("ipykernel", "google.colab")) or stream.isatty()
    except (AttributeError, ValueError):
        return False


def _watched() -> bool:
    """Whether someone is at a terminal or a notebook, and no other progress is on show."""
    if waiting.muted or threading.current_thread() is not threading.main_thread():
        return False
    if sys.stderr is not waiting.stream:
        waiting.stream, waiting.terminal = sys.stderr, _is_screen(sys.stderr)
    return waiting.terminal


class waiting:
    """A block that says what it is doing once it has lasted two seconds, and erases that when it ends.

    Blocks nest: the outermost one keeps the time, and the innermost names the step. The notice comes from a thread,
    because compiling does not return to Python.
    """

    __slots__ = ("doing", "since")
    stack: ClassVar[list["waiting"]] = []
    lock: ClassVar[threading.Lock] = threading.Lock()
    stream: ClassVar[Any] = None
    terminal = muted = watching = False
    shown = ""

    def __init__(self, doing: str) -> None:
        self.doing, self.since = doing, 0.0

    def __enter__(self) -> None:
        if not _watched():
            return
        self.since = time.monotonic()
        with waiting.lock:
            waiting.stack.append(self)
            if not waiting.watching:
                waiting.watching = True
                threading.Thread(target=waiting._watch, daemon=True).start()

    def __exit__(self, *_: Any) -> None:
        if self.since:
            with waiting.lock:
                waiting.stack.pop()
                if not waiting.stack:
                    waiting._show("")

    @staticmethod
    def erase() -> None:
        """Clear the line for other output."""
        with waiting.lock:
            waiting._show("")

    @staticmethod
    def _show(text: str) -> None:
        if text != waiting.shown:
            line = text.ljust(len(waiting.shown))
            print(f"\r{line}", end="" if text else "\r", file=waiting.stream, flush=True)
            waiting.shown = text

    @staticmethod
    def _watch() -> None:
        while True:
            time.sleep(_GLANCE_SECONDS)
            with waiting.lock:
                if not waiting.stack:
                    waiting.watching = False
                    return
                seconds = time.monotonic() - waiting.stack[0].since
                if seconds >= _PATIENCE_SECONDS:
                    doing = waiting.stack[-1].doing
                    waiting._show(f"jaxdisc: {doing} ({seconds:.0f} s; a first call also compiles)")


@contextmanager
def _muted(mute: bool) -> Iterator[None]:
    # Only the main thread shows notices, so only it may change this.
    if changes := mute and not waiting.muted and threading.current_thread() is threading.main_thread():
        waiting.muted = True
    try:
        yield
    finally:
        if changes:
            waiting.muted = False


def _in_lines(total: int, label: str, show: bool | None) -> Callable[[int, str], None]:
    """A `report` that writes whole lines, ever more seldom."""
    pause = _PATIENCE_SECONDS
    due = time.monotonic() + (0 if show else pause)

    def report(done: int, note: str) -> None:
        nonlocal due, pause
        if show is not False and sys.stderr and (time.monotonic() >= due or (show and done == total)):
            waiting.erase()
            print(f"{label}: {done}/{total} {note}".rstrip(), file=sys.stderr)
            due, pause = time.monotonic() + pause, min(2 * pause, _LONGEST_PAUSE_SECONDS)

    return report


@contextmanager
def progress_bar(total: int, label: str, show: bool | None = None) -> Iterator[Callable[[int, str], None]]:
    """Yields `report(done, note)`. It draws a bar on a screen if tqdm is installed, and writes plain lines otherwise.

    `show` forces the progress on or off.
    """
    tqdm: Any = None
    if _is_screen(sys.stderr):
        with suppress(ImportError):
            tqdm = import_module("tqdm").tqdm
    if tqdm is None:
        yield _in_lines(total, label, show)
        return
    delay = 0 if show else _PATIENCE_SECONDS
    with tqdm(total=total, desc=label, delay=delay, disable=show is False) as bar, _muted(show is not False):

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
