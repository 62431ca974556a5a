"""A problem on a grid with a fixed step, from which a scheme builds its parts."""

import numpy as np

from .._core import checks
from .._core.tracing import Numeric, is_traced, namespace
from .._equation.grid import Grid
from .._equation.models import checked_noise
from .._equation.problem import Problem, initial_field
from .._heat.propagator import Laplacian, Propagator
from .._heat.stencil import Stencil
from .._reaction.choice import Kind, build_reaction
from .._reaction.euler import EulerStep
from .._reaction.law import FIXED
from .._reaction.reaction import Reaction
from .._reaction.setting import Amplitude, Setting
from .._reaction.tally import BAD_SETUP, fault


def natural_step(problem: Problem, n: int) -> Numeric:
    """dx² / diffusivity."""
    length = checks.number("length", problem.length, minimum=0, strict=True)
    diffusivity = checks.number("diffusivity", problem.diffusivity, minimum=0, strict=True)
    return (length / n) ** 2 / diffusivity


class Lattice:
    """Each method builds one part: a pytree that is called on fields with paths last."""

    def __init__(
        self,
        problem: Problem,
        grid: Grid,
        dt: Numeric,
        *,
        is_natural: bool,
        platform: str,
        is_open: bool = False,
        is_static: bool = False,
    ) -> None:
        """`is_natural` says that `dt` is the scheme's default, so at most dx² / diffusivity.

        The other options are those of `Setting`.
        """
        self.problem, self.grid, self.dt, self.is_natural = problem, grid, dt, is_natural
        self.bounds = problem.model.bounds
        self.xs = problem.length * grid.positions
        self.u0 = initial_field(problem, grid)
        self.rate = 1 / natural_step(problem, grid.n)
        dx = problem.length / grid.n
        cells, inverse = np.unique(grid.cells[grid.is_free], return_inverse=True)
        levels = np.full(grid.size, FIXED)
        levels[grid.is_free] = inverse
        noises = checked_noise(problem.model.noise) / namespace(dx).sqrt(dx * cells)
        self.noise = namespace(noises).where(grid.is_free, noises[levels], 0)
        nominal = grid.n**-2 if is_traced(dt) else float(dt), 1 / grid.n
        amplitude = Amplitude(noises, levels[:, None])
        self._setting = Setting(problem.model, amplitude, dt, nominal, platform, is_open, is_static)
        ratio = dt * self.rate
        self._at_most = 1.0 if is_natural else None if is_traced(ratio) else float(ratio)

    @property
    def faults(self) -> Numeric:
        """Of traced arguments, which could not be refused."""
        is_inside = checks.is_within(self.u0, self.bounds).all()
        return fault(BAD_SETUP, ~(is_inside & (self.rate > 0) & (self.noise >= 0).all()))

    def reaction(self, kind: Kind = None, *, half: bool = False) -> Reaction:
        """`(keys, u) -> (u, tally)`: du = f dt + noise g dW over `dt`, or half of it."""
        return build_reaction(self._setting, kind, 0.5 if half else 1)

    def stencil(self) -> Stencil:
        """`u -> u + dt diffusivity Δu`."""
        return Stencil(self.dt * self.rate, self.grid, self.bounds)

    def heat(self, *, half: bool = False) -> Propagator:
        """`u -> u`: the exact heat step over `dt`, or half of it."""
        return self._propagator(self.dt * self.rate * (0.5 if half else 1))

    def implicit_heat(self) -> Propagator:
        """`u -> v`, where v - dt diffusivity Δv = u."""
        return self._propagator(self.dt * self.rate, implicit=True)

    def generator(self) -> Laplacian:
        """`u -> diffusivity Δu`."""
        return Laplacian(self.rate, self.grid)

    def euler(self) -> EulerStep:
        """`(keys, u) -> u + f dt + noise g ΔW`."""
        return EulerStep(self._setting)

    def _propagator(self, ratio: Numeric, implicit: bool = False) -> Propagator:
        return Propagator(
            self.grid,
            ratio,
            at_most=self._at_most,
            platform=self._setting.platform,
            implicit=implicit,
        )
