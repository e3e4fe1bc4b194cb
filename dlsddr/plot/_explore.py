"""A result as one page that can be zoomed, and that needs no server and no network."""

import base64
import gzip
import html
import json
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from importlib.resources import files
from typing import Any

import numpy as np
import xarray as xr

from dlsddr.errors import InputError, optional_import
from dlsddr.io.storage.files import replacing
from dlsddr.io.storage.stores import Options, Target, redact
from dlsddr.io.stored.result import open_result, store_behind
from dlsddr.io.table.columns import as_list
from dlsddr.jobs.guards import require_not_its_input
from dlsddr.jobs.inputs import refuse_unknown
from dlsddr.plot._page_data import PageData, page_data
from dlsddr.plot._shown import read_shown

# In the order in which they need each other.
_SCRIPTS = ("data", "items", "frame", "rows", "layers", "panel", "main")


@dataclass(frozen=True, repr=False)
class Page:
    """The map of a result, which shows in a notebook. `explore` makes it."""

    _text: str
    _header: dict

    def save(self, path: str | os.PathLike[str], *, storage_options: Options = None) -> None:
        """Write the page, in place of any file at ``path`` but the job's input.

        Parameters
        ----------
        path : path or URL
            Ends in ``.html``.
        storage_options : dict, optional
            For the file system of a URL.
        """
        if not os.fspath(path).lower().endswith((".html", ".htm")):
            raise InputError(f"{redact(path)} must end in .html, or no browser would open it.")
        require_not_its_input(path, storage_options, self._header)
        with replacing(path, storage_options) as stream:
            stream.write(self._text.encode())

    def __repr__(self) -> str:
        return f"<Page of {len(self._text) / 1e6:.1f} MB: show it in a notebook, or save it>"

    def _repr_html_(self) -> str:
        # The sandbox keeps the page and the notebook out of each other's reach.
        style, text = "width:100%;height:640px;border:1px solid #ccd", html.escape(self._text)
        return (
            '<iframe title="dlsddr map" sandbox="allow-scripts" '
            f'style="{style}" srcdoc="{text}"></iframe>'
        )


def explore(
    store_or_dataset: Target | xr.Dataset,
    *,
    join: Any = None,
    show: Sequence[str | int] | None = None,
    storage_options: Options = None,
    **options: Any,
) -> Page:
    """Make a map of the result of `dlsddr.cluster` or `dlsddr.ridge`, without its input.

    It can be zoomed from the whole cloud down to one cluster, and turned in three columns. It
    needs the ``explore`` extra.

    Parameters
    ----------
    store_or_dataset : path, URL, Zarr store or xarray.Dataset
        A finished result. The Dataset that a job returns stands for its whole store.
    join : path, URL, array or table, optional
        The job's input, which is checked first.
    show : sequence of str or int, optional
        Its columns to put into the tips, and to offer as the dots' colours. The page then holds
        their first 200 characters, and fewer rows if they are long.
    storage_options : dict, optional
        For the file system of each URL.
    **options
        How to read ``join``, as for `dlsddr.cluster`. By default as the job did.

    Returns
    -------
    page
        It shows in a notebook, and ``page.save("map.html")`` writes it as one file.

    Examples
    --------
    >>> import dlsddr, pathlib, tempfile, zarr
    >>> X, _ = dlsddr.datasets.three_blobs(600, random_state=0)
    >>> page = dlsddr.plot.explore(dlsddr.cluster(X, zarr.storage.MemoryStore()))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     page.save(path := pathlib.Path(folder, "map.html"))
    ...     path.read_text()[:15]
    '<!doctype html>'
    """
    refuse_unknown("explore", options)
    if (join is None) != (show is None) or (options and join is None):
        raise InputError("Give both the job's input as join, and its columns to show, or neither.")
    store = store_or_dataset
    store = store_behind(store) if isinstance(store, xr.Dataset) else store
    result, library = open_result(store, storage_options=storage_options, on_grid=False), _library()
    shown, header = None, result.attrs["dlsddr"]
    if columns := as_list(show):
        shown = partial(
            read_shown, header, join, columns, options=options, storage_options=storage_options
        )
    own = files("dlsddr.plot") / "page"
    scripts = "".join((own / f"{name}.js").read_text("utf-8") for name in _SCRIPTS)
    parts = {
        "style": (own / "page.css").read_text("utf-8"),
        # The modules become one, as a file on disk can import nothing.
        "script": re.sub(r"(?m)^(import [^;]*;\n|export )", "", scripts),
        "library": library,
        **_packed(page_data(result, shown)),
    }
    text = re.sub(
        r"\{\{(\w+)\}\}", lambda found: parts[found[1]], (own / "page.html").read_text("utf-8")
    )
    return Page(text, header)


@cache
def _library() -> str:
    """Return deck.gl, as pydeck ships it."""
    optional_import("pydeck", "A page", "explore")
    return _as_text((files("pydeck") / "nbextension/static/index.js").read_bytes())


def _packed(data: PageData) -> dict[str, str]:
    """Arrays go as planes of their bytes, which compress far better than the values."""
    arrays = {k: a.astype("<f4" if a.dtype.kind == "f" else "<i4") for k, a in data.arrays.items()}
    layout = [[name, values.dtype.kind, values.size] for name, values in arrays.items()]
    planes = (
        values.ravel().view(np.uint8).reshape(-1, 4).T.tobytes() for values in arrays.values()
    )
    # In base 64, the user's text cannot end the element that holds it.
    facts = json.dumps(data.facts | {"layout": layout}, allow_nan=False, ensure_ascii=False)
    return {"facts": _as_text(facts.encode(errors="replace")), "arrays": _as_text(b"".join(planes))}


def _as_text(data: bytes) -> str:
    return base64.b64encode(gzip.compress(data, 4, mtime=0)).decode()
