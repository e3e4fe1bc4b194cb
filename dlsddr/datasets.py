"""The paper's synthetic point clouds, at any size: in memory, or lazy with ``chunks``."""

from collections.abc import Callable
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dlsddr.errors import InputError

__all__ = ["curve", "noisy_curve", "three_blobs", "two_curves", "two_curves_and_blob"]

_Floats = NDArray[np.float64]
_Labels = NDArray[np.int32]
_Chunks = int | tuple[Any, Any] | None
_Seed = int | np.random.Generator | np.random.RandomState | None

# Each page of rows has its own random stream, so a row's value does not depend on its chunk.
_PAGE_ROWS = 16_384
_LABEL_STREAM, _POINT_STREAM = 0, 1

_BLOB_MEANS = np.array([[0.0, 1.0], [-1.0, -1.0], [1.0, -1.0]])
_NOISE = 0.1

# The range of the parameter, and the two coordinates as a function of it.
_CURVES: dict[str, tuple[float, float, Callable[[_Floats], tuple[_Floats, _Floats]]]] = {
    "circle": (0.0, 2 * np.pi, lambda t: (np.cos(t), np.sin(t))),
    "spiral": (0.5 * np.pi, 3.5 * np.pi, lambda t: (t / 4 * np.cos(t), t / 4 * np.sin(t))),
    "sine": (-np.pi, np.pi, lambda t: (t, np.sin(t))),
    "parabola": (-1.5, 1.5, lambda t: (t, t**2)),
}


def three_blobs(
    n_samples: int, *, n_features: int = 2, random_state: _Seed = None, chunks: _Chunks = None
) -> tuple[Any, Any]:
    """Draw three Gaussian blobs.

    The means are (0, 1), (-1, -1) and (1, -1), the shares 0.4, 0.3 and 0.3, and the covariance
    is 0.1 I.

    Parameters
    ----------
    n_samples : int
        Number of rows.
    n_features : int, default 2
        Number of columns. Those after the second are Gaussian with standard deviation 0.1.
    random_state : int, Generator, RandomState or None
        Seed. One seed gives the same values whatever ``chunks`` is.
    chunks : int or tuple, optional
        Rows per chunk, or Dask chunks for both axes. If given, the results are lazy.

    Returns
    -------
    X : NumPy or Dask array of shape (n_samples, n_features)
    labels : NumPy or Dask array of shape (n_samples,)
        The blob that each row was drawn from.

    Examples
    --------
    >>> X, labels = three_blobs(10_000_000_000, random_state=0, chunks=5_000_000)
    >>> X.shape, labels.numblocks
    ((10000000000, 2), (2000,))
    """
    return _mixture(_place_blobs, (0.4, 0.3, 0.3), n_samples, n_features, random_state, chunks)


def two_curves(
    n_samples: int, *, n_features: int = 2, random_state: _Seed = None, chunks: _Chunks = None
) -> tuple[Any, Any]:
    """Draw two noisy arcs in equal shares.

    They are (cos a, sin a) and (1 - cos a, -sin a), where a / pi is Gaussian with mean 0.5 and
    standard deviation 0.15.

    The noise has *standard deviation* 0.1. The paper writes "covariance 0.1 I", but noise that
    wide (0.32) is three times the bend of an arc (0.11 at one standard deviation along it), and
    leaves two blobs in place of two curves.

    Parameters
    ----------
    n_samples, n_features, random_state, chunks
        As in :func:`three_blobs`.

    Returns
    -------
    X : NumPy or Dask array of shape (n_samples, n_features)
    labels : NumPy or Dask array of shape (n_samples,)
        0 for the upper arc, 1 for the lower.

    Examples
    --------
    >>> X, labels = two_curves(600, n_features=5, random_state=0)
    >>> X.shape, np.unique(labels).tolist()
    ((600, 5), [0, 1])
    """
    return _mixture(_place_arcs, (0.5, 0.5), n_samples, n_features, random_state, chunks)


def two_curves_and_blob(
    n_samples: int, *, n_features: int = 2, random_state: _Seed = None, chunks: _Chunks = None
) -> tuple[Any, Any]:
    """Draw the arcs of :func:`two_curves` and a blob between them, in equal shares.

    The blob is Gaussian, at the origin, with standard deviation 0.1.

    Parameters
    ----------
    n_samples, n_features, random_state, chunks
        As in :func:`three_blobs`.

    Returns
    -------
    X : NumPy or Dask array of shape (n_samples, n_features)
    labels : NumPy or Dask array of shape (n_samples,)
        0 for the upper arc, 1 for the lower, 2 for the blob.

    Examples
    --------
    >>> X, labels = two_curves_and_blob(600, random_state=0)
    >>> X.shape, np.unique(labels).tolist()
    ((600, 2), [0, 1, 2])
    """
    return _mixture(_place_arcs, (1 / 3,) * 3, n_samples, n_features, random_state, chunks)


def curve(name: str, n_samples: int = 10_000, *, n_features: int = 2) -> _Floats:
    """Trace a noiseless curve at regular intervals of its parameter.

    The paper shows its curves without giving formulas, so these are our own:

    ============ ====================== ====================
    ``circle``   (cos t, sin t)         0 <= t < 2 pi
    ``spiral``   (cos t, sin t) t / 4   0.5 pi <= t <= 3.5 pi
    ``sine``     (t, sin t)             -pi <= t <= pi
    ``parabola`` (t, t^2)               -1.5 <= t <= 1.5
    ============ ====================== ====================

    Parameters
    ----------
    name : {"circle", "spiral", "sine", "parabola"}
    n_samples : int, default 10000
        Number of rows.
    n_features : int, default 2
        Number of columns. Those after the second are zero.

    Returns
    -------
    ndarray of shape (n_samples, n_features)

    Examples
    --------
    >>> curve("parabola", 3).tolist()
    [[-1.5, 2.25], [0.0, 0.0], [1.5, 2.25]]
    """
    _check_name(name)
    _check_shape(n_samples, n_features)
    points = np.zeros((n_samples, n_features))
    points[:, :2] = _trace(name, n_samples, 0, n_samples)
    return points


def noisy_curve(
    name: str,
    n_samples: int,
    *,
    n_features: int = 2,
    noise: float = 0.15,
    random_state: _Seed = None,
    chunks: _Chunks = None,
) -> Any:
    """Add Gaussian noise to every column of :func:`curve`. The rows run along the curve.

    Parameters
    ----------
    name : {"circle", "spiral", "sine", "parabola"}
    n_samples : int
        Number of rows.
    n_features : int, default 2
        Number of columns. Those after the second hold noise alone.
    noise : float, default 0.15
        Standard deviation of the noise.
    random_state, chunks
        As in :func:`three_blobs`.

    Returns
    -------
    NumPy or Dask array of shape (n_samples, n_features)

    Examples
    --------
    >>> X = noisy_curve("circle", 1000, random_state=0)
    >>> round(float(np.linalg.norm(X, axis=1).mean()), 1)
    1.0
    """
    _check_name(name)
    _check_shape(n_samples, n_features)
    if not isinstance(noise, Real) or not 0 <= noise < np.inf:
        raise InputError(f"noise is {noise!r}: give a standard deviation of 0 or more.")
    page = partial(_curve_page, name, n_samples, n_features, noise, _entropy(random_state))
    return _assemble(page, (n_samples, n_features), np.float64, chunks)


def _check_name(name: str) -> None:
    if name not in tuple(_CURVES):
        raise InputError(f"There is no curve {name!r}: choose from {', '.join(_CURVES)}.")


def _check_shape(n_samples: int, n_features: int) -> None:
    for name, value, least in (("n_samples", n_samples, 1), ("n_features", n_features, 2)):
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"{name} is {value!r}: give an integer of {least} or more.")


def _entropy(random_state: _Seed) -> int:
    try:
        return int(np.random.default_rng(random_state).integers(2**63))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise InputError(
            f"random_state is {random_state!r}: give an integer of 0 or more, or a Generator."
        ) from None


def _trace(name: str, n_samples: int, start: int, stop: int) -> _Floats:
    first, last, coordinates = _CURVES[name]
    intervals = n_samples if name == "circle" else max(n_samples - 1, 1)
    return np.column_stack(coordinates(first + (last - first) * np.arange(start, stop) / intervals))


def _curve_page(
    name: str, n_samples: int, n_features: int, noise: float, entropy: int, page: int
) -> _Floats:
    rng = np.random.default_rng([entropy, _POINT_STREAM, page])
    points = noise * rng.standard_normal((n_features, _PAGE_ROWS)).T
    points[:, :2] += _trace(name, n_samples, page * _PAGE_ROWS, (page + 1) * _PAGE_ROWS)
    return points


def _place_blobs(labels: _Labels, rng: np.random.Generator) -> _Floats:
    return _BLOB_MEANS.take(labels, axis=0) + np.sqrt(0.1) * rng.standard_normal((len(labels), 2))


def _place_arcs(labels: _Labels, rng: np.random.Generator) -> _Floats:
    angle = np.pi * rng.normal(0.5, 0.15, len(labels))
    # The lower arc is the upper one negated and shifted; the blob is an arc of radius 0.
    radius = np.array([1.0, -1.0, 0.0]).take(labels)
    points = np.column_stack([radius * np.cos(angle) + (labels == 1), radius * np.sin(angle)])
    return points + _NOISE * rng.standard_normal(points.shape)


def _label_page(shares: tuple[float, ...], entropy: int, page: int) -> _Labels:
    draws = np.random.default_rng([entropy, _LABEL_STREAM, page]).random(_PAGE_ROWS)
    return (draws >= np.cumsum(shares)[:-1, None]).sum(axis=0, dtype=np.int32)


def _mixture_page(
    place: Callable[..., _Floats],
    shares: tuple[float, ...],
    n_features: int,
    entropy: int,
    page: int,
) -> _Floats:
    rng = np.random.default_rng([entropy, _POINT_STREAM, page])
    plane = place(_label_page(shares, entropy, page), rng)
    return np.hstack([plane, _NOISE * rng.standard_normal((n_features - 2, _PAGE_ROWS)).T])


def _mixture(
    place: Callable[..., _Floats],
    shares: tuple[float, ...],
    n_samples: int,
    n_features: int,
    random_state: _Seed,
    chunks: _Chunks,
) -> tuple[Any, Any]:
    _check_shape(n_samples, n_features)
    entropy = _entropy(random_state)
    page = partial(_mixture_page, place, shares, n_features, entropy)
    points = _assemble(page, (n_samples, n_features), np.float64, chunks)
    row_chunks = None if chunks is None else points.chunks[:1]
    labels = _assemble(partial(_label_page, shares, entropy), (n_samples,), np.int32, row_chunks)
    return points, labels


def _draw_block(
    page: Callable[[int], NDArray[Any]],
    shape: tuple[int, ...],
    dtype: type,
    block_rows: int,
    block_id: tuple[int, ...] = (0,),
) -> NDArray[Any]:
    start = block_id[0] * block_rows
    stop = min(start + block_rows, shape[0])
    block: NDArray[Any] = np.empty((stop - start, *shape[1:]), dtype)
    for first in range(start - start % _PAGE_ROWS, stop, _PAGE_ROWS):
        low, high = max(first, start), min(first + _PAGE_ROWS, stop)
        block[low - start : high - start] = page(first // _PAGE_ROWS)[low - first : high - first]
    return block


def _assemble(
    page: Callable[[int], NDArray[Any]], shape: tuple[int, ...], dtype: type, chunks: _Chunks
) -> Any:
    """Join pages into one array, which is lazy if ``chunks`` is given."""
    if chunks is None:
        return _draw_block(page, shape, dtype, shape[0])

    import dask.array as da

    try:
        if isinstance(chunks, Integral) and chunks < 1 and chunks != -1:
            raise ValueError
        asked = chunks if isinstance(chunks, tuple | list) else (chunks, -1)
        wanted = da.core.normalize_chunks(asked, shape, dtype=dtype)
    except (TypeError, ValueError):
        raise InputError(
            f"chunks is {chunks!r}: give the rows per chunk as a positive integer."
        ) from None
    # With equal blocks a task finds its rows from its number, and the graph stays one layer.
    block_rows = max(wanted[0])
    return da.map_blocks(
        partial(_draw_block, page, shape, dtype, block_rows),
        chunks=da.core.normalize_chunks((block_rows, *shape[1:]), shape),
        dtype=dtype,
        meta=np.empty((0,) * len(shape), dtype),
        token="dlsddr-draw",
    ).rechunk(wanted)
