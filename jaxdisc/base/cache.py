"""Keep compiled programs on disk, so that a later run does not compile them again."""

import hashlib
import os
import platform
import re
import sys
import warnings
from contextlib import suppress
from pathlib import Path

import jax
import jaxlib.utils
from jax.experimental.compilation_cache import compilation_cache

# Past this size, the oldest programs are removed.
_MOST_BYTES = 2**29
_FATAL = 3
_TROUBLE = "Error (reading|writing) persistent compilation cache"


def _user_folder() -> Path:
    if os.path.isabs(named := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(named)
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData/Local")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _machine() -> str:
    """A name for this kind of processor. Machine code for another, in a shared home folder, could crash."""
    about = platform.processor() if sys.platform != "linux" else ""
    with suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().split("\n\n")[0]
        about = "".join(re.findall(r"^(?:model name|flags|Features|CPU part).*", first, re.MULTILINE))
    return f"{platform.machine()}-{hashlib.sha256(about.encode()).hexdigest()[:12]}"


def _is_private(folder: Path) -> bool:
    """Whether no one else can put code there."""
    status = folder.stat()
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _trim(folder: Path) -> None:
    entries = sorted(((x.stat(), x) for x in folder.glob("*-cache")), key=lambda pair: -pair[0].st_mtime)
    total = 0
    for status, path in entries:
        total += status.st_size
        if total > _MOST_BYTES or not status.st_size:
            path.unlink()


def ignore_cache_trouble() -> None:
    """A program that cannot be read or written is compiled, which needs no warning."""
    warnings.filterwarnings("ignore", _TROUBLE)


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled programs on disk, so that later runs start sooner. Call it before anything is computed.

    It turns on JAX's persistent cache, for your own programs too, and silences XLA's log, to which each load
    would write. A cache that is damaged or cannot be written only costs time.

    Args:
        folder: Where to keep it. The default is the folder that JAX was already given, or else `jaxdisc` in your
            cache folder. Each kind of processor gets a subfolder that only you can use.

    Returns:
        The folder in use, or `None` if it cannot be made, or if others could write to it.
    """
    chosen = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if folder is not None or not chosen:
        try:
            path = (_user_folder() / "jaxdisc" if folder is None else Path(folder).expanduser()) / _machine()
            path.mkdir(0o700, parents=True, exist_ok=True)
            if not _is_private(path):
                return None
        except (OSError, RuntimeError):
            return None
        with suppress(OSError):
            _trim(path)
        chosen = str(path.resolve())
        jax.config.update("jax_compilation_cache_dir", chosen)
        compilation_cache.reset_cache()
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if jax.config.jax_logging_level in (None, "NOTSET"):  # type: ignore[attr-defined]
        # Each load logs harmless differences between XLA's settings as errors. Real ones are raised.
        getattr(jaxlib.utils, "absl_set_min_log_level", int)(_FATAL)
    ignore_cache_trouble()
    return Path(chosen)
