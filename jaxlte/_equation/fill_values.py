"""The rules for missing values that xarray leaves to its caller."""

from typing import Any

import numpy as np

# What NetCDF leaves where nothing was written. Bytes have no such value.
_UNWRITTEN = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_UNWRITTEN |= {"i8": -9223372036854775806, "u8": 18446744073709551614}
_UNWRITTEN_FLOAT = 9.969209968386869e36


def decoded(array: Any) -> Any:
    """The values of an `xarray.DataArray`, unpacked, with NaN where they are missing."""
    values, attrs, encoding = array.values, array.attrs, array.encoding
    if values.dtype.kind not in "fiu":
        return values
    # Arithmetic keeps attributes but drops the encoding, and then they describe other numbers.
    if "dtype" not in encoding:
        is_filler = np.isin(values, attrs["_FillValue"]) if "_FillValue" in attrs else np.False_
        return np.where(is_filler, np.nan, values) if is_filler.any() else values
    if {"_FillValue", "missing_value", "scale_factor", "add_offset"} & attrs.keys():
        import xarray

        bare = xarray.Dataset({"values": (array.dims, values, attrs)})
        array = xarray.decode_cf(bare, decode_times=False, decode_timedelta=False)["values"]
        values, attrs, encoding = array.values, array.attrs, array.encoding
    stored = np.dtype(encoding.get("dtype", values.dtype))
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    packed = values if (scale, offset) == (1, 0) else (values.astype(float) - offset) / scale
    if stored.kind in "iu" and packed is not values:
        packed = np.rint(packed)
    is_missing = np.zeros(values.shape, bool)
    if stored.kind == "f":
        is_missing |= (packed > 0.9999 * _UNWRITTEN_FLOAT) & (packed < 1.0001 * _UNWRITTEN_FLOAT)
    elif encoding.get("_FillValue") is None and stored.str[1:] in _UNWRITTEN:
        is_missing |= packed == _UNWRITTEN[stored.str[1:]]
    limits: Any = np.ravel(attrs.get("valid_range", []))
    if len(limits) != 2:
        limits = attrs.get("valid_min"), attrs.get("valid_max")
    for limit, is_beyond in zip(map(np.ravel, limits), (np.less, np.greater), strict=True):
        if limit.dtype.kind not in "fiu":
            continue
        if limit.dtype.kind == "i" and str(encoding.get("_Unsigned")).lower() == "true":
            limit = limit.astype(f"u{stored.itemsize}")
        if limit.dtype.kind == "f" and stored.kind != "f":
            # A limit of the unpacked type is in unpacked units, and packing rounds across it.
            slack = abs(scale) / 2 * (packed is not values) * (-1 if is_beyond is np.less else 1)
            is_missing |= is_beyond(values, limit[0] + slack)
        else:
            is_missing |= is_beyond(
                packed, limit.astype(stored)[0] if stored.kind == "f" else limit[0]
            )
    return np.where(is_missing, np.nan, values) if is_missing.any() else values
