"""Read delimited text as people save it.

`stream` gives the unpacked bytes, and `spool` any range of them. `separator` and `layout` work out
the `dialect` from a `sample` of the first lines. `pieces` cuts up the rest, `cells` and `numbers`
parse one piece, and `table` checks every piece and joins them into a lazy array.
"""
