"""Adjustable size limits, and block sizes that suit the backend."""

from dataclasses import dataclass
from typing import Any

import jax

from jaxdisc.base.checks import whole

GIB = 2**30
# The program grows with the cube of this number, and float64 cannot tell higher powers apart anyway.
MOST_MOMENTS = 20
_CPU_BLOCK, _ACCELERATOR_BLOCK = 2**17, 2**24


@dataclass(slots=True)
class Limits:
    """The type of `jd.limits`. Assign to a field to change it for all later calls.

    Attributes:
        chain_bytes: The most that one chain may hold on one device.
        dense_bytes: The largest matrix that `Chain.P` builds.
        block_elements: How many transition probabilities are worked on at once. `None` suits the
            default device: a block that fits a CPU's cache, or one that fills an accelerator.
    """

    chain_bytes: float = 8 * GIB
    dense_bytes: float = 4 * GIB
    block_elements: int | None = None


limits = Limits()


def block_elements() -> int:
    """The block size in force."""
    if limits.block_elements:
        return limits.block_elements
    device = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return _CPU_BLOCK if getattr(device, "platform", device) == "cpu" else _ACCELERATOR_BLOCK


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


def require_room(n_states: int, needed: float, size_name: str = "n") -> None:
    """Refuse a chain that is too large, before anything is allocated."""
    size = f"This grid has {n_states:,} states and needs at least {format_bytes(needed)} per device"
    if needed > limits.chain_bytes:
        raise ValueError(
            f"{size}, past the limit of {format_bytes(limits.chain_bytes)}. Lower {size_name}, spread the chain "
            "over devices with mesh=, or raise jd.limits.chain_bytes."
        )
    if n_states >= 2**31:
        raise ValueError(f"{size}, but states are numbered in 32 bits. Lower {size_name}.")
