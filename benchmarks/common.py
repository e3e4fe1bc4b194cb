"""What the benchmarks share."""

import multiprocessing
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import dask
import pandas as pd
import psutil

OUTPUT = Path("output")


def quiet() -> None:
    warnings.simplefilter("ignore")
    dask.config.set({"dlsddr.progress": False})


def best_time(work: Callable[[], Any], repeats: int = 3) -> float:
    """Return the least wall time of ``repeats`` calls, which leaves out any compiling."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def report(name: str, table: pd.DataFrame) -> None:
    """Print a table as Markdown, and keep it in the output folder."""

    def cell(value: Any) -> str:
        if isinstance(value, str) or pd.isna(value):
            return value if isinstance(value, str) else ""
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

    lines = [["", *map(str, table.columns)], ["---"] * (1 + len(table.columns))]
    lines += [[str(label), *map(cell, row)] for label, row in table.iterrows()]
    text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    OUTPUT.mkdir(exist_ok=True)
    (OUTPUT / f"{name}.md").write_text(text)
    print(f"{name}\n\n{text}", flush=True)


class PeakMemory:
    """The most resident memory that a process and its children hold together."""

    def __init__(self, pid: int) -> None:
        self.peak = 0
        self._root = psutil.Process(pid)
        self._stop = threading.Event()
        self._watcher = threading.Thread(target=self._watch)

    def _family(self) -> list[Any]:
        return [self._root, *self._root.children(recursive=True)]

    def _watch(self) -> None:
        while not self._stop.wait(0.1):
            with suppress(psutil.Error):
                self.peak = max(self.peak, sum(p.memory_info().rss for p in self._family()))

    def kill_all(self) -> None:
        with suppress(psutil.Error):
            for process in self._family():
                process.kill()

    def __enter__(self) -> "PeakMemory":
        self._watcher.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._watcher.join()


def measure(work: Callable[..., None], arguments: tuple[Any, ...], limit: float) -> dict[str, Any]:
    """Call ``work(*arguments, pipe)`` in a new process. It reports when warm, and when done."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=work, args=(*arguments, theirs))
    process.start()
    theirs.close()
    row: dict[str, Any] = {}
    with PeakMemory(process.pid) as memory:
        try:
            for patience in (limit + 120, limit):  # the first answer waits for compiling too
                if not ours.poll(patience):
                    row["note"] = f"over {limit:.0f} s"
                    break
                row |= ours.recv()
        except EOFError:
            row["note"] = "failed"
        memory.kill_all()
    process.join()
    return row | {"peak MiB": memory.peak / 2**20}
