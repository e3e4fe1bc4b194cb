"""Open an HDF5 file, and find its members, of which some may lie in other files."""

import os
import posixpath
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from dlsddr.errors import InputError
from dlsddr.io.readers.content import library, understood
from dlsddr.io.storage.files import File


@contextmanager
def opened(file: File) -> Iterator[Any]:
    """HDF5 finds other files only beside one that it has opened by name (h5py issue 1623)."""
    h5py = library("h5py", file, "HDF5")
    with understood(file, "HDF5"), ExitStack() as stack:
        if not file.is_local:
            root = h5py.File(stack.enter_context(file.seekable()))
        else:
            try:
                root = h5py.File(file.path)
            except OSError:  # A writer holds it, or its file system has no locks.
                root = h5py.File(file.path, locking=False)
        yield stack.enter_context(root)


class Members(NamedTuple):
    nodes: dict[str, Any]  # by their paths
    unreadable: dict[str, str]  # why, by their paths

    def require(self, path: str) -> None:
        """Refuse a ``path`` that is, or lies within, something unreadable."""
        for own, reason in self.unreadable.items():
            if f"{path}/".startswith(f"{own}/"):
                raise InputError(reason)

    def require_all_in(self, group: str) -> None:
        for own, reason in self.unreadable.items():
            if posixpath.dirname(own) == group.strip("/"):
                raise InputError(reason)


def members_of(file: File, root: Any) -> Members:
    """Unlike h5py's ``visititems``, it follows external links."""
    h5py, found, seen = library("h5py", file, "HDF5"), Members({}, {}), {root}

    def visit(group: Any, folder: str) -> None:
        for name in group:
            path, link = posixpath.join(folder, name), group.get(name, getlink=True)
            if isinstance(link, h5py.SoftLink):
                continue
            is_external = isinstance(link, h5py.ExternalLink)
            node = None if is_external and not file.is_local else group.get(name)
            absent = link.filename if is_external and node is None else _absent_part(file, node)
            if absent:
                found.unreadable[path] = _explain(file, path, absent)
            elif node is not None and node not in seen:
                seen.add(found.nodes.setdefault(path, node))
                if isinstance(node, h5py.Group):
                    visit(node, path)

    visit(root, "")
    return found


def _absent_part(file: File, node: Any) -> str | None:
    """Name a file that a virtual dataset lacks. HDF5 would give its fill value for those rows."""
    if not getattr(node, "is_virtual", False):
        return None
    layout = node.id.get_create_plist()
    for name in map(layout.get_virtual_filename, range(layout.get_virtual_count())):
        if name != "." and not (file.is_local and _is_found(name, node.file.filename)):
            return name
    return None


def _is_found(name: str, holder: str) -> bool:
    """Look where HDF5 does. A name with %b stands for as many files as there are."""
    name, beside = name.replace("%b", "0").replace("%%", "%"), os.path.dirname(holder)
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", beside).split(os.pathsep)
    short = os.path.basename(name) if os.path.isabs(name) else name
    places = name, *(os.path.join(folder, short) for folder in (*prefixes, beside, ""))
    return any(map(os.path.isfile, places))


def _explain(file: File, path: str, part: str) -> str:
    if file.is_local:
        return f"{path!r} of {file.name} lies in {part}, which is not there: put it back."
    return (
        f"{path!r} of {file.name} lies in {part}, and HDF5 finds other files only on a disk: "
        "give the files that hold the values, or copy all to a disk."
    )
