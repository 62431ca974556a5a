"""The step of a run: the user's, a stored run's, or the longest that resolves the problem."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from .._analysis.posed import PosedProblem
from .._core.tracing import Numeric, is_in_shard_map, known
from .._models.reactions import Reactions
from .._reaction.choice import Kind
from .._resolution.error_model import ErrorModel
from .._resolution.error_sources import error_model_of
from .._resolution.grid_checks import complaints_of_grid
from .._resolution.precision import check_kept_mass, check_precision
from .._resolution.step_choice import (
    Request,
    check_steps,
    choose_steps,
    most_steps,
)
from .._resolution.warning import warn
from .._results.settings import SettingsRecord
from .._schemes.scheme import BatchedScheme, default_ratio, traits_of
from .._schemes.splitting import Strang
from .._schemes.whole_steps import check_counts_scheme
from .count_plan import plan_counts
from .event_steps import event_times, steps_for_conditions, steps_meeting_events
from .grid_trial import try_grid
from .layout import local_cpus
from .options import CallOptions
from .schedule import step_count
from .step_trial import Trial, try_step


class StepPlan(NamedTuple):
    """How many steps a run takes, and why."""

    steps: Numeric
    reason: str | None
    is_natural: bool  # it is the scheme's own step, or a traced one that is no longer
    is_unresolved: Numeric = np.False_  # far too long, in a traced run that cannot warn
    reaction: Kind = None  # that was chosen for whole numbers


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
    chooses_step = options.dt is None
    if chooses_step and (kept := _stored_steps(stored, options, natural)):
        steps, reason, chooses_step = kept, stored.get("dt_reason", reason), False
    plan = _meeting_events(posed, options, StepPlan(steps, reason, False))
    if isinstance(domain.problem.model, Reactions):
        check_counts_scheme(options.scheme)
        plan = plan._replace(
            reaction=getattr(options.scheme, "reaction", None) or stored.get("reaction")
        )
    if options.is_resolved or isinstance(domain.problem.model, Reactions):
        # A continued run has no choice of grid.
        plan = _judged(
            posed,
            options,
            plan,
            chooses_step,
            judges_grid and options.is_resolved and not options.t0,
        )
    is_natural = options.dt is None if known(natural) is None else bool(plan.steps == natural)
    return plan._replace(is_natural=is_natural)


def _meeting_events(posed: PosedProblem, options: CallOptions, plan: StepPlan) -> StepPlan:
    if not event_times(posed):
        return plan
    if known(plan.steps) is None:
        raise ValueError(
            "the steps must end on the events' times, but depend on traced numbers; pass dt."
        )
    steps = np.int32(steps_meeting_events(posed, options, int(plan.steps)))
    is_kept = steps == plan.steps or plan.reason == "given"
    return plan._replace(steps=steps, reason=plan.reason if is_kept else "events")


def _judged(
    posed: PosedProblem, options: CallOptions, plan: StepPlan, chooses_step: bool, judges_grid: bool
) -> StepPlan:
    """With a shorter step, if that is needed and ours to choose. What is left is warned of."""
    saves = tuple(t - options.t0 for t in options.ts) if isinstance(options.ts, tuple) else ()
    counts = isinstance(posed.domain.problem.model, Reactions)
    traits = traits_of(Strang() if counts else options.scheme)
    error_model, request = error_model_of(posed), Request(traits, saves)
    if chooses_step:
        # A number of steps that is known stays so, and is checked below against the rest.
        is_partly_known = known(plan.steps) is not None and known(error_model) is None
        basis = error_model_of(posed, only_known=True) if is_partly_known else error_model
        wanted = request._replace(saves=(*saves, *event_times(posed)))
        steps, reason = choose_steps(basis, wanted, plan.steps)
        reason = plan.reason if known(steps == plan.steps, False) else reason
        plan = _meeting_events(posed, options, plan._replace(steps=steps, reason=reason))
    complaints = complaints_of_grid(posed, error_model) if judges_grid else []
    for complaint in complaints:
        warn(complaint)
    trial = Trial()
    if cpu := _cpu_for_trials(posed, options, error_model, plan.steps):
        with jax.core.eval_context(), jax.default_device(cpu):
            if counts:
                plan = _for_counts(posed, options, error_model, plan, chooses_step)
            else:
                plan = _for_conditions(posed, error_model, plan, chooses_step)
                trial = (
                    try_step(posed, options, error_model, int(plan.steps))
                    if chooses_step
                    else trial
                )
                plan = _shortened(plan, trial.factor, "trial")
            if judges_grid and not complaints:
                try_grid(posed, options, error_model, int(plan.steps))
        _warn_if_unsettled(trial, error_model.duration / int(plan.steps))
    if not options.is_resolved:
        return plan
    if not counts:
        check_precision(posed.analysis, error_model, trial.negligible)
        check_kept_mass(posed, plan.steps)
    return plan._replace(is_unresolved=check_steps(error_model, request, plan.steps, chooses_step))


def _shortened(plan: StepPlan, factor: int, reason: str) -> StepPlan:
    """Whole multiples keep the steps on the jumps, events and saved times."""
    return plan._replace(steps=np.int32(plan.steps * factor), reason=reason) if factor > 1 else plan


def _for_counts(
    posed: PosedProblem,
    options: CallOptions,
    errors: ErrorModel,
    plan: StepPlan,
    chooses_step: bool,
) -> StepPlan:
    kind, factor = plan_counts(posed, options, errors, int(plan.steps), plan.reaction, chooses_step)
    return _shortened(plan._replace(reaction=kind), factor, "trial")


def _for_conditions(
    posed: PosedProblem, errors: ErrorModel, plan: StepPlan, chooses_step: bool
) -> StepPlan:
    needed = min(steps_for_conditions(posed, errors), most_steps(plan.steps))
    if chooses_step:
        return _shortened(plan, math.ceil(needed / plan.steps), "events")
    if needed > 8 * plan.steps:
        warn(
            f"dt = {errors.duration / plan.steps:.4g} is too long for an event's condition, which "
            f"is met only at the end of a step. Pass dt={errors.duration / needed:.8g}."
        )
    return plan


def _cpu_for_trials(
    posed: PosedProblem, options: CallOptions, error_model: ErrorModel, steps: Numeric
) -> Any:
    numbers = error_model, posed.u0, steps, options.scheme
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
