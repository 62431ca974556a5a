"""Diffusion and currents along one axis, as fluxes between its cells."""

import abc
import dataclasses
import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.hints import stored
from .._core.shapes import Fields
from .._core.tracing import Numeric, namespace, numpy_rules
from .._domains.currents import Channel
from .._domains.species_domain import SpeciesDomain
from .._expression.timed import Timed, now
from .forms import with_ghosts

Pair = tuple[Fields, Fields]
# How far a rate that changes in time may pass the greatest of its samples.
FORESIGHT = 1.05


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


class Exchange(eqx.Module):
    """The rates at which nodes exchange their values, along one axis or over a whole network."""

    axis: int = eqx.field(static=True, kw_only=True, default=0)
    # Plain slices are slower to differentiate backwards, but can be differentiated forwards.
    is_plain: bool = eqx.field(static=True, kw_only=True, default=False)

    @abc.abstractmethod
    def __call__(self, u: Fields) -> Fields:
        """du/dt."""

    @property
    @abc.abstractmethod
    def total(self) -> Numeric:
        """The rate at which each node loses its value; the greatest, if that changes in time."""

    @abc.abstractmethod
    def limited(self, dt: Numeric) -> "Exchange":
        """With weights for one step in place of rates."""

    def held(self) -> "Exchange":
        """With its rates worked out for the present time."""
        return self


class Flux(Exchange):
    """The rates at which nodes take on the values of their two neighbours along one axis.

    The neighbour beyond a Robin wall is its value.
    """

    below: Numeric
    above: Numeric
    ghosts: tuple[Numeric | Timed, Numeric | Timed] | None  # None on a periodic axis
    # For a density, the rates at which a node gives up its own value to each, which then differ.
    leaving: tuple[Numeric, Numeric] | None = None
    inflows: tuple[tuple[Numeric, Numeric | Timed], ...] = ()  # each with its weight at the nodes

    @classmethod
    def of(cls, domain: SpeciesDomain, index: int) -> Exchange:
        space = domain.grid_space
        axis, spacing = space.grid.axes[index], space.spacings[index]
        faces, cells = domain.faces[2 * index : 2 * index + 2], space.grid.along(index, axis.cells)
        currents = space.currents
        velocity = None if currents is None else currents.velocities[index]
        # A current has rates of its own for the links, and leaves only the walls to this flux.
        ahead = space.links[index] / spacing**2 if velocity is None else np.zeros(())
        ahead = ahead * space.grid.along(index, np.ones(axis.size))
        xp = namespace(ahead, [face.rate for face in faces])
        rates, inflows = [xp.roll(ahead, 1, index), ahead], []
        for side, face in enumerate(() if axis.wraps else faces):
            is_wall = space.grid.along(index, np.arange(axis.size) == face.end % axis.size)
            rates[side] = xp.where(is_wall, face.rate / spacing, rates[side])
            if face.inflow is not None:
                inflows.append(((is_wall / (spacing * cells))[..., None], domain.inflow(face)))
        below, above = (space.masked(rate / cells, 0)[..., None] for rate in rates)
        low, high = (
            domain.wall_value(face) if face.kind == "robin" else np.zeros(()) for face in faces
        )
        flux = cls(
            below, above, None if axis.wraps else (low, high), None, tuple(inflows), axis=index
        )
        if currents is None or velocity is None:
            return flux
        most, keeps_mass = currents.extremes[index], currents.keeps_mass
        assert most is not None
        total = flux.total + (most.losing if keeps_mass else most.gaining)[..., None]
        carried = Carried(
            flux, currents.channels[index], velocity, total, None, keeps_mass, axis=index
        )
        return carried if isinstance(velocity, Timed) else carried.held()

    def __call__(self, u: Fields) -> Fields:
        ghosts: Any = self.ghosts and tuple(
            layer(now(ghost), u, self.axis) for ghost in self.ghosts
        )
        behind, ahead = (_neighbours if self.is_plain else _quickly_transposed)(
            u, ghosts, self.axis
        )
        if self.leaving is None:
            change = self.below * (behind - u) + self.above * (ahead - u)
        else:
            # Each bracket is the flow through one link, which its other node has with a minus.
            change = self.below * behind - self.leaving[0] * u
            change += self.above * ahead - self.leaving[1] * u
        return sum((weight * now(inflow) for weight, inflow in self.inflows), change)

    @property
    def total(self) -> Numeric:
        return operator.add(*(self.leaving or (self.below, self.above)))

    def limited(self, dt: Numeric) -> "Flux":
        """A node on a fast Robin wall moves no further than its balance."""
        factor = dt / namespace(self, dt).maximum(dt * self.total, 1)
        rates = jax.tree.map(lambda rate: rate * factor, (self.below, self.above, self.leaving))
        inflows = tuple((weight * dt, inflow) for weight, inflow in self.inflows)
        return dataclasses.replace(
            self, below=rates[0], above=rates[1], leaving=rates[2], inflows=inflows
        )


class Carried(Exchange):
    """A flux with a current, whose rates follow the velocity in time."""

    walls: Flux
    channel: Channel
    velocity: Numeric | Timed
    most: Numeric  # the greatest total rate that was foreseen at each node
    dt: Numeric | None
    keeps_mass: bool = eqx.field(static=True)

    @property
    def total(self) -> Numeric:
        return self.most

    def limited(self, dt: Numeric) -> "Carried":
        return dataclasses.replace(self, dt=dt)

    @numpy_rules()
    def held(self) -> Flux:
        is_timed = isinstance(self.velocity, Timed)
        rates = self.channel.rates(now(self.velocity) if is_timed else self.velocity)
        walls = (self.walls.below, self.walls.above) * 2
        below, above, *leaving = (x[..., None] + wall for x, wall in zip(rates, walls, strict=True))
        flux = dataclasses.replace(
            self.walls,
            below=below,
            above=above,
            leaving=(leaving[0], leaving[1]) if self.keeps_mass else None,
            is_plain=self.is_plain,
        )
        if is_timed:
            # The step was chosen for the rates that were foreseen, and could not keep the bounds.
            spoiled = jnp.where(flux.total <= FORESIGHT * self.most.max(), flux.below, jnp.nan)
            flux = dataclasses.replace(flux, below=spoiled)
        flux = flux if self.dt is None else flux.limited(self.dt)
        return _stored_rates(flux) if is_timed else flux

    def __call__(self, u: Fields) -> Fields:
        return self.held()(u)


def _stored_rates(flux: Flux) -> Flux:
    """Worked out once for each node, and not again for each path."""
    rates = jax.tree.map(stored, (flux.below, flux.above, flux.leaving))
    return dataclasses.replace(flux, below=rates[0], above=rates[1], leaving=rates[2])
