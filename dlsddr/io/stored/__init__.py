"""What dlsddr writes, under the `names` of each format version.

In: a model's record, or blocks of answers. Out: Zarr groups and GeoJSON, and the way back.
"""
