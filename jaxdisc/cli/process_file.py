"""Read processes from TOML and JSON files. The format is described in docs/command-line.md."""

import inspect
import json
import re
import tomllib
from pathlib import Path
from typing import Any

from jaxdisc.base.checks import one_of
from jaxdisc.cli.text import other_encodings, read_text
from jaxdisc.processes.ar import AR
from jaxdisc.processes.ar1 import AR1
from jaxdisc.processes.arma import ARMA
from jaxdisc.processes.cir import CIR
from jaxdisc.processes.kernel import KernelProcess
from jaxdisc.processes.life_cycle import LifeCycleAR1
from jaxdisc.processes.life_cycle_var import LifeCycleVAR
from jaxdisc.processes.resilience import Resilience
from jaxdisc.processes.switching import SwitchingVAR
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
    SwitchingVAR,
    LifeCycleVAR,
)
_SHOCKS: tuple[type, ...] = (Normal, GaussianMixture, StudentT, LogNormal)
# Keys that say how to discretize, and keys that only describe.
SETTINGS = ("n", "method", "grid", "moments", "span", "tol", "distribution_tol", "max_states")
_NOTES = ("name", "source", "description")
# Keys that hold the processes, and keys whose table is a shock.
_LISTS, _NESTED = ("process", "processes"), ("shock", "initial")
_MATLAB = {"B": "coefs", "b": "intercept", "A": "coefs"}
_OTHER_NAMES = {"psi": "cov"}
_MOST_BYTES, _MOST_DEPTH = 2**24, 32


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    keys = [key for key, _ in pairs]
    if len(set(keys)) < len(keys):
        raise ValueError(
            f"the key {next(key for key in keys if keys.count(key) > 1)!r} occurs twice: keep one"
        )
    return dict(pairs)


def _depth(value: Any, limit: int) -> int:
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) and limit else ()
    nested = [x for x in inner if isinstance(x, dict | list)] if limit else []
    return 1 + max((_depth(x, limit - 1) for x in nested), default=0)


def _parse(path: Path) -> Any:
    text = read_text(path, _MOST_BYTES)
    is_json = path.suffix.lower() == ".json" or (
        path.suffix.lower() != ".toml" and re.match(r"\s*\[?\s*\{", text)
    )
    too_deep = ValueError(
        f"{path} nests brackets or tables past the limit of {_MOST_DEPTH}: no process needs over 6."
    )
    try:
        content = json.loads(text, object_pairs_hook=_without_repeats) if is_json else tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise ValueError(
            f"{path} is not valid TOML or JSON: {error}.{other_encodings(path.read_bytes())}"
        ) from error
    if _depth(content, _MOST_DEPTH) > _MOST_DEPTH:
        raise too_deep
    return content


def canonical(table: dict[str, Any]) -> dict[str, Any]:
    """A table with each key in its canonical spelling. MATLAB's `B` and `b` differ only in case, so they go first."""
    pairs = [
        (_MATLAB.get(key) or key.strip().lower().replace("-", "_").replace(" ", "_"), x)
        for key, x in table.items()
    ]
    return _without_repeats([(_OTHER_NAMES.get(key, key), x) for key, x in pairs])


def overridden(settings: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    """Both tables, with the later one winning. Its way to size the grid replaces the other's."""
    sizes = {"n", "tol", "distribution_tol", "max_states"}
    return {key: x for key, x in settings.items() if not (key in sizes and sizes & later.keys())} | later


def _members(path: Path, content: Any) -> dict[str, Any] | list[dict[str, Any]]:
    """One process's table, or those of many, each with what stands at the top."""
    shared: dict[str, Any] = {}
    if isinstance(content, dict):
        tables = {key: x for key, x in content.items() if isinstance(x, dict) and key.lower() not in _NESTED}
        top = canonical({key: x for key, x in content.items() if key not in tables or key.lower() in _LISTS})
        listed = [top.pop(key) for key in _LISTS if key in top]
        if not listed and not tables:
            content = top if top.keys() - {*SETTINGS, *_NOTES} else None
        else:
            shared = {key: x for key, x in top.items() if key not in _NOTES}
            named = [
                {"name": name} | canonical(x) for name, x in tables.items() if name.lower() not in _LISTS
            ]
            content = listed[0] if len(listed) == 1 and not named else None if listed else named
    if isinstance(content, dict):
        return overridden(shared, canonical(content))
    if not isinstance(content, list) or not content or not all(isinstance(table, dict) for table in content):
        raise ValueError(f"{path} holds no process: write its parameters, such as rho = 0.9 and sigma = 0.1.")
    return [overridden(shared, canonical(table)) for table in content]


def read(path: Path) -> dict[str, Any] | list[tuple[str, dict[str, Any]]]:
    """One process's table, or the names and tables of many. What stands at the top applies to each of many."""
    content = _members(path, _parse(path))
    if isinstance(content, dict):
        return content
    names = [str(table.get("name", f"{k:0{len(str(len(content)))}}")) for k, table in enumerate(content, 1)]
    seen = set()
    for name in names:
        if not name.strip() or ".." in re.split(r"[/\\]", name):
            raise ValueError(f"name={name!r} cannot name a file: it is empty, or points to another folder.")
        if name.casefold() in seen:
            raise ValueError(f"name={name!r} is a duplicate: give each process its own.")
        seen.add(name.casefold())
    return list(zip(names, content, strict=True))


def _plain(name: Any) -> str:
    return re.sub(r"[\W_]", "", str(name)).lower()


def _nested(key: str, value: Any) -> Any:
    if isinstance(value, list):
        return [_nested(key, item) for item in value]
    if not isinstance(value, dict):
        return value
    table, known = (canonical(value), {x for kind in _SHOCKS for x in inspect.signature(kind).parameters})
    above = {*SETTINGS, "rho", "coefs", "ma", "intercept", "ages", "drift", "regimes"} - known
    if stray := next((x for x in table if x in above), None):
        raise ValueError(
            f"{stray!r} stands inside the {key} table, but belongs to the process: write it above [{key}]."
        )
    return construct(table, _SHOCKS)


def _hint(key: str, kind: type) -> str:
    if key == "mu":
        return " For mu, write mean or intercept, whichever you have."
    is_var = kind in (VAR, SwitchingVAR, LifeCycleVAR)
    return " For the covariance of the shocks, write cov." if key == "sigma" and is_var else ""


def parameters(table: dict[str, Any]) -> dict[str, Any]:
    """What in a table describes the process itself."""
    return {key: value for key, value in table.items() if key not in (*SETTINGS, *_NOTES)}


def construct(table: dict[str, Any], kinds: tuple[type, ...] = PROCESSES) -> Any:
    """The process or shock that a table describes. Without `type`, its keys decide."""
    arguments = parameters(table)
    name = _plain(arguments.pop("type", ""))
    is_ar1 = name in ("", "ar", "ar1") and not arguments.keys() & {"ages", "coefs"}
    if is_ar1 and arguments.keys() >= {"rho", "shock"}:
        arguments["coefs"], name = [arguments.pop("rho")], ""
    signatures = {kind: inspect.signature(kind).parameters for kind in kinds}
    if name:
        named = [kind for kind in kinds if _plain(kind.__name__) == name]
        if not named:
            one_of("type", table["type"], [kind.__name__ for kind in kinds])
        kind = named[0]
    else:
        # Coefficients rule out the families that have none, whatever the other keys.
        kind = max(
            kinds,
            key=lambda kind: sum(1 + (x == "coefs") for x in arguments.keys() & signatures[kind].keys()),
        )
    for key in arguments:
        if key not in signatures[kind]:
            raise ValueError(
                f"{key!r} is not a parameter of {kind.__name__}: use {', '.join(signatures[kind])}.{_hint(key, kind)}"
            )
    missing = [key for key, x in signatures[kind].items() if x.default is x.empty and key not in arguments]
    if missing:
        raise ValueError(f"{kind.__name__} needs {' and '.join(missing)}: add it to the file.")
    return kind(**{key: _nested(key, value) for key, value in arguments.items()})
