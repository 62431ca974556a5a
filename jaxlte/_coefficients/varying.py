"""The one notion of a coefficient: a number, a formula, a function or gridded data."""

import contextlib
import inspect
import itertools
from collections.abc import Callable, Collection, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._core import checks
from .._core.tracing import Numeric
from .._expression.user_functions import as_pytree
from .._formulas.formula import CONSTANTS, FUNCTIONS, Formula
from .._formulas.tokens import tokenize
from .._maps.grid import EVERYWHERE
from .._maps.gridded import Gridded, is_in_time, is_map
from .._maps.orientation import is_labelled

Params = Mapping[str, Any]


class PlainFormula(Formula):
    """A formula that reads no key of `params`, even one that is called x or t."""

    def __init__(self, name: str, text: str, allowed: tuple[str, ...]) -> None:
        super().__init__(name, text, allowed[0], allowed)


class ByName(eqx.Module):
    """A Python function that receives coordinates by name."""

    function: Callable[..., Any]
    used: frozenset[str] = eqx.field(static=True)

    def of(self, names: Mapping[str, Any]) -> Numeric:
        return self.function(**{name: names[name] for name in self.used})


# A NumPy or JAX scalar, a `Formula`, a `ByName` or a `Gridded`.
Varying = Any
Given = ArrayLike | str | Callable[..., Any] | Gridded


def named_coordinates(function: Callable[..., Any], skipped: int = 0) -> frozenset[str]:
    """Its parameters called x, y, z or t that have no default, past the first `skipped`."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return frozenset()
    return frozenset(
        p.name
        for p in parameters[skipped:]
        if p.name in EVERYWHERE
        and p.default is p.empty
        and p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
    )


def as_varying(
    name: str, value: Any, allowed: tuple[str, ...], params: Collection[str] = (), **limits: Any
) -> Varying:
    """`limits` are those of `checks.number`, for a plain number."""
    value = Gridded(value) if is_labelled(value) and np.ndim(value) else value
    if is_in_time(value) and "t" not in allowed:
        raise ValueError(
            f"{name} cannot change in time, but this map has times; pick one of them, as in "
            "Gridded(map.values[0])."
        )
    if isinstance(value, Gridded | Formula | ByName):
        return value
    if isinstance(value, str):
        return Formula(name, value, allowed[0], [*allowed, *params])
    if not callable(value):
        return checks.number(name, value, **limits)
    used = named_coordinates(value)
    if not used <= set(allowed):
        raise ValueError(
            f"{name} may depend on {', '.join(allowed)}, but not on {min(used - set(allowed))}."
        )
    return ByName(as_pytree(value, **dict.fromkeys(used, np.zeros(3))), used)


def as_unshadowed(
    name: str, value: Any, allowed: tuple[str, ...], params: Params, **limits: Any
) -> Varying:
    """As `as_varying`, but no key of `params` takes the place of a coordinate or a constant.

    This is for u0, the diffusivity, the mask and the walls, whose stored formulas rely on that.
    """
    text = value.text if isinstance(value, Formula) else value
    if not isinstance(text, str):
        return as_varying(name, value, allowed, **limits)
    with contextlib.suppress(ValueError):
        return PlainFormula(name, text, allowed)
    formula = as_varying(name, text, allowed, params)
    for key, given in keys_read(formula, params).items():
        if key in allowed or key in CONSTANTS:
            raise ValueError(
                f"{name}: {key} is both a key of params and a coordinate or constant; rename it."
            )
        if is_in_time(given) and "t" not in allowed:
            raise ValueError(f"{name} cannot change in time, but it reads {key}, which has times.")
        if not is_map(given) and getattr(given, "shape", None) != ():
            raise ValueError(
                f"{name} reads {key}, which must then be one number or Gridded(values)."
            )
    return formula


def as_wall_value(name: str, value: Any) -> Varying:
    """A wall is made before its model is known, so any word may yet be a key of `params`."""
    tokens = tokenize(value) if isinstance(value, str) else []
    words = {
        token.text
        for token, after in itertools.pairwise(tokens)
        if token.kind == "name" and not (token.text in FUNCTIONS and after.text == "(")
    }
    keys = dict.fromkeys(words - {*EVERYWHERE, *CONSTANTS}, np.ones(()))
    return as_unshadowed(name, value, EVERYWHERE, keys)


def is_number(value: Varying) -> bool:
    return not isinstance(value, Gridded | Formula | ByName)


def keys_read(tree: PyTree, params: Any) -> dict[str, Any]:
    """The entries of `params` that a coefficient's formula names, or those of several."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Formula))
    formulas = [x for x in leaves if isinstance(x, Formula) and not isinstance(x, PlainFormula)]
    entries = params.items() if isinstance(params, Mapping) else ()
    return {key: value for key, value in entries if any(key in x.used for x in formulas)}


def coordinates_used(value: Varying, params: Collection[str] = ()) -> frozenset[str]:
    """A key that it reads hides a coordinate of the same name. A map in time uses t."""
    used = frozenset("t" if any(map(is_in_time, maps_read(value, params).values())) else "")
    if isinstance(value, Formula):
        hidden = () if isinstance(value, PlainFormula) else params
        return used | (value.used & set(EVERYWHERE) - set(hidden))
    return value.used if isinstance(value, ByName) else used


def maps_read(value: Varying, params: Any = None) -> dict[str, Gridded]:
    """The coefficient itself if it is a map, or those of `params` that its formula names."""
    read = {"": value} | keys_read(value, params)
    return {key: x for key, x in read.items() if is_map(x)}
