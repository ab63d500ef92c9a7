"""Adjustable size limits, and block sizes that suit the backend.

A tensor grid grows so fast that a small change in `n` can exhaust the machine. So a chain that would not fit is
refused before anything is allocated, with advice on a size that would.

The first section finds out how much memory there is. The second has `jd.limits`, whose defaults follow from that, and
the block sizes. The third refuses a chain that is too large, and explains an allocation that fails all the same.
"""

import ctypes
import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax

from jaxdisc.base.checks import whole

# --- How much memory the default device has, and how much this process has left ---
# Every source is optional, since no system has them all.

GIB = 2**30
# What a machine or a device is taken to have if it does not say.
_ASSUMED = 16 * GIB
# The addresses that JAX's threads and libraries reserve, which `ulimit -v` counts although they hold nothing.
_RESERVED = 1.5 * GIB
# Where Linux reports a process's use of memory, the control groups that it is in, and their limits.
_STATUS = Path("/proc/self/status")
_GROUPS = Path("/proc/self/cgroup")
_GROUP_ROOT = Path("/sys/fs/cgroup")


def _physical() -> float:
    """The bytes of memory that are installed."""
    with suppress(AttributeError, OSError, ValueError):
        if sys.platform == "win32":
            kib = ctypes.c_ulonglong()
            ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kib))
            return 1024 * kib.value or _ASSUMED
        pages = os.sysconf("SC_PHYS_PAGES")
        if pages > 0:
            return pages * os.sysconf("SC_PAGE_SIZE")
    return _ASSUMED


def _lines(path: Path) -> list[str]:
    """The lines of a file, or none if it cannot be read."""
    try:
        return path.read_text(encoding="utf-8", errors="replace").splitlines()
    except OSError:
        return []


def _group_limits() -> Iterator[int]:
    """The limits of this process's control group and of those above it, as a container or a scheduler sets them."""
    for line in _lines(_GROUPS):
        # A line reads `number:controllers:group`. Version 2 of control groups names no controllers.
        _, _, rest = line.partition(":")
        controllers, _, group = rest.partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        folder = "memory" if controllers else ""
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = Path(group.lstrip("/"))
        for level in (own, *own.parents):
            yield from (int(x) for x in _lines(_GROUP_ROOT / folder / level / name) if x.isdecimal())


@cache
def _machine() -> float:
    """The bytes of memory that the machine and its control groups allow."""
    return min([_physical(), *_group_limits()])


def _ulimit(name: str) -> float:
    """The soft limit on a resource such as `RLIMIT_AS`, or infinity if there is none."""
    if sys.platform == "win32":
        return math.inf
    import resource

    soft, _ = resource.getrlimit(getattr(resource, name))
    return math.inf if soft == resource.RLIM_INFINITY else soft


def _in_use(field: str, otherwise: float = 0) -> float:
    """The bytes that Linux reports for this process in a field such as `VmRSS`."""
    for line in _lines(_STATUS):
        if line.startswith(f"{field}:"):
            kib = int(line.split()[1])
            return 1024 * kib
    return otherwise


def platform() -> str:
    """The kind of the default device, such as 'cpu'."""
    device = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return getattr(device, "platform", device)


def _accelerator() -> dict[str, Any]:
    """What the default device says of its memory, which may be nothing."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    with suppress(RuntimeError):
        own = device if hasattr(device, "platform") else jax.local_devices(backend=device)[0]
        return own.memory_stats() or {}
    return {}


def capacity() -> float:
    """The bytes that the default device has. They do not depend on what is in use."""
    if platform() != "cpu":
        return _accelerator().get("bytes_limit") or _ASSUMED
    addresses = _ulimit("RLIMIT_AS")
    usable_addresses = max(addresses - _RESERVED, addresses / 8)
    return min(_machine(), _ulimit("RLIMIT_DATA"), usable_addresses)


def unused() -> float:
    """The bytes on the default device that this process has not taken."""
    if platform() != "cpu":
        return capacity() - _accelerator().get("bytes_in_use", 0)
    return min(
        _machine() - _in_use("VmRSS"),
        _ulimit("RLIMIT_AS") - _in_use("VmSize", _RESERVED),
        _ulimit("RLIMIT_DATA") - _in_use("VmData"),
    )


def is_exhausted(error: BaseException) -> bool:
    """Whether an error is a failed allocation. JAX reports one under several types."""
    if isinstance(error, MemoryError):
        return True
    signs = ("resource_exhausted", "out of memory", "bad_alloc", "cannot allocate memory")
    is_from_jax = isinstance(error, RuntimeError) or str(error).startswith("RESOURCE_EXHAUSTED")
    return is_from_jax and any(sign in str(error).lower() for sign in signs)


# --- The limits and the block sizes ---

# The program grows with the cube of this number, and float64 cannot tell higher powers apart anyway.
MOST_MOMENTS = 20
# How many probabilities are worked on at once, by default, on a CPU and on an accelerator.
_CPU_BLOCK, _ACCELERATOR_BLOCK = 2**17, 2**24
# At its peak a build holds up to this many times the chain.
_PEAK = 2.25
# The bytes that the compiler and the blocks take besides.
_WORKSPACE = GIB / 2


def _buildable(room: float) -> int:
    """The bytes of the largest chain whose build fits in this room."""
    # However little room there is, a quarter of it counts as available.
    available = max(room - _WORKSPACE, room / 4, 0)
    return int(available / _PEAK)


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
        return _buildable(capacity()) if self._chain_bytes is None else self._chain_bytes

    @chain_bytes.setter
    def chain_bytes(self, count: float | None) -> None:
        self._chain_bytes = count

    @property
    def dense_bytes(self) -> float:
        """The largest matrix that `Chain.P` builds. By default it is half of the default `chain_bytes`."""
        return _buildable(capacity()) // 2 if self._dense_bytes is None else self._dense_bytes

    @dense_bytes.setter
    def dense_bytes(self, count: float | None) -> None:
        self._dense_bytes = count

    def __repr__(self) -> str:
        names = ("chain_bytes", "dense_bytes", "block_elements")
        fields = ", ".join(f"{name}={getattr(self, name)}" for name in names)
        return f"Limits({fields})"


limits = Limits()


def block_elements() -> int:
    """The block size in force."""
    if limits.block_elements:
        return limits.block_elements
    return _CPU_BLOCK if platform() == "cpu" else _ACCELERATOR_BLOCK


def for_accelerator() -> bool:
    """Whether blocks are nearer to an accelerator's than to a CPU's. Wide steps then beat short, sequential ones."""
    # The dividing line is the geometric mean of the two defaults.
    return block_elements() ** 2 > _CPU_BLOCK * _ACCELERATOR_BLOCK


# --- Refusing what is too large ---

# A result with no more bytes than this is not worth a look at the memory in use.
SLIGHT = 2**24
# States are numbered in 32 bits.
_MOST_STATES = 2**31 - 1
# Advice names a size that fits in this share of the room, so that it stays true after the process has grown a little.
_MARGIN = 0.9


def format_bytes(count: float) -> str:
    """A size such as '1.5 GiB'."""
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1024
    return f"{count:.3g} PiB"


def checked_moments(moments: object) -> int:
    """The user's number of moments to match, which must be whole and within the limit."""
    count = whole("moments", moments, 1)
    if count > MOST_MOMENTS:
        raise ValueError(
            f"moments={count} is past the limit of {MOST_MOMENTS}: models rarely need more than 4."
        )
    return count


def largest(fits: Callable[[int], bool], most: int) -> int:
    """The largest whole number up to `most` that fits, found by bisection. It is zero if none does."""
    low, high = 0, most + 1
    while high - low > 1:
        middle = (low + high) // 2
        if fits(middle):
            low = middle
        else:
            high = middle
    return low


def _room_now(sharers: int) -> float:
    """The bytes of the largest chain that can be built beside what the process holds."""
    limit = limits.chain_bytes
    if limit != _buildable(capacity()):
        # The user has assigned this limit, so it stands whatever is in use.
        return limit
    return min(limit, _buildable(unused()) / sharers)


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
    if needed <= min(limit, SLIGHT) and n_states <= _MOST_STATES:
        return
    room = _room_now(sharers)
    if needed > limit:
        cause = f"past the limit of {format_bytes(limit)}"
        remedy = ", spread the chain over devices with mesh=, or raise jd.limits.chain_bytes"
    elif needed > room:
        cause = f"but the memory that this process has left can build only {format_bytes(room)}"
        remedy = ", delete arrays that you no longer need, or give the process more memory"
    elif n_states > _MOST_STATES:
        cause = "but states are numbered in 32 bits"
        remedy = ""
    else:
        return

    room *= _MARGIN
    if fitting:
        fits = fitting(room)
    else:
        states_that_fit = min(int(n_states * room / needed), _MOST_STATES)
        fits = f"{states_that_fit:,} states would fit."
    raise ValueError(
        f"This grid has {n_states:,} states and needs at least {format_bytes(needed)} per device, {cause}. "
        f"{fits} Lower {size_name}{remedy}."
    )


def room_after_failure() -> float:
    """The bytes of a chain that should fit, once an allocation has shown the limits to be too high."""
    room = min(capacity(), unused())
    return min(limits.chain_bytes, _MARGIN * _buildable(room))


@contextmanager
def explaining_exhaustion(advice: Callable[[], str]) -> Iterator[None]:
    """A block in which a failed allocation, of any library, is a `MemoryError` with this advice."""
    try:
        yield
    except Exception as error:
        # If an inner block has explained the error already, its advice stands, since it knew more.
        is_explained = type(error) is MemoryError and error.__cause__
        if not is_exhausted(error) or is_explained:
            raise
        raise MemoryError(f"There is not enough memory. {advice()}") from error
