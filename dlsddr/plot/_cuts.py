"""The stops of a page's slider: what each cut makes of the result, and the command for it."""

import re
import shlex
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dlsddr.estimators.fitted import Fitted
from dlsddr.estimators.loading import load
from dlsddr.io.storage.paths import last_name
from dlsddr.io.storage.stores import redact
from dlsddr.jobs.guards import place_of_store

# Limits of time and of the page's size: the stops, and all their numbers together.
_FEWEST_STOPS, _MOST_STOPS, _MOST_NUMBERS = 4, 60, 2_000_000


class Cuts(NamedTuple):
    levels: list[float]  # a number of clusters, or a least significance
    numbers: np.ndarray  # (levels, objects) that of which each of the result's own is a part, or -1
    significance: np.ndarray  # (levels, objects) of that


def find_cuts(store: Any, tables: xr.Dataset, noun: str) -> Cuts:
    """The model itself is cut, so that the page and the command cannot differ."""
    count, levels = tables.sizes.get(noun, 0), list[float]()
    stops = int(
        np.clip(_MOST_NUMBERS // (tables.sizes.get("peak", count) + 1), _FEWEST_STOPS, _MOST_STOPS)
    )
    if count > 1 and "peak_label" in tables:
        # The slider joins clusters, so it ends before a cut parts one, or takes one from the noise.
        labels = tables["peak_label"].values
        is_mode = np.isin(np.arange(len(labels)), np.unique(labels, return_index=True)[1]) & (
            labels >= 0
        )
        most = min(int(np.r_[is_mode, False].argmin()), count - 1)
        spaced = range(1, most + 1) if most <= stops else np.geomspace(1, most, stops).round()
        stable = tables["levels"].values.tolist() if "levels" in tables else []
        levels = sorted({int(level) for level in (*spaced, *stable) if level <= most})
    elif count > 1 and "significance" in tables and "group" not in tables.sizes:
        own = np.unique(tables["significance"].values)[1:]
        if len(own) > stops:
            own = own[-np.geomspace(1, len(own), stops).round().astype(int)]
        levels = sorted({_rounded_down(value) for value in own.tolist() if value > 0})
        levels = [level for level in levels if level > tables["significance"].values.min()]
    fitted = Fitted(load(store)) if levels else None
    found = [fitted.at_level(level) for level in levels] if fitted else []
    return Cuts(levels, *np.reshape(found, (len(levels), 2, count)).swapaxes(0, 1))


def _rounded_down(value: float) -> float:
    step = 10.0 ** (np.floor(np.log10(value)) - 2)
    return float(f"{np.floor(value / step * (1 - 1e-12)) * step:.3g}")


def cut_commands(store: Any, header: dict[str, Any], levels: list[float]) -> list[str]:
    """Each runs from any folder, and has an output of its own there."""
    options = header.get("reading", {}).copy()
    options["weights"] = None if header["weights"] == "an array" else header["weights"]
    is_named = not redact(store).startswith("memory:")
    options["model"] = redact(place_of_store(store)) if is_named else "RESULT"
    source = header.get("source_place") or header["source"]
    source = "INPUT" if source.startswith(("the given ", "/dev/", "/proc/")) else source
    flags = [f for name, value in options.items() if value is not None for f in _flags(name, value)]
    words = ["dlsddr", header["job"], f"./{source}" if source[:1] == "-" != source else source]
    stem = re.sub(r"\.zarr$|^\W+", "", last_name(redact(store))) if is_named else "cut"
    last = "--clusters" if header["job"] == "cluster" else "--min-significance"
    outputs = (f"{stem}-{header['plan_id'][:4]}-{level:g}.zarr" for level in levels)
    return [
        shlex.join([*words, output, *flags, f"{last}={level}"])
        for output, level in zip(outputs, levels, strict=True)
    ]


def _flags(name: str, value: Any) -> list[str]:
    flag, words = (
        name.replace("_", "-"),
        list(map(str, value if isinstance(value, list) else [value])),
    )
    if isinstance(value, bool):
        return [f"--{'' if value else 'no-'}{flag}"]
    # With "=", a value may begin with a dash.
    return [f"--{flag}={word}" for word in (words if name == "missing" else [",".join(words)])]
