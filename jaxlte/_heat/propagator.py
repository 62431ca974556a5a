"""The heat step: the choice of its form, and its derivatives."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.memory import fits_in_memory
from .._core.tracing import Numeric, detached, numpy_rules, to_working, working_dtype
from .._equation.grid import Grid
from .forms import Band, Dense, Fields, with_ghosts
from .kernels import Exponential, Kernel, Resolvent

# The largest ratio for one application of a band, with room for a rounded step count.
_BAND_RATIO = 1.001
# One band costs about as much as the two dense products at this many nodes.
_NODES_PER_BAND = {"cpu": 32}
_NODES_PER_BAND_ON_ACCELERATOR = 256


def laplacian(grid: Grid, u: Fields) -> Fields:
    """Second differences, not divided by dx². They are zero at Dirichlet ends."""
    before, after = (u[-1:], u[:1]) if grid.kind == "periodic" else (u[1:2], u[-2:-1])
    padded = with_ghosts(u, before, after)
    return jnp.where(grid.is_free[:, None], (padded[:-2] - u) + (padded[2:] - u), 0)


class Laplacian(eqx.Module):
    """diffusivity Δ."""

    rate: Numeric
    grid: Grid = eqx.field(static=True)

    def __call__(self, u: Fields) -> Fields:
        return self.rate * laplacian(self.grid, u)


class Propagator(eqx.Module):
    """exp(ratio Δ), or (1 - ratio Δ)^-1 if `implicit`, where ratio = diffusivity dt / dx²."""

    ratio: Numeric
    band: Band | None
    dense: Dense | None
    grid: Grid = eqx.field(static=True)
    implicit: bool = eqx.field(static=True)

    @numpy_rules()
    def __init__(
        self,
        grid: Grid,
        ratio: Numeric,
        *,
        at_most: float | None,
        platform: str,
        implicit: bool = False,
    ) -> None:
        """`at_most` bounds a ratio that may be traced. Without it both forms are built."""
        kernel: Kernel = Resolvent() if implicit else Exponential()
        repeats = 1 if at_most is None else math.ceil(at_most / _BAND_RATIO)
        affordable = grid.n // _NODES_PER_BAND.get(platform, _NODES_PER_BAND_ON_ACCELERATOR)
        is_banded = repeats == 1 or (repeats <= affordable and not implicit)
        self.ratio, self.grid, self.implicit = to_working(ratio), grid, implicit
        self.band = self.dense = None
        if is_banded:
            widest = 0.5 if at_most is not None and at_most <= _BAND_RATIO / 2 else 1.0
            reach = kernel.reach(widest, float(np.finfo(working_dtype()).eps) / 4)
            self.band = to_working(Band(kernel, grid, detached(ratio), reach, repeats))
        if at_most is None or not is_banded:
            fits_in_memory(
                f"the heat propagator for n = {grid.n}", 48.0 * grid.size**2, "shorten dt"
            )
            self.dense = to_working(Dense(kernel, grid, detached(ratio)))

    def __call__(self, u: Fields) -> Fields:
        return _propagate(self, u)

    def _apply(self, u: Fields, *, transposed: bool = False) -> Fields:
        forms = [form for form in (self.band, self.dense) if form is not None]
        maps = [form.transposed if transposed else form.__call__ for form in forms]
        if len(maps) == 1:
            return maps[0](u)
        return lax.cond(self.ratio <= _BAND_RATIO, *(jax.tree_util.Partial(m) for m in maps), u)


@eqx.filter_custom_vjp
def _differentiable(inputs: tuple[Numeric, Fields], propagator: Propagator) -> Fields:
    return propagator._apply(inputs[1])


@_differentiable.def_fwd
def _forward(perturbed: Any, inputs: tuple[Numeric, Fields], propagator: Propagator) -> Any:
    result = propagator._apply(inputs[1])
    return result, result


@_differentiable.def_bwd
def _backward(
    result: Fields, cotangent: Fields, perturbed: Any, inputs: Any, propagator: Propagator
) -> tuple[Numeric, Fields]:
    # The derivative by the ratio is Δ P u for the exponential, and P Δ P u for the resolvent.
    pulled = propagator._apply(cotangent, transposed=True)
    weight = pulled if propagator.implicit else cotangent
    return jnp.sum(weight * laplacian(propagator.grid, result)), pulled


def _propagate(propagator: Propagator, u: Fields) -> Fields:
    return _differentiable((propagator.ratio, u), detached(propagator))
