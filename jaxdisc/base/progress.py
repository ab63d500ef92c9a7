"""A progress bar that appears only once a run has proved long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_PATIENCE_SECONDS = 2.0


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
    with tqdm(total=total, desc=label, delay=delay, disable=show is False) as bar:

        def advance(done: int, note: str) -> None:
            bar.set_postfix_str(note, refresh=False)
            bar.update(done - bar.n)

        yield advance
