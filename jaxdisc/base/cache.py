"""Keep compiled programs on disk, so that a later run does not compile them again.

JAX has a persistent cache, and `enable_cache` turns it on. The rest of this file looks after its folder. The entries
are machine code, so the folder must be private to the user and to one kind of processor.
"""

import hashlib
import os
import platform
import re
import stat
import sys
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax

from jaxdisc.base.unstable import found

# Past this size, JAX removes the programs that have gone unused the longest.
_MOST_BYTES = 2**29
# The level of XLA's log at which only fatal errors are written.
_FATAL = 3


def _machine() -> str:
    """A name for this kind of processor. Machine code for another, in a shared home folder, could crash."""
    about = platform.processor() if sys.platform != "linux" else ""
    with suppress(OSError):
        first_core = Path("/proc/cpuinfo").read_text().split("\n\n")[0]
        about = "".join(re.findall(r"^(?:model name|flags|Features|CPU part).*", first_core, re.MULTILINE))
    digest = hashlib.sha256(about.encode()).hexdigest()
    return f"{platform.machine()}-{digest[:12]}"


def _is_private(folder: Path) -> bool:
    """Whether no one else can put code there."""
    status = folder.stat()
    if not hasattr(os, "getuid"):
        return True
    others_may_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid == os.getuid() and not others_may_write


def _log_is_noise() -> bool:
    """Whether XLA's log may be silenced: the user has not set its level, and only a CPU can write to it."""
    config: Any = jax.config
    # We look for installed plugins, because asking JAX for its devices would start its backends.
    accelerated = config.jax_platforms != "cpu" and any(map(find_spec, ("jax_plugins", "libtpu")))
    set_in_jax = config.jax_logging_level not in (None, "NOTSET")
    set_in_environment = os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1") != "1"
    return not (accelerated or set_in_jax or set_in_environment)


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled programs on disk, so that later runs start sooner. Call it before anything is computed.

    It turns on JAX's persistent cache, for your own programs too. On a CPU each load writes to XLA's log, so that is
    silenced unless you have set its level or have an accelerator.

    Args:
        folder: Where to keep it. The default is the folder that JAX was already given, or else `jaxdisc` in your
            cache folder. Each kind of processor gets a subfolder that only you can use. JAX keeps that to
            512 MiB, unless you have given it another limit.

    Returns:
        The folder in use, or `None` if it cannot be made, or if others could write to it.
    """
    chosen = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if folder is not None or not chosen:
        from platformdirs import user_cache_path

        try:
            parent = (
                user_cache_path("jaxdisc", appauthor=False) if folder is None else Path(folder).expanduser()
            )
            path = parent / _machine()
            path.mkdir(0o700, parents=True, exist_ok=True)
            if not _is_private(path):
                return None
        except (OSError, RuntimeError):
            return None
        with suppress(OSError):
            # Under a limit, JAX stores nothing more if any entry lacks the file that holds its time of last use.
            for entry in path.glob("*-cache"):
                entry.with_name(entry.name.removesuffix("cache") + "atime").touch()
        if jax.config.jax_compilation_cache_max_size == -1:  # type: ignore[attr-defined]
            jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
        chosen = str(path.resolve())
        jax.config.update("jax_compilation_cache_dir", chosen)
        if reset_cache := found("reset_cache"):
            reset_cache()
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if _log_is_noise() and (set_level := found("absl_set_min_log_level")):
        # Each load logs harmless differences between XLA's settings as errors. Real ones are raised.
        set_level(_FATAL)
    return Path(chosen)
