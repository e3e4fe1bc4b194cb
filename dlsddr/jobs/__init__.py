"""Whole jobs, from a source to a Zarr store, that resume where they were stopped."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

# Workers import this package for its tasks, and should not pay for scikit-learn.
if TYPE_CHECKING:
    import xarray as xr

    from dlsddr.estimators.lsdrf import LSDRF
    from dlsddr.estimators.lsldgc import LSLDGC
    from dlsddr.io.storage.stores import Options, Target

__all__ = ["cluster", "ridge"]


def cluster(
    source: Any,
    store: Target,
    *,
    columns: Sequence[str | int] | None = None,
    variable: str | None = None,
    weights: Any = None,
    by: str | int | None = None,
    randoms: Any = None,
    model: Target | LSLDGC | None = None,
    previous: Target | xr.Dataset | None = None,
    overwrite: bool = False,
    storage_options: Options = None,
    **options: Any,
) -> xr.Dataset:
    """Label every row of ``source`` with the mode that it climbs to, and write a Zarr store.

    The job runs on the active ``distributed.Client``, or else on threads. If it is stopped, the
    same call goes on from the stored model and the finished blocks.

    Parameters
    ----------
    source : path, URL, Zarr store, array or table
        Anything that `open_points` reads.
    store : path, URL or Zarr store
        Where the result goes. On a cluster, all workers must be able to reach it. A name that
        ends in ``.csv`` or ``.parquet`` gets the input's rows with the answers beside them, as
        from `export`, and the store then has that name with ``.zarr`` added.
    columns : sequence of str or int, optional
        The features. By default every column of numbers, or those that ``model`` was fitted on.
        Dates and durations count if they are named.
    variable : str, optional
        The array that holds the points, in a Zarr group, a NetCDF file or a Dataset.
    weights : str or array of shape (n,), optional
        Counts or weights of the rows: a column or variable of ``source``, or an array, which for
        gridded input may have the grid's shape.
    by : str, optional
        A column, such as the sample, whose groups are each fitted as if they were alone. Labels run
        on from group to group, and ``cluster_group(cluster)`` names each one's. A group that cannot
        be fitted stops no other: see ``group_status(group)`` and ``group_note(group)``.
    randoms : path, URL, Zarr store, array or table, optional
        Rows drawn evenly from where the survey could see, in the same columns; see `LSLDGC.fit`.
    model : path, URL, Zarr store or LSLDGC, optional
        A fitted model to apply instead of fitting one. A result holds its model, and will do.
        With ``n_clusters`` or ``cluster_all``, its tree is cut anew. A result of groups gives each
        group its own model.
    previous : path, URL, Zarr store or xarray.Dataset, optional
        An earlier result with the same features; its input is not needed. This adds
        ``stable_id(point)`` and ``cluster_stable_id(cluster)``, which a cluster keeps for as long
        as it goes on, and ``cluster_change(cluster)``: "continued", "new", "split" or "merged".
    overwrite : bool, default False
        Start again, and replace the result in ``store`` once the new input has been accepted.
        Anything other than a dlsddr result is never replaced.
    storage_options : dict, optional
        Passed to the fsspec file system of each URL. They travel to the workers, so prefer the
        environment for credentials.
    **options
        Other options of `open_points`, such as ``missing``, and parameters of `LSLDGC`, such as
        ``min_cluster_size``. ``random_state`` is 0 unless given. ``input_storage_options`` take
        the place of ``storage_options`` for the source alone.

    Returns
    -------
    xarray.Dataset
        The store, opened lazily: ``label(point)``, ``status(point)``, ``membership(point)``,
        ``outlier_score(point)``, ``mode(cluster, feature)``, ``cluster_size(cluster)``,
        ``cluster_significance(cluster)``, ``levels``, and the tree as ``peak_*``. A wide table also
        has ``view(point, view_axis)``, for pictures. Gridded input has its own dimensions in place
        of ``point``.

    Raises
    ------
    InputError
        If the input or a setting cannot be used, or ``store`` holds the result of other ones.
    StoreError
        If a store fails for longer than it is retried, or is damaged.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(1000, 2))
    >>> X[:400] += 10
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result = cluster(X, f"{folder}/blobs.zarr").compute()
    >>> result["label"].values[[0, -1]].tolist()
    [1, 0]
    """
    return _run("cluster", **locals())


def ridge(
    source: Any,
    store: Target,
    *,
    ridge_dim: int | None = None,
    columns: Sequence[str | int] | None = None,
    variable: str | None = None,
    weights: Any = None,
    by: str | int | None = None,
    randoms: Any = None,
    model: Target | LSDRF | None = None,
    overwrite: bool = False,
    storage_options: Options = None,
    **options: Any,
) -> xr.Dataset:
    """Move every row of ``source`` onto the density's ridge, and write a Zarr store.

    The job runs, resumes and fails as `cluster` does.

    Parameters
    ----------
    source, store, columns, variable, weights, by, randoms, overwrite, storage_options
        As for `cluster`. With ``by`` there is ``filament_group`` or ``sheet_group``.
    ridge_dim : int, optional
        1 for curves, 2 for surfaces. By default 1, or that of ``model``.
    model : path, URL, Zarr store or LSDRF, optional
        A fitted model to apply instead of fitting one. A result holds its model, and will do.
        With a higher ``min_significance``, its fainter curves or sheets are left out.
    **options
        Other options of `open_points`, such as ``missing``, and parameters of `LSDRF`, such as
        ``standardize``. ``random_state`` is 0 unless given.

    Returns
    -------
    xarray.Dataset
        The store, opened lazily: ``ridge(point, feature)`` and ``status(point)``. For curves also
        ``filament_id(point)``, ``distance(point)`` and the variables of `LSDRF.filaments`; for
        sheets ``sheet_id(point)``, ``distance(point)`` and those of `LSDRF.sheets`.
        Gridded input has its own dimensions in place of ``point``.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> angle = rng.uniform(0, 2 * np.pi, 1000)
    >>> X = np.c_[np.cos(angle), np.sin(angle)] + rng.normal(0, 0.1, (1000, 2))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result = ridge(X, f"{folder}/ring.zarr").compute()
    >>> round(float(np.nanmedian(np.hypot(*result["ridge"].values.T))), 1)
    1.0
    """
    return _run("ridge", **locals())


def _run(job: str, options: dict[str, Any], **named: Any) -> xr.Dataset:
    from dlsddr.jobs.runner import run_job

    if named.get("ridge_dim", 1) is None:
        del named["ridge_dim"]
    return run_job(job, named | options)
