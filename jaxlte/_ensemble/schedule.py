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

    def stages(self, closes: bool) -> Numeric:
        """The saves in calls of the scheme, which may need one more for each distinct save."""
        if not closes:
            return self.saves
        xp = namespace(self.saves)
        is_new = xp.diff(self.saves, prepend=0) > 0
        return (self.saves + xp.cumsum(is_new)).astype(np.int32)

    def time_after(self, stage: int, closes: bool) -> float:
        """The end of the step to which a stage belongs."""
        closings = int((np.unique(self.stages(closes)[self.saves > 0]) <= stage + 1).sum())
        return float(self.dt) * (stage + 1 - closes * closings)


class Cadence(NamedTuple):
    """Saves so regular that the loop between them can have a fixed length."""

    idle: int  # saves of the initial field
    gap: int  # the most stages between two others
    is_even: bool

    @classmethod
    def of(cls, stages: np.ndarray) -> "Cadence | None":
        idle = int((stages == 0).sum())
        gaps = np.diff(stages[idle:], prepend=0)
        gap = int(gaps.max(initial=0))
        # Shorter gaps are filled with masked stages, which must stay few.
        is_regular = gap * len(gaps) <= 1.25 * gaps.sum()
        return cls(idle, gap, bool((gaps == gap).all())) if is_regular else None


def step_count(t1: Numeric, dt: Numeric) -> Numeric:
    """The nearest integer if t1 / dt is one up to float32 rounding, else the next above."""
    xp, quotient = namespace(t1, dt), detached(t1 / dt)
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
