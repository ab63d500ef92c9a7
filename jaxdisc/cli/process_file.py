"""Read processes from TOML and JSON files. The format is described in docs/command-line.md."""

import codecs
import inspect
import json
import re
import tomllib
from pathlib import Path
from typing import Any

from jaxdisc.base.checks import one_of
from jaxdisc.processes.ar import AR
from jaxdisc.processes.ar1 import AR1
from jaxdisc.processes.arma import ARMA
from jaxdisc.processes.cir import CIR
from jaxdisc.processes.kernel import KernelProcess
from jaxdisc.processes.life_cycle import LifeCycleAR1
from jaxdisc.processes.resilience import Resilience
from jaxdisc.processes.var import VAR
from jaxdisc.processes.volatility import StochasticVolatility
from jaxdisc.shocks.lognormal import LogNormal
from jaxdisc.shocks.mixture import GaussianMixture
from jaxdisc.shocks.shock import Normal
from jaxdisc.shocks.student import StudentT

PROCESSES: tuple[type, ...] = (
    AR1,
    VAR,
    AR,
    ARMA,
    StochasticVolatility,
    CIR,
    LifeCycleAR1,
    KernelProcess,
    Resilience,
)
_SHOCKS: tuple[type, ...] = (Normal, GaussianMixture, StudentT, LogNormal)
# Keys that say how to discretize, and keys that only describe.
SETTINGS = ("n", "method", "grid", "moments", "span", "tol", "max_states")
_NOTES = ("name", "source", "description")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return re.sub(r"\r\n?", "\n", raw.decode(encoding))
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise ValueError(f"line {line} is not UTF-8 or UTF-16 text: save the file as UTF-8") from error


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    keys = [key for key, _ in pairs]
    if len(set(keys)) < len(keys):
        raise ValueError(
            f"the key {next(key for key in keys if keys.count(key) > 1)!r} occurs twice: keep one"
        )
    return dict(pairs)


def _parse(path: Path) -> Any:
    try:
        text = _decode(path.read_bytes())
        is_json = path.suffix.lower() == ".json" or (
            path.suffix.lower() != ".toml" and re.match(r"\s*\[?\s*\{", text)
        )
        return json.loads(text, object_pairs_hook=_without_repeats) if is_json else tomllib.loads(text)
    except ValueError as error:
        raise ValueError(f"{path} is not valid TOML or JSON: {error}.") from error


def overridden(settings: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    """Both tables, with the later one winning. Its way to size the grid replaces the other's."""
    sizes = {"n", "tol", "max_states"}
    return {key: x for key, x in settings.items() if not (key in sizes and sizes & later.keys())} | later


def read(path: Path) -> dict[str, Any] | list[tuple[str, dict[str, Any]]]:
    """One process's table, or the names and tables of many. Settings at the top apply to each of many."""
    content = _parse(path)
    shared = {key: content[key] for key in SETTINGS if key in content} if isinstance(content, dict) else {}
    if isinstance(content, dict):
        rest = {
            key: value
            for key, value in content.items()
            if key not in shared and not (key in _NOTES and isinstance(value, str))
        }
        if rest.keys() == {"process"} and isinstance(rest["process"], dict):
            return overridden(shared, rest["process"])
        if rest.keys() in ({"process"}, {"processes"}):
            (content,) = rest.values()
        elif rest and all(isinstance(value, dict) for value in rest.values()):
            content = [{"name": name} | table for name, table in rest.items()]
        elif rest:
            return content
    if not isinstance(content, list) or not content or not all(isinstance(table, dict) for table in content):
        raise ValueError(f"{path} holds no process: write its parameters, such as rho = 0.9 and sigma = 0.1.")
    names = [str(table.get("name", f"{k:0{len(str(len(content)))}}")) for k, table in enumerate(content, 1)]
    seen = set()
    for name in names:
        if not re.fullmatch(r"\w[\w .,=+-]*", name) or name.casefold() in seen:
            raise ValueError(
                f"name={name!r} cannot name a file: use distinct names of letters, digits and . _ -"
            )
        seen.add(name.casefold())
    return [(name, overridden(shared, table)) for name, table in zip(names, content, strict=True)]


def _plain(name: Any) -> str:
    return re.sub(r"[\W_]", "", str(name)).lower()


def construct(table: dict[str, Any], kinds: tuple[type, ...] = PROCESSES) -> Any:
    """The process or shock that a table describes. Without `type`, its keys decide."""
    arguments = {key: value for key, value in table.items() if key not in ("type", *SETTINGS, *_NOTES)}
    signatures = {kind: inspect.signature(kind).parameters for kind in kinds}
    if "type" in table:
        named = [kind for kind in kinds if _plain(kind.__name__) == _plain(table["type"])]
        if not named:
            one_of("type", table["type"], [kind.__name__ for kind in kinds])
        kind = named[0]
    else:
        kind = max(kinds, key=lambda kind: len(arguments.keys() & signatures[kind].keys()))
    for key in arguments:
        if key not in signatures[kind]:
            hint = " For mu, write mean or intercept, whichever you have." if key == "mu" else ""
            raise ValueError(
                f"{key!r} is not a parameter of {kind.__name__}: use {', '.join(signatures[kind])}.{hint}"
            )
    missing = [
        key
        for key, parameter in signatures[kind].items()
        if parameter.default is parameter.empty and key not in arguments
    ]
    if missing:
        raise ValueError(f"{kind.__name__} needs {' and '.join(missing)}: add it to the file.")

    def nested(value: Any) -> Any:
        if isinstance(value, list):
            return [nested(item) for item in value]
        return construct(value, _SHOCKS) if isinstance(value, dict) else value

    return kind(**{key: nested(value) for key, value in arguments.items()})
