"""Where the command saves, and its record of the settings behind each file."""

import hashlib
import json
import re
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from jaxdisc.base.files import replacing
from jaxdisc.chain.files import checked_path


def require_writable(out: Path) -> None:
    """Find out before any work whether a file can be saved there."""
    if not checked_path(out).parent.is_dir():
        raise ValueError(f"--out {out} is in a folder that does not exist: create {out.parent} first.")
    if out.is_dir():
        raise ValueError(f"--out {out} is a folder: name a file.")
    try:
        tempfile.TemporaryFile(dir=out.resolve().parent).close()
    except OSError as error:
        raise ValueError(
            f"--out {out} is in a folder that cannot be written ({error.strerror}): choose another."
        ) from error


def targets(out: Path, names: Sequence[str]) -> list[Path]:
    """A file for each process. What a file system forbids is replaced, and the name then gets a mark of its own."""
    paths = []
    for name in names:
        safe = re.sub(r'[<>:"/\\|?*\x00-\x1f\ud800-\udfff]', "_", name)
        if safe != name or len(f"{out.name}-{safe}".encode()) > 235:
            mark = hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:6]
            safe = f"{safe.encode()[:100].decode(errors='ignore')}-{mark}"
        paths.append(out.with_name(f"{out.stem}-{safe}{out.suffix}"))
    return paths


def _digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


class Record:
    """For each saved file, a digest of its settings and of its content. It is a hidden file beside them."""

    def __init__(self, out: Path) -> None:
        self._path, self._entries = out.with_name(f".{out.name}.json"), {}
        with suppress(OSError, ValueError, TypeError, RecursionError):
            self._entries = dict(json.loads(self._path.read_bytes()))

    @staticmethod
    def _entry(target: Path, settings: Any) -> list[str]:
        return [
            hashlib.sha256(json.dumps(settings, sort_keys=True, default=str).encode()).hexdigest(),
            _digest(target),
        ]

    def holds(self, target: Path, settings: Any) -> bool:
        """Whether the file is there, as it was saved from these settings."""
        return target.is_file() and self._entries.get(target.name) == self._entry(target, settings)

    def add(self, target: Path, settings: Any) -> None:
        """Note a file that has just been saved."""
        self._entries[target.name] = self._entry(target, settings)
        with replacing(self._path) as stream:
            stream.write(json.dumps(self._entries).encode())
