"""Tell the user of the rows that were not taken as independent evidence."""

import numpy as np

from dlsddr.core.jit import Array
from dlsddr.core.sample.rounding import DIGITS
from dlsddr.errors import warn
from dlsddr.estimators._training import Training

# Of all rows or weight. Less than this changes no answer that is worth a warning.
_NOTABLE = 0.02
# The columns that one warning names.
_MOST_NAMED = 3


def warn_of_copies(n_rows: int, n_merged: int) -> None:
    if n_merged < (1 - _NOTABLE) * n_rows:
        warn(
            f"{1 - n_merged / n_rows:.0%} of the rows are near copies of others. Each set of "
            "copies is taken as one row that is repeated."
        )


def warn_of_piles(training: Training, counts: Array, names: list[str] | None) -> None:
    """``counts`` are those of the training's distinct rows."""
    observed, scaler = training.observed, training.scaler
    if observed.shares is not None and (lost := 1 - observed.counted_share(counts)) > _NOTABLE:
        warn(
            f"{np.count_nonzero(observed.shares < 1):,} sampled row(s) are far heavier, or more "
            f"often repeated, than those around them. Each is one observation, so the {lost:.0%} "
            "of the weight that they have to excess does not shape the density."
        )
    found = []
    for axis, atoms in enumerate(observed.atoms):
        if atoms is None or scaler.directions is not None or scaler.geometry:
            continue
        column, at = int(scaler.kept[axis]), training.distinct.points[:, axis].round(DIGITS)
        rows = np.flatnonzero(np.isin(at, atoms.values))
        if (share := counts[rows].sum() / counts.sum()) > _NOTABLE:
            name = f"{names[column]!r}" if names else f"column {column}"
            # The sample has the values as they were recorded.
            given = training.sample.points[:, column]
            ends = [given.min() if value < at.max() else given.max() for value in atoms.values]
            where = " or ".join(f"{end:.6g}" for end in ends)
            where = f"at {where}" if len(ends) < 3 else "on a coarser grid than the rest"
            found.append(f"{share:.0%} of {name} lies {where}")
    if found:
        more = f", and likewise in {len(found) - _MOST_NAMED} more" * (len(found) > _MOST_NAMED)
        warn(
            f"{'; '.join(found[:_MOST_NAMED])}{more}. Such values are taken as clipped or rounded, "
            "and are spread out. If one is a code for missing values, make it NaN (--missing)."
        )
