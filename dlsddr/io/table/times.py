"""Dates and durations as features: they become seconds, since 1970 in UTC for a date.

A column's *kind* is "duration", "date" if it has no zone, or "date:" and its zone.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dlsddr.errors import InputError

#: The attribute of a table of points, or of a result, that has the kind of each such feature.
TIMES = "times"
DURATION, DATE = "duration", "date"
_SECONDS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number for number, name in enumerate(_MONTHS.split(), 1) for length in (3, 9)
} | {"sept": 9}
_DAY, _NAME, _YEAR = r"(?P<d>\d{1,2})(?:st|nd|rd|th)?", r"(?P<m>[a-z]{3,9})\.?", r"(?P<y>\d{4})"
# The sign of "GMT+2" differs between systems, so a name goes only with four digits.
_ZONE = r" ?(?P<z>z|utc|gmt|(?:utc|gmt)?[-+]\d\d:?\d\d|[-+]\d\d)?"
_CLOCK = (
    r"(?:(?:t|,? +|_| at )(?P<H>\d{1,2}):(?P<M>\d\d)(?::(?P<S>\d\d(?:[.,]\d+)?))?"
    rf" ?(?P<p>[ap]\.?m\.?)?{_ZONE})?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_EITHER = rf"(?P<d>\d{{1,2}})[-/.] ?(?P<m>\d{{1,2}})[-/.] ?{_YEAR}{_CLOCK}"
_DATES = (
    rf"{_YEAR}[-/.](?P<m>\d{{1,2}}|[a-z]{{3,9}})[-/.](?P<d>\d{{1,2}}){_CLOCK}",
    _EITHER,
    rf"{_DAY}\.?[- /]?{_NAME},?[- /]?{_YEAR}{_CLOCK}",
    rf"{_NAME}[- /]{_DAY},?[- /]{_YEAR}{_CLOCK}",
    rf"{_YEAR}(?P<m>\d\d)(?P<d>\d\d)"
    rf"t(?P<H>\d\d)(?P<M>\d\d)(?P<S>\d\d(?:\.\d+)?)?(?P<p>){_ZONE}",
)
_AMOUNT = r"\d+(?:\.\d+)?"
_DURATIONS = (
    r"(?:(?P<d>-?\d+) days?,? \+?|(?P<minus>-))?"
    r"(?P<H>\d+):(?P<M>[0-5]\d):(?P<S>[0-5]\d(?:[.,]\d+)?)",
    r"(?P<d>-?\d+) days?",
    rf"(?P<minus>-)?p(?:(?P<d>-?{_AMOUNT})d)?"
    rf"t(?:(?P<H>{_AMOUNT})h)?(?:(?P<M>{_AMOUNT})m)?(?:(?P<S>{_AMOUNT})s)?",
    rf"(?P<minus>-)?p(?P<d>{_AMOUNT})d",
)


class TimeText(NamedTuple):
    """What some cells say. Where the day and the month may be either way round, there are two."""

    day_first: np.ndarray  # (n,) seconds; NaN if missing, or if it cannot be read so
    month_first: np.ndarray
    kinds: set[str]
    unread: int | None  # the first cell that cannot be read at all


def read_time_text(cells: pa.Array, words: Iterable[str] = ()) -> TimeText:
    """``words`` are those for a missing value, in lower case."""
    cells = pc.utf8_lower(pc.utf8_trim_whitespace(cells.cast(pa.string())))
    is_missing = pc.or_kleene(pc.is_in(cells, pa.array([*words, "", "nat"])), cells.is_null())
    rows, kinds = np.flatnonzero(~is_missing.to_numpy(zero_copy_only=False)), set[str]()
    found, left = np.full((2, len(cells)), np.nan), rows
    for form in (*_DATES, *_DURATIONS):
        pattern = f"^{_WEEKDAY}{form}$" if form in _DATES else f"^{form}$"
        parts = pc.extract_regex(cells.take(left), pattern)
        fits = parts.is_valid().to_numpy(zero_copy_only=False)
        own, left = left[fits], left[~fits]
        fields = {f.name: c for f, c in zip(parts.type, parts.drop_null().flatten(), strict=True)}
        if len(own) and form in _DURATIONS:
            found[:, own], kinds = _durations(fields), kinds | {DURATION}
        elif len(own):
            found[:, own] = _dates(fields, is_either=form is _EITHER)
            zones = pc.unique(fields["z"]).to_pylist()
            kinds |= {f"{DATE}:UTC" if zone else DATE for zone in zones}
    unread = rows[np.isnan(found[:, rows]).all(axis=0)]
    return TimeText(found[0], found[1], kinds, int(unread[0]) if len(unread) else None)


def _numbers(fields: dict[str, pa.Array], name: str) -> Any:
    if name not in fields:
        return 0.0
    cells = pc.replace_substring(fields[name], ",", ".")
    return pc.if_else(pc.equal(cells, ""), "0", cells).cast(pa.float64()).to_numpy()


def _each(cells: pa.Array, meaning: Any) -> np.ndarray:
    """Apply a function to each of a few distinct ``cells``."""
    coded = cells.dictionary_encode()
    return np.array(list(map(meaning, coded.dictionary.to_pylist())), float)[coded.indices]


def _durations(fields: dict[str, pa.Array]) -> np.ndarray:
    units = {"d": 86_400, "H": 3600, "M": 60, "S": 1}
    signs = _each(fields["minus"], lambda sign: -1 if sign else 1) if "minus" in fields else 1
    return signs * np.asarray(sum(unit * _numbers(fields, name) for name, unit in units.items()))


def _offset(zone: str) -> float:
    if len(zone := zone.lstrip("utcgmz").replace(":", "")) < 3:
        return 0.0
    hours, minutes = int(zone[1:3]), int(zone[3:] or 0)
    return int(f"{zone[0]}60") * (60 * hours + minutes) if hours < 15 and minutes < 60 else np.nan


def _dates(fields: dict[str, pa.Array], *, is_either: bool) -> list[np.ndarray]:
    years, days, hours, minutes, seconds = (_numbers(fields, name) for name in "ydHMS")
    months = _each(fields["m"], lambda m: m if m.isdecimal() else _MONTH_NUMBERS.get(m, 0))
    halves = _each(fields["p"], lambda half: "ap".find(half[:1] or " "))
    is_time = np.where(halves < 0, hours < 24, (hours > 0) & (hours < 13))
    is_time &= (minutes < 60) & (seconds < 61)
    hours = np.where(halves < 0, hours, hours % 12 + 12 * halves)
    clock = 3600 * hours + 60 * minutes + seconds - _each(fields["z"], _offset)

    def moments(months: np.ndarray, days: np.ndarray) -> np.ndarray:
        first = (12 * (years - 1970) + months - 1).astype(np.int64).astype("M8[M]")
        start, stop = (each.astype("M8[D]").astype(np.int64) for each in (first, first + 1))
        is_date = (months > 0) & (months < 13) & (days > 0) & (days <= stop - start)
        return np.where(is_date & is_time, 86_400 * (start + days - 1) + clock, np.nan)

    return [own := moments(months, days), moments(days, months) if is_either else own]


class DayOrder:
    """What the cells of a column have shown of its kind, and of the order of day and month."""

    def __init__(self, name: str) -> None:
        self.name, self._kinds, self._examples = name, set[str](), dict[str, str]()

    def see(self, cells: pa.Array, found: TimeText) -> None:
        day, month = np.isfinite(found.day_first), np.isfinite(found.month_first)
        differ = day & month & (found.day_first != found.month_first)
        for case, marks in {"day": day & ~month, "month": month & ~day, "either": differ}.items():
            if marks.any():
                self._examples.setdefault(case, cells[int(marks.argmax())].as_py().strip())
        self._kinds |= found.kinds

    @property
    def kind(self) -> str:
        return common_kind(self.name, self._kinds)

    @property
    def is_month_first(self) -> bool:
        cure = "write the dates as in 2024-12-31, or convert the column with pandas.to_datetime"
        if {"day", "month"} <= (seen := self._examples).keys():
            raise InputError(
                f"Column {self.name!r} has the day first in {seen['day']!r}, and the month in "
                f"{seen['month']!r}: {cure}."
            )
        if seen.keys() == {"either"}:
            raise InputError(
                f"In column {self.name!r}, {seen['either']!r} could have the day or the month "
                f"first, and no other date tells which: {cure}."
            )
        return "month" in seen


def common_kind(name: str, kinds: Iterable[str | None]) -> str:
    if len(kinds := set(kinds)) < 2:
        return next(iter(kinds), DATE) or DATE
    if all(kind and kind.startswith(f"{DATE}:") for kind in kinds):
        return f"{DATE}:UTC"
    raise InputError(
        f"Column {name!r} mixes times that cannot be compared, such as dates with and without a "
        "zone, durations or plain numbers: write all in one way."
    )


def require_same_kinds(
    names: Iterable[str], own: Mapping[str, str], given: Mapping[str, str]
) -> None:
    """A model's ``own`` dates may be applied to dates in another zone, and to nothing else."""
    for name in names:
        kinds = [kinds.get(name, "number").partition(":")[:2] for kinds in (own, given)]
        if kinds[0] != kinds[1]:
            then, now = (f"{kind}s" + " with a zone" * bool(zone) for kind, zone in kinds)
            raise InputError(
                f"Column {name!r} held {then} in the fit, and now {now}: give it alike."
            )


def is_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def kind_of_type(kind: pa.DataType) -> str | None:
    if pa.types.is_timestamp(kind) and kind.tz:
        return f"{DATE}:{kind.tz}"
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return DATE
    return DURATION if pa.types.is_duration(kind) or pa.types.is_time(kind) else None


def kind_of_text(first: pa.Array, words: Iterable[str] = ()) -> str | None:
    """Return that of a column whose ``first`` cells are all times."""
    found = read_time_text(first, words)
    return max(found.kinds) if found.kinds and found.unread is None else None


def as_seconds(name: str, column: pa.Array, kind: str, words: Iterable[str] = ()) -> np.ndarray:
    """Convert a typed column or one of text, which must be of that ``kind``."""
    if pa.types.is_null(column.type):
        return np.full(len(column), np.nan)
    if is_text(column.type):
        found, order = read_time_text(column := column.cast(pa.string()), words), DayOrder(name)
        if found.unread is not None:
            raise InputError(
                f"Column {name!r} holds {column[found.unread].as_py()[:60]!r}: {CURE}."
            )
        order.see(column, found)
        common_kind(name, {kind, *found.kinds})
        return found.month_first if order.is_month_first else found.day_first
    column = column.cast(pa.timestamp("s")) if pa.types.is_date(column.type) else column
    counts = column.view(pa.int32() if column.type.bit_width == 32 else pa.int64()).cast(pa.int64())
    whole, rest = np.divmod(counts.fill_null(0).to_numpy(), unit := _SECONDS[column.type.unit])
    return np.where(column.is_null().to_numpy(zero_copy_only=False), np.nan, whole + rest / unit)


def variables_in_seconds(given: Any, names: Iterable[Any] | None) -> tuple[Any, dict[str, str]]:
    """Convert those of an xarray object that are named, or else none; also return all kinds."""
    kinds = dict(given.attrs.get(TIMES) or {}) if "feature" in given.dims else {}
    for name in names or () if hasattr(given, "data_vars") else ():
        if name in given.variables and (values := given.variables[name]).dtype.kind in "mM":
            kinds[str(name)] = DATE if values.dtype.kind == "M" else DURATION
            since = values - np.datetime64(0, "s") if values.dtype.kind == "M" else values
            given = given.assign({name: since.to_base_variable() / np.timedelta64(1, "s")})
    return given, kinds


CURE = (
    "write a date as in 2024-12-31 23:59:00+01:00, with a year of four digits, and a duration as "
    "in 36:00:00; or name that word as `missing`"
)


def from_seconds(seconds: np.ndarray, kind: str | None) -> Any:
    """Return pandas's dates or durations, to a microsecond; with no ``kind``, the numbers."""
    if kind is None:
        return seconds
    is_known = np.abs(seconds) < 9e12
    counts = np.where(
        is_known, np.rint(1e6 * np.where(is_known, seconds, 0)).astype(np.int64), -(2**63)
    )
    if kind == DURATION:
        return pd.array(counts.view("m8[us]"))
    dates, zone = pd.DatetimeIndex(counts.view("M8[us]")), kind.partition(":")[2]
    return (dates.tz_localize("UTC").tz_convert(zone) if zone else dates).array


def as_text(value: float, kind: str | None, digits: int) -> str:
    """Write a coordinate for a reader."""
    return str(from_seconds(np.rint([value]), kind)[0]) if kind else f"{value:.{digits}g}"
