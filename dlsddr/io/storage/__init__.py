"""File systems that outlast passing faults, and keep secrets out of messages.

In: a path or a URL. Out: a Zarr store, or a list of files.
"""
