"""A progress bar on standard error that costs a short sweep nothing."""

import sys
import time
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import rich.progress

_SECONDS_BEFORE_BAR = 0.5
_SECONDS_BETWEEN_LINES = 10.0


class Progress:
    """A bar in a terminal or notebook, and an occasional line in a log."""

    def __init__(self, total: int, done: int, shown: bool) -> None:
        self.total, self.done, self.shown = total, done, shown
        self.last = time.monotonic()
        self.bar: rich.progress.Progress | None = None
        self.lines = 0

    def advance(self, count: int) -> None:
        self.done += count
        waited = time.monotonic() - self.last
        if self.bar is not None:
            self.bar.update(self.bar.task_ids[0], completed=self.done)
        elif not self.shown:
            return
        elif self.lines:
            if waited > _SECONDS_BETWEEN_LINES or self.done == self.total:
                self._print_line()
        elif waited > _SECONDS_BEFORE_BAR and self.done < self.total:
            self._begin()

    def say(self, text: str) -> None:
        if self.shown:
            print(text, file=sys.stderr, flush=True)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.stop()

    def _begin(self) -> None:
        from rich import console, progress

        screen = console.Console(stderr=True)
        if not (screen.is_terminal or screen.is_jupyter):
            self._print_line()
            return
        columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
        self.bar = progress.Progress(
            *columns, console=screen, transient=True, redirect_stdout=False
        )
        self.bar.add_task("Sweeping", total=self.total, completed=self.done)
        self.bar.start()

    def _print_line(self) -> None:
        self.say(f"Swept {self.done:,} of {self.total:,} points")
        self.last = time.monotonic()
        self.lines += 1
