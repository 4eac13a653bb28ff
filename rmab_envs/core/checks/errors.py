"""Our exceptions, and warnings that point at the user's own code."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

_LISTENERS: ContextVar[tuple[list[str], ...]] = ContextVar("listeners", default=())


class UnknownArgumentError(ValueError, TypeError):
    """A model was given an argument that it does not have.

    It is a `ValueError`, like all our errors about input. It is also a `TypeError`, as Python's own would be, because
    some libraries try an argument and catch that.
    """


class NotApplicableError(ValueError):
    """A method does not fit a scenario: an assumption of the method does not hold, or the scenario is too large for it.

    It is the only error that is taken to mean "try something else". Any other is bad input or a bug, and is shown.
    """


@contextlib.contextmanager
def value_error_means_not_applicable() -> Iterator[None]:
    """For a call whose `ValueError` can only mean that something does not fit. It also serves as a decorator."""
    try:
        yield
    except NotApplicableError:
        raise
    except ValueError as error:
        raise NotApplicableError(str(error)) from error


@contextlib.contextmanager
def noting() -> Iterator[list[str]]:
    """A list that collects the warnings which `warn` gives in this thread, within the block. They are still given."""
    said: list[str] = []
    token = _LISTENERS.set((*_LISTENERS.get(), said))
    try:
        yield said
    finally:
        _LISTENERS.reset(token)


def warn(message: str) -> None:
    """Give a `UserWarning` that points at the user's own line, and not at ours or Gymnasium's.

    Args:
        message: The text of the warning.
    """
    for said in _LISTENERS.get():
        said.append(message)
    frame: Any = sys._getframe()
    inner = ("rmab_envs", "baselines", "gymnasium", "functools")
    level = 1
    while frame.f_back and str(frame.f_globals.get("__name__")).partition(".")[0] in inner:
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)
