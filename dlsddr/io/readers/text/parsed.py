"""Keep the numbers that opening a text file has parsed, so that no later pass parses them again.

They go to a scratch file, which any worker that can see it reads. The others parse the text.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dlsddr.io.storage.temporary import TemporaryFile


class Kept(NamedTuple):
    """Where some rows lie in the scratch file, column after column."""

    offset: int
    columns: tuple[int, ...]


class Parsed:
    def __init__(self) -> None:
        self._file = TemporaryFile()

    def keep(self, columns: dict[int, np.ndarray]) -> Kept | None:
        """Append float64 columns, if there is room."""
        data = b"".join(values.astype(np.float64).tobytes() for values in columns.values())
        return None if (offset := self._file.append(data)) is None else Kept(offset, tuple(columns))

    def read(self, kept: Kept | None, rows: int, chosen: Sequence[int]) -> np.ndarray | None:
        """Return the ``chosen`` columns (rows, D), or None if they cannot be had."""
        with suppress(OSError, ValueError, KeyError):
            if kept:
                values = np.fromfile(
                    self._file.path, count=rows * len(kept.columns), offset=kept.offset
                )
                places = {column: place for place, column in enumerate(kept.columns)}
                return values.reshape(len(places), rows)[[places[i] for i in chosen]].T
        return None
