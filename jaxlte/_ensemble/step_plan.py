"""The step of a run: the user's, a stored run's, or the longest that resolves the problem."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from .._analysis.posed import PosedProblem, pose
from .._coefficients.by_path import UNSUPPORTED, of_path, path_count, telling_paths
from .._core.tracing import Numeric, is_in_shard_map, known
from .._problems.problem import Problem
from .._resolution.error_model import ErrorModel
from .._resolution.error_sources import error_model_of
from .._resolution.forcing import Forcing
from .._resolution.grid_checks import check_grid
from .._resolution.precision import check_kept_mass, check_precision
from .._resolution.step_choice import (
    AIM,
    WARNED_THEIRS,
    Request,
    check_steps,
    choose_steps,
    most_steps,
)
from .._resolution.warning import warn, withheld, wording_of
from .._results.settings import SettingsRecord
from .._schemes.scheme import BatchedScheme, default_ratio, traits_of
from .grid_trial import check_edges
from .layout import local_cpus
from .options import CallOptions
from .schedule import step_count
from .trial import Trial, tried


class StepPlan(NamedTuple):
    """How many steps a run takes, and why."""

    steps: Numeric
    reason: str | None
    is_natural: bool  # it is the scheme's own step, or a traced one that is no longer
    is_unresolved: Numeric = np.False_  # far too long, in a traced run that cannot warn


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
                forcings.append(error_model_of(posed).forcings)
        except ValueError as error:
            raise ValueError(f"for path {path}: {error}") from None
        concerns |= {wording_of(x): f"for path {path}: {x}" for x in messages}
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
        return StepPlan(np.int32(needed), "forcing", False)
    if needed * AIM > steps * WARNED_THEIRS:
        warn(
            f"dt = {duration / steps:.4g} is too long for jumps whose times differ by path. Pass "
            f"dt={duration / needed:.8g}."
        )
    return plan


@np.errstate(all="ignore")
def plan_steps(
    posed: PosedProblem, options: CallOptions, stored: SettingsRecord, *, judges_grid: bool = True
) -> StepPlan:
    """`stored` are the settings of a checkpoint that is to be resumed, if any."""
    duration = options.t1 - options.t0
    domain, is_exact = posed.domain, traits_of(options.scheme).heat == "exact"
    is_easy = is_exact and isinstance(options.scheme, BatchedScheme)
    usual_step = default_ratio(options.scheme) * (
        domain.easy_step if is_easy else domain.natural_step
    )
    is_countable = options.dt is None or known(duration / usual_step, 0) < 2**31
    natural = step_count(duration, usual_step) if is_countable else np.int32(0)
    steps = natural
    reason: str | None = "diffusion"
    if options.dt is not None:
        steps, reason = step_count(duration, options.dt), options.dt_reason or "given"
    is_open = options.dt is None
    if is_open and (kept := _stored_steps(stored, options, natural)):
        steps, reason, is_open = kept, stored.get("dt_reason", reason), False
    is_unresolved = np.False_
    if options.is_resolved:
        saves = tuple(t - options.t0 for t in options.ts) if isinstance(options.ts, tuple) else ()
        error_model, request = error_model_of(posed), Request(traits_of(options.scheme), saves)
        if is_open:
            # A number of steps that is known stays so, and is checked below against the rest.
            is_partly_known = known(natural) is not None and known(error_model) is None
            basis = error_model_of(posed, only_known=True) if is_partly_known else error_model
            steps, reason = choose_steps(basis, request, natural)
        judges_grid &= not options.t0  # a continued run has no choice of grid
        with withheld() as complaints:
            if judges_grid:
                check_grid(posed, error_model)
        for complaint in complaints:
            warn(complaint)
        trial = Trial()
        if cpu := _cpu_for_trials(posed, options, error_model, steps):
            with jax.core.eval_context(), jax.default_device(cpu):
                trial = tried(posed, options, error_model, int(steps)) if is_open else trial
                if trial.factor > 1:
                    steps, reason = np.int32(steps * trial.factor), "trial"
                if judges_grid and not complaints:
                    check_edges(posed, options, error_model, int(steps))
            _warn_if_unsettled(trial, duration / int(steps))
        check_precision(posed.analysis, error_model, trial.negligible)
        is_unresolved = check_steps(error_model, request, steps, is_ours=is_open)
        check_kept_mass(posed, steps)
    is_natural = options.dt is None if known(natural) is None else bool(steps == natural)
    return StepPlan(steps, reason, is_natural, is_unresolved)


def _cpu_for_trials(
    posed: PosedProblem, options: CallOptions, errors: ErrorModel, steps: Numeric
) -> Any:
    numbers = errors, posed.u0, steps, options.scheme
    is_known = posed.analysis.is_known and known(numbers) is not None
    return next(iter(local_cpus()), None) if is_known and not is_in_shard_map() else None


def _warn_if_unsettled(trial: Trial, dt: float) -> None:
    if trial.error:
        warn(
            f"the default dt = {dt:.4g} may be too long: without its noise, the result still "
            f"changes by {trial.error:.0%} somewhere when the step is shortened. Pass "
            f"dt={dt / 8:.3g}, and halve that until the result settles. That of a chaotic model "
            "never will."
        )


def _stored_steps(stored: SettingsRecord, options: CallOptions, natural: Numeric) -> Numeric:
    """Those of a stored run that left dt out too, or 0. A folder without a reason predates them."""
    if stored.get("t1") != options.t1 or not isinstance(stored.get("dt"), float):
        return 0
    steps = step_count(options.t1 - options.t0, stored["dt"])
    if "dt_reason" not in stored:
        return steps * (steps == known(natural, 0))
    return steps * (stored["dt_reason"] != "given" and steps >= known(natural, 0))
