"""Whether the steps resolve a first passage, and whether its condition can see past a mask."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._core.tracing import Numeric, detached, known, to_working
from .._ensemble.passage_runner import PassageRunner
from .._ensemble.run import PreparedRun, prepare
from .._expression.staging import Staged
from .._resolution.step_choice import most_steps
from .._resolution.warning import warn, warn_if

# A passage may come and go between fewer steps than these.
_LEAST_STEPS, _SEARCHING_STEPS = 64, 1024
_PILOT_PATHS = 256
# Estimated delays, as shares of the mean time: the aim of a shortened step, and the most that is
# accepted of a step that we and that the user chose.
_AIM, _KEPT, _WARNED = 0.015, 0.025, 0.06


def resolving(run: PreparedRun) -> PreparedRun:
    """The same run with steps that resolve its times, or with a warning if `dt` was given."""
    options, first = run.options, run.schedule.steps
    is_ours, most = options.dt is None, most_steps(first)

    def with_steps(steps: float) -> PreparedRun:
        # A whole multiple keeps the steps on the jumps of any forcing.
        steps = first * math.ceil(min(steps, most) / first)
        finer = options.replace(dt=options.t1 / steps, dt_reason="passage", is_resolved=False)
        return prepare(run.builder.domain.problem, run.job.collector, finer)

    if is_ours and first < _LEAST_STEPS:
        run = with_steps(_LEAST_STEPS)
    while not run.is_traced:
        found = _delay(run)
        if found is None and is_ours and run.schedule.steps < _SEARCHING_STEPS:
            closer = with_steps(_SEARCHING_STEPS)
            if (found := _delay(closer)) is not None:
                run = closer
        delay, factor = found or (0, 1)
        if delay <= (_KEPT if is_ours else _WARNED):
            break
        steps = int(run.schedule.steps)
        if not is_ours or steps >= most:
            warn(
                f"dt = {run.schedule.dt:.4g} is too long to resolve these passages, which are seen "
                f"late by about {delay:.0%}. Pass dt={run.schedule.dt / factor:.2g}"
                + (", or a t1 that is nearer the passages." if is_ours else ", or leave it out.")
            )
            break
        run = with_steps(steps * min(factor, 16))
    return run


def _delay(run: PreparedRun) -> tuple[float, float] | None:
    """By what share the passages are seen late, and how many times the steps would mend that.

    The first paths are tested at every step, and again at every fourth. Where paths hover about
    the condition, a delay grows like the root of the gap, so the difference is the delay itself.
    None means that no path passed.
    """
    samples, last = min(run.options.samples, _PILOT_PATHS), int(run.schedule.steps)

    def passages(every: int) -> np.ndarray:
        job = eqx.tree_at(lambda job: job.collector.every, run.job, np.int32(every))
        return PassageRunner(run.with_paths(job, samples), lambda *_: None, None).steps()

    fine = passages(1)
    is_telling = (fine > 0) & (fine <= last - 4)
    if not is_telling.any():
        return None if np.isinf(fine).all() else (0.0, 1.0)
    # Less the wait for the next fourth step, which any passage has.
    hovering = np.minimum(passages(4), last) - 4 * np.ceil(np.where(is_telling, fine, 0) / 4)
    hovering, usual = hovering[is_telling], fine[is_telling].mean()
    error = hovering.std() / math.sqrt(len(hovering))
    by_root, by_step = max(hovering.mean() - error, 0) / usual, 0.5 / usual
    factor = max((hovering.mean() / usual / _AIM) ** 2, by_step / _AIM, 2)
    return by_root + by_step, factor


def checked_when_run(steps: Numeric, dt: Numeric) -> Numeric:
    """Traced steps of passage, which warn as they turn up if they are too few."""
    has_passed = (steps > 0) & jnp.isfinite(steps)
    usual = jnp.where(has_passed, steps, 0).sum() / has_passed.sum().astype(steps.dtype)

    def message(usual: float, dt: float) -> str:
        return (
            f"dt = {dt:.4g} is too long to resolve passages that take {usual:.3g} steps. Pass "
            f"dt={dt * usual * _AIM:.2g}, or call first_passage outside jit and vmap."
        )

    flag = warn_if(usual < 0.5 / _WARNED, message, *detached((usual, jnp.asarray(dt, usual.dtype))))
    return jnp.where(flag, jnp.nan, steps)


def check_sees_past_mask(run: PreparedRun, condition: Staged) -> None:
    """Warn of a condition that the NaN outside a mask settles, whatever lies inside."""
    domain, analysis = run.builder.domain, run.builder.equation.analysis
    if known(domain.inside) is None or domain.inside.all() or known(condition) is None:  # type: ignore[union-attr]
        return
    shares = np.array([1e-9, 1e-3, 0.5, 1, 1e3, 1e9]).reshape(-1, *[1] * len(domain.shape))
    sizes, ends = (
        domain.along_species(analysis.unit) * shares,
        np.nan_to_num(domain.limits, posinf=0, neginf=0),
    )
    levels = [*ends, *map(domain.along_species, analysis.reach), *sizes, *-sizes]
    levels = to_working(np.clip(np.broadcast_arrays(*levels), *domain.limits))
    with jax.core.eval_context():
        hidden, filled = jax.device_get(_on_constants(condition, levels, run.job.inside))
    if np.ptp(filled.astype(int)) and not np.ptp(hidden.astype(int)):
        warn(
            f"the condition is {'always' if hidden[0] else 'never'} met, because u is NaN outside "
            "the mask. Leave those nodes out, as in ((u == 0) | jnp.isnan(u)).all() or "
            "jnp.nanmax(u) < 0.1."
        )


@jax.jit
def _on_constants(condition: Staged, levels: Numeric, inside: Numeric) -> tuple[Numeric, Numeric]:
    def both(level: Numeric) -> tuple[Numeric, Numeric]:
        fields = (jnp.where(inside, level, outside) for outside in (np.nan, level))
        return tuple(map(condition, fields))  # type: ignore[return-value]

    return jax.lax.map(both, levels)
