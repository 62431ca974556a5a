"""A problem on a grid with a fixed step, from which a scheme builds its parts."""

import functools

import jax
import numpy as np

from .._core import checks
from .._core.staging import Staged, stage
from .._core.tracing import Numeric, is_traced, namespace, to_working, working_dtype
from .._equation.grid import Grid
from .._equation.models import checked_noise
from .._equation.problem import Problem, initial_field
from .._heat.propagator import Laplacian, Propagator
from .._reaction.euler import EulerStep
from .._reaction.exact import build_reaction
from .._reaction.law import FIXED
from .._reaction.reaction import Reaction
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
    ) -> None:
        """`is_natural` promises that `dt` is at most dx² / diffusivity, even if that is traced.

        `is_open` says that the run may be differentiated.
        """
        self.is_open = is_open
        self.problem, self.grid, self.dt, self._platform = problem, grid, dt, platform
        self.bounds = problem.model.bounds
        self.xs = problem.length * grid.positions
        self.u0 = initial_field(problem, grid)
        self.rate = 1 / natural_step(problem, grid.n)
        dx = problem.length / grid.n
        cells, levels = np.unique(grid.cells[grid.is_free], return_inverse=True)
        self._levels = np.full(grid.size, FIXED)
        self._levels[grid.is_free] = levels
        self._noises = checked_noise(problem.model.noise) / namespace(dx).sqrt(dx * cells)
        self.noise = namespace(self._noises).where(grid.is_free, self._noises[self._levels], 0)
        ratio = dt * self.rate
        self._at_most = 1.0 if is_natural else None if is_traced(ratio) else float(ratio)

    @property
    def faults(self) -> Numeric:
        """Of traced arguments, which could not be refused."""
        is_inside = checks.is_within(self.u0, self.bounds).all()
        return fault(BAD_SETUP, ~(is_inside & (self.rate > 0) & (self._noises >= 0).all()))

    def reaction(self) -> Reaction:
        """`(keys, u) -> (u, tally)`: du = f dt + noise g dW over `dt`."""
        n = self.grid.n
        nominal = n**-2 if is_traced(self.dt) else float(self.dt), 1 / n
        return build_reaction(
            self.problem.model,
            self._noises,
            self._levels,
            self.dt,
            nominal=nominal,
            platform=self._platform,
            coefficients=self.coefficients if self.is_open else None,
        )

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
        is_free = self.grid.is_free[:, None]
        return EulerStep(*self.coefficients, self.noise[:, None], is_free, self.dt)

    @functools.cached_property
    def coefficients(self) -> tuple[Staged, Staged]:
        like, model = jax.ShapeDtypeStruct((), working_dtype()), to_working(self.problem.model)
        drift = stage(lambda model, u: model.drift(u), like, model)
        return drift, stage(lambda model, u: model.diffusion(u), like, model)

    def _propagator(self, ratio: Numeric, implicit: bool = False) -> Propagator:
        return Propagator(
            self.grid, ratio, at_most=self._at_most, platform=self._platform, implicit=implicit
        )
