"""An input, a stored result or a model, in a few lines."""

import logging
import math
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.local import get_sync
from zarr.abc.store import Store

from dlsddr.core.ascent.status import Status, describe_flagged
from dlsddr.core.modes.lineage import CHANGES
from dlsddr.errors import InputError
from dlsddr.io.readers.points import open_source
from dlsddr.io.storage.stores import Options, Target, explained, open_store, redact
from dlsddr.io.stored import groups
from dlsddr.io.stored.chunks import count_finished
from dlsddr.io.stored.result import open_result
from dlsddr.io.table.times import TIMES, as_text

_MOST_LISTED, _MOST_MODES, _MOST_NAMED = 8, 5, 100


class Report(NamedTuple):
    text: str
    is_whole: bool


def describe(target: Target, storage_options: Options, result: xr.Dataset | None = None) -> Report:
    """A ``result`` that is open already spares the store's requests."""
    store = open_store(target, storage_options, read_only=True)
    with explained(store):
        header = groups.read_header(store) if result is None else result.attrs["dlsddr"]
        if header is None:
            raise InputError(f"There is no dlsddr model or result at {store}.")
        is_whole = header.get("complete") is True
        if header["kind"] == "model":
            return Report(_describe_model(store, is_whole), is_whole)
        lines = [f"{store}: {header['job']} result, {_state(store, header)}"]
        if "plan_id" in header:
            lines += [
                f"  {name:<10}{value}" for name, value in _facts(store, header, result).items()
            ]
    if is_whole and (flagged := describe_flagged(header["status_counts"])):
        lines.append(flagged)
    return Report("\n".join(lines), is_whole)


def describe_input(source: str, kind: str, options: dict[str, Any]) -> str:
    weights, facts = options.pop("weights", None), {}
    logging.getLogger("dlsddr").setLevel(logging.WARNING)  # These lines say the same.
    try:
        opened = open_source(source, **options)
    except InputError as error:
        if "choose the `variable`" not in str(error) or "variable" in options:
            raise
        return f"{redact(source)}: {kind}\n  {error}"
    facts["rows"] = _rows(len(opened.points), opened.grid and vars(opened.grid))
    if table := opened.table:
        types = (
            [""] * len(table.schema)
            if table.is_text
            else [f" ({kind})" for kind in table.schema.types]
        )
        facts["columns"] = _some(map(str.__add__, table.schema.names, types))
    elif opened.variables:
        facts["variables"] = _some(opened.variables)
    facts["features"] = _some(name for name in opened.points["feature"].values if name != weights)
    return "\n".join([f"{redact(source)}: {kind}", *(f"  {k:<10}{v}" for k, v in facts.items())])


def _some(names: Iterable[str]) -> str:
    # A name is the user's text, and must not steer the terminal.
    shown = [name if name.isprintable() else repr(name) for name in names]
    rest = f" and {len(shown) - _MOST_NAMED:,} more" if len(shown) > _MOST_NAMED else ""
    return ", ".join(shown[:_MOST_NAMED]) + rest


def _rows(count: int, grid: Any) -> str:
    sides = zip(grid["dims"], grid["shape"], strict=True) if grid else ()
    return f"{count:,}" + f" on a grid ({', '.join(f'{d}: {n:,}' for d, n in sides)})" * bool(grid)


def _describe_model(store: Store, is_whole: bool) -> str:
    if not is_whole:
        return f"{store}: model, PARTIAL: it was not written to its end"
    from dlsddr.estimators.fitted import Fitted
    from dlsddr.estimators.loading import load

    model = load(store)
    columns = ", ".join(Fitted(model).features)
    settings = _settings(model.get_params())
    name = type(model).__name__
    return f"{store}: {name} model, complete\n  columns   {columns}\n  settings  {settings}"


def _settings(settings: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in settings.items() if value is not None)


def _state(store: Store, header: dict[str, Any]) -> str:
    if header.get("complete") is True:
        return "complete"
    if "plan_id" not in header:
        return "PARTIAL: no model is stored yet"
    blocks = math.ceil(header["rows"] / header["block_rows"])
    return f"PARTIAL: {count_finished(store):,} of {blocks:,} blocks are written"


def _facts(store: Store, header: dict[str, Any], result: xr.Dataset | None) -> dict[str, str]:
    rows = _rows(header["rows"], header["grid"])
    facts = {"input": header["source"], "rows": rows, "columns": _some(header["features"])}
    if header["weights"] is not None:
        facts["weights"] = header["weights"]
    facts["settings"] = _settings(header["settings"])
    if header.get("complete") is True:
        result = open_result(store, on_grid=False) if result is None else result
        facts |= _groups(result, header) | _findings(result) | _changes(result)
        converged = header["status_counts"][Status.CONVERGED]
        facts["converged"] = f"{converged:,} ({converged / header['rows']:.1%})"
        if background := sum(header["status_counts"][Status.BACKGROUND :][:1]):
            facts["noise"] = f"{background:,} ({background / header['rows']:.1%})"
    return facts


def _groups(result: xr.Dataset, header: dict[str, Any]) -> dict[str, str]:
    if "by" not in header:
        return {}
    lost = result["group"].values[result["group_status"].compute(scheduler=get_sync).values > 0]
    text = f"{result.sizes['group']:,}, by {_some([header['by']])}"
    some = _some(map(str, lost[:_MOST_LISTED])) + ", ..." * (len(lost) > _MOST_LISTED)
    return {"groups": text + f"; {len(lost):,} with no model: {some}" * bool(len(lost))}


def _changes(result: xr.Dataset) -> dict[str, str]:
    if "cluster_change" not in result:
        return {}
    own = result[["cluster_change", "cluster_stable_id", "gone_stable_id"]].compute(
        scheduler=get_sync
    )
    changes, ids, gone = (values.values for values in own.data_vars.values())
    facts = {"continued": f"{np.count_nonzero(changes == 'continued'):,}"}
    for name, some in [*((name, ids[changes == name]) for name in CHANGES[1:]), ("gone", gone)]:
        shown = "; ".join(map(str, some[:_MOST_LISTED])) + "; ..." * (len(some) > _MOST_LISTED)
        facts[name] = f"{len(some):,}, with stable_id {shown}" if len(some) else "none"
    return facts


def _findings(result: xr.Dataset) -> dict[str, str]:
    if "cluster_size" in result:
        modes = result["mode"][:_MOST_MODES].compute(scheduler=get_sync).values
        kinds = [
            result.attrs.get(TIMES, {}).get(name) for name in result["feature"].values.tolist()
        ]
        write = partial(as_text, digits=7)
        places = {f"mode {k}": _some(map(write, mode, kinds)) for k, mode in enumerate(modes)}
        found = {"clusters": _listed(result["cluster_size"], "size")}
        if "levels" in result:
            levels = result["levels"].compute(scheduler=get_sync).values
            found["levels"] = "; ".join(f"{level:,}" for level in levels) + " (most stable first)"
        return found | places
    if "length" in result:
        return {"filaments": _listed(result["length"], "length")}
    return {"sheets": _listed(result["area"], "area")} if "area" in result else {}


def _listed(variable: xr.DataArray, noun: str) -> str:
    values = np.asarray(variable.compute(scheduler=get_sync))
    shown = [f"{v:,.0f}" if v >= 1000 else f"{v:.4g}" for v in values[:_MOST_LISTED]]
    if len(values) > _MOST_LISTED:
        shown.append("...")
    return f"{len(values):,}, of {noun} {'; '.join(shown)}" if shown else "none"
