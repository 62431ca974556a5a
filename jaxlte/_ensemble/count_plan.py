"""The law and the step for whole numbers: the cheaper law, at a bias below the sampling error."""

import functools
import math

import numpy as np

from .._analysis.posed import PosedProblem
from .._reaction.choice import Kind
from .._resolution.error_model import ErrorModel
from .._resolution.step_choice import WARNED_THEIRS, most_steps
from .._resolution.warning import warn
from .count_rates import Costs, may_overshoot, needs_steps, steps_for_single_individuals
from .count_trial import AIM, CountTrial
from .event_steps import steps_for_conditions
from .options import CallOptions
from .trial_runs import foldings_of

# The paths whose standard error the bias is held to, at least and at most.
_SAMPLES = 2500, 10**6
# Reactions in all, which take too little time to be worth a trial, and which take minutes.
_BRIEF, _LONG = 1e8, 2e10


class CountPlanner:
    """For multiples of the steps that the movement, the forcing and the saved times need."""

    def __init__(
        self, posed: PosedProblem, options: CallOptions, errors: ErrorModel, steps: int
    ) -> None:
        self._posed, self._options, self._errors, self._steps = posed, options, errors, steps
        self._samples, self._costs = float(np.clip(options.samples, *_SAMPLES)), Costs.of(posed)
        self._most = int(most_steps(np.int32(steps))) // steps
        few = steps_for_single_individuals(posed, errors, AIM / self._samples**0.5)
        self._least = min(
            math.ceil(max(few, steps_for_conditions(posed, errors)) / steps), self._most
        )

    def law(self, chooses_step: bool) -> Kind:
        costs, steps, posed = self._costs, self._steps, self._posed
        work = costs.exact(steps) * posed.domain.space.size
        if may_overshoot(posed):
            if work * self._options.samples > _LONG:
                warn(
                    "a leap could make a rate negative, so these many reactions are drawn one by "
                    "one, which is slow. Let the rate end at 0, as in max(1 - X/K, 0).",
                    UserWarning,
                )
            return "exact"
        is_cheaper = work * self._samples <= _BRIEF or costs.exact(steps) <= costs.split(
            steps * self._least
        )
        if is_cheaper and not needs_steps(posed):
            return "exact"
        split = steps * self._enough[0]
        exact = split if chooses_step and needs_steps(posed) else steps
        return "exact" if costs.exact(exact) <= costs.split(split) else "split"

    def factor(self, law: Kind) -> int:
        """For a step that is ours to choose."""
        if law == "exact" and not needs_steps(self._posed):
            return 1
        factor, bias = self._enough
        if law == "split" and bias > 1:
            warn(
                f"the default dt = {self._dt(factor):.4g} leaves a bias of {bias:.2g} standard "
                "errors. Pass a shorter dt, or scheme='lte-exact'."
            )
        return factor

    def check(self, law: Kind) -> None:
        """Warn of a given step that is far too long."""
        if law == "split" and (error := self._trial.relative_error()) > WARNED_THEIRS:
            warn(
                f"dt = {self._dt(1):.4g} is too long for these reactions, and their means are "
                f"about {error:.0%} off. Pass dt={self._dt(self._enough[0]):.8g}."
            )

    def _dt(self, factor: int) -> float:
        return self._errors.duration / (self._steps * factor)

    @functools.cached_property
    def _trial(self) -> CountTrial:
        return CountTrial(self._posed, self._options, self._steps, self._samples)

    @functools.cached_property
    def _enough(self) -> tuple[int, float]:
        """The factor for the split law, and the standard errors of bias that it leaves."""
        if self._trial.is_affordable(self._least):
            return self._trial.enough(self._least, self._most)
        estimated = math.ceil(foldings_of(self._errors) * self._samples**0.25 / self._steps)
        return min(max(self._least, estimated), self._most), 0.0
