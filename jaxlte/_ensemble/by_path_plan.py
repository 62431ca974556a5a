"""One step for all paths, whose parameters may differ."""

import math

import numpy as np

from .._analysis.posed import PosedProblem, pose
from .._coefficients.by_path import UNSUPPORTED, of_path, path_count, telling_paths
from .._core.tracing import known
from .._problems.problem import Problem
from .._resolution.error_sources import error_model_of
from .._resolution.forcing import Forcing
from .._resolution.step_choice import (
    AIM,
    WARNED_THEIRS,
    most_steps,
)
from .._resolution.warning import warn, withheld, wording_of
from .._results.settings import SettingsRecord
from .options import CallOptions
from .step_plan import StepPlan, plan_steps


def posed_and_planned(
    problem: Problem, options: CallOptions, stored: SettingsRecord
) -> tuple[PosedProblem, StepPlan]:
    """Where parameters differ by path, all take the step of the path that needs the shortest."""
    posing = options.n, (options.t0, options.t1), options.averages_start
    if not path_count(problem):
        posed = pose(problem, *posing)
        return posed, plan_steps(posed, options, stored)
    if known(problem) is None:
        raise ValueError(UNSUPPORTED)
    plans, forcings, concerns = [], [], dict[str, str]()
    for path in telling_paths(problem):
        try:
            with withheld() as messages:
                posed = pose(of_path(problem, path), *posing)
                plans.append(plan_steps(posed, options, stored))
                forcings.append(
                    error_model_of(posed).forcings if "t" in posed.analysis.equation.used else ()
                )
        except ValueError as error:
            raise ValueError(f"for path {path}: {error}") from None
        concerns |= {wording_of(x): f"for path {path}: {x}" for x in messages}
    if len({plan.reaction for plan in plans}) > 1:
        # One law serves all paths, and the exact one would be slow for those that chose the other.
        return posed_and_planned(problem, options, stored | {"reaction": "split"})
    for message in concerns.values():
        warn(message)
    plan = max(plans, key=lambda plan: plan.steps)
    if options.is_resolved:
        plan = _for_jumps_at_any_time(plan, forcings, options)
    return pose(problem, *posing, takes_by_path=True), plan


def _for_jumps_at_any_time(
    plan: StepPlan, forcings: list[tuple[Forcing, ...]], options: CallOptions
) -> StepPlan:
    """No steps can be laid along jumps whose times differ by path, so each may miss by half."""
    duration, steps = options.t1 - options.t0, int(plan.steps)
    times = [np.concatenate([[], *(x.jump_times[x.jumps != 0] for x in each)]) for each in forcings]
    if all(len(x) == len(times[0]) and np.allclose(x, times[0], 0, 1e-6 * duration) for x in times):
        return plan
    sizes = (sum(abs(x.jumps).sum() * x.repeats for x in each) for each in forcings)
    needed = steps * math.ceil(max(sizes) * duration / 2 / AIM / steps)
    if options.dt is None and steps < needed <= most_steps(plan.steps):
        return plan._replace(steps=np.int32(needed), reason="forcing", is_natural=False)
    if needed * AIM > steps * WARNED_THEIRS:
        warn(
            f"dt = {duration / steps:.4g} is too long for jumps whose times differ by path. Pass "
            f"dt={duration / needed:.8g}."
        )
    return plan
