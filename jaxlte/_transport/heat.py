"""Which exact heat step a domain gets."""

import equinox as eqx
import numpy as np

from .._coefficients.varying import coordinates_used, is_number, maps_read
from .._core.shapes import Fields
from .._core.tracing import Numeric, known, surely
from .._domains.grid_space import GridSpace
from .._domains.network_space import MOST_DENSE_NODES, NetworkSpace
from .._domains.species_domain import SpeciesDomain
from .forms import Dense
from .generator import Generator, Walls
from .propagator import Propagator
from .routes import DenseDensity, propagator_of
from .series import Series


class AxisByAxis(eqx.Module):
    """On a plain box the axes commute, so the step is the 1-D one along each."""

    propagators: tuple[Propagator, ...]
    walls: Walls

    def __call__(self, u: Fields) -> Fields:
        u = self.walls(u)
        for propagator in self.propagators:
            u = propagator(u)
        return u


Heat = AxisByAxis | Series | Dense | DenseDensity

# A product with a whole matrix costs about as much as the series at this many nodes for each of its
# terms.
_NODES_FOR_A_TERM = 32


def build_heat(
    domain: SpeciesDomain,
    dt: Numeric,
    share: float,
    *,
    implicit: bool,
    is_natural: bool,
    platform: str,
) -> Heat:
    """The step over `share` of `dt`. Its form does not depend on `share`."""
    space = domain.space
    if isinstance(space, NetworkSpace) and _is_small(space, dt):
        matrix = propagator_of(space.migration, float(share * dt), implicit)
        if space.migration.keeps_mass:
            return DenseDensity.of(matrix, np.asarray(space.sizes))
        return Dense(matrix)
    if not is_axis_by_axis(domain) or (implicit and space.ndim > 1):
        return Series(Generator.of(domain), dt, share, implicit)

    def propagator(index: int) -> Propagator:
        ratio = dt * space.hops[index]
        at_most = 1.0 if is_natural else known(ratio)
        options = {"at_most": at_most, "platform": platform, "implicit": implicit}
        return Propagator(domain.grid_space.grid.axes[index], share * ratio, index=index, **options)  # type: ignore[arg-type]

    moving = [k for k, hop in enumerate(space.hops) if not surely(hop == 0)]
    return AxisByAxis(tuple(map(propagator, moving)), Walls(domain))


def _is_small(space: NetworkSpace, dt: Numeric) -> bool:
    if known((space.migration.weights, dt)) is None:
        return False
    terms = 8 + 2 * float(space.hops[0]) * float(dt)
    return space.size <= min(_NODES_FOR_A_TERM * terms, MOST_DENSE_NODES)


def is_axis_by_axis(domain: SpeciesDomain) -> bool:
    space = domain.space
    if not isinstance(space, GridSpace):
        return False
    if space.currents or any(face.inflow is not None for face in space.faces):
        return False
    is_plain = all(axis.lower == axis.upper != "robin" for axis in space.grid.axes)
    if not is_plain or space.inside is not None or space.diffusivity.size > 1:
        return False
    values: list[Numeric] = [face.value for face in space.faces if face.kind == "dirichlet"]
    if len(values) > 2:
        return all(map(is_number, values)) and not np.ptp(known(values, (0, 1)))
    # A value that varies along its face would itself be diffused along it.
    params = space.sites.params
    return space.ndim == 1 or not any(
        any(x.ndim for x in maps_read(value, params).values())
        or coordinates_used(value, params) - {"t"}
        for value in values
    )
