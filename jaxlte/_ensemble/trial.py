"""The errors of a step and of a drift's edges, measured by running the problem without its noise.

Estimates see only the causes that they know. This judges every node and species, and the drift's
own substeps too, wherever one path costs little.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._analysis.posed import PosedProblem
from .._core.tracing import Numeric
from .._expression.facts import polynomial_degree
from .._problems.problem import is_lattice
from .._resolution.error_model import ErrorModel
from .._resolution.step_choice import KEPT, WARNED_OURS
from .._resolution.warning import grid_advice, warn
from .._schemes.scheme import traits_of
from .noiseless_runs import FEWEST_IN_REFERENCE, NoiselessRuns
from .options import CallOptions

# A value below this share of its species' largest is judged as if it were that large.
NEGLIGIBLE = 3e-3
_AIM = 0.02
# Values times steps that all trials may take, and the values that cost as much as a step itself.
_MOST_WORK, _VALUES_FOR_A_STEP = 6e7, 200
# Under strong noise a curved drift has paths far from the noiseless one, which then says less.
_MOST_FACTOR_IN_NOISE = 4


class Trial(NamedTuple):
    """What was measured."""

    factor: int = 1  # by which the steps must be multiplied
    error: float = 0.0  # that may be left then
    negligible: Numeric = 0.0  # for each species


def tried(posed: PosedProblem, options: CallOptions, errors: ErrorModel, steps: int) -> Trial:
    """Whole multiples keep the steps on the jumps and saved times that they were laid along."""
    work = functools.partial(_work, posed, errors, steps)
    if work(1) > _MOST_WORK or _is_plainly_enough(posed, options, errors, steps):
        return Trial()
    runs, blur = NoiselessRuns(posed, options, steps), _blur(posed, errors)
    order = 1 if traits_of(options.scheme).halved is None else 1.5
    factor, room, measured = 1, _MOST_WORK, []
    while True:
        room -= work(factor)
        error, largest = runs.error(factor, max(blur, NEGLIGIBLE))
        found = Trial(factor, negligible=NEGLIGIBLE * np.nan_to_num(largest, posinf=0))
        if not error > KEPT:  # a run that fails says why itself
            return found
        measured.append(error)
        needed = math.ceil(factor * min(error / _AIM, 16) ** (1 / order))
        if blur > 0.03 and needed >= _MOST_FACTOR_IN_NOISE:
            return found._replace(factor=_MOST_FACTOR_IN_NOISE)
        if work(needed) > room:
            # Only a small error that has never risen is known to fall as the order says.
            if error < 16 * _AIM and (np.diff(measured) < 0).all():
                return found._replace(factor=needed)
            return found._replace(error=error)
        factor = needed


def check_edges(posed: PosedProblem, options: CallOptions, errors: ErrorModel, steps: int) -> None:
    """The nodes move each edge of a habitat by up to dx, and growth compounds that."""
    space = posed.domain.space
    if not posed.analysis.has_edges or is_lattice(posed.domain.problem):
        return
    if _work(posed, errors, steps, 1) > _MOST_WORK:
        return
    error = NoiselessRuns(posed, options, steps).error_of_edges(max(_blur(posed, errors), 0.01))
    if error > WARNED_OURS:
        spacing = max(posed.domain.grid_space.spacings)
        warn(
            f"the drift jumps in space, and the nodes, {spacing:.3g} apart, misplace its edges so "
            f"that the total is about {error:.0%} off. Pass "
            f"{grid_advice(space, spacing * _AIM / min(error, 0.3))}, or give the ground as a "
            "Gridded map, which is averaged over the cells."
        )


def _work(posed: PosedProblem, errors: ErrorModel, steps: int, factor: int) -> float:
    """Of five runs, in values times steps or substeps."""
    substeps = 1.5 * _fastest_rate(posed, errors) * errors.duration * (posed.analysis.sde is None)
    size = math.prod(posed.domain.shape) + _VALUES_FOR_A_STEP
    return size * max(5 * factor * steps, FEWEST_IN_REFERENCE, substeps)


def _fastest_rate(posed: PosedProblem, errors: ErrorModel) -> float:
    rates = (abs(part.visited.slopes).max() for part in errors.parts)
    return float(max(*rates, *errors.coupling[:3]))


def _is_plainly_enough(
    posed: PosedProblem, options: CallOptions, errors: ErrorModel, steps: int
) -> bool:
    """Such a step is not worth the wait for one more program."""
    traits, sde = traits_of(options.scheme), posed.analysis.sde
    if errors.forcings:
        return False
    if sde is not None and not traits.is_euler:
        (part,) = errors.parts
        is_level = part.start.low == part.start.high == part.start.walls[0] == part.start.walls[1]
        is_level &= not (part.varies_in_space or part.space.leak or part.space.is_carried)
        if (is_level and not part.space.is_network) or (
            sde.is_driftless and traits.heat == "exact"
        ):
            return True
    pushes = (abs(part.visited.f).max() / part.size for part in errors.parts)
    foldings = max(_fastest_rate(posed, errors), *pushes) * errors.duration
    return steps >= 512 and foldings * (1 + foldings) < 0.005 * steps


def _blur(posed: PosedProblem, errors: ErrorModel) -> float:
    """The spread of the paths over the field's size, or 0 if their mean is the noiseless path."""
    analysis = posed.analysis
    blocks = len(analysis.box.bounds) if analysis.packing.is_apart else 1
    if polynomial_degree(analysis.drift.function, blocks) <= 1:
        return 0.0
    spreads = (
        (part.space.strength * (part.visited.g**2).mean() / (part.pull + 1 / part.duration)) ** 0.5
        / part.size
        for part in errors.parts
    )
    return float(min(max(spreads), 1))
