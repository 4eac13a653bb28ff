"""Tables and progress on the terminal. No text is read as markup."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from baselines.compare import progress_bar, terminal

progress = progress_bar.showing


def say(text: str = "") -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, errors="replace").decode(encoding))


def print_table(
    headings: Sequence[str], rows: Sequence[Sequence[str]], left: Sequence[str], wrap: bool = False
) -> None:
    say(terminal.table_text(headings, rows, left, wrap))


@contextmanager
def on_ctrl_c(text: str) -> Iterator[None]:
    """Say `text` if the block is interrupted."""
    try:
        yield
    except KeyboardInterrupt:
        say(text)
        raise
