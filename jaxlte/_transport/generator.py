"""All the transport of one species, and the walls of its box."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from .._core.rounding import RandomRounding
from .._core.shapes import Fields
from .._core.tracing import Numeric
from .._domains.network_space import NetworkSpace
from .._domains.species_domain import SpeciesDomain
from .._expression.timed import Timed, now
from .flux import Exchange, Flux, layer
from .routes import Routes


class Walls(eqx.Module):
    """The Dirichlet values that move, which it puts on their nodes. Others never leave them."""

    values: tuple[Numeric | Timed, ...]
    faces: tuple[tuple[int, int], ...] = eqx.field(static=True)

    def __init__(self, domain: SpeciesDomain) -> None:
        faces = [face for face in domain.faces[::-1] if face.kind == "dirichlet"]
        values = tuple(domain.wall_value(face) for face in faces)
        moves = any(isinstance(value, Timed) for value in values)
        self.values = values if moves else ()
        self.faces = tuple((face.axis, face.end) for face in faces) if moves else ()

    def __call__(self, u: Fields) -> Fields:
        for (axis, end), value in zip(self.faces, self.values, strict=True):
            u = lax.dynamic_update_slice_in_dim(
                u, layer(now(value), u, axis), end % u.shape[axis], axis
            )
        return u


class Generator(eqx.Module):
    """du/dt from the transport alone, which is 0 at Dirichlet nodes and outside the mask."""

    fluxes: tuple[Exchange, ...]
    is_free: Numeric | None  # None if the box has no Dirichlet face
    walls: Walls
    rounding: RandomRounding = RandomRounding()  # for whoever adds it to u

    @classmethod
    def of(cls, domain: SpeciesDomain) -> "Generator":
        space = domain.space
        if isinstance(space, NetworkSpace):
            fluxes: tuple[Exchange, ...] = (Routes.of(space.migration),)
        else:
            fluxes = tuple(Flux.of(domain, index) for index in range(space.ndim))
        return cls(
            fluxes, ~space.is_held[..., None] if space.is_held.any() else None, Walls(domain)
        )

    def __call__(self, u: Fields) -> Fields:
        plain = tuple(dataclasses.replace(flux, is_plain=True) for flux in self.fluxes)
        return dataclasses.replace(self, fluxes=plain).change(self.walls(u))

    def held(self) -> "Generator":
        return dataclasses.replace(self, fluxes=tuple(flux.held() for flux in self.fluxes))

    def change(self, u: Fields) -> Fields:
        first, *others = (flux(u) for flux in self.fluxes)
        return self.where_free(sum(others, first))

    def where_free(self, change: Fields) -> Fields:
        return change if self.is_free is None else jnp.where(self.is_free, change, 0)

    @property
    def fastest(self) -> Numeric:
        """The largest rate at which a node loses its value."""
        total: Numeric = sum(flux.total for flux in self.fluxes)
        return total.max()
