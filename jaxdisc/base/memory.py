"""How much memory the default device has, and how much of it this process has left.

Every source is optional, since no system has them all.
"""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax

GIB = 2**30
# What a machine or a device is taken to have if it does not say.
_ASSUMED = 16 * GIB
# The addresses that JAX's threads and libraries reserve, which `ulimit -v` counts although they hold nothing.
_RESERVED = 1.5 * GIB
_STATUS, _GROUPS, _GROUP_ROOT = Path("/proc/self/status"), Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _physical() -> float:
    with suppress(AttributeError, OSError, ValueError):
        if sys.platform == "win32":
            kib = ctypes.c_ulonglong()
            ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kib))
            return 1024 * kib.value or _ASSUMED
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            return pages * os.sysconf("SC_PAGE_SIZE")
    return _ASSUMED


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(encoding="utf-8", errors="replace").splitlines()
    except OSError:
        return []


def _group_limits() -> Iterator[int]:
    """The limits of this process's control group and of those above it, as a container or a scheduler sets them."""
    for line in _lines(_GROUPS):
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        folder, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = Path(group.lstrip("/"))
        for level in (own, *own.parents):
            yield from (int(x) for x in _lines(_GROUP_ROOT / folder / level / name) if x.isdecimal())


@cache
def _machine() -> float:
    return min([_physical(), *_group_limits()])


def _ulimit(name: str) -> float:
    if sys.platform == "win32":
        return math.inf
    import resource

    soft = resource.getrlimit(getattr(resource, name))[0]
    return math.inf if soft == resource.RLIM_INFINITY else soft


def _in_use(field: str, otherwise: float = 0) -> float:
    found = (1024 * int(line.split()[1]) for line in _lines(_STATUS) if line.startswith(f"{field}:"))
    return next(found, otherwise)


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
    return min(_machine(), _ulimit("RLIMIT_DATA"), max(addresses - _RESERVED, addresses / 8))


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
    signs = ("resource_exhausted", "out of memory", "bad_alloc", "cannot allocate memory")
    is_from_jax = isinstance(error, RuntimeError) or str(error).startswith("RESOURCE_EXHAUSTED")
    return isinstance(error, MemoryError) or (is_from_jax and any(x in str(error).lower() for x in signs))
