"""Progress of long work, shown on standard error once it has lasted a moment."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

_QUIET_SECONDS = 2.0
_LOG_EVERY_SECONDS = 10.0
_inside_task: ContextVar[bool] = ContextVar("inside_task", default=False)


class _Meter:
    """A bar on a terminal or in a notebook, and an occasional line in a log."""

    def __init__(self, label: str, total: float | None, cleanup: ExitStack) -> None:
        self._label, self._total, self._cleanup = label, total, cleanup
        self._done = 0.0
        self._due = time.monotonic() + _QUIET_SECONDS
        self._bar: Progress | None = None

    def advance(self, amount: float) -> None:
        self._done += amount
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], completed=self._done)
        elif time.monotonic() >= self._due and self._done != self._total:
            self._show()

    def _show(self) -> None:
        from rich.console import Console
        from rich.progress import Progress

        console = Console(stderr=True)
        if console.is_terminal or console.is_jupyter:
            self._bar = self._cleanup.enter_context(Progress(console=console, transient=True))
            self._bar.add_task(self._label, total=self._total, completed=int(self._done))
        else:
            whole = f" of {self._total:,.0f}" if self._total else ""
            print(f"{self._label}: {self._done:,.0f}{whole}", file=sys.stderr)
            self._due = time.monotonic() + _LOG_EVERY_SECONDS


@contextmanager
def task(label: str, total: float | None = None) -> Iterator[Callable[[float], None]]:
    """Give a function to call with each amount of work done. A task inside another stays silent.

    One of a single piece has nothing to show, so it leaves the floor to those inside it.
    """
    if _inside_task.get() or total == 1:
        yield lambda amount: None
        return
    with ExitStack() as cleanup:
        cleanup.callback(_inside_task.reset, _inside_task.set(True))
        yield _Meter(label, total, cleanup).advance
