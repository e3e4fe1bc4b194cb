"""Decide which columns of a table are the features."""

import difflib
import logging
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from dlsddr.errors import InputError

Columns = str | int | Iterable[str | int] | None

MAX_COLUMNS = 10_000
_INDEX_NAME = re.compile(
    r"|unnamed: 0|#|index|idx|id|row|row[ _.]?(id|names?|number)|no\.?|nr\.?", re.IGNORECASE
)
# These are an index only if no value repeats.
_ALSO_MEASURED = ("row", "no", "nr")

logger = logging.getLogger("dlsddr")


def listing(names: Iterable[object], most: int = 30) -> str:
    """Quote names for a message, cutting a long list short."""
    quoted = [repr(str(name)[:60]) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def as_list(columns: Columns) -> list[str | int] | None:
    """Return the ``columns`` option as a list, or None where the choice is ours."""
    if columns is None:
        return None
    wanted = list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else []
    if isinstance(columns, str | int | np.integer):
        wanted = [columns]
    if not wanted or any(isinstance(column, bool | np.bool_) for column in wanted):
        raise InputError("Give `columns` as one or more names or positions.")
    return wanted


def find(columns: Columns, names: Sequence[str]) -> list[int]:
    """Return the positions of the columns that were asked for, by name or else by position."""
    counts, places = Counter(names), {name: i for i, name in enumerate(names)}
    wanted = _rejoined([str(column) for column in as_list(columns) or ()], names)
    positions = [places[name] if counts[name] == 1 else _position(name, names) for name in wanted]
    for position, count in Counter(positions).items():
        if count > 1:
            raise InputError(f"Column {names[position]!r} is given twice in `columns`.")
    return positions


def _rejoined(wanted: list[str], names: Sequence[str]) -> list[str]:
    """Mend the names that hold a comma, at which the command has split them."""
    for name in (name for name in names if "," in name):
        parts = [part.strip() for part in name.split(",")]
        for start in range(len(wanted) if set(parts) - set(names) else 0):
            if wanted[start : start + len(parts)] == parts:
                wanted[start : start + len(parts)] = [name]
    return wanted


def _position(column: str | int, names: Sequence[str]) -> int:
    name = str(column)
    matches = [i for i, known in enumerate(names) if known == name]
    loose = name.strip().lower()
    matches = matches or [i for i, known in enumerate(names) if known.strip().lower() == loose]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(
            f"Several columns are named {name!r}: give one of the positions {matches} in `columns`."
        )
    if name.isdecimal() and int(name) < len(names):
        return int(name)
    folded = {known.lower(): known for known in names}
    close = difflib.get_close_matches(name.lower(), folded, n=1)
    hint = f" (did you mean {folded[close[0]]!r}?)" if close else ""
    raise InputError(f"There is no column {name!r}{hint}: choose `columns` from {listing(names)}.")


def is_index(names: Sequence[str], first_values: Callable[[], Sequence[object]]) -> bool:
    """Whether the first column, of whole numbers, only numbers the rows."""
    name = names[0].strip().lower()
    if name not in _ALSO_MEASURED:
        return _INDEX_NAME.fullmatch(name) is not None
    is_place = name == "row" and not {"col", "column"}.isdisjoint(n.strip().lower() for n in names)
    return not is_place and len(set(values := first_values())) == len(values)


def check_width(width: int, what: str = "The table") -> None:
    """Refuse a table too wide to be a table of points."""
    if width > MAX_COLUMNS:
        raise InputError(
            f"{what} has {width:,} columns, over the limit of {MAX_COLUMNS:,}: "
            "points go in rows and features in columns, of which you may choose `columns`."
        )


def settle(
    chosen: Sequence[int], names: Sequence[str], first: Callable[[], Sequence[object]] | None = None
) -> list[int]:
    """Accept columns that were chosen for the user, and log those left out.

    If the ``first`` column's values are whole, they are given, and it goes if it is an index.
    """
    if first and chosen[1:] and is_index(names, first):
        chosen = [i for i in chosen if i]
    if not names:
        raise InputError("The source has no columns or variables.")
    if not chosen:
        raise InputError(f"None of the columns {listing(names)} holds numbers to use as features.")
    kept = set(chosen)
    if left_out := [name or str(i) for i, name in enumerate(names) if i not in kept]:
        logger.info("Leaving out the text, empty or index columns %s.", listing(left_out))
    return list(chosen)


def feature_names(chosen: Sequence[int], names: Sequence[str]) -> list[str]:
    """Name each chosen column once: by position if it has no name, with a suffix if repeated."""
    unique: dict[str, None] = {}
    for position in chosen:
        name = stem = names[position] or str(position)
        repeat = 0
        while name in unique:
            repeat += 1
            name = f"{stem}.{repeat}"
        unique[name] = None
    return list(unique)


def not_numbers(name: str, kind: object) -> InputError:
    return InputError(f"Column {name!r} holds {kind}, not numbers: leave it out of `columns`.")


_LONGITUDE = re.compile(r"longitude|(^|[^a-z])(g?lon|long|lng|ra|raj2000)($|[^a-z])")
_LATITUDE = re.compile(r"latitude|(^|[^a-z])(g?lat|dec?|dej2000)($|[^a-z])")


def longitude_and_latitude(names: Iterable[object]) -> tuple[int, int] | None:
    """The positions of the first columns that are named like those two, if there are both."""
    lower = [re.sub("(?<=[a-z])(?=[A-Z])", "_", str(name)).lower() for name in names]
    first, second = (
        next((j for j, name in enumerate(lower) if pattern.search(name)), None)
        for pattern in (_LONGITUDE, _LATITUDE)
    )
    return None if first is None or second is None else (first, second)


def is_depth(feature: str) -> bool:
    """Tell whether a vertical axis of this name should point down."""
    return feature.lower().startswith("depth")
