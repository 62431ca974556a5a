"""Which exact heat step a domain gets."""

import equinox as eqx
import numpy as np

from .._core.shapes import Fields
from .._core.tracing import Numeric, known
from .._equation.domain import Domain
from .._equation.gridded import is_map
from .._equation.varying import coordinates_used, is_number
from .generator import Generator, Walls
from .propagator import Propagator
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


Heat = AxisByAxis | Series


def build_heat(
    domain: Domain, dt: Numeric, share: float, *, implicit: bool, is_natural: bool, platform: str
) -> Heat:
    """The step over `share` of `dt`. Its form does not depend on `share`."""
    if not _axes_commute(domain) or (implicit and domain.grid.ndim > 1):
        return Series(Generator.of(domain), dt, share, implicit)

    def propagator(index: int) -> Propagator:
        ratio = dt * domain.diffusivity.max() / domain.spacings[index] ** 2
        at_most = 1.0 if is_natural else known(ratio)
        options = {"at_most": at_most, "platform": platform, "implicit": implicit}
        return Propagator(domain.grid.axes[index], share * ratio, index=index, **options)  # type: ignore[arg-type]

    return AxisByAxis(tuple(map(propagator, range(domain.grid.ndim))), Walls(domain))


def _axes_commute(domain: Domain) -> bool:
    is_plain = all(axis.lower == axis.upper != "robin" for axis in domain.grid.axes)
    if not is_plain or domain.inside is not None or domain.diffusivity.size > 1:
        return False
    values: list[Numeric] = [face.value for face in domain.faces if face.kind == "dirichlet"]
    if len(values) > 2:
        return all(map(is_number, values)) and not np.ptp(known(values, (0, 1)))
    # A value that varies along its face would itself be diffused along it.
    return domain.grid.ndim == 1 or not any(
        (is_map(value) and value.ndim) or coordinates_used(value) - {"t"} for value in values
    )
