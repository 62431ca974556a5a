"""Argument checks. Each error names the argument, the value and the remedy."""

import numbers
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .tracing import Numeric, is_traced, namespace, working_dtype


def real_array(name: str, value: Any) -> Numeric:
    """`value` as a float64 NumPy array, or as a float JAX array if it is traced.

    What is masked, or is missing in pandas, becomes NaN.
    """
    if is_traced(value):
        return jnp.asarray(value, working_dtype())
    if isinstance(value, list | tuple) and any(map(_has_labels, value)):
        warnings.warn(
            f"{name} is a list of Series, which is read by position and not by their labels. Make "
            "it a DataFrame, or a dict if they are species; or confirm it with .to_numpy().",
            stacklevel=1,
        )
    try:
        array = np.asarray(_with_nans(value))
    except ValueError:
        raise ValueError(f"{name} is ragged; pass a rectangular array of numbers.") from None
    if array.dtype.kind not in "fiub":
        hint = " Put a table's labels in its index, and call astype(float)." * hasattr(
            value, "iloc"
        )
        if array.dtype.kind in "Mm" or any(hasattr(x, "year") for x in array.flat[:1]):
            hint = " Count dates from the start, as in (dates - start).days."
        raise ValueError(f"{name} must hold real numbers, got {value!r:.80}.{hint}")
    return array.astype(np.float64)


def _has_labels(row: Any) -> bool:
    return hasattr(row, "iloc") and list(row.index) != list(range(len(row)))


def _with_nans(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [x if isinstance(x, int | float) else _with_nans(x) for x in value]
    if hasattr(value, "iloc"):
        dtypes = value.dtypes if value.ndim == 2 else [value.dtype]
        if all(dtype.kind in "fiub" for dtype in dtypes):
            return value.astype(float)
    array = np.asanyarray(value)  # a netCDF4 variable gives a masked one
    is_masked = np.ma.isMaskedArray(array) and array.dtype.kind in "fiub"
    return np.ma.filled(array.astype(float), np.nan) if is_masked else array


def number(name: str, value: Any, *, minimum: float = -np.inf, strict: bool = False) -> Numeric:
    """A finite scalar of at least `minimum`. A traced one has only its shape checked."""
    array = real_array(name, value)
    if array.shape != ():
        raise ValueError(
            f"{name} must be a single number, got shape {array.shape}; "
            "use jax.vmap to run several values."
        )
    if is_traced(array):
        return array
    if not np.isfinite(array):
        raise ValueError(f"{name} must be a finite number, got {array}.")
    if array < minimum or (strict and array == minimum):
        relation = "greater than" if strict else "at least"
        raise ValueError(f"{name} must be {relation} {minimum:g}, got {array:g}.")
    return array


def require_concrete(name: str, value: Any) -> None:
    if is_traced(value):
        raise ValueError(
            f"{name} is traced, but it sets the size of the computation; "
            "pass a Python value, or mark it static in jax.jit."
        )


def positive(name: str, value: Any) -> float:
    require_concrete(name, value)
    return float(number(name, value, minimum=0, strict=True))


def count(name: str, value: Any, *, minimum: int = 1) -> int:
    require_concrete(name, value)
    if isinstance(value, np.ndarray | jax.Array) and value.shape == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ValueError(f"{name} must be an integer, got {value!r}.")
    if not minimum <= int(value) < 2**31:
        raise ValueError(f"{name} must be at least {minimum} and below 2**31, got {value}.")
    return int(value)


def is_within(values: Numeric, bounds: Any) -> Numeric:
    """Where `values` are inside `bounds`, in working precision. NaN is not."""
    lower, upper = namespace(bounds).asarray(bounds, working_dtype())
    with np.errstate(over="ignore"):
        rounded = values.astype(working_dtype())
    return (rounded >= lower) & (rounded <= upper) & (abs(rounded) < np.inf)


def within(name: str, values: Numeric, bounds: tuple[float, float]) -> None:
    if is_traced(values):
        return
    values = np.asarray(values)
    bad = ~is_within(values, bounds)
    if bad.any():
        index = np.argwhere(bad)[0]
        place = f" at index {', '.join(map(str, index))}" if len(index) else ""
        value = f"{values[tuple(index)]:.9g}".replace("nan", "NaN")
        raise ValueError(
            f"{name} is {value}{place}; give finite values inside the model's bounds "
            f"[{bounds[0]:g}, {bounds[1]:g}]."
        )


def random_key(key: Any) -> Array:
    """A single typed key, from either of JAX's key formats."""
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return jnp.asarray(key)
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32")
    raise ValueError(f"key must be one JAX key, such as jax.random.key(0), got {key!r:.80}.")
