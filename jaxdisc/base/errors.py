"""The warnings that jaxdisc gives."""

import sys
import warnings
from pathlib import Path
from types import FrameType

from jaxdisc.base.progress import waiting

_PACKAGE = str(Path(__file__).parent.parent)


class MomentWarning(UserWarning):
    """A chain misses its conditional moments by an amount that matters."""


class ConvergenceWarning(RuntimeWarning):
    """An iteration stopped before it reached its tolerance."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    waiting.erase()
    warnings.warn(message, category, stacklevel=level)


def is_ignored(category: type[Warning]) -> bool:
    """Whether the filters drop every such warning, so that the work behind one can be spared."""
    for action, message, kind, module, line in warnings.filters:
        if issubclass(category, kind) and not (action == "ignore" and (message or module or line)):
            return action == "ignore"
    return False
