"""The heat step u + B (u + c B u) along each axis in turn, as one average over five nodes."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.bounds import Bounds
from .._core.shapes import Fields
from .._core.tracing import Numeric, namespace
from .._domains.grid_space import GridSpace
from .._domains.species_domain import SpeciesDomain
from .._expression.timed import Timed, now
from .._problems.boundaries import Face
from .flux import Exchange, Flux, layer
from .forms import with_ghosts
from .generator import Generator
from .second_pass import LARGEST_RATIO, second_weight
from .stencil import rounded_inside

Value = Numeric | Timed
_OFFSETS = (-2, -1, 1, 2)


class _End(eqx.Module):
    """What lies beyond one end of an axis."""

    ghost: Value
    # Stands in for a Dirichlet wall: its value after half a step of the drift, as its neighbours'.
    reacted: Value | None

    def layers(self, u: Fields, axis: int) -> list[Fields]:
        """From the outside inwards."""
        values = self.ghost, self.ghost, *(() if self.reacted is None else (self.reacted,))
        return [layer(now(value), u, axis) for value in values]


class _Average(eqx.Module):
    """Along one axis. No weight is negative, and the node keeps over a fifth for itself."""

    weights: tuple[Numeric, ...]  # for each of `_OFFSETS`
    ends: tuple[_End, _End] | None  # None on a periodic axis
    axis: int = eqx.field(static=True)

    def change(self, u: Fields) -> Fields:
        axis, size = self.axis, u.shape[self.axis]
        if self.ends is None:
            inner = u
            before, after = (lax.slice_in_dim(u, k, k + 2, axis=axis) for k in (size - 2, 0))
        else:
            low, high = (end.layers(u, axis) for end in self.ends)
            inner = lax.slice_in_dim(u, len(low) - 2, size + 2 - len(high), axis=axis)
            before, after = jnp.concatenate(low, axis), jnp.concatenate(high[::-1], axis)
        padded = with_ghosts(inner, before, after, axis)
        far, near, next_, beyond = (
            weight * (lax.slice_in_dim(padded, 2 + k, 2 + k + size, axis=axis) - u)
            for weight, k in zip(self.weights, _OFFSETS, strict=True)
        )
        return (far + beyond) + (near + next_)


class _Passes(eqx.Module):
    """The two passes one after the other, for rates that make no fixed average of five nodes."""

    step: Generator  # with the weights along one axis, or over a network
    second: Numeric  # c
    axis: int = eqx.field(static=True)

    def change(self, u: Fields) -> Fields:
        step = self.step.held()
        return step.change(u + self.second * step.change(u))


class TwoPasses(eqx.Module):
    """The explicit heat step of `Matched(passes=2)`."""

    averages: tuple[_Average | _Passes, ...]
    guarded: Bounds = eqx.field(static=True)  # against rounding, where the passes are apart
    frame: Generator  # for its walls and its rounding; it has no fluxes
    ratio: Numeric  # the largest diffusivity dt / dx²
    LARGEST_RATIO: ClassVar[float] = LARGEST_RATIO * (1 + 2.0**-21)

    def __init__(
        self,
        domain: SpeciesDomain,
        generator: Generator,
        dt: Numeric,
        reacted: Callable[[Face], Value],
    ) -> None:
        self.ratio = dt / domain.space.natural_step
        dt = namespace(self.ratio).where(self.ratio <= self.LARGEST_RATIO, dt, np.nan)
        self.frame = Generator((), generator.is_free, generator.walls)

        def end(face: Face) -> _End:
            ghost = np.zeros(()) if face.value is None else domain.wall_value(face)
            return _End(ghost, reacted(face) if face.kind == "dirichlet" else None)

        def average(flux: Exchange) -> _Average | _Passes:
            if not isinstance(flux, Flux) or flux.leaving is not None or flux.inflows:
                step = Generator((flux.limited(dt),), generator.is_free, generator.walls)
                if isinstance(domain.space, GridSpace):
                    return _Passes(step, _second(domain.space, flux.axis, dt), flux.axis)
                # A network has no scale below its nodes, so it takes the second order in time.
                return _Passes(step, np.array(0.5), flux.axis)
            low, high = domain.faces[2 * flux.axis : 2 * flux.axis + 2]
            ends = None if flux.ghosts is None else (end(low), end(high))
            return _Average(_weights(domain.grid_space, flux.limited(dt), dt), ends, flux.axis)

        self.averages = tuple(map(average, generator.fluxes))
        is_apart = any(isinstance(along, _Passes) for along in self.averages)
        self.guarded = domain.bounds if is_apart else (-np.inf, np.inf)

    def __call__(self, u: Fields, share: Numeric = 1.0) -> Fields:
        u = self.frame.walls(u)
        for average in self.averages:
            change = share * self.frame.where_free(average.change(u))
            u = self.frame.rounding.again(average.axis).add(u, change)
        return rounded_inside(u, self.guarded)


def _second(space: GridSpace, index: int, dt: Numeric) -> Numeric:
    """Each node's c. Its ratio is the mean over its open links, so a closed wall is a mirror."""
    axis, link = space.grid.axes[index], space.links[index]
    xp = namespace(link, dt)
    ahead = (link * space.grid.along(index, np.arange(axis.size) < axis.n))[..., None]
    behind = xp.roll(ahead, 1, index)
    count = 1.0 * (ahead > 0) + 1.0 * (behind > 0)
    return second_weight((ahead + behind) / xp.maximum(count, 1) * dt / space.spacings[index] ** 2)


def _weights(space: GridSpace, flux: Flux, dt: Numeric) -> tuple[Numeric, ...]:
    index, grid = flux.axis, space.grid
    axis, xp = grid.axes[index], namespace(flux, dt)
    nodes = grid.along(index, np.arange(axis.size))[..., None]
    is_free = grid.along(index, axis.is_free)[..., None]

    def beside(values: Numeric, way: int) -> Numeric:
        """Each node's neighbour's, and 0 beyond a wall."""
        return xp.roll(values, -way, index) * (axis.wraps | (nodes != (0 if way < 0 else axis.n)))

    c = _second(space, index, dt)
    rates = {-1: flux.below * is_free, 1: flux.above * is_free}
    spent, weights = c * (rates[-1] + rates[1]), {}
    for way, rate in rates.items():
        near, far = rate * (1 - spent - beside(spent, way)), rate * beside(c * rate, way)
        # Next to a Dirichlet wall the outer pass sees the reacted value by 1 - 2c only.
        held = 2 * c * rate * beside(1.0 * ~is_free, way)
        weights[way], weights[2 * way] = near - held, far + held
    return tuple(weights[k] for k in _OFFSETS)
