"""A model of one species, made from the user's own coefficients."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._coefficients.by_path import ByPath
from .._coefficients.varying import Given, Varying, maps_read
from .._core.bounds import checked_bounds, middle
from .._core.tracing import known
from .._maps.gridded import is_map
from .equation import Equation
from .field_checks import checked_in_u
from .models import Values, Written, checked_noise, maps_of, named_params
from .noise_kinds import NoiseKind
from .params import checked_parameter, rows_for_nodes, slotted, with_node_values, without_maps
from .stand_ins import StandIns
from .vector_fields import VectorField


class CustomModel(Written):
    """Your own f and g, on `bounds = (a, b)`, which may be infinite.

    `drift` and `diffusion` are JAX functions `f(u)`, or `f(u, params)` when `params` is given,
    or formulas in `u` and the keys of `params`. The drift and `noise` may also use x, y, z and t,
    and `noise` and entries of `params` may be `Gridded` maps.

    f must be Lipschitz and must not point outward at a bound. g is a constant times 1, u, √u or
    √(u (1 - u)), moved to the bounds, or any smooth function that is positive inside and vanishes
    at least linearly on each finite bound. Concrete input that breaks an assumption raises a
    `ValueError` that explains which.
    """

    f: VectorField
    g: VectorField
    params: PyTree
    noise: Varying
    bounds: tuple[float, float] = eqx.field(static=True)
    # Recognised when the model was built, for when its parameters are traced later.
    _classical: NoiseKind | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        drift: Callable[..., Any] | str,
        diffusion: Callable[..., Any] | str,
        bounds: tuple[float, float],
        noise: Given = 1.0,
        params: PyTree = None,
    ) -> None:
        self.bounds = checked_bounds(bounds)
        check = functools.partial(checked_parameter, isinstance(drift, str))
        params = with_node_values(params, rows_for_nodes(drift, params), noise)
        self.params = jax.tree.map_with_path(check, params, is_leaf=is_map)
        self.noise = checked_noise(noise, named_params(self))
        self.f = checked_in_u("drift", drift, self.params)
        self.g = checked_in_u("diffusion", diffusion, self.params)
        if self.g.used or (_diffusion_reads_a_map(self) and not _differs_only_by_path(self)):
            raise ValueError(
                "diffusion may depend on u and on single numbers only; put a factor that varies "
                "in space or time into noise. A formula for it may also read a ByPath."
            )
        self._classical = None
        if (equation := self._equation()).is_scalar:
            self._classical = StandIns(equation).classical_kind

    def _equation(self) -> Equation:
        fields, params = (self.f, self.g), slotted(self.params)
        return Equation(fields, params, (self.bounds,), kind_as_built=self._classical)

    @property
    def used(self) -> frozenset[str]:
        """The coordinates that it reads, and t."""
        return self.f.used

    def drift(self, u: Values) -> Values:
        if self._equation().site_size:
            raise ValueError(
                "this drift varies in space or time, so u alone does not give its value."
            )
        return _elementwise(self.f, self.params, u)

    def diffusion(self, u: Values) -> Values:
        return _elementwise(self.g, without_maps(self.params), u)


def _elementwise(field: VectorField, params: PyTree, u: Values | float) -> Values:
    params = jax.tree.map(jnp.asarray, params)
    return jnp.vectorize(lambda x: field.of_one(params, x))(jnp.asarray(u, float))


def _diffusion_reads_a_map(model: CustomModel) -> bool:
    def g(value: float) -> Any:
        return known(
            _elementwise(model.g, without_maps(model.params, value), middle(model.bounds)), 0
        )

    with jax.ensure_compile_time_eval():
        return bool(maps_of(model) and np.isnan(g(np.nan)) and not np.isnan(g(1.0)))


def _differs_only_by_path(model: CustomModel) -> bool:
    read = maps_read(model.g.function, named_params(model)).values()
    return bool(read) and all(isinstance(x, ByPath) for x in read)
