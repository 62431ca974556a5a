"""The heat step along one axis: the choice of its form, and its derivatives."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.memory import fits_in_memory
from .._core.shapes import Fields
from .._core.tracing import Numeric, detached, numpy_rules, to_working, working_dtype
from .._maps.grid import Axis
from .forms import Band, Dense, along, with_ghosts
from .images import entries
from .kernels import Exponential, Kernel, Resolvent

# The largest ratio for one application of a band, with room for a rounded step count.
_BAND_RATIO = 1.001
# One band costs about as much as the two dense products at this many nodes.
_NODES_PER_BAND = {"cpu": 32}
_NODES_PER_BAND_ON_ACCELERATOR = 256


def _second_differences(grid: Axis, index: int, u: Fields) -> Fields:
    """Along one axis. They are zero at Dirichlet ends."""
    before, after = (lax.index_in_dim(u, k, index) for k in ((-1, 0) if grid.wraps else (1, -2)))
    padded = with_ghosts(u, before, after, index)
    behind, ahead = (lax.slice_in_dim(padded, k, k + grid.size, axis=index) for k in (0, 2))
    return jnp.where(along(grid.is_free, index, u), (behind - u) + (ahead - u), 0)


class Propagator(eqx.Module):
    """exp(ratio Δ), or (1 - ratio Δ)^-1 if `implicit`, where ratio = diffusivity dt / dx²."""

    ratio: Numeric
    band: Band | None
    dense: Dense | None
    grid: Axis = eqx.field(static=True)
    implicit: bool = eqx.field(static=True)
    index: int = eqx.field(static=True)  # of the axis

    @numpy_rules()
    def __init__(
        self,
        grid: Axis,
        ratio: Numeric,
        *,
        at_most: float | None,
        platform: str,
        implicit: bool = False,
        index: int = 0,
    ) -> None:
        """`at_most` bounds a ratio that may be traced. Without it both forms are built."""
        kernel: Kernel = Resolvent() if implicit else Exponential()
        repeats = 1 if at_most is None else math.ceil(at_most / _BAND_RATIO)
        affordable = grid.n // _NODES_PER_BAND.get(platform, _NODES_PER_BAND_ON_ACCELERATOR)
        is_banded = repeats == 1 or (repeats <= affordable and not implicit)
        self.ratio, self.grid, self.implicit = to_working(ratio), grid, implicit
        self.band, self.dense, self.index = None, None, index
        if is_banded:
            widest = 0.5 if at_most is not None and at_most <= _BAND_RATIO / 2 else 1.0
            reach = kernel.reach(widest, float(np.finfo(working_dtype()).eps) / 4)
            self.band = to_working(Band(kernel, grid, detached(ratio), reach, repeats, index))
        if at_most is None or not is_banded:
            fits_in_memory(
                f"the heat propagator for n = {grid.n}", 48.0 * grid.size**2, "shorten dt"
            )
            columns = np.arange(grid.size, dtype=np.int32)[None]
            matrix = entries(kernel, grid, detached(ratio), columns, None)
            self.dense = to_working(Dense(matrix, grid, index))

    def __call__(self, u: Fields) -> Fields:
        return _propagate(self, u)

    def apply(self, u: Fields, *, transposed: bool = False) -> Fields:
        """Without the rule for gradients by the ratio, which rules out forward derivatives."""
        forms = [form for form in (self.band, self.dense) if form is not None]
        maps = [form.transposed if transposed else form.__call__ for form in forms]
        if len(maps) == 1:
            return maps[0](u)
        return lax.cond(self.ratio <= _BAND_RATIO, *(jax.tree_util.Partial(m) for m in maps), u)


@eqx.filter_custom_vjp
def _differentiable(inputs: tuple[Numeric, Fields], propagator: Propagator) -> Fields:
    return propagator.apply(inputs[1])


@_differentiable.def_fwd
def _forward(perturbed: Any, inputs: tuple[Numeric, Fields], propagator: Propagator) -> Any:
    result = propagator.apply(inputs[1])
    return result, result


@_differentiable.def_bwd
def _backward(
    result: Fields, cotangent: Fields, perturbed: Any, inputs: Any, propagator: Propagator
) -> tuple[Numeric, Fields]:
    # The derivative by the ratio is Δ P u for the exponential, and P Δ P u for the resolvent.
    pulled = propagator.apply(cotangent, transposed=True)
    weight = pulled if propagator.implicit else cotangent
    return jnp.sum(weight * _second_differences(propagator.grid, propagator.index, result)), pulled


def _propagate(propagator: Propagator, u: Fields) -> Fields:
    return _differentiable((propagator.ratio, u), detached(propagator))
