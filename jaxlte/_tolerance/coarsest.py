"""The coarsest grid and step that show a problem's features, from which `solve` refines."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._analysis.posed import PosedProblem, pose
from .._domains.domain import Domain
from .._domains.grid_space import OutsideError
from .._domains.start_means import cell_means, jumps
from .._ensemble.event_steps import steps_for_conditions, steps_meeting_events
from .._ensemble.options import CallOptions
from .._ensemble.schedule import step_count
from .._maps.gridded import changed
from .._problems.problem import Problem, is_noisy
from .._resolution.error_model import ErrorModel
from .._resolution.error_sources import error_model_of
from .._resolution.grid_checks import complaints_of_grid
from .._resolution.precision import check_precision
from .._resolution.step_choice import Request, choose_steps
from .._schemes.scheme import default_ratio, traits_of

_FEWEST, _MOST_FINENESS = 4, 256.0
_NARROW = 1 / 32  # of an axis


class Size(NamedTuple):
    """The grid and the number of steps of one level."""

    n: tuple[int, ...]
    steps: int
    is_grid_given: bool
    species: int = 1
    fineness: float = 1.0  # of the substeps of the drift, whose error would else be the same on all

    def finer(self, levels: int = 1) -> "Size":
        """Half of dx at the same ratio, or else half of dt."""
        finer = self._replace(fineness=min(self.fineness * 2**levels, _MOST_FINENESS))
        if self.is_grid_given:
            return finer._replace(steps=self.steps * 2**levels)
        return finer._replace(n=tuple(k * 2**levels for k in self.n), steps=self.steps * 4**levels)

    def coarser(self) -> "Size":
        return self._replace(n=tuple(k // 2 for k in self.n), steps=math.ceil(self.steps / 4))

    @property
    def values(self) -> int:
        return self.species * math.prod(k + 1 for k in self.n)

    @property
    def work(self) -> float:
        return float(self.values) * (self.steps + 1)


def with_averaged_start(problem: Problem) -> Problem:
    """With a narrow bump as a map, which keeps its mass even on a grid that cannot show it."""
    domain = Domain(problem, 16)
    starts = [
        (None if jumps(x) else cell_means(x, _NARROW)) or x.problem.u0 for x in domain.species
    ]
    if all(u0 is x.problem.u0 for u0, x in zip(starts, domain.species, strict=True)):
        return problem
    names = domain.species_names
    return changed(problem, u0=dict(zip(names, starts, strict=True)) if names else starts[0])


@np.errstate(all="ignore")
def coarsest(
    problem: Problem,
    options: CallOptions,
    is_given: bool,
    tried: Callable[[Domain], object],
    most_work: float,
) -> tuple[Size, bool]:
    """Its size, and whether it does show them; a finer one may pass `most_work` for a path.

    `is_given` says that the space is not to be refined. `tried` gets each grid,
    and may find a point outside its mask.
    """
    lengths, count = np.ravel(problem.length), _FEWEST
    while True:
        counts = (
            _FEWEST * np.maximum(np.round(count * lengths / lengths.max() / _FEWEST), 1)
        ).astype(int)
        n = options.n if is_given else tuple(counts.tolist())
        try:
            posed = pose(problem, n, (0.0, options.t1), options.averages_start)
            tried(posed.domain)
        except OutsideError:
            if is_given or counts.prod() > 2**14:
                raise
            count *= 2
            continue
        natural = options.t1 / (default_ratio(options.scheme) * posed.domain.natural_step)
        error_model, shape = error_model_of(posed), posed.domain.space.counts
        is_fine = is_given or _is_fine(posed, error_model, options, natural)
        species = len(posed.domain.species)
        if is_fine or Size(shape, math.ceil(natural), False, species).finer().work > most_work:
            check_precision(posed.analysis, error_model)
            steps = steps_meeting_events(
                posed, options, _steps(posed, error_model, options, natural)
            )
            return Size(shape, steps, is_given, species), is_fine
        count *= 2


def _saves(options: CallOptions) -> np.ndarray:
    """As shares of the run, but for its start."""
    shares = np.array(options.ts if isinstance(options.ts, tuple) else [options.t1]) / options.t1
    return shares[shares > 0]


def _is_fine(
    posed: PosedProblem, error_model: ErrorModel, options: CallOptions, steps: float
) -> bool:
    correlation = error_model.space.correlation
    if is_noisy(posed.domain.problem):
        # White noise is smoothed only as far as diffusion has reached.
        if correlation is None and min(steps / 4, steps * _saves(options).min(initial=1)) < 1:
            return False
        if correlation is not None and correlation.min() < 0.3:
            return False
    return not complaints_of_grid(posed, error_model)


def _steps(
    posed: PosedProblem, error_model: ErrorModel, options: CallOptions, natural: float
) -> int:
    request = Request(traits_of(options.scheme))
    least = int(choose_steps(error_model, request, step_count(np.float64(natural), 1.0)).steps)
    least = max(least, steps_for_conditions(posed, error_model) // 4)
    # A few more, if they land on the saved times. Those laid along a forcing stay as they are.
    counts = np.arange(least, least + (1 if error_model.forcings else min(least // 4, 256) + 1))
    places = counts[:, None] * _saves(options)
    return int(counts[(abs(places - np.round(places)) < 1e-6).all(axis=1).argmax()])
