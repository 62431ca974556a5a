"""div(D grad u) as fluxes between cells, and the walls of the box."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.rounding import RandomRounding
from .._core.shapes import Fields
from .._core.timed import Timed, now
from .._core.tracing import Numeric, namespace
from .._equation.domain import Domain
from .forms import with_ghosts

Pair = tuple[Fields, Fields]


class Walls(eqx.Module):
    """Puts Dirichlet values that move on their nodes. Others never leave them."""

    values: tuple[Numeric | Timed, ...]
    faces: tuple[tuple[int, int], ...] = eqx.field(static=True)

    def __init__(self, domain: Domain) -> None:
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


def layer(value: Numeric, u: Fields, axis: int) -> Fields:
    return jnp.broadcast_to(value, (*u.shape[:axis], 1, *u.shape[axis + 1 :]))


def _neighbours(u: Fields, ghosts: Pair | None, axis: int) -> Pair:
    size = u.shape[axis]
    before, after = ghosts or (lax.index_in_dim(u, end, axis) for end in (size - 1, 0))
    padded = with_ghosts(u, before, after, axis)
    return lax.slice_in_dim(padded, 0, size, axis=axis), lax.slice_in_dim(
        padded, 2, None, axis=axis
    )


def _transposed(axis: int, ghosts: Pair | None, cotangents: Pair) -> tuple[Fields, Pair | None]:
    """The same shifts the other way. Autodiff would make pads, which XLA does not vectorise."""
    behind, ahead = cotangents
    lost = lax.index_in_dim(behind, 0, axis), lax.index_in_dim(ahead, -1, axis)
    nothing = ghosts and (0 * lost[0], 0 * lost[1])
    moved = _neighbours(behind, nothing, axis)[1] + _neighbours(ahead, nothing, axis)[0]
    return moved, ghosts and lost


_quickly_transposed = jax.custom_vjp(_neighbours, nondiff_argnums=(2,))
_quickly_transposed.defvjp(
    lambda u, ghosts, axis: (_neighbours(u, ghosts, axis), ghosts), _transposed
)


class Flux(eqx.Module):
    """The rates at which nodes move towards their two neighbours along one axis.

    The neighbour beyond a Robin wall is its value.
    """

    below: Numeric
    above: Numeric
    ghosts: tuple[Numeric | Timed, Numeric | Timed] | None  # None on a periodic axis
    axis: int = eqx.field(static=True)
    # Plain slices are slower to differentiate backwards, but can be differentiated forwards.
    is_plain: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, domain: Domain, index: int) -> "Flux":
        axis, spacing = domain.grid.axes[index], domain.spacings[index]
        faces = domain.faces[2 * index : 2 * index + 2]
        ahead = domain.barriers.links[index] / spacing**2
        ahead = ahead * domain.grid.along(index, np.ones(axis.size))
        xp = namespace(ahead, [face.rate for face in faces])
        rates = [xp.roll(ahead, 1, index), ahead]
        for side, face in enumerate(() if axis.wraps else faces):
            is_wall = domain.grid.along(index, np.arange(axis.size) == face.end % axis.size)
            rates[side] = xp.where(is_wall, face.rate / spacing, rates[side])
        below, above = (
            domain.masked(rate / domain.grid.along(index, axis.cells), 0)[..., None]
            for rate in rates
        )
        low, high = (
            domain.wall_value(face) if face.kind == "robin" else np.zeros(()) for face in faces
        )
        return cls(below, above, None if axis.wraps else (low, high), index)

    def __call__(self, u: Fields) -> Fields:
        ghosts: Any = self.ghosts and tuple(
            layer(now(ghost), u, self.axis) for ghost in self.ghosts
        )
        behind, ahead = (_neighbours if self.is_plain else _quickly_transposed)(
            u, ghosts, self.axis
        )
        return self.below * (behind - u) + self.above * (ahead - u)

    def limited(self, dt: Numeric) -> "Flux":
        """Weights for one step. A node on a fast Robin wall moves no further than its balance."""
        factor = dt / namespace(self, dt).maximum(dt * (self.below + self.above), 1)
        return Flux(self.below * factor, self.above * factor, self.ghosts, self.axis)


class Generator(eqx.Module):
    """div(D grad u), which is 0 at Dirichlet nodes and outside the mask."""

    fluxes: tuple[Flux, ...]
    is_free: Numeric | None  # None if the box has no Dirichlet face
    walls: Walls
    rounding: RandomRounding = RandomRounding()  # for whoever adds it to u

    @classmethod
    def of(cls, domain: Domain) -> "Generator":
        grid = domain.grid
        fluxes = tuple(Flux.of(domain, index) for index in range(grid.ndim))
        return cls(fluxes, None if grid.is_free.all() else grid.is_free[..., None], Walls(domain))

    def __call__(self, u: Fields) -> Fields:
        plain = tuple(dataclasses.replace(flux, is_plain=True) for flux in self.fluxes)
        return dataclasses.replace(self, fluxes=plain).change(self.walls(u))

    def change(self, u: Fields) -> Fields:
        first, *others = (flux(u) for flux in self.fluxes)
        return self.where_free(sum(others, first))

    def where_free(self, change: Fields) -> Fields:
        return change if self.is_free is None else jnp.where(self.is_free, change, 0)

    @property
    def fastest(self) -> Numeric:
        """The largest rate at which a node loses its value."""
        total: Numeric = sum(flux.below + flux.above for flux in self.fluxes)
        return total.max()
