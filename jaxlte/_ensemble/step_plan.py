"""The step of a run: the user's, a stored run's, or the longest that resolves the problem."""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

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
from .._schemes.counting import check_counts_scheme
from .._schemes.scheme import BatchedScheme, default_ratio, traits_of
from .._schemes.splitting import Strang
from .count_checks import check_counts
from .count_plan import CountPlanner
from .count_rates import needs_steps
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
    judges_grid &= not options.t0  # a continued run has no choice of grid
    if isinstance(domain.problem.model, Reactions):
        check_counts_scheme(options.scheme)
        plan = plan._replace(
            reaction=getattr(options.scheme, "reaction", None) or stored.get("reaction")
        )
        plan = _for_counts(posed, options.replace(scheme=Strang()), plan, chooses_step, judges_grid)
    elif options.is_resolved:
        plan = _for_amounts(posed, options, plan, chooses_step, judges_grid)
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


def _estimated(
    posed: PosedProblem, options: CallOptions, errors: ErrorModel, plan: StepPlan
) -> StepPlan:
    """With the step that the estimates of its error ask for."""
    # A number of steps that is known stays so, and is checked later against the rest.
    is_partly_known = known(plan.steps) is not None and known(errors) is None
    basis = error_model_of(posed, only_known=True) if is_partly_known else errors
    steps, reason = choose_steps(basis, _request(options, event_times(posed)), plan.steps)
    reason = plan.reason if known(steps == plan.steps, False) else reason
    return _meeting_events(posed, options, plan._replace(steps=steps, reason=reason))


def _request(options: CallOptions, more: tuple[float, ...] = ()) -> Request:
    saves = options.ts if isinstance(options.ts, tuple) else ()
    return Request(traits_of(options.scheme), tuple(t - options.t0 for t in (*saves, *more)))


def _for_amounts(
    posed: PosedProblem, options: CallOptions, plan: StepPlan, chooses_step: bool, judges_grid: bool
) -> StepPlan:
    """With a shorter step, if that is needed and ours to choose. What is left is warned of."""
    errors, trial = error_model_of(posed), Trial()
    plan = _estimated(posed, options, errors, plan) if chooses_step else plan
    if is_known := _is_known(posed, options, errors, plan):
        plan = _for_conditions(posed, errors, plan, chooses_step)
    elif chooses_step:
        _refuse_conditions(posed)
    if is_known and chooses_step and local_cpus():
        with _on_the_cpu():
            trial = try_step(posed, options, errors, int(plan.steps))
        plan = _shortened(plan, trial.factor, "trial")
        _warn_if_unsettled(trial, errors.duration / int(plan.steps))
    if judges_grid:
        _judge_grid(posed, options, errors, plan)
    check_precision(posed.analysis, errors, trial.negligible)
    is_unresolved = check_steps(errors, _request(options), plan.steps, is_ours=chooses_step)
    check_kept_mass(posed, plan.steps)
    return plan._replace(is_unresolved=is_unresolved)


def _for_counts(
    posed: PosedProblem, options: CallOptions, plan: StepPlan, chooses_step: bool, judges_grid: bool
) -> StepPlan:
    """The same for whole numbers, with their law. Traced numbers leave that to the exact one."""
    errors = error_model_of(posed)
    plan = _estimated(posed, options, errors, plan) if chooses_step else plan
    if _is_known(posed, options, errors, plan):
        with _on_the_cpu():
            if options.is_resolved:
                check_counts(posed, options)
            planner = CountPlanner(posed, options, errors, int(plan.steps))
            plan = plan._replace(reaction=plan.reaction or planner.law(chooses_step))
            if chooses_step:
                plan = _shortened(plan, planner.factor(plan.reaction), "trial")
            elif options.is_resolved:
                planner.check(plan.reaction)
    elif chooses_step and (plan.reaction == "split" or needs_steps(posed)):
        _refuse_conditions(posed)
        if plan.reaction == "split":
            raise ValueError("the split law's step cannot be chosen for traced numbers; pass dt.")
    if not options.is_resolved:
        return plan
    if judges_grid:
        _judge_grid(posed, options, errors, plan)
    return plan._replace(
        is_unresolved=check_steps(errors, _request(options), plan.steps, chooses_step)
    )


def _judge_grid(
    posed: PosedProblem, options: CallOptions, errors: ErrorModel, plan: StepPlan
) -> None:
    for complaint in (complaints := complaints_of_grid(posed, errors)):
        warn(complaint)
    if not complaints and _is_known(posed, options, errors, plan) and local_cpus():
        with _on_the_cpu():
            try_grid(posed, options, errors, int(plan.steps))


def _shortened(plan: StepPlan, factor: int, reason: str) -> StepPlan:
    """Whole multiples keep the steps on the jumps, events and saved times."""
    return plan._replace(steps=np.int32(plan.steps * factor), reason=reason) if factor > 1 else plan


def _for_conditions(
    posed: PosedProblem, errors: ErrorModel, plan: StepPlan, chooses_step: bool
) -> StepPlan:
    needed = min(steps_for_conditions(posed, errors), most_steps(plan.steps))
    if chooses_step:
        return _shortened(plan, math.ceil(needed / plan.steps), "events")
    if needed > 8 * int(plan.steps):
        warn(
            f"dt = {errors.duration / plan.steps:.4g} is too long for an event's condition, which "
            f"is met only at the end of a step. Pass dt={errors.duration / needed:.8g}."
        )
    return plan


def _refuse_conditions(posed: PosedProblem) -> None:
    if any(event.when for event in posed.domain.problem.events):
        raise ValueError(
            "the step for an event's condition cannot be chosen for traced numbers. Run it once "
            "outside jit and vmap, and pass the dt in its settings."
        )


def _is_known(
    posed: PosedProblem, options: CallOptions, errors: ErrorModel, plan: StepPlan
) -> bool:
    problem = posed.domain.problem
    numbers = errors, posed.u0, plan.steps, options.scheme, problem.events and problem.model
    return posed.analysis.is_known and known(numbers) is not None and not is_in_shard_map()


@contextlib.contextmanager
def _on_the_cpu() -> Iterator[None]:
    """Or on the default device, if JAX has no CPU; and outside any trace."""
    with jax.core.eval_context(), jax.default_device(next(iter(local_cpus()), None)):
        yield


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
