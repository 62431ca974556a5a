"""How many steps a run takes, and which of them it saves."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from .._core import checks
from .._core.memory import fits_in_memory
from .._core.tracing import Numeric, detached, is_traced, namespace

Times = ArrayLike | Sequence[float] | Literal["all"] | None

_ROUNDING = 4 * float(np.finfo(np.float32).eps)


class Schedule(NamedTuple):
    steps: Numeric
    dt: Numeric
    saves: Numeric  # step numbers, in order
    ts: Numeric


def step_count(t1: float, dt: Numeric) -> Numeric:
    """The nearest integer if t1 / dt is one up to float32 rounding, else the next above."""
    xp, quotient = namespace(dt), t1 / detached(dt)
    nearest = xp.round(quotient)
    steps = xp.where(abs(quotient - nearest) <= _ROUNDING * quotient, nearest, xp.ceil(quotient))
    if not is_traced(steps) and steps >= 2**31:
        raise ValueError(
            f"t1 = {t1:g} with dt = {float(dt):g} takes {steps:.3g} steps, and the limit is 2**31; "
            "raise dt or lower t1."
        )
    return xp.maximum(steps, 1).astype(np.int32)


def plan_schedule(t1: float, dt: Numeric, ts: tuple[float, ...] | str | None) -> Schedule:
    steps = step_count(t1, dt)
    xp, count = namespace(steps), steps.astype(float)
    if ts is None:
        saves = steps[None]
    elif isinstance(ts, str):
        saves = _every_step(steps)
    else:
        saves = xp.round(np.array(ts) / t1 * count).astype(np.int32)
        saves = xp.minimum(saves, steps)
    return Schedule(steps, t1 / count, saves, t1 * (saves.astype(float) / count))


def _every_step(steps: Numeric) -> np.ndarray:
    if is_traced(steps):
        raise ValueError(
            "ts='all' needs a known number of steps, but the default dt depends on a traced "
            "length or diffusivity; pass dt."
        )
    fits_in_memory(f"ts='all' for {steps:,} steps", 64.0 * steps, "save fewer times")
    return np.arange(steps + 1, dtype=np.int32)


def checked_times(ts: Times, t1: float) -> tuple[float, ...] | str | None:
    if isinstance(ts, str) and ts != "all":
        raise ValueError(f"ts must be None, 'all' or a list of times, got {ts!r}.")
    if ts is None or isinstance(ts, str):
        return ts
    if is_traced(ts):
        raise ValueError("ts is traced; inside jit, build it with NumPy or pass a list.")
    times = np.atleast_1d(checks.real_array("ts", ts))
    if times.ndim != 1 or times.size == 0:
        raise ValueError(f"ts must be a non-empty list of times, got shape {times.shape}.")
    outside = ~((times >= 0) & (times <= t1 * (1 + _ROUNDING)))
    if outside.any():
        raise ValueError(f"ts holds {times[outside][0]:g}; give times from 0 to t1 = {t1:g}.")
    if (np.diff(times) < 0).any():
        raise ValueError(f"ts must be in increasing order, got {ts!r:.80}; sort it.")
    return tuple(times.tolist())
