"""Progress bars and notices, which appear only once a run has proved long.

`waiting` is a notice for work whose length is not known, such as compiling. `progress_bar` and `counted` are for work
that comes in a known number of pieces. All write to standard error, and notices are muted while a bar is drawn.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any, ClassVar

# How long a run lasts before anything is shown.
_PATIENCE_SECONDS = 2.0
# How often a notice is brought up to date.
_GLANCE_SECONDS = 0.2
# The pause between the lines of a log doubles until it is this long.
_LONGEST_PAUSE_SECONDS = 60.0


def _is_screen(stream: Any) -> bool:
    """Whether a stream is a terminal or a notebook, where a line can be redrawn."""
    try:
        is_notebook = type(stream).__module__.startswith(("ipykernel", "google.colab"))
        return is_notebook or stream.isatty()
    except (AttributeError, ValueError):
        return False


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


# --- Notices ---


def _watched() -> bool:
    """Whether someone is at a terminal or a notebook, and no other progress is on show."""
    if waiting.muted or not _in_main_thread():
        return False
    if sys.stderr is not waiting.stream:
        waiting.stream = sys.stderr
        waiting.terminal = _is_screen(sys.stderr)
    return waiting.terminal


class waiting:
    """A block that says what it is doing once it has lasted two seconds, and erases that when it ends.

    Blocks nest: the outermost one keeps the time, and the innermost names the step. The notice comes from a thread,
    because compiling does not return to Python.
    """

    __slots__ = ("doing", "since")

    # The open blocks, outermost first.
    stack: ClassVar[list["waiting"]] = []
    lock: ClassVar[threading.Lock] = threading.Lock()
    # The stream that was last examined, and whether it is a screen.
    stream: ClassVar[Any] = None
    terminal = False
    # Whether a progress bar has the line.
    muted = False
    # Whether the thread that writes notices is running.
    watching = False
    # The text that is now on the line.
    shown = ""

    def __init__(self, doing: str) -> None:
        self.doing = doing
        # The time at which the block began. It stays zero if no one is watching.
        self.since = 0.0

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
        """Write the text over the last notice. The caller holds the lock."""
        if text != waiting.shown:
            line = text.ljust(len(waiting.shown))
            print(f"\r{line}", end="" if text else "\r", file=waiting.stream, flush=True)
            waiting.shown = text

    @staticmethod
    def _watch() -> None:
        """Keep the notice up to date, until no block is open."""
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
    """A block in which no notice starts, if `mute` is true."""
    # Only the main thread shows notices, so only it may change this.
    changes = mute and not waiting.muted and _in_main_thread()
    if changes:
        waiting.muted = True
    try:
        yield
    finally:
        if changes:
            waiting.muted = False


# --- Progress bars ---


def _in_lines(total: int, label: str, show: bool | None) -> Callable[[int, str], None]:
    """The `report` of `progress_bar` where no bar can be drawn. It writes whole lines, with ever longer pauses."""
    pause = _PATIENCE_SECONDS
    due = time.monotonic() + (0 if show else pause)

    def report(done: int, note: str) -> None:
        nonlocal due, pause
        if show is False or not sys.stderr:
            return
        is_due = time.monotonic() >= due
        is_final = show and done == total
        if is_due or is_final:
            waiting.erase()
            print(f"{label}: {done}/{total} {note}".rstrip(), file=sys.stderr)
            due = time.monotonic() + pause
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)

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
    hidden = show is False
    with tqdm(total=total, desc=label, delay=delay, disable=hidden) as bar, _muted(not hidden):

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
