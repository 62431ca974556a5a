"""A model made from the user's own coefficients."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree, ScalarLike

from .._core import checks
from .._core.staging import polynomial_degree, stage
from .._core.tracing import Numeric, is_traced, working_dtype
from .assumptions import check_assumptions, check_traceable, checked_bounds
from .coefficients import Coefficient, Jets, depends_on_tracers, jets
from .formula import Formula
from .models import Model, QuadraticForm, Values, checked_noise

T = TypeVar("T")


class CustomModel(Model):
    """Any f and g that meet the method's assumptions, on `bounds = (a, b)`.

    `drift` and `diffusion` are JAX functions `f(u)`, or `f(u, params)` when `params` is given,
    or formulas in `u` and the keys of `params`. g must be positive inside the bounds and vanish
    at least linearly on them, f / g must stay bounded, and both must be smooth. Concrete input
    that breaks an assumption raises a `ValueError` that explains which.
    """

    f: Coefficient
    g: Coefficient
    params: PyTree
    noise: Numeric
    bounds: tuple[float, float] = eqx.field(static=True)

    def __init__(
        self,
        drift: Callable[..., Any] | str,
        diffusion: Callable[..., Any] | str,
        bounds: tuple[float, float],
        noise: ScalarLike = 1.0,
        params: PyTree = None,
    ) -> None:
        self.bounds = checked_bounds(bounds)
        self.noise = checked_noise(noise)
        self.params = jax.tree.map_with_path(_checked_parameter, params)
        self.f = _coefficient("drift", drift, self.params)
        self.g = _coefficient("diffusion", diffusion, self.params)

    def __check_init__(self) -> None:
        if self._is_concrete():
            checked(self)

    def drift(self, u: Values) -> Values:
        return self.f.elementwise(self.params, u)

    def diffusion(self, u: Values) -> Values:
        return self.g.elementwise(self.params, u)

    def _is_concrete(self) -> bool:
        return not any(depends_on_tracers(c, self.params) for c in (self.f, self.g))

    def _jets(self, u: Numeric) -> Jets:
        return jets(self.f, self.g, self.params, u)

    def _quadratic_form(self) -> QuadraticForm | None:
        # Read off the program's structure, so the choice of sampler holds for all parameters.
        like = jax.ShapeDtypeStruct((), working_dtype())
        f_degree, g_degree = (
            polynomial_degree(stage(lambda p, u, c=c: c(p, u), like, self.params))
            for c in (self.f, self.g)
        )
        if f_degree > 3 or g_degree > 2:
            return None
        lower, upper = self.bounds
        half = (upper - lower) / 2
        u: Numeric = np.array([lower + half / 2, upper - half / 2, lower, upper])
        if self._is_concrete():
            checked(self)
            f, _, g, _, _ = self._jets(u)
        else:
            f, g = self.drift(u), self.diffusion(u)
            f_vanishes, g_vanishes = (abs(v[2:]).max() <= 1e-4 * abs(v).max() for v in (f, g))
            g = g * jnp.where(f_vanishes & g_vanishes & (g[0] > 0), 1, jnp.nan)
        unit = 0.75 * half
        return QuadraticForm((f[0] + f[1]) / (2 * unit), (f[1] - f[0]) / unit, g[0] / unit)


@dataclasses.dataclass(frozen=True)
class _Keyed:
    key: tuple[Any, ...]
    model: CustomModel = dataclasses.field(compare=False)


def cached_by_coefficients(function: Callable[[CustomModel], T]) -> Callable[[CustomModel], T]:
    """Remember a function of a concrete model's f, g and bounds."""
    cached = functools.lru_cache(maxsize=8)(lambda keyed: function(keyed.model))

    def lookup(model: CustomModel) -> T:
        leaves, structure = jax.tree.flatten((model.f, model.g, model.params))
        values = tuple((np.shape(x), np.asarray(x).tobytes()) for x in leaves)
        return cached(_Keyed((structure, values, model.bounds, working_dtype()), model))

    return lookup


@cached_by_coefficients
def checked(model: CustomModel) -> None:
    """Called on each use, since parameters may have been replaced after the model was built."""
    check_assumptions(model._jets, model.bounds)


def _checked_parameter(path: tuple[Any, ...], value: Any) -> Numeric:
    name = "params" + jax.tree_util.keystr(path)
    array = checks.real_array(name, value)
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got {value}.")
    return array


def _coefficient(name: str, source: Callable[..., Any] | str, params: PyTree) -> Coefficient:
    if isinstance(source, str):
        if params is not None and (not isinstance(params, Mapping) or "u" in params):
            raise ValueError(
                f"params must be a dict of names other than 'u' when {name} is a formula, "
                f"got {params!r:.80}."
            )
        if any(np.ndim(value) for value in (params or {}).values()):
            raise ValueError(f"params must be single numbers when {name} is a formula.")
        source = Formula(name, source, "u", params or ())
    elif not callable(source):
        raise ValueError(f"{name} must be a function of u or a formula as text, got {source!r}.")
    coefficient = Coefficient(source)
    check_traceable(name, coefficient, params)
    return coefficient
