"""Tables and progress on the terminal. No text is read as markup."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from rmab_envs.core import waiting

_QUIET_SECONDS = 10  # between the lines of progress in a log


def say(text: str = "") -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, errors="replace").decode(encoding))


def print_table(
    headings: Sequence[str], rows: Sequence[Sequence[str]], left: Sequence[str], wrap: bool = False
) -> None:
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
    console = Console(width=None if wrap and sys.stdout.isatty() else 120 if wrap else 1000)
    with console.capture() as capture:
        console.print(table)
    say("\n".join(line.rstrip() for line in capture.get().splitlines()))


@contextmanager
def on_ctrl_c(text: str) -> Iterator[None]:
    """Say `text` if the block is interrupted."""
    try:
        yield
    except KeyboardInterrupt:
        say(text)
        raise


class _Log:
    """Prints progress as occasional lines, for output that is not a terminal. Time spent compiling is not counted."""

    began = last = solving = 0.0

    def work(self, what: str, done: int, total: int) -> None:
        now = time.monotonic()
        self.solving = 0.0
        if not (self.began and done):
            self.began = self.last = now
        elif now - self.last > _QUIET_SECONDS:
            self.last = now
            print(f"progress: {done / total:.0%} after {now - self.began:.0f} s, at {what}", file=sys.stderr)

    def wait(self, what: str, done: int, total: int) -> None:
        now = time.monotonic()
        if what == waiting.COMPILING:
            self.began = self.solving = 0.0
        elif not self.solving:
            self.solving = now
        elif now - self.solving > _QUIET_SECONDS / 2:
            self.solving = now
            print(f"progress: {what}" + (f", {done / total:.0%}" if total else ""), file=sys.stderr)


@contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """A function of (what, done, total): it moves a bar on a terminal, and elsewhere logs a line now and then.

    What the solvers and the compiler report meanwhile is shown likewise.
    """
    console = Console(stderr=True)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeRemainingColumn())
    if not console.is_terminal:
        log = _Log()
        with waiting.listening(log.wait):
            yield log.work
        return
    with Progress(*columns, console=console, transient=True) as bar:
        work, wait = bar.add_task("starting", total=None), bar.add_task("", total=None, visible=False)

        def show_work(what: str, done: int, total: int) -> None:
            bar.update(wait, visible=False)
            bar.update(work, description=what, completed=done, total=total)

        def show_wait(what: str, done: int, total: int) -> None:
            bar.tasks[1].total = total or None  # `update` cannot unset it
            bar.update(wait, description=what, completed=done, visible=True)

        with waiting.listening(show_wait):
            yield show_work
