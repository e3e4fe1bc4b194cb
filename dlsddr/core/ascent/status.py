"""How the search ended for one point."""

from enum import IntEnum


class Status(IntEnum):
    """Stored as int8; the lower-case names are the CF ``flag_meanings``."""

    CONVERGED = 0
    OUT_OF_ITERATIONS = 1
    OUT_OF_REACH = 2
    NOT_ON_RIDGE = 3
    MISSING_INPUT = 4
    BACKGROUND = 5
    NO_DIRECTION = 6
    NO_MODEL = 7
    OUTSIDE_FOOTPRINT = 8


#: What a row gets where it has no answer. Any other result of a row is then NaN.
NO_ANSWER = {
    **dict.fromkeys(["label", "filament", "sheet", "vertex"], -1),
    "membership": 0,
    "outlier_score": 1,
}
# Plain numbers, for compiled code.
CONVERGED, OUT_OF_REACH = Status.CONVERGED.value, Status.OUT_OF_REACH.value
NOT_ON_RIDGE = Status.NOT_ON_RIDGE.value
# Up to this share of points goes to and fro where two eigenvalues swap, however many the steps.
_RESTLESS_SHARE = 1e-3


def describe_flagged(counts: list[int]) -> str:
    """Say how many points were flagged and why, from a count per status. Empty if none was.

    Background is an answer, and no flag. Groups with no model have a warning of their own.
    """
    advice = " (raise max_iter)" * (
        counts[Status.OUT_OF_ITERATIONS] > _RESTLESS_SHARE * sum(counts)
    )
    reasons = {
        Status.OUT_OF_ITERATIONS: f"ran out of iterations{advice}",
        Status.OUT_OF_REACH: "lie outside the model's reach",
        Status.NOT_ON_RIDGE: "did not end on a ridge",
        Status.MISSING_INPUT: "have a missing or infinite value",
        Status.NO_DIRECTION: "are all zeros, and so have no direction",
        Status.OUTSIDE_FOOTPRINT: "lie where there are no randoms",
    }
    # An older result has fewer counts.
    parts = [f"{n:,} {reasons[Status(k)]}" for k, n in enumerate(counts) if n and k in reasons]
    return f"Of {sum(counts):,} points, {'; '.join(parts)}." if parts else ""
