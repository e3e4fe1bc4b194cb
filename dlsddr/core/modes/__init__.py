"""Peaks, the passes between them, and which of them are clusters.

In: a field, and observations. Out: `Clusters`, which label any block of rows.
"""
