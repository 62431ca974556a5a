"""The error of a step, measured by running the problem without its noise.

Estimates see only the causes that they know. This judges every node and species, and the drift's
own substeps too, wherever one path costs little.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._analysis.posed import PosedProblem
from .._core.tracing import Numeric
from .._expression.facts import polynomial_degree
from .._resolution.error_model import ErrorModel
from .._resolution.step_choice import KEPT
from .._schemes.scheme import traits_of
from .options import CallOptions
from .trial_runs import (
    FEWEST_IN_REFERENCE,
    MOST_WORK,
    TrialRuns,
    foldings_of,
    work_of,
)

# A value below this share of its species' largest is judged as if it were that large.
NEGLIGIBLE = 3e-3
_AIM = 0.02
# Under strong noise a curved drift has paths far from the noiseless one, which then says less.
_MOST_FACTOR_IN_NOISE = 4


class Trial(NamedTuple):
    """What was measured."""

    factor: int = 1  # by which the steps must be multiplied
    error: float = 0.0  # that may be left then
    negligible: Numeric = 0.0  # for each species


def try_step(
    posed: PosedProblem, options: CallOptions, error_model: ErrorModel, steps: int
) -> Trial:
    """Whole multiples keep the steps on the jumps and saved times that they were laid along."""

    def work(factor: int) -> float:
        # The reference takes four times the steps of the run that it judges.
        return work_of(posed, error_model, math.prod(posed.domain.shape), 5 * factor * steps)

    if work(1) > MOST_WORK or _is_plainly_enough(posed, options, error_model, steps):
        return Trial()
    runs, spread = TrialRuns(posed, options, steps), _relative_spread(posed, error_model)
    order = 1 if traits_of(options.scheme).halved is None else 1.5
    factor, room, measured = 1, MOST_WORK, []
    while True:
        room -= work(factor)
        error, largest = _error(runs, factor, max(spread, NEGLIGIBLE))
        found = Trial(factor, negligible=NEGLIGIBLE * np.nan_to_num(largest, posinf=0))
        if not error > KEPT:  # a run that fails says why itself
            return found
        measured.append(error)
        needed = math.ceil(factor * min(error / _AIM, 16) ** (1 / order))
        if spread > 0.03 and needed >= _MOST_FACTOR_IN_NOISE:
            return found._replace(factor=_MOST_FACTOR_IN_NOISE)
        if work(needed) > room:
            # Only a small error that has never risen is known to fall as the order says.
            if error < 16 * _AIM and (np.diff(measured) < 0).all():
                return found._replace(factor=needed)
            return found._replace(error=error)
        factor = needed


@np.errstate(all="ignore")
def _error(
    runs: TrialRuns, factor: int, negligible: float
) -> tuple[float, Float[np.ndarray, " species"]]:
    """The largest relative one, or NaN if a run fails; and each species' largest value."""
    finer = max(4, math.ceil(FEWEST_IN_REFERENCE / (factor * runs.steps)))
    free = np.ravel(runs.posed.domain.is_free_for_any)
    ours = runs.fields(runs.saves, factor)[..., free]
    reference = runs.fields(runs.saves, factor * finer, 2)[..., free]
    sizes = runs.sizes(reference)
    largest = sizes.max(axis=2, keepdims=True)
    ever = np.maximum(largest.max(axis=0), runs.sizes(runs.start[..., free]).max(axis=2).T)
    # A species that has all but vanished is negligible too.
    sizes = np.maximum(sizes, negligible * np.maximum(largest, 0.03 * ever))
    rounding = 16 * np.finfo(ours.dtype).eps * abs(reference) + 1e6 * np.finfo(ours.dtype).tiny
    misses = np.maximum(abs(ours - reference) - rounding, 0)
    error = np.where(misses == 0, 0, misses / sizes).max() * finer / (finer - 1)
    return float(error), ever[:, 0]


def _is_plainly_enough(
    posed: PosedProblem, options: CallOptions, error_model: ErrorModel, steps: int
) -> bool:
    """Such a step is not worth the wait for one more program."""
    traits, sde = traits_of(options.scheme), posed.analysis.sde
    if error_model.forcings or posed.domain.problem.events:
        return False
    if sde is not None and not traits.is_euler:
        (part,) = error_model.parts
        is_level = part.start.low == part.start.high == part.start.walls[0] == part.start.walls[1]
        is_level &= not (part.varies_in_space or part.space.leak or part.space.is_carried)
        if (is_level and not part.space.is_network) or (
            sde.is_driftless and traits.heat == "exact"
        ):
            return True
    pushes = (abs(part.visited.f).max() / part.size for part in error_model.parts)
    foldings = max(foldings_of(error_model), max(pushes) * error_model.duration)
    return steps >= 512 and foldings * (1 + foldings) < 0.005 * steps


def _relative_spread(posed: PosedProblem, error_model: ErrorModel) -> float:
    """The spread of the paths over the field's size, or 0 if their mean is the noiseless path."""
    analysis = posed.analysis
    if polynomial_degree(analysis.drift.function, analysis.blocks) <= 1:
        return 0.0
    spreads = (
        (part.space.strength * (part.visited.g**2).mean() / (part.pull + 1 / part.duration)) ** 0.5
        / part.size
        for part in error_model.parts
    )
    return float(min(max(spreads), 1))
