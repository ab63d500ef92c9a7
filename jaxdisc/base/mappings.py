"""Keep compiled programs within Linux's limit on the memory mappings of a process.

Every kernel takes a few, so each new shape of chain takes hundreds. At the usual limit of 65,530, a job that went
through some two hundred shapes would die in the compiler with memory to spare.
"""

from collections.abc import Callable
from pathlib import Path

_MAPS, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
# Counting takes milliseconds, so it is done once for this many new programs.
_EVERY = 16


def count() -> int:
    """The mappings in use."""
    return _MAPS.read_bytes().count(b"\n")


def limit() -> int:
    """The most that there may be."""
    return int(_LIMIT.read_bytes())


class Keeper:
    """Releases the programs once they have taken half of the room that others leave.

    Attributes:
        releases: For each program, the function that drops its compiled code.
        fresh: How many programs were traced since the last count.
    """

    def __init__(self) -> None:
        self.releases: list[Callable[[], None]] = []
        self.fresh = self._others = 0

    def make_room(self) -> None:
        """Call this before a program that may have to be compiled."""
        if self.fresh < _EVERY:
            return
        self.fresh = 0
        try:
            if 2 * count() > limit() + self._others:
                for release in self.releases:
                    release()
                self._others = count()
        except (OSError, ValueError):
            pass  # Other systems have neither the files nor the limit.


keeper = Keeper()
