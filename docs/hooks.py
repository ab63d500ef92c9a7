"""What MkDocs needs beyond the pages in docs/, which stay plain Markdown.

The README becomes the first page, each notebook becomes a page with its saved outputs, and each section of
reference.md gets a page of docstrings. Equations become MathML, so the site loads nothing from elsewhere.
"""

import base64
import html
import inspect
import json
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from types import FunctionType
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

import jaxdisc as jd

ROOT = Path(__file__).parent.parent
# Each public name, with the path that it is imported by.
PUBLIC = {name: f"jaxdisc.{name}" for name in jd.__all__ if name != "models"}
PUBLIC |= {name: f"jaxdisc.models.{name}" for name in jd.models.__all__}

Generated = Iterator[tuple[str, str | bytes]]


def _first_page() -> Generated:
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    yield (
        "index.md",
        text.replace("](docs/", "](").replace("](notebooks)", "](notebooks/1-getting-started.md)"),
    )


def _notebook(path: Path) -> Generated:
    """A notebook's page, its pictures, and the notebook itself for download."""
    blocks = []
    for number, cell in enumerate(json.loads(path.read_text(encoding="utf-8"))["cells"]):
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            blocks.append(source)
            continue
        # The cell that installs jaxdisc is of use only inside the notebook.
        if 'SOURCE = ""' in source:
            continue
        blocks.append(f"```python\n{source}\n```")
        for output in cell["outputs"]:
            data = output.get("data", {})
            if "image/png" in data:
                picture = f"{path.stem}-{number}-{len(blocks)}.png"
                yield f"notebooks/{picture}", base64.b64decode("".join(data["image/png"]))
                blocks.append(f"![The plot that the code above draws]({picture})")
            else:
                printed = "".join(output.get("text") or data["text/plain"])
                blocks.append(f"```text\n{printed.rstrip()}\n```")
    blocks.append(f"[Download this notebook]({path.name}) to run it in Jupyter or Colab.")
    yield f"notebooks/{path.stem}.md", "\n\n".join(blocks)
    yield f"notebooks/{path.name}", path.read_bytes()


def _names_in_code(text: str) -> list[str]:
    """The words between backticks, in order."""
    return [word for code in re.findall("`([^`]+)`", text) for word in re.findall(r"\w+", code)]


def _members(cls: type, reference: str) -> list[str]:
    """The methods and properties that the reference lists beside a class. Its fields are in its own docstring."""
    rows = [row for row in reference.split("\n") if cls.__name__ in _names_in_code(row)]
    if cls is jd.Chain:
        rows = reference.split("| member of `Chain`")[1].split("\n\n")[:1]
    listed = dict.fromkeys(_names_in_code(re.sub(r"\w+=", " ", "\n".join(rows))))
    is_member = (FunctionType, classmethod, staticmethod, property, cached_property)
    return [name for name in listed if isinstance(inspect.getattr_static(cls, name, None), is_member)]


def _entry(name: str, reference: str) -> str:
    """The directive that has mkdocstrings document one name."""
    value = getattr(jd, name, None) or getattr(jd.models, name)
    options: dict[str, Any] = {}
    if isinstance(value, type):
        options["members"] = options["inherited_members"] = _members(value, reference) or False
        # A class of results has no arguments, since users do not construct it.
        options["merge_init_into_class"] = "Args:" in (value.__doc__ or "")
    return f"::: {PUBLIC[name]}\n    options: {json.dumps(options)}"


def _reference_pages() -> Generated:
    """A page for each section of reference.md, with the names that are first mentioned there."""
    reference = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    remaining = set(PUBLIC)
    for section in reference.split("\n## ")[1:]:
        title = section.split("\n")[0]
        names = [name for name in dict.fromkeys(_names_in_code(section)) if name in remaining]
        remaining -= set(names)
        entries = [_entry(name, reference) for name in names]
        yield f"api/{title.lower().replace(' ', '-')}.md", "\n\n".join([f"# {title}", *entries])
    if remaining:
        raise ValueError(f"docs/reference.md does not list {', '.join(sorted(remaining))}.")


def on_files(files: Files, config: Any) -> Files:
    """Add the pages that have no file in docs/."""
    notebooks = [_notebook(path) for path in sorted((ROOT / "notebooks").glob("*.ipynb"))]
    for generated in (_first_page(), _reference_pages(), *notebooks):
        for path, content in generated:
            files.append(File.generated(config, path, content=content))
    return files


def on_page_content(content: str, **_: Any) -> str:
    """Turn the equations that arithmatex has marked into MathML."""

    def typeset(match: re.Match[str]) -> str:
        display = "block" if match["tag"] == "div" else "inline"
        mathml = convert(html.unescape(match["latex"]), display=display)
        if "\\" in mathml:
            raise ValueError(f"The equation {match['latex']} has a command that cannot be typeset.")
        return mathml

    marked = r'<(?P<tag>div|span) class="arithmatex">\\[(\[](?P<latex>.*?)\\[)\]]</(?P=tag)>'
    return re.sub(marked, typeset, content, flags=re.DOTALL)
