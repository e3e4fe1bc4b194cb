"""One block's part in a picture. It lives here so that workers need not import Matplotlib."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlsddr.engine.rows import RowMapper


@dataclass(frozen=True, repr=False)
class BinStep:
    """Map a random ``share`` of the rows, and have ``count`` bin their ``columns``."""

    mapper: RowMapper | None
    share: float
    columns: list[int]
    count: Callable[[int, np.ndarray, np.ndarray | None, dict[str, np.ndarray]], Any]

    def __call__(self, index: int, block: np.ndarray, weights: np.ndarray | None) -> Any:
        if self.share < 1:  # before the mapper, which is most of the cost
            size = math.ceil(self.share * len(block))
            picked = np.random.default_rng(index).choice(len(block), size, replace=False)
            block, weights = block[picked], None if weights is None else weights[picked]
        values = {"status": np.zeros(len(block), np.int8)}
        if self.mapper is not None:
            values = self.mapper(block)
        return self.count(index, values.get("ridge", block)[:, self.columns], weights, values)
