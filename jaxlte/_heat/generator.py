"""div(D grad u) as fluxes between cells, and the walls of the box."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.timed import Timed, now
from .._core.tracing import Numeric, namespace
from .._equation.domain import Domain
from .forms import Fields, with_ghosts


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
                u, _layer(now(value), u, axis), end % u.shape[axis], axis
            )
        return u


def _layer(value: Numeric, u: Fields, axis: int) -> Fields:
    return jnp.broadcast_to(value, (*u.shape[:axis], 1, *u.shape[axis + 1 :]))


class Flux(eqx.Module):
    """The rates at which nodes move towards their two neighbours along one axis.

    The neighbour beyond a Robin wall is its value.
    """

    below: Numeric
    above: Numeric
    ghosts: tuple[Numeric | Timed, Numeric | Timed] | None  # None on a periodic axis
    axis: int = eqx.field(static=True)

    @classmethod
    def of(cls, domain: Domain, index: int) -> "Flux":
        axis, spacing, d = domain.grid.axes[index], domain.spacings[index], domain.diffusivity
        faces = domain.faces[2 * index : 2 * index + 2]
        xp = namespace(d, spacing, domain.inside, [face.rate for face in faces])
        # The harmonic mean carries the right flux through a jump.
        d = domain.masked(d, 0)
        other = xp.roll(d, -1, index)
        ahead = 2 * d * other / xp.where(d + other > 0, d + other, 1) / spacing**2
        ahead = ahead * domain.grid.along(index, np.ones(axis.size))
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
        size = u.shape[self.axis]
        if self.ghosts is None:
            before, after = (lax.index_in_dim(u, end, self.axis) for end in (size - 1, 0))
        else:
            before, after = (_layer(now(ghost), u, self.axis) for ghost in self.ghosts)
        padded = with_ghosts(u, before, after, self.axis)
        behind, ahead = (lax.slice_in_dim(padded, k, k + size, axis=self.axis) for k in (0, 2))
        return self.below * (behind - u) + self.above * (ahead - u)

    def scaled(self, factor: Numeric) -> "Flux":
        return Flux(self.below * factor, self.above * factor, self.ghosts, self.axis)


class Generator(eqx.Module):
    """div(D grad u), which is 0 at Dirichlet nodes and outside the mask."""

    fluxes: tuple[Flux, ...]
    is_free: Numeric | None  # None if the box has no Dirichlet face
    walls: Walls

    @classmethod
    def of(cls, domain: Domain) -> "Generator":
        grid = domain.grid
        fluxes = tuple(Flux.of(domain, index) for index in range(grid.ndim))
        return cls(fluxes, None if grid.is_free.all() else grid.is_free[..., None], Walls(domain))

    def __call__(self, u: Fields) -> Fields:
        return self.change(self.walls(u))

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
