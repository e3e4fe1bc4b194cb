"""Read delimited text as people save it.

`stream` gives the unpacked bytes, and `spool` any range of them. `separator` and `layout` work out
the `dialect` from a `sample` of the first lines. `pieces` cuts up the rest, `rows` and `numbers`
parse one piece, and `table` checks every piece and joins them into a lazy array.
"""

from dlsddr.io.text.options import TextOptions
from dlsddr.io.text.table import open_text

__all__ = ["TextOptions", "open_text"]
