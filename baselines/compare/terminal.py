"""Tables as plain text. No text is read as markup."""

import sys
from collections.abc import Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text


def table_text(headings: Sequence[str], rows: Sequence[Sequence[str]], left: Sequence[str], wrap: bool = False) -> str:
    """A table whose `left` columns are aligned left. Unless it may `wrap`, no terminal is too narrow for it."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True, leading=int(wrap))
    for i, heading in enumerate(headings):
        wide = len(heading) > max((len(row[i]) for row in rows), default=0)
        label = "\n".join(heading.rsplit(" ", wide))
        table.add_column(
            label, justify="left" if heading in left else "right", overflow="fold", no_wrap=heading == headings[0]
        )
    for row in rows:
        table.add_row(*map(Text, row))
    console = Console(width=None if wrap and sys.stdout.isatty() else 120 if wrap else 1000, force_jupyter=False)
    with console.capture() as capture:
        console.print(table)
    return "\n".join(line.rstrip() for line in capture.get().splitlines())
