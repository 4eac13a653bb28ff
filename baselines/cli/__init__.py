"""The `rmab` command. It parses and prints, and imports nothing of weight until it can answer Ctrl-C."""

import os
import sys
import warnings
from typing import Any

from baselines.cli import interrupts


def __getattr__(name: str) -> Any:
    if name not in ("app", "_options", "_print_version"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from baselines.cli import commands

    return getattr(commands, name)


def _message(error: Exception) -> str:
    if hasattr(error, "format_message"):  # a mistake in the command line
        return str(error.format_message())
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error) if isinstance(error, ValueError | ImportError) else f"{type(error).__name__}: {error}"


def _one_line(kind: str, text: str) -> None:
    from baselines.compare.text import printable

    if message := " ".join(printable(text).split()):
        print(f"{kind}: {message}", file=sys.stderr)


def _run(arguments: list[str] | None) -> int:
    from baselines.cli.commands import app
    from baselines.compare.text import without_seed_numbers

    said: set[str] = set()

    def show(message: Any, *details: Any, **more: Any) -> None:
        gist = without_seed_numbers(str(message))
        if gist not in said:
            said.add(gist)
            _one_line("warning", str(message))

    with warnings.catch_warnings():
        warnings.showwarning = show
        # On Windows, Click would make several words of a pattern such as runs/*.zip. We expand patterns ourselves.
        return app(arguments, prog_name="rmab", standalone_mode=False, windows_expand_args=False) or 0


def main(arguments: list[str] | None = None) -> int:
    """Run the command. An error is one line and a non-zero status; `RMAB_DEBUG=1` shows its traceback."""
    with interrupts.watch() as pressed:
        try:
            status = _run(arguments)
        except KeyboardInterrupt:
            status = interrupts.STATUS
        except Exception as error:
            status = getattr(error, "exit_code", 1)
            if not pressed.is_set():  # Ctrl-C can surface as any error
                if os.environ.get("RMAB_DEBUG"):
                    raise
                _one_line("error", _message(error))
        if pressed.is_set() or status == interrupts.STATUS:
            print("interrupted", file=sys.stderr)
            return interrupts.STATUS
    return status
