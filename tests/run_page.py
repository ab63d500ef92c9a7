"""Run the Python blocks of one Markdown page, as a reader who pastes them into an empty interpreter would.

The blocks share a namespace, which starts empty. A `text` block right after one is its output, in which `...` stands
for anything. Usage: `python tests/run_page.py docs/start.md`.
"""

import contextlib
import doctest
import io
import re
import sys
from pathlib import Path

BLOCK = r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?"


def run(page):
    namespace = {"__name__": "__main__"}
    for code, expected in re.findall(BLOCK, page.read_text(encoding="utf-8"), re.DOTALL):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(code, namespace)
        flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        if not doctest.OutputChecker().check_output(expected, output.getvalue(), flags):
            sys.exit(f"{code}\nshould print\n{expected}\nbut it printed\n{output.getvalue()}")


if __name__ == "__main__":
    run(Path(sys.argv[1]))
