"""The law and the step for whole numbers: the cheaper law, at a bias below the sampling error."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._analysis.actions import cell_sizes
from .._analysis.posed import PosedProblem, pose
from .._coefficients.by_path import Sweep
from .._core.tracing import enable_x64, to_working
from .._counts.census import Census
from .._counts.channels import Channels
from .._counts.hops import moving_rows
from .._counts.leaps import SmoothLeaps, draws_of
from .._expression.on_numpy import evaluated
from .._expression.timed import is_timed
from .._maps.gridded import is_in_time
from .._models.models import named_params
from .._models.reactions import NetChange
from .._problems.event import parsed
from .._problems.problem import Problem
from .._reaction.choice import Kind
from .._reaction.reaction import Reaction
from .._resolution.error_model import ErrorModel
from .._resolution.step_choice import WARNED_THEIRS, most_steps
from .._resolution.warning import warn
from .._schemes.noiseless_builder import NoiselessBuilder
from .._schemes.splitting import Strang
from .event_steps import steps_for_conditions
from .options import CallOptions
from .step_trial import NEGLIGIBLE
from .trial_runs import MOST_WORK, TrialRuns, foldings_of

# The paths whose standard error the bias is held to, at least and at most; and its share of that.
_SAMPLES, _AIM = (2500, 10**6), 0.5
_TIMES = 16
# A trial's first path has no noise, and the others give the variance.
_SPREADS = np.array([0, *[1] * 15], float)
# In the time of one reaction of the exact law: each rate that it works out, a draw of the split
# law, and the whole of a run that is too short to be worth a trial.
_A_RATE, _A_DRAW, _BRIEF = 0.08, 5, 1e8
# A condition is met late by half a step, which no affordable step brings below every error.
_LEAST_UNDER_CONDITIONS = 2e-3


class CountPlan(NamedTuple):
    """The law, and the factor by which the steps must be multiplied."""

    kind: Kind
    factor: int = 1


@np.errstate(all="ignore")
def plan_counts(
    posed: PosedProblem,
    options: CallOptions,
    errors: ErrorModel,
    steps: int,
    asked: Kind,
    chooses_step: bool,
) -> CountPlan:
    """A step that is not ours to choose is warned of if it is far too long."""
    asked, costs = asked or ("exact" if _may_overshoot(posed) else None), _Costs.of(posed, errors)
    samples = float(np.clip(options.samples, *_SAMPLES))
    least = max(_steps_for_pairs(posed, errors, samples), steps_for_conditions(posed, errors))
    is_brief = costs.exact(steps) * samples * posed.domain.space.size <= _BRIEF
    is_cheaper = is_brief or costs.exact(steps) <= costs.split(max(least, steps))
    if not _needs_steps(posed) and (asked == "exact" or (asked is None and is_cheaper)):
        return CountPlan("exact")
    if asked and not (chooses_step or (options.is_resolved and asked == "split")):
        return CountPlan(asked)
    trial, most = _Trial(posed, options, steps, samples), int(most_steps(np.int32(steps)))
    error = trial.relative_error() if options.is_resolved and not chooses_step else 0
    if asked and not chooses_step and error <= WARNED_THEIRS:
        return CountPlan(asked)
    factor = math.ceil(min(least, most) / steps)
    if trial.is_affordable(factor):
        factor = trial.enough(factor, most // steps)
    else:
        factor = max(factor, math.ceil(min(foldings_of(errors) * samples**0.25, most) / steps))
    exact_factor = factor if _needs_steps(posed) and chooses_step else 1
    is_cheaper = costs.exact(steps * exact_factor) <= costs.split(steps * factor)
    if asked == "exact" or (asked is None and is_cheaper):
        return CountPlan("exact", exact_factor)
    dt = errors.duration / (steps * factor)
    if chooses_step and trial.excess > 1 / _AIM:
        warn(
            f"the default dt = {dt:.4g} leaves a bias of {_AIM * trial.excess:.2g} standard "
            "errors. Pass a shorter dt, or scheme='lte-exact'."
        )
    if error > WARNED_THEIRS:
        warn(
            f"dt = {errors.duration / steps:.4g} is too long for these reactions, and their means "
            f"are about {error:.0%} off. Pass dt={dt:.8g}."
        )
    return CountPlan("split", factor if chooses_step else 1)


def _needs_steps(posed: PosedProblem) -> bool:
    """Whether the step matters under the exact law too."""
    problem, equation = posed.domain.problem, posed.analysis.equation
    is_timed = any(map(_is_in_time, posed.analysis.local)) and equation.reads_site(0)
    conditions = (parsed(x, problem.model).when for x in problem.events if x.when)
    is_timed |= any(_may_change(x.used, problem) for x in conditions)  # type: ignore[union-attr]
    return is_timed or bool(moving_rows(posed.domain))


def _is_in_time(site: object) -> bool:
    return is_timed(site) and not isinstance(site.function, Sweep)  # type: ignore[attr-defined]


def _may_change(names: frozenset[str], problem: Problem) -> bool:
    params = named_params(problem.model)
    return "t" in names - params.keys() or any(is_in_time(params.get(name)) for name in names)


def _rates(
    posed: PosedProblem, states: np.ndarray, size: float
) -> Float[np.ndarray, "reactions sites"]:
    """In a cell of that size, with these amounts, at some nodes and times."""
    analysis = posed.analysis
    (field, *_), params, place = analysis.equation.at(analysis.trajectories.sites)
    u = np.broadcast_to(states, analysis.trajectories.states.shape).T
    rates = evaluated(
        NetChange.rates, field, params, list(u), place, np.array(size), is_closed=True
    )
    return size * np.nan_to_num(np.broadcast_arrays(*rates), posinf=0, neginf=0).reshape(
        len(rates), -1
    )


def _steps_for_pairs(posed: PosedProblem, errors: ErrorModel, samples: float) -> int:
    """A trial on amounts does not see the error in what single individuals do."""
    few, size = _fewest(posed), float(cell_sizes(posed.domain).min())
    rate = abs(_rates(posed, (few + 1) / size, size) - _rates(posed, few / size, size)).max()
    hopping = 2 * errors.hops.sum(axis=1).max()
    return math.ceil(errors.duration * (rate * (rate + hopping) / 12 / _AIM * samples**0.5) ** 0.5)


def _may_overshoot(posed: PosedProblem) -> bool:
    """Whether a leap could pass the value at which a rate such as X (1 - X/K) ends."""
    states, size = posed.analysis.trajectories.states, float(cell_sizes(posed.domain).min())
    few, reach = _fewest(posed) / size, 6 * (states / size) ** 0.5
    around = (np.maximum(states + side * reach, few) for side in (-1, 1))
    return any((_rates(posed, x, size) < 0).any() for x in around)


def _fewest(posed: PosedProblem) -> np.ndarray:
    """The individuals of each species with which every reaction can happen."""
    field: Any = posed.analysis.equation.fields[0]
    few = np.ones(len(field.species))
    for row, count in (need for x in field.channels for need in x.needs):
        few[row] = max(few[row], count)
    return few


class _Costs(NamedTuple):
    """Of one node of one path, in the time of one reaction of the exact law."""

    reactions: float  # in the busiest cell, over the run
    channels: int
    draws: int

    @classmethod
    def of(cls, posed: PosedProblem, errors: ErrorModel) -> "_Costs":
        size, analysis = float(cell_sizes(posed.domain).max()), posed.analysis
        rates = _rates(posed, analysis.trajectories.states, size).clip(0)
        field: Any = analysis.equation.fields[0]
        draws = draws_of(field.channels, field.species)
        return cls(rates.sum(axis=0).mean() * errors.duration, len(rates), len(draws))

    def exact(self, steps: int) -> float:
        """Each step lasts as long as its busiest lane."""
        each = self.reactions / steps
        return steps * (each + 4 * each**0.5 + 2) * (1 + _A_RATE * self.channels)

    def split(self, steps: int) -> float:
        return steps * self.draws * _A_DRAW


class _SmoothBuilder(NoiselessBuilder):
    def reaction(self, kind: Kind = None, *, half: bool = False) -> Reaction:
        channels = Channels.of(self.posed, Census.of(self.domain, self.posed.mean_start))
        return to_working(SmoothLeaps.of(channels, self.dt, "cpu", spreads=_SPREADS))


class _Trial:
    """The split steps with normals in place of their draws, against steps of half the length."""

    def __init__(
        self, posed: PosedProblem, options: CallOptions, steps: int, samples: float
    ) -> None:
        self._steps, self._samples = steps, samples
        # Float32 would lose a fraction of an individual beside millions.
        with enable_x64(True), warnings.catch_warnings(action="ignore"):
            self._posed = pose(posed.domain.problem, options.n, posed.span, options.averages_start)
        # A stepper is stopped at any time, and a run may be extended.
        saves = options.ts if isinstance(options.ts, tuple) else ()
        ts = np.union1d(saves, np.linspace(options.t0, options.t1, _TIMES + 1)[1:])
        self._options = options.replace(scheme=Strang(), ts=ts)
        self.excess = 0.0  # of the bias over its aim

    def is_affordable(self, factor: int) -> bool:
        work = 3.0 * len(_SPREADS) * self._steps * factor * math.prod(self._posed.domain.shape)
        return work <= 4 * MOST_WORK or self._options.samples >= 16 * len(_SPREADS)

    def _means(self, factor: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The bias, the mean and the variance of the counts at each node, and of their totals."""
        space, count = self._posed.domain.space, len(_SPREADS)
        cells = np.broadcast_to(space.cells, space.shape).ravel()
        with enable_x64(True):
            runs = TrialRuns(self._posed, self._options, self._steps * factor, _SmoothBuilder)
            coarse, fine = (runs.paths(runs.saves, k, count) * cells for k in (1, 2))
        coarse, fine = (np.append(x, x.sum(-1, keepdims=True), -1) for x in (coarse, fine))
        mean, variance = fine[0], np.nan_to_num(fine[1:].var(axis=0))
        # The moves scatter too, and a count cannot scatter by less than single individuals do.
        variance += np.minimum(mean, 0.25)
        variance[..., :-1] += 0.1 * mean[..., :-1] * bool(moving_rows(self._posed.domain))
        return np.nan_to_num(abs(coarse[0] - mean)) * 4 / 3, mean, variance

    def enough(self, factor: int, most: int) -> int:
        has_conditions = any(event.when for event in self._posed.domain.problem.events)
        while True:
            bias, mean, variance = self._means(factor)
            least = (_LEAST_UNDER_CONDITIONS if has_conditions else 1e-7) * mean
            allowed = _AIM * (variance / self._samples + self._samples**-2) ** 0.5 + least
            self.excess = float(np.nan_to_num(bias / allowed).max())
            needed = min(math.ceil(factor * min(1.2 * self.excess, 64) ** 0.5), most)
            if self.excess <= 1 or needed <= factor:
                return factor
            if not self.is_affordable(needed):
                self.excess *= (factor / needed) ** 2
                return needed
            factor = needed

    def relative_error(self) -> float:
        """Of the steps as they were given."""
        if not self.is_affordable(1):
            return 0.0
        bias, mean, _ = self._means(1)
        floor = np.maximum(10 * NEGLIGIBLE * mean.max(axis=0), 1e-2)
        return float(np.nan_to_num(bias / np.maximum(mean, floor)).max())
