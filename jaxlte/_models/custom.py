"""A model made from the user's own coefficients."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._coefficients.varying import Given, Varying
from .._core.bounds import checked_bounds, extent, middle
from .._core.tracing import enable_x64, known, numpy_rules, shaped
from .._expression.staging import stage
from .._expression.user_functions import StaticFunction
from .._maps.gridded import changed, maps_in
from .arguments import (
    checked_coefficient,
    checked_parameter,
    is_map,
    rows_for_nodes,
    with_node_values,
    without_maps,
)
from .assumptions import examine
from .coefficients import Coefficient
from .models import Model, Values, Written, checked_noise
from .noise_kinds import NoiseKind
from .probes import Probe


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

    f: Coefficient
    g: Coefficient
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
        self.f = checked_coefficient("drift", drift, self.params)
        self.g = checked_coefficient("diffusion", diffusion, self.params)
        if self.g.used or _diffusion_reads_a_map(self):
            raise ValueError(
                "diffusion may depend on u and on single numbers only; put a factor that varies "
                "in space or time into noise."
            )
        self._classical = None
        self._classical = classical_noise(self)

    @property
    def used(self) -> frozenset[str]:
        return self.f.used

    def drift(self, u: Values) -> Values:
        if drift_varies(self):
            raise ValueError(
                "this drift varies in space or time, so u alone does not give its value."
            )
        return self.f.elementwise(self.params, u)

    def diffusion(self, u: Values) -> Values:
        return self.g.elementwise(without_maps(self.params), u)


def named_params(model: Model) -> Mapping[str, Any]:
    """The parameters that formulas can read."""
    is_named = isinstance(model, Written) and isinstance(model.params, Mapping)
    return model.params if is_named else {}  # type: ignore[attr-defined]


def maps_of(model: Model) -> list[Any]:
    return maps_in(model.params if isinstance(model, Written) else None)


def drift_varies(model: Model) -> bool:
    """Whether the drift may depend on the place or the time."""
    return isinstance(model, Written) and bool(model.used or maps_of(model))


def drift_at(f: Coefficient, params: PyTree, site: list[Any], u: Values) -> Values:
    params, place = at_site(f.used, params, site)
    return f(params, u, place)


def at_site(used: frozenset[str], params: PyTree, site: list[Any]) -> tuple[PyTree, dict[str, Any]]:
    """The params and the place. `site` has the coordinates, sorted by name, and then the maps."""
    names, values = sorted(used), iter(site[len(used) :])
    params = jax.tree.map(
        lambda x: next(values) if isinstance(x, _MapSlot) else x,
        params,
        is_leaf=lambda x: isinstance(x, _MapSlot),
    )
    return params, dict(zip(names, site, strict=False))


def _no_drift(u: Values, params: PyTree) -> float:
    return 0.0


def noise_alone(g: Callable[..., Any], bounds: tuple[float, float], params: PyTree) -> CustomModel:
    """The model with this g and no drift, for a caller that has checked how g is written."""
    model = object.__new__(CustomModel)
    own = {
        "f": Coefficient(StaticFunction(_no_drift, None, None)),
        "g": Coefficient(g),
        "params": params,
        "_classical": None,
    }
    return changed(model, bounds=bounds, noise=np.ones(()), **own)


class _MapSlot(eqx.Module):
    """Marks the place of a map in `params`."""


def slotted(params: PyTree) -> PyTree:
    """`params` for `at_site`, with the maps taken out."""
    return jax.tree.map(lambda x: _MapSlot() if is_map(x) else x, params, is_leaf=is_map)


def staged_model(model: CustomModel, dtype: np.dtype, convert: Callable[[Any], Any]) -> Probe:
    """f and g as they are now, in this precision. `convert` is applied to each of their numbers."""

    def converted(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: convert(x) if eqx.is_array_like(x) else x, tree)

    (f, g), params = converted((model.f, model.g)), converted(slotted(model.params))
    site = [np.zeros((), dtype)] * (len(f.used) + len(maps_of(model)))
    ones = [np.ones((), dtype)] * len(maps_of(model))
    with enable_x64(dtype == np.float64), numpy_rules():
        drift = stage(lambda *given: drift_at(f, *given), shaped(), params, site)
        diffusion = stage(lambda params, u: drift_at(g, params, ones, u), shaped(), params)
    return Probe(drift, diffusion, model.bounds, len(site))


def known_probe(model: CustomModel) -> Probe | None:
    """f and g in float64, or None if a traced number enters, through a closure too."""
    if known((model.f, model.g, slotted(model.params))) is None:
        return None
    probe = staged_model(model, np.dtype(float), widened)
    return None if known((probe.f, probe.g)) is None else probe


def widened(number: Any) -> np.ndarray:
    if isinstance(number, jax.Array) and jax.dtypes.issubdtype(number.dtype, jax.dtypes.prng_key):
        return number  # type: ignore[return-value]
    array = np.asarray(number)
    return array.astype(float) if array.dtype.kind == "f" else array


def classical_noise(model: Model) -> NoiseKind | None:
    """The classical law that g has, if any. With traced numbers, that which it had when built."""
    if not isinstance(model, CustomModel):
        return None
    probe = known_probe(model)
    return model._classical if probe is None else examine(probe, extent(model.bounds)).kind


def _diffusion_reads_a_map(model: CustomModel) -> bool:
    if not maps_of(model):
        return False
    with jax.ensure_compile_time_eval():
        blank, plain = (
            known(
                model.g.elementwise(
                    without_maps(model.params, value), jnp.asarray(middle(model.bounds))
                ),
                0,
            )
            for value in (np.nan, 1.0)
        )
    return bool(np.isnan(blank) and not np.isnan(plain))
