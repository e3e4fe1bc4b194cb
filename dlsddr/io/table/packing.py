"""Unpack stored values. xarray does it, and this adds the marks of no data that it passes over."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import xarray as xr

from dlsddr.io.table.grid import Gridded

#: NetCDF's own library also masks default fills and what is outside the valid range.
Packing = Literal["cf", "netcdf"]

_DECODING = {"decode_times": False, "decode_timedelta": False, "decode_coords": False}
# What NetCDF leaves in a cell that was never written.
_DEFAULT_FILLS = {
    **{"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295},
    **{"i8": -9223372036854775806, "u8": 18446744073709551614},
    **dict.fromkeys(("f4", "f8"), 9.969209968386869e36),
}


def unpack(stored: xr.Variable, packing: Packing, codes: Sequence[float]) -> xr.Variable:
    """Return lazy values with NaN for no data. The user's ``codes`` match stored values too."""
    attrs, kind = stored.attrs, stored.dtype.str[1:]
    values = xr.decode_cf(xr.Dataset({"values": stored}), **_DECODING).variables["values"]  # type: ignore[arg-type]
    raw, unsigned = stored.data, f"u{kind[1:]}"
    is_packed = "scale_factor" in attrs or "add_offset" in attrs
    absent = [raw == code for code in codes] if is_packed else []
    if packing == "netcdf" and "_FillValue" not in attrs and kind in _DEFAULT_FILLS:
        absent.append(raw == stored.dtype.type(_DEFAULT_FILLS[kind]))
    if packing == "netcdf":
        limits = attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")])
        for limit, beyond in zip(np.ravel(limits), (np.less, np.greater), strict=False):
            # A limit that the stored type cannot hold is in other units, and netCDF4 ignores it.
            if (
                isinstance(limit, int | float | np.number)
                and (own := np.array(limit).astype(kind)) == limit
            ):
                is_unsigned = str(attrs.get("_Unsigned")).lower() == "true" and kind[0] == "i"
                absent.append(
                    beyond(*(x.astype(unsigned) if is_unsigned else x for x in (raw, own)))
                )
    if not absent:
        return values
    floats = values.data if values.dtype.kind == "f" else values.data.astype(np.float64)
    return values.copy(data=np.where(sum(absent) > 0, floats.dtype.type(np.nan), floats))


def unpack_coords(obj: Gridded) -> Gridded:
    marks = {"scale_factor", "add_offset", "_FillValue", "missing_value"}
    packed = {name: own for name, own in obj.coords.variables.items() if marks & own.attrs.keys()}
    if not packed:
        return obj
    named = xr.Dataset({f"_{i}": own.to_base_variable() for i, own in enumerate(packed.values())})
    decoded = xr.decode_cf(named, **_DECODING).variables.values()  # type: ignore[arg-type]
    return obj.assign_coords(xr.Coordinates(dict(zip(packed, decoded, strict=True)), indexes={}))
