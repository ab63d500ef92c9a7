"""Progress bars and notices, which appear only once a run has proved long."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

_PATIENCE_SECONDS, _GLANCE_SECONDS = 2.0, 0.2


def _watched() -> bool:
    """Whether someone is at a terminal or a notebook, and no other progress is on show."""
    if waiting.muted or threading.current_thread() is not threading.main_thread():
        return False
    stream = sys.stderr
    if stream is not waiting.stream:
        notebook = type(stream).__module__.startswith(("ipykernel", "google.colab"))
        try:
            waiting.stream, waiting.terminal = stream, notebook or stream.isatty()
        except (AttributeError, ValueError):
            return False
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


@contextmanager
def progress_bar(total: int, label: str, show: bool | None = None) -> Iterator[Callable[[int, str], None]]:
    """Yields `report(done, note)`. It uses tqdm if that is installed, and plain lines otherwise.

    `show` forces the bar on or off.
    """
    delay = 0 if show else _PATIENCE_SECONDS
    try:
        from tqdm import tqdm
    except ImportError:
        due = time.monotonic() + delay

        def report(done: int, note: str) -> None:
            nonlocal due
            if show is not False and (time.monotonic() >= due or (show and done == total)):
                print(f"{label}: {done}/{total} {note}", file=sys.stderr)
                due = time.monotonic() + _PATIENCE_SECONDS

        yield report
        return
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
