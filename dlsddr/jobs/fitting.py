"""Fit a job's model so that a killed job goes on from the last graph that it finished."""

import hashlib
import json
import logging
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from functools import cached_property, partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from zarr.abc.store import Store

from dlsddr.engine.graph import journaled
from dlsddr.engine.limits import model_bytes
from dlsddr.engine.passes import add_up
from dlsddr.engine.run import waiting_tasks
from dlsddr.engine.sweep import choose_block_rows
from dlsddr.estimators.fitted import Fitted
from dlsddr.io.storage.stores import explained, is_remote
from dlsddr.io.stored.scratch import Scratch, archived, clear_other_scratch
from dlsddr.jobs.inputs import Inputs, checksum_of
from dlsddr.jobs.mapping import CountStep

# A fit of fewer rows takes seconds, and is done again.
_FEWEST_ROWS = 2**17
# Their versions may change what a fit finds.
_LIBRARIES = "numpy", "scipy", "numba", "llvmlite", "dask"


class Workspace:
    """The scratch space of one job, which its ``settings`` identify."""

    def __init__(self, store: Store, inputs: Inputs, settings: list[Any]) -> None:
        self._store, self._inputs, self._settings = store, inputs, settings
        self.block_rows = choose_block_rows(inputs.points.data)

    @cached_property
    def checksum(self) -> str:
        """It is first needed by the first graph, so what can be refused at once still is."""
        return checksum_of(self._inputs, self.block_rows)

    @cached_property
    def scratch(self) -> Scratch:
        """Work counts only for the same values, settings, code and libraries."""
        facts = (
            self.checksum,
            self.block_rows,
            self._inputs.outline(),
            self._settings,
            model_bytes(),
            [import_module(name).__version__ for name in _LIBRARIES],
        )
        digest = hashlib.sha256(json.dumps(facts, sort_keys=True).encode())
        for path in sorted(Path(__file__).parents[1].rglob("*.py")):
            digest.update(path.read_bytes())
        return Scratch(self._store, digest.hexdigest()[:16])

    @cached_property
    def is_resumed(self) -> bool:
        return clear_other_scratch(self._store, self.scratch.folder)


class ResumableFit(Workspace):
    """The fit is deterministic. So it is run from its start, and finds the graphs' results kept."""

    _n_graphs = 0
    _upload: Future[None] | None = None

    def run(self, fitted: Fitted) -> np.ndarray | None:
        """Fit. If that has mapped all rows, return the final label of each that they were given."""
        inputs, is_long = self._inputs, len(self._inputs.points) > _FEWEST_ROWS
        with explained(inputs.name):
            with ThreadPoolExecutor(1) as uploader:
                with journaled(partial(self._recall, uploader) if is_long else None):
                    unordered = fitted.fit(inputs.points, inputs.weights, inputs.randoms)
                self._await_upload()
            if unordered is None:
                return None
            step = CountStep(*unordered, self.scratch, self.is_resumed)
            with waiting_tasks(is_remote(self._store)):
                sizes = inputs.rows(self.block_rows).sweep("count", step, add_up)
            return fitted.renumber(sizes)

    def _await_upload(self) -> None:
        if self._upload is not None:
            self._upload.result()

    def _recall(
        self, uploader: Executor, stage: str, run: Callable[[], tuple[Any, ...]]
    ) -> tuple[Any, ...]:
        """One graph's results are stored while the next runs."""
        name, self._n_graphs = f"{self._n_graphs}-{stage}", self._n_graphs + 1
        if not self.is_resumed or (results := self.scratch.get(name)) is None:
            results = run()
            self._await_upload()
            self._upload = uploader.submit(self.scratch.put_archive, name, archived(results))
        elif self._n_graphs == 1:
            logging.getLogger("dlsddr").info("Resuming the fit from its finished stages.")
        return results
