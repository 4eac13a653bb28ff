"""Shows how far a long job is: as a bar on a terminal or in a notebook, and elsewhere as a line now and then."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import TypeAlias

from rich import progress as bars
from rich.console import Console

from rmab_envs.core import waiting

#: Is called with a label, the amount of work that is done, and the amount of all.
Progress: TypeAlias = Callable[[str, int, int], None]
_QUIET_SECONDS = 10  # between the lines of progress in a log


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
            print(f"progress: {done / total:.0%} after {now - self.began:.0f} s", file=sys.stderr)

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
def showing(wanted: bool = True) -> Iterator[Progress]:
    """A function of (what, done, total): it moves a bar on a terminal, and elsewhere logs a line now and then.

    What the solvers and the compiler report meanwhile is shown likewise.
    """
    if not wanted:
        yield lambda what, done, total: None
        return
    console = Console(stderr=True)
    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeRemainingColumn(),
    )
    if not (console.is_terminal or (console.is_jupyter and find_spec("ipywidgets"))):
        log = _Log()
        with waiting.listening(log.wait):
            yield log.work
        return
    with bars.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        work, wait = bar.add_task("starting", total=None), bar.add_task("", total=None, visible=False)

        def show_work(what: str, done: int, total: int) -> None:
            bar.update(wait, visible=False)
            bar.update(work, description=what, completed=done, total=total)

        def show_wait(what: str, done: int, total: int) -> None:
            bar.tasks[1].total = total or None  # `update` cannot unset it
            bar.update(wait, description=what, completed=done, visible=True)

        with waiting.listening(show_wait):
            yield show_work
