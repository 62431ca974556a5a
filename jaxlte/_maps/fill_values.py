"""The rules for missing values that xarray leaves to its caller."""

import re
import warnings
from typing import Any

import numpy as np

# What NetCDF leaves where nothing was written. Bytes have no such value.
_UNWRITTEN = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_UNWRITTEN |= {"i8": -9223372036854775806, "u8": 18446744073709551614}
_UNWRITTEN_FLOAT = 9.969209968386869e36


def decoded(array: Any, may_be_derived: bool = False) -> Any:
    """The values of an `xarray.DataArray`, unpacked, with NaN where they are missing."""
    # What still lies in its file cannot have been changed.
    may_be_derived = may_be_derived and getattr(array.variable, "_in_memory", True)
    values, attrs, encoding = array.values, array.attrs, array.encoding
    if values.dtype.kind not in "fiu":
        return values
    # Arithmetic keeps attributes but drops the encoding, and then they describe other numbers.
    if "dtype" not in encoding or (may_be_derived and _is_unstorable(values, encoding)):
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
    low, high = _limits(attrs, encoding, stored)
    # Classic NetCDF has no unsigned bytes, so a range past 127 is what says that they are.
    if stored == np.int8 and low.size and high.size and low[0] >= 0 and not 0 <= high[0] <= 127:
        is_negative, high = packed < 0, np.where(high < 0, high.astype(np.int16) + 256, high)
        packed = packed + 256.0 * is_negative
        values = values + 256.0 * scale * is_negative
    is_missing = np.zeros(values.shape, bool)
    # xarray compares a marker in its own type, which may not be that of the values.
    for marker in attribute_numbers(encoding.get("missing_value")):
        if marker < 0 and str(encoding.get("_Unsigned")).lower() == "true":
            marker = float(marker) + 256**stored.itemsize
        with np.errstate(over="ignore"):
            is_missing |= packed == (stored.type(marker) if stored.kind == "f" else marker)
    if stored.kind == "f":
        is_missing |= (packed > 0.9999 * _UNWRITTEN_FLOAT) & (packed < 1.0001 * _UNWRITTEN_FLOAT)
    elif encoding.get("_FillValue") is None and stored.str[1:] in _UNWRITTEN:
        # Unpacking in float32 loses the last digits of a wide integer.
        is_rounded = values.dtype == np.float32 and stored.itemsize > 2
        is_missing |= np.isclose(packed, _UNWRITTEN[stored.str[1:]], 1e-6 * is_rounded, 0)
    if low.size or high.size:
        is_known = ~is_missing & ~np.isnan(values)
        is_beyond = _out_of_range(values, packed, is_known, (low, high), stored, scale)
        # `copy(data=...)` and `*=` keep the encoding too.
        if may_be_derived and is_beyond.any():
            warnings.warn(
                f"{is_beyond.sum():,} of the map's values lie outside its valid range, and were "
                "taken as missing. If you changed the values, delete valid_range, valid_min and "
                "valid_max from its attrs; if not, read the file with read_map.",
                stacklevel=4,
            )
        is_missing |= is_beyond
    return np.where(is_missing, np.nan, values) if is_missing.any() else values


def _is_unstorable(values: np.ndarray, encoding: Any) -> bool:
    """Whether it has fractions, where its file has plain integers."""
    is_packed = {"scale_factor", "add_offset"} & encoding.keys()
    is_whole = np.dtype(encoding["dtype"]).kind in "iu" and not is_packed
    return is_whole and bool((values > np.floor(values)).any())


def attribute_numbers(attribute: Any) -> np.ndarray:
    """Some writers give them as text."""
    if isinstance(attribute, str | bytes):
        words = re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", str(attribute))
        return np.array(words, float)
    numbers = np.ravel(attribute)
    return numbers if numbers.dtype.kind in "fiu" else np.empty(0)


def _limits(attrs: Any, encoding: Any, stored: np.dtype) -> list[np.ndarray]:
    """The least and the greatest valid value, each in an array that is empty if it is not given."""
    limits = list(attribute_numbers(attrs.get("valid_range"))[:, None])
    if len(limits) != 2:
        limits = [attribute_numbers(attrs.get(key))[:1] for key in ("valid_min", "valid_max")]
    if str(encoding.get("_Unsigned")).lower() == "true":
        return [v.astype(f"u{stored.itemsize}") if v.dtype.kind == "i" else v for v in limits]
    with np.errstate(over="ignore"):
        return [v.astype(stored) if stored.kind == "f" else v for v in limits]


def _out_of_range(
    values: np.ndarray,
    packed: np.ndarray,
    is_known: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray],
    stored: np.dtype,
    scale: float,
) -> np.ndarray:
    low, high = (v[0] if v.size else end for v, end in zip(limits, (-np.inf, np.inf), strict=True))
    kind = next(limit.dtype for limit in limits if limit.size)
    is_beyond = is_known & ((packed < low) | (packed > high))
    is_doubted = False
    if packed is not values and stored.kind != "f":
        slack = abs(scale) / 2  # packing rounds across a limit
        other = is_known & ((values < low - slack) | (values > high + slack))
        if kind.kind == "f":  # a limit of the unpacked type is in unpacked units
            is_beyond, other = other, is_beyond
        is_mistyped = kind.kind == "f" or kind.itemsize != stored.itemsize
        is_doubted = is_mistyped and not other.any() and 2 * is_beyond.sum() > is_known.sum()
    if is_doubted or (is_known.any() and np.array_equal(is_beyond, is_known)):
        warnings.warn(
            f"the map's valid range, {low:g} to {high:g}, would leave out most or all of its "
            "values, so it was taken for a mistake and passed over. Correct or delete that "
            "attribute, and give read_map any marker of missing data as missing=.",
            stacklevel=5,
        )
        return np.zeros_like(is_beyond)
    return is_beyond
