"""The checks of a custom model's arguments."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._core import checks
from .._core.tracing import Numeric, is_traced
from .assumptions import check_traceable
from .bounds import Bounds, middle
from .coefficients import Coefficient, depends_on_tracers, jets
from .formula import Formula
from .gridded import Gridded, is_labelled
from .varying import EVERYWHERE, coordinates_used, named_coordinates


def is_map(value: Any) -> bool:
    return isinstance(value, Gridded)


def reads_a_map(g: Coefficient, params: PyTree, bounds: Bounds) -> bool:
    blank = jax.tree.map(lambda x: np.full((), np.nan) if is_map(x) else x, params, is_leaf=is_map)
    if depends_on_tracers(g, blank):
        return False
    return bool(np.isnan(jets(g, g, blank, np.array([middle(bounds)])).g[0]))


def checked_parameter(is_for_formula: bool, path: tuple[Any, ...], value: Any) -> Numeric:
    if is_map(value) or (is_for_formula and is_labelled(value) and np.ndim(value)):
        return value if is_map(value) else Gridded(value)
    name = "params" + jax.tree_util.keystr(path)
    array = checks.real_array(name, value)
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got {value}.")
    return array


def checked_coefficient(name: str, source: Callable[..., Any] | str, params: PyTree) -> Coefficient:
    if isinstance(source, str):
        if params is not None and (not isinstance(params, Mapping) or "u" in params):
            raise ValueError(
                f"params must be a dict of names other than 'u' when {name} is a formula, "
                f"got {params!r:.80}."
            )
        if any(np.ndim(value) for value in (params or {}).values()):
            raise ValueError(
                f"params must be single numbers or Gridded maps when {name} is a formula."
            )
        source = Formula(name, source, "u", [*EVERYWHERE, *(params or ())])
        used = coordinates_used(source, params or ())
    elif callable(source):
        used = named_coordinates(source, skipped=1 if params is None else 2)
    else:
        raise ValueError(f"{name} must be a function of u or a formula as text, got {source!r}.")
    coefficient = Coefficient(source, used)
    check_traceable(name, coefficient, params)
    return coefficient
