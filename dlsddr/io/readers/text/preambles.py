"""Names that a file gives in comments, or in the header of a particular program."""

import csv
import re
from collections.abc import Sequence

_OTHER_COMMENT = re.compile(r"\s*(//|%(?=[\s%]|$))")
_NUMBERED = re.compile(r"#\s*(\d+)\s+([A-Za-z_]\S*)")
_SENTENCE = re.compile(
    r"[=:]|\b(by|of|the|and|from|with|are|is|for|to|this)\b|^[A-Z][a-z]*( [a-z]{4,}){2,}\.?$"
)


def plain_top(lines: list[str], name: str) -> None:
    """Rewrite, in place, the first lines of some programs as the comments that they amount to."""
    for i, line in enumerate(lines):
        if not (mark := _OTHER_COMMENT.match(line)):
            break
        lines[i] = "# " + line[mark.end() :]
    if "DATA ascii" in (top := [line.strip() for line in lines[:20]]):  # PCD
        fields = {key: words for key, *words in map(str.split, filter(None, top))}
        counts = zip(fields.get("FIELDS", []), fields.get("COUNT", ["1"] * 99), strict=False)
        names = [
            f"{n}.{k}" if count != "1" else n
            for n, count in counts
            for k in range(int(count) if count.isdecimal() else 1)
        ]
        end = top.index("DATA ascii")
        lines[: end + 1] = [""] * end + [" ".join(names)]
    elif top and top[0].isdecimal() and re.search(r"\.pts(\.|$)", name.lower()):
        lines[0] = ""  # the number of points
    elif top and re.fullmatch(r'"([^"]|"")*""([^"]|"")*"', top[0]):
        # A spreadsheet has taken the whole header for one cell.
        lines[0] = next(csv.reader(top[:1]))[0]


def numbered_names(comments: Sequence[str], width: int) -> list[str] | None:
    """Read a comment for each column, as SExtractor writes. A gap continues a vector."""
    found = [(int(m[1]), m[2]) for line in comments if (m := _NUMBERED.match(line.strip()))]
    numbers = [number for number, _ in found]
    if len(found) < 2 or numbers[0] != 1 or numbers != sorted(set(numbers)) or numbers[-1] > width:
        return None
    spans = zip(found, [*numbers[1:], width + 1], strict=True)
    return [f"{n}_{k}" if k else n for (first, n), end in spans for k in range(end - first)]


def is_sentence(comment: str) -> bool:
    return _SENTENCE.search(comment.strip("# \t")) is not None
