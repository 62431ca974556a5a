"""Models: the drift f, the diffusion g and the interval that they preserve."""

import abc
from collections.abc import Collection
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, PyTree, ScalarLike

from .._coefficients.by_node import ByNode, is_by_node
from .._coefficients.varying import Given, Varying, as_varying
from .._core import checks
from .._core.tracing import Numeric
from .._maps.grid import EVERYWHERE

Values = Float[Array, "*shape"]


class QuadraticForm(NamedTuple):
    """With u scaled to x in [-1, 1]: dx = (1 - x²)((constant + slope x) dt + scale noise dB)."""

    constant: Numeric
    slope: Numeric
    scale: Numeric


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

    @property
    @abc.abstractmethod
    def used(self) -> frozenset[str]:
        """The coordinates that it reads, and t."""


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


def built_in_form(model: Model) -> QuadraticForm:
    if isinstance(model, Nagumo):
        return QuadraticForm((1 - 2 * model.gamma) / 4, 0.25, 0.5)
    return QuadraticForm(0.5, 0.0, 0.5) if isinstance(model, SIS) else QuadraticForm(0.0, 1.0, 1.0)
