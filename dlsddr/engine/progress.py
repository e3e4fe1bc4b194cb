"""Show how far a stage has come: a bar in a terminal or a notebook, plain lines in a log."""

import contextvars
import html
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Protocol

import dask

from dlsddr.core.cache import compiling

QUIET_SECONDS = 1.5
_BAR_WIDTH = 24


class Meter:
    """The tasks of one stage. Whoever runs them counts; a timer thread draws."""

    def __init__(self, name: str, *, is_shown: bool = True) -> None:
        self.name = name
        self.done = 0
        self.total = 0
        self._started = time.monotonic()
        self._closed = threading.Event()
        self._display: Display | None = None
        self._lock = threading.Lock()
        self._poll: tuple[Callable[[], tuple[int, int]], int] | None = None
        setting = dask.config.get("dlsddr.progress", None)
        if setting is False or not is_shown:
            return
        delay = QUIET_SECONDS
        if setting is True:
            delay = 0.0
            self._display = _choose_display()
        # A notebook finds the cell to draw in from the context.
        context = contextvars.copy_context()
        threading.Thread(
            target=context.run, args=(self._draw, delay), name="dlsddr-progress", daemon=True
        ).start()

    @contextmanager
    def polling(self, count: Callable[[], tuple[int, int]]) -> Iterator[None]:
        """Ask ``count`` for a running graph's (done, total) tasks, but only in order to draw."""
        with self._lock:
            self._poll = (count, self.total)
        try:
            yield
        finally:
            with self._lock:
                self._poll = None
        self.done = self.total

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    @property
    def fraction(self) -> float | None:
        """None while no task is waiting: the stage works locally, and nobody knows how long."""
        if self._closed.is_set():
            return self.done / max(self.total, 1)
        return self.done / self.total if self.done < self.total else None

    def caption(self, outcome: str | None) -> str:
        minutes, seconds = divmod(int(self.seconds), 60)
        tasks = f"{self.done:,} of {self.total:,} tasks"
        if self.fraction is None:
            tasks = f"working after {self.done:,} tasks" if self.done else "working"
        if compiling.is_set():
            tasks = "compiling for this machine, only once"
        return f"{outcome or tasks}, {minutes}:{seconds:02}"

    def close(self, outcome: str) -> None:
        self._closed.set()
        with self._lock:
            if self._display is not None:
                if outcome == "done":
                    self.done = self.total = max(self.total, 1)
                self._display.show(self, outcome)

    def _draw(self, delay: float) -> None:
        while not self._closed.wait(delay):
            poll, counts = self._poll, None
            if poll is not None:
                # A scheduler that is gone is for the compute to report.
                with suppress(Exception):
                    counts = poll[0]()
            with self._lock:
                if self._closed.is_set():
                    return
                if poll is not None and counts is not None and poll is self._poll:
                    self.done, self.total = poll[1] + counts[0], poll[1] + counts[1]
                self._display = self._display or _choose_display()
                self._display.show(self, None)
                delay = self._display.interval


class Display(Protocol):
    interval: float

    def show(self, meter: Meter, outcome: str | None) -> None:
        """Draw the meter. ``outcome`` is given on the last call."""


class LogLines:
    interval = 30.0

    def show(self, meter: Meter, outcome: str | None) -> None:
        print(f"{meter.name}: {meter.caption(outcome)}", file=sys.stderr, flush=True)


class TerminalBar:
    interval = 0.2

    def show(self, meter: Meter, outcome: str | None) -> None:
        if (fraction := meter.fraction) is None:
            bar = " " * (int(meter.seconds / self.interval) % _BAR_WIDTH) + "#"
        else:
            bar = "#" * round(fraction * _BAR_WIDTH)
        line = f"{meter.name:<10} [{bar:<{_BAR_WIDTH}}] {meter.caption(outcome)}"
        width = shutil.get_terminal_size().columns - 1
        sys.stderr.write(f"\r{line:<{width}.{width}}" + ("\n" if outcome else ""))
        sys.stderr.flush()


class NotebookBar:
    """An updating display: unlike a widget it needs no extension and survives in a saved file."""

    interval = 0.5

    def __init__(self) -> None:
        self._handle: Any = None

    def show(self, meter: Meter, outcome: str | None) -> None:
        from IPython.display import display

        caption, fraction = meter.caption(outcome), meter.fraction
        value = "" if fraction is None else f' value="{fraction:.3f}"'
        bundle = {
            "text/plain": f"{meter.name}: {caption}",
            "text/html": (
                f'<b style="display:inline-block;min-width:6em">{html.escape(meter.name)}</b> '
                f'<progress{value} max="1"></progress> {caption}'
            ),
        }
        if self._handle is None:
            self._handle = display(bundle, raw=True, display_id=True)
        else:
            self._handle.update(bundle, raw=True)


def _choose_display() -> Display:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if getattr(shell, "kernel", None) is not None:
        return NotebookBar()
    return TerminalBar() if sys.stderr is not None and sys.stderr.isatty() else LogLines()
