"""Tell numbers, missing values and text apart, and turn columns of cells into floats."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dlsddr.errors import InputError

MISSING_WORDS = (
    *("", "-", "--", "---", "\u2013", "\u2014", ".", "..", "?", "\\n", "<na>"),
    *("na", "n/a", "n.a.", "nan", "-nan", "+nan", "null", "none", "missing"),
    *("inf", "-inf", "+inf", "infinity", "-infinity", "+infinity", "\u221e", "-\u221e"),
    *("#n/a", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"),
    *("1.#inf", "-1.#inf", "1.#ind", "-1.#ind", "1.#qnan", "-1.#qnan"),
)

_SIGN = "[-+\u2212]?"
_EXPONENT = f"(?:[eEdD]{_SIGN}[0-9]+)?"
_SPACERS = "[ '\u2019\u00a0\u202f\u2009]"
_OTHER = {".": ",", ",": "."}


def _pattern(decimal: str, lone_group: bool) -> str:
    """Numbers with this decimal mark. A lone group, as in 1,234, could be a fraction instead."""
    mark, group = f"[{decimal}]", f"(?:[{_OTHER[decimal]}][0-9]{{3}})"
    lead, fraction = "[1-9][0-9]{0,2}", f"{mark}[0-9]*"
    forms = [
        f"(?:[0-9]+(?:{fraction})?|{mark}[0-9]+){_EXPONENT}",
        f"{lead}(?:{_SPACERS}[0-9]{{3}})+(?:{fraction})?",
        f"{lead}{group}+{fraction}",
        f"{lead}{group}{{{1 if lone_group else 2},}}",
    ]
    return f"{_SIGN}(?:{'|'.join(forms)})"


_WITH = {mark: re.compile(_pattern(mark, lone_group=False)) for mark in _OTHER}
_ANY = re.compile("|".join(pattern.pattern for pattern in _WITH.values()))
# Such as (1.5), 1.5-, 12%, <0.1 or 2.5 km: not read, but refused, not passed over as text.
_DRESSED = re.compile(
    r"[(<>~\u2264\u2265]? ?[-+\uff0d]?[$\u20ac\u00a3\u00a5]? ?-?\d+(?:[.,\uff0e]\d+){0,4}"
    r"(?: ?[%$\u20ac\u00a3\u00b0])?[-)]?"
    r'|[-+]?\d+[.,]\d+ ?[a-zA-Z\u00b5\u00b0]{1,3}|="[-+0-9.,]+"'
)
_BARE = re.compile(r"[-+0-9., ]*[0-9]")
_EITHER = re.compile(f"{_SIGN}[1-9][0-9]{{0,2}}[.,][0-9]{{3}}")


class Kind(Enum):
    NUMBER = auto()
    MISSING = auto()
    TEXT = auto()


def kind_of(cell: str, words: frozenset[str]) -> Kind:
    """Classify a cell, taking either mark for the decimal one."""
    cell = cell.strip()
    if _ANY.fullmatch(cell):
        return Kind.NUMBER
    if cell.lower() in words:
        return Kind.MISSING
    is_dressed = _DRESSED.fullmatch(cell) and not _BARE.fullmatch(cell)
    return Kind.NUMBER if is_dressed else Kind.TEXT


def is_plain_number(cell: str) -> bool:
    """Whether a cell can be read with one decimal mark or the other."""
    return _ANY.fullmatch(cell) is not None


@dataclass(frozen=True)
class Notation:
    """How numbers are written. With ``groups``, the other mark is known to group thousands."""

    decimal: str = "."
    groups: bool = False


def detect_notation(columns: Sequence[pa.Array], separator: str, name: str) -> Notation | None:
    """Work out the decimal mark, or return None if all the numbers are whole."""
    votes = {".": 0, ",": 0}
    groups = False
    unsure = None
    for column in columns:
        marked = column.filter(
            pc.or_(pc.match_substring(column, "."), pc.match_substring(column, ","))
        )
        for cell in marked[:: len(marked) // max(10, 2000 // len(columns)) + 1].to_pylist():
            cell = cell.strip()
            if _EITHER.fullmatch(cell):
                # A point is a decimal point, unless the file looks continental.
                among_whole = separator == "\t" and len(marked) < _count_filled(column)
                if "," in cell or separator == ";" or among_whole:
                    unsure = cell
                else:
                    votes["."] += 1
                continue
            for mark, pattern in _WITH.items():
                if pattern.fullmatch(cell):
                    votes[mark] += 1
                    groups |= _OTHER[mark] in cell
    if any(votes.values()):
        return Notation(max(votes, key=votes.__getitem__), groups)
    if unsure is not None:
        raise InputError(
            f"In {name}, {unsure!r} could be a fraction or a number of thousands: "
            "give the `decimal` mark, '.' or ','."
        )
    return None


def _count_filled(column: pa.Array) -> int:
    return pc.sum(pc.match_substring_regex(column, "[0-9]"), min_count=0).as_py()


def with_decimal_points(cells: pa.Array, notation: Notation) -> pa.Array:
    """Rewrite the numbers that have a decimal comma, digit for digit."""
    if notation.decimal == ".":
        return cells
    form = _pattern(",", notation.groups)
    plain = pc.replace_substring(pc.replace_substring_regex(cells, f"[.]|{_SPACERS}", ""), ",", ".")
    return pc.if_else(pc.match_substring_regex(cells, rf"^\s*{form}\s*$"), plain, cells)


def to_floats(
    cells: pa.Array, notation: Notation, words: frozenset[str]
) -> tuple[np.ndarray, int | None]:
    """Convert a column. Also return the row of its first text cell, if it has one."""
    if notation.decimal == ".":
        with suppress(pa.ArrowInvalid):
            return cells.cast(pa.float64()).to_numpy(zero_copy_only=False), None
    cells = pc.utf8_trim_whitespace(cells)
    cells = pc.if_else(pc.is_in(pc.utf8_lower(cells), pa.array(words)), None, cells)
    other = _OTHER[notation.decimal]
    if not pc.any(pc.match_substring(cells, other)).as_py():
        with suppress(pa.ArrowInvalid):
            plain = pc.replace_substring(cells, ",", ".") if other == "." else cells
            return plain.cast(pa.float64()).to_numpy(zero_copy_only=False), None
    valid = pc.match_substring_regex(cells, f"^{_pattern(notation.decimal, notation.groups)}$")
    first_text = pc.index(valid, False).as_py()
    cells = pc.replace_substring_regex(pc.if_else(valid, cells, None), f"[{other}]|{_SPACERS}", "")
    for old, new in ((",", "."), ("\u2212", "-"), ("d", "e"), ("D", "e")):
        cells = pc.replace_substring(cells, old, new)
    values = cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    return values, None if first_text < 0 else first_text
