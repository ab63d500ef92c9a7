"""Adjustable size limits, and block sizes that suit the backend."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from jaxdisc.base import memory
from jaxdisc.base.checks import whole
from jaxdisc.base.memory import GIB

# The program grows with the cube of this number, and float64 cannot tell higher powers apart anyway.
MOST_MOMENTS = 20
_CPU_BLOCK, _ACCELERATOR_BLOCK = 2**17, 2**24
# At its peak a build holds up to this many times the chain, besides what the compiler and the blocks take.
_PEAK, _WORKSPACE = 2.25, GIB / 2
# A smaller chain is not worth a look at the memory in use.
_SLIGHT = 2**24


def _buildable(room: float) -> int:
    """The bytes of the largest chain whose build fits in this room."""
    return int(max(room - _WORKSPACE, room / 4, 0) / _PEAK)


class Limits:
    """The type of `jd.limits`. Assign to a field to change it for all later calls, or `None` to restore its default.

    Attributes:
        block_elements: How many transition probabilities are worked on at once. `None` suits the
            default device: a block that fits a CPU's cache, or one that fills an accelerator.
    """

    __slots__ = ("_chain_bytes", "_dense_bytes", "block_elements")

    def __init__(self) -> None:
        self._chain_bytes: float | None = None
        self._dense_bytes: float | None = None
        self.block_elements: int | None = None

    @property
    def chain_bytes(self) -> float:
        """The most that one chain may hold on one device. By default its build just fits in the device's memory."""
        return _buildable(memory.capacity()) if self._chain_bytes is None else self._chain_bytes

    @chain_bytes.setter
    def chain_bytes(self, count: float | None) -> None:
        self._chain_bytes = count

    @property
    def dense_bytes(self) -> float:
        """The largest matrix that `Chain.P` builds. By default it is half of the default `chain_bytes`."""
        return _buildable(memory.capacity()) // 2 if self._dense_bytes is None else self._dense_bytes

    @dense_bytes.setter
    def dense_bytes(self, count: float | None) -> None:
        self._dense_bytes = count

    def __repr__(self) -> str:
        fields = (
            f"{name}={getattr(self, name)}" for name in ("chain_bytes", "dense_bytes", "block_elements")
        )
        return f"Limits({', '.join(fields)})"


limits = Limits()


def block_elements() -> int:
    """The block size in force."""
    if limits.block_elements:
        return limits.block_elements
    return _CPU_BLOCK if memory.platform() == "cpu" else _ACCELERATOR_BLOCK


def for_accelerator() -> bool:
    """Whether blocks are nearer to an accelerator's than to a CPU's. Wide steps then beat short, sequential ones."""
    return block_elements() ** 2 > _CPU_BLOCK * _ACCELERATOR_BLOCK


def format_bytes(count: float) -> str:
    """A size such as '1.5 GiB'."""
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1024
    return f"{count:.3g} PiB"


def checked_moments(moments: Any) -> int:
    """The number of moments to match."""
    if (count := whole("moments", moments, 1)) > MOST_MOMENTS:
        raise ValueError(
            f"moments={count} is past the limit of {MOST_MOMENTS}: models rarely need more than 4."
        )
    return count


def largest(fits: Callable[[int], bool], most: int) -> int:
    """The largest whole number up to `most` that fits, or zero."""
    low, high = 0, most + 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if fits(middle) else (low, middle)
    return low


def _room_now(sharers: int) -> float:
    """The bytes of the largest chain that can be built beside what the process holds. An assigned limit stands."""
    if (limit := limits.chain_bytes) != _buildable(memory.capacity()):
        return limit
    return min(limit, _buildable(memory.unused()) / sharers)


def require_room(
    n_states: int,
    needed: float,
    size_name: str = "n",
    fitting: Callable[[float], str] | None = None,
    sharers: int = 1,
) -> None:
    """Refuse a chain that is too large, before anything is allocated.

    Args:
        n_states: Its number of states.
        needed: The bytes that it holds on each device.
        size_name: The argument that sets its size.
        fitting: Takes a number of bytes, and returns a sentence about the size that would fit in them.
        sharers: How many of its devices draw on the same memory.
    """
    limit = limits.chain_bytes
    if needed <= min(limit, _SLIGHT) and n_states < 2**31:
        return
    room = _room_now(sharers)
    if needed > limit:
        cause = f"past the limit of {format_bytes(limit)}"
        remedy = ", spread the chain over devices with mesh=, or raise jd.limits.chain_bytes"
    elif needed > room:
        cause = f"but the memory that this process has left can build only {format_bytes(room)}"
        remedy = ", delete arrays that you no longer need, or give the process more memory"
    elif n_states >= 2**31:
        cause, remedy = "but states are numbered in 32 bits", ""
    else:
        return
    # The margin keeps the advice true after the process has grown a little.
    room *= 0.9
    fits = (
        fitting(room) if fitting else f"{min(int(n_states * room / needed), 2**31 - 1):,} states would fit."
    )
    raise ValueError(
        f"This grid has {n_states:,} states and needs at least {format_bytes(needed)} per device, {cause}. "
        f"{fits} Lower {size_name}{remedy}."
    )


def room_after_failure() -> float:
    """The bytes of a chain that should fit, once an allocation has shown the limits to be too high."""
    return min(limits.chain_bytes, 0.9 * _buildable(min(memory.capacity(), memory.unused())))


@contextmanager
def explaining_exhaustion(advice: Callable[[], str]) -> Iterator[None]:
    """A block in which a failed allocation, of any library, is a `MemoryError` with this advice."""
    try:
        yield
    except Exception as error:
        # An inner block has explained its own error, and knew more.
        if not memory.is_exhausted(error) or (type(error) is MemoryError and error.__cause__):
            raise
        raise MemoryError(f"There is not enough memory. {advice()}") from error
