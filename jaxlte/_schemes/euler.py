"""The classical schemes, for comparison. They are not clipped, and do leave the bounds."""

from typing import ClassVar

from .scheme import BatchedScheme
from .system import Field, Keys, Part, System


class EulerMaruyama(BatchedScheme):
    """Explicit in every term, and unstable once dt exceeds dx² / (2 diffusivity)."""

    _parts: ClassVar[tuple[Part, ...]] = ("coefficients",)

    def step(self, system: System, key: Keys, u: Field) -> tuple[Field, None]:
        return system.euler_step(key, u) + system.dt * system.laplacian(u), None


class SemiImplicitEuler(BatchedScheme):
    """Implicit in the Laplacian."""

    _parts: ClassVar[tuple[Part, ...]] = ("coefficients", "implicit_heat")

    def step(self, system: System, key: Keys, u: Field) -> tuple[Field, None]:
        return system.diffuse_implicitly(system.euler_step(key, u)), None


class ExponentialEuler(BatchedScheme):
    """Exact in the Laplacian."""

    _parts: ClassVar[tuple[Part, ...]] = ("coefficients", "heat")

    def step(self, system: System, key: Keys, u: Field) -> tuple[Field, None]:
        return system.diffuse(system.euler_step(key, u)), None
