"""Models: the drift f, the diffusion g and the interval that they preserve."""

import abc
from collections.abc import Collection, Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree, ScalarLike

from .._coefficients.by_node import ByNode, is_by_node
from .._coefficients.varying import Given, Varying, as_varying
from .._core import checks
from .._core.tracing import Numeric
from .._expression.user_functions import StaticFunction
from .._maps.grid import EVERYWHERE
from .._maps.gridded import changed, maps_in
from .equation import Equation, QuadraticForm
from .species import Names
from .vector_fields import VectorField, by_key

Values = Float[Array, "*shape"]


class Model(eqx.Module):
    """The pointwise part, f(u) dt + noise g(u) dW, of an equation with u in `bounds`."""

    noise: eqx.AbstractVar[Varying]
    bounds: eqx.AbstractVar[tuple[float, float]]

    @abc.abstractmethod
    def drift(self, u: Values) -> Values:
        """f(u), elementwise."""

    @abc.abstractmethod
    def diffusion(self, u: Values) -> Values:
        """g(u), elementwise, without the factor `noise`."""

    def _equation(self) -> Equation:
        # The model stands for its own params.
        quiet = changed(self, noise=np.zeros(()))
        return Equation(_BY_METHODS, quiet, (self.bounds,), form=_built_in_form(self))


_BY_METHODS = tuple(
    VectorField.in_u(StaticFunction(method, None, None))
    for method in (lambda u, model: model.drift(u), lambda u, model: model.diffusion(u))
)


def equation_of(model: Model) -> Equation:
    return model._equation()


def noise_count(model: Model) -> int:
    return len(getattr(model, "noise_names", "W"))


def checked_noise(noise: Given, params: Collection[str] = ()) -> Varying:
    if is_by_node(noise):
        return ByNode("noise", noise)
    return as_varying("noise", noise, EVERYWHERE, params, minimum=0)


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise ValueError(f"model must be a model such as jaxlte.AllenCahn(), got {model!r:.80}.")


class Written(Model):
    """A model that the user wrote, which may read parameters, maps, the place and the time."""

    params: eqx.AbstractVar[PyTree]


def species_of(model: object) -> Names | None:
    """None for a model whose fields have no axis of species."""
    return getattr(model, "species", None)


def bounds_of(model: Model) -> Any:
    """A pair, or one for each species."""
    return getattr(model, "limits", model.bounds)


def named_params(model: Model) -> Mapping[str, Any]:
    """The parameters that formulas can read."""
    return by_key(model.params) if isinstance(model, Written) else {}


def maps_of(model: Model) -> list[Any]:
    return maps_in(model.params if isinstance(model, Written) else None)


class AllenCahn(Model):
    """f(u) = u - u³ and g(u) = 1 - u², on [-1, 1]."""

    noise: Varying
    bounds: tuple[float, float] = eqx.field(static=True)

    def __init__(self, noise: Given = 1.0) -> None:
        self.noise = checked_noise(noise)
        self.bounds = (-1.0, 1.0)

    def drift(self, u: Values) -> Values:
        return u * self.diffusion(u)

    def diffusion(self, u: Values) -> Values:
        return (1 - u) * (1 + u)


class Nagumo(Model):
    """f(u) = u (1 - u)(u - gamma) and g(u) = u (1 - u), on [0, 1]."""

    gamma: Numeric
    noise: Varying
    bounds: tuple[float, float] = eqx.field(static=True)

    def __init__(self, gamma: ScalarLike = 0.25, noise: Given = 1.0) -> None:
        self.gamma = checks.number("gamma", gamma)
        self.noise = checked_noise(noise)
        self.bounds = (0.0, 1.0)

    def drift(self, u: Values) -> Values:
        return self.diffusion(u) * (u - self.gamma)

    def diffusion(self, u: Values) -> Values:
        return u * (1 - u)


class SIS(Model):
    """f(u) = g(u) = u (1 - u), on [0, 1]."""

    noise: Varying
    bounds: tuple[float, float] = eqx.field(static=True)

    def __init__(self, noise: Given = 1.0) -> None:
        self.noise = checked_noise(noise)
        self.bounds = (0.0, 1.0)

    def drift(self, u: Values) -> Values:
        return self.diffusion(u)

    def diffusion(self, u: Values) -> Values:
        return u * (1 - u)


def _built_in_form(model: Model) -> QuadraticForm:
    if isinstance(model, Nagumo):
        return QuadraticForm((1 - 2 * model.gamma) / 4, 0.25, 0.5)
    return QuadraticForm(0.5, 0.0, 0.5) if isinstance(model, SIS) else QuadraticForm(0.0, 1.0, 1.0)
