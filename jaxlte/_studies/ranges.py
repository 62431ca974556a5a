"""Unconstrained coordinates for parameters that must stay in a range."""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._domains.parameters import Values
from .._models.coupled import Coupled
from .._models.models import named_params
from .._problems.problem import Problem

Range = tuple[float, float]


def resolve_ranges(
    problem: Problem, values: Values, given: Mapping[str, Range] | None
) -> dict[str, Range]:
    """Each parameter's open interval: the given one, cut down to what the model allows."""
    anything, positive = (-math.inf, math.inf), (0.0, math.inf)
    model = problem.model
    allowed = dict.fromkeys(
        ["noise", "diffusivity", "rates", "correlation_length", "smoothness"], positive
    )
    if isinstance(model, Coupled):
        allowed |= {f"diffusivity.{name}": positive for name in model.species}
        allowed |= {f"u0.{name}": bounds for name, bounds in model.bounds.items()}
        if "u0" in values and len(set(model.limits)) > 1:
            raise ValueError(
                f"the species' bounds differ, so name each, as 'u0.{model.species[0]}'."
            )
    allowed["u0"] = model.limits[0] if isinstance(model, Coupled) else model.bounds
    hidden = allowed if isinstance(model, Coupled) else ("correlation_length", "smoothness")
    allowed = {k: x for k, x in allowed.items() if k not in hidden or k not in named_params(model)}
    given = dict(given or {})
    if unknown := set(given) - set(values):
        raise ValueError(f"ranges names {sorted(unknown)}, which wrt does not.")
    if hasattr(problem.model, "gamma"):
        given.setdefault("gamma", (0.0, 1.0))
    ranges = {}
    for name, value in values.items():
        lows, highs = zip(given.get(name, anything), allowed.get(name, anything), strict=True)
        low, high = ranges[name] = float(max(lows)), float(min(highs))
        if not all(np.all((low < x) & (x < high)) for x in jax.tree.leaves(value)):
            raise ValueError(
                f"{name} starts at {value}, which is not strictly inside its range "
                f"({low:g}, {high:g}); change the start, or pass ranges."
            )
    return ranges


def units_of(values: Values) -> dict[str, float]:
    """Of single numbers that are not 0. A step then changes each by a share of its size."""
    singles = {n: x for n, x in values.items() if getattr(x, "shape", None) == ()}
    return {name: abs(float(x)) / 2 for name, x in singles.items() if x}


def constrain(free: Values, ranges: dict[str, Range], units: dict[str, float]) -> Values:
    def inside(z: Array, name: str) -> Array:
        low, high = ranges[name]
        if math.isfinite(low) and math.isfinite(high):
            return low + (high - low) * jax.nn.sigmoid(z)
        if math.isfinite(low):
            return low + jnp.exp(z)
        if math.isfinite(high):
            return high - jnp.exp(-z)
        return units[name] * jnp.sinh(z) if name in units else z

    return {n: jax.tree.map(lambda z, n=n: inside(z, n), free[n]) for n in ranges}


def unconstrain(values: Values, ranges: dict[str, Range], units: dict[str, float]) -> Values:
    def free(x: Array, name: str) -> Array:
        low, high = ranges[name]
        if math.isinf(low) and math.isinf(high):
            return jnp.arcsinh(x / units[name]) if name in units else jnp.asarray(x)
        above = jnp.log(x - low) if math.isfinite(low) else 0
        return jnp.asarray(above - (jnp.log(high - x) if math.isfinite(high) else 0))

    return {n: jax.tree.map(lambda x, n=n: free(x, n), values[n]) for n in ranges}
