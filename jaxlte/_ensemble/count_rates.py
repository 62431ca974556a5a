"""What the rates of some reactions say of their laws and their step, without any run."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._analysis.actions import cell_sizes
from .._analysis.posed import PosedProblem
from .._coefficients.by_path import Sweep
from .._core.tracing import to_working
from .._counts.hops import moving_rows
from .._counts.leaps import draws_of
from .._expression.on_numpy import evaluated
from .._expression.timed import is_timed
from .._maps.gridded import is_in_time
from .._models.models import named_params
from .._models.reactions import Channel, NetChange
from .._problems.event import parsed
from .._resolution.error_model import ErrorModel

# In the time of one reaction of the exact law: each rate that it works out, and a split draw.
_A_RATE, _A_DRAW = 0.08, 5


def channels_of(posed: PosedProblem) -> tuple[Channel, ...]:
    field: Any = posed.analysis.equation.fields[0]
    return field.channels


def rates_in_a_cell(
    posed: PosedProblem, states: np.ndarray, size: float
) -> Float[np.ndarray, "reactions sites"]:
    """With these amounts, at the nodes and times of the trajectories. What is not finite is 0."""
    trajectories = posed.analysis.trajectories
    (field, *_), params, place = posed.analysis.equation.at(trajectories.sites)
    u = np.broadcast_to(states, trajectories.states.shape).T
    given = to_working((params, list(u), place, size))
    rates = np.broadcast_arrays(u[0], *evaluated(NetChange.rates, field, *given, is_closed=True))
    return size * np.nan_to_num(np.array(rates[1:], float), posinf=0, neginf=0)


def needs_steps(posed: PosedProblem) -> bool:
    """Whether the step matters under the exact law too: something moves, or follows the time."""
    problem, analysis = posed.domain.problem, posed.analysis
    params, conditions = named_params(problem.model), (x for x in problem.events if x.when)
    read = frozenset().union(*(parsed(x, problem.model).when.used for x in conditions))  # type: ignore[union-attr]
    is_watched = "t" in read - params.keys() or any(is_in_time(params.get(x)) for x in read)
    timed = (is_timed(x) and not isinstance(x.function, Sweep) for x in analysis.drift.local)
    return is_watched or any(timed) or bool(moving_rows(posed.domain))


def _fewest(posed: PosedProblem) -> np.ndarray:
    """The individuals of each species with which every reaction can happen."""
    few = np.ones(len(posed.domain.species))
    for row, count in (need for x in channels_of(posed) for need in x.needs):
        few[row] = max(few[row], count)
    return few


def steps_for_single_individuals(posed: PosedProblem, errors: ErrorModel, error: float) -> int:
    """Those that keep this relative error in what a few do, which a trial on amounts cannot see."""
    few, size = _fewest(posed), float(cell_sizes(posed.domain).min())
    more, fewer = (rates_in_a_cell(posed, x / size, size) for x in (few + 1, few))
    rate, hopping = abs(more - fewer).max(), 2 * errors.hops.sum(axis=1).max()
    return math.ceil(errors.duration * (rate * (rate + hopping) / 12 / error) ** 0.5)


def may_overshoot(posed: PosedProblem) -> bool:
    """Whether a leap could pass the value at which a rate such as X (1 - X/K) ends."""
    states, size = posed.analysis.trajectories.states, float(cell_sizes(posed.domain).min())
    changed = [row for x in channels_of(posed) for row, _ in x.changes]
    leaps = np.isin(np.arange(states.shape[1]), changed)
    few, reach = _fewest(posed) / size, 6 * (states / size) ** 0.5
    around = (np.where(leaps, np.maximum(states + x * reach, few), states) for x in (-1, 1))
    return any((rates_in_a_cell(posed, x, size) < 0).any() for x in around)


class Costs(NamedTuple):
    """Of one node of one path, in the time of one reaction of the exact law."""

    reactions: float  # in the busiest cell, over the run
    channels: int
    draws: int

    @classmethod
    def of(cls, posed: PosedProblem) -> "Costs":
        size, analysis = float(cell_sizes(posed.domain).max()), posed.analysis
        rates = rates_in_a_cell(posed, analysis.trajectories.states, size).clip(0)
        draws = draws_of(channels_of(posed), analysis.equation.species)
        return cls(rates.sum(axis=0).mean() * analysis.duration, len(rates), len(draws))

    def exact(self, steps: int) -> float:
        """Each step lasts as long as its busiest lane."""
        each = self.reactions / steps
        return steps * (each + 4 * each**0.5 + 2) * (1 + _A_RATE * self.channels)

    def split(self, steps: int) -> float:
        return steps * self.draws * _A_DRAW
