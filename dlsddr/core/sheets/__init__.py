"""Nodes on a ridge of two dimensions into triangle meshes.

In: a field, and nodes. Out: `Sheets`, and the place of any block of rows on them.
"""
