"""How many steps a run takes, and which of them it saves."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from .._core import checks
from .._core.memory import fits_in_memory
from .._core.tracing import Numeric, detached, known, namespace, surely

Times = ArrayLike | Sequence[float] | Literal["all"] | None

_ROUNDING = 4 * float(np.finfo(np.float32).eps)


class Schedule(NamedTuple):
    """The steps of a run, and those after which its field is saved."""

    steps: Numeric
    dt: Numeric
    saves: Numeric  # step numbers, in order
    ts: Numeric

    def legs(self, closes: bool) -> "Legs":
        """A scheme that `closes` takes one more stage for each distinct saved time."""
        xp = namespace(self.saves)
        first = xp.concatenate([np.zeros(1, np.int32), self.saves[:-1]])
        stages = self.saves - first + (closes & (self.saves > first)).astype(np.int32)
        if np.sum(known(stages, 0), dtype=np.int64) >= 2**31:
            raise ValueError(
                "the steps and saved times together pass the limit of 2**31; raise dt."
            )
        end = xp.cumsum(stages, dtype=np.int32)
        return Legs(end - stages, end, first, self.saves)


class Legs(NamedTuple):
    """The stretches of a run that end in its saved times. A stage is one call of the scheme."""

    begin: Numeric
    end: Numeric
    first_step: Numeric
    last_step: Numeric

    def step(self, stage: Numeric) -> Numeric:
        return self.first_step + (stage - self.begin)

    def part(self, start: int, stop: int | None) -> "Legs":
        return Legs(*(column[start:stop] for column in self))

    def around(self, stage: Numeric) -> "Legs":
        index = (self.end <= stage).sum().clip(max=len(self.end) - 1)
        return Legs(*(column[index] for column in self))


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
    if surely(steps >= 2.0**31):
        raise ValueError(
            f"t1 = {t1:g} with dt = {float(dt):g} takes {steps:.3g} steps, and the limit is 2**31; "
            "raise dt or lower t1."
        )
    return xp.maximum(steps, 1).astype(np.int32)


def whole_steps(duration: Numeric, dt: Numeric, rounding: Numeric) -> tuple[Numeric, Numeric]:
    """How many steps fit, and the time that is left, or 0 if that is the times' `rounding`."""
    xp = namespace(duration, dt, rounding)
    # What is dropped adds up over many calls, so it must stay a small share of each.
    slack = xp.minimum(_ROUNDING * duration + rounding, 3e-5 * duration)
    nearest = xp.round(detached(duration / dt))
    is_whole = abs(duration - nearest * dt) <= slack
    steps = xp.where(is_whole, nearest, xp.floor(detached(duration / dt)))
    if surely(steps >= 2.0**31 - 1):
        raise ValueError(f"that takes {steps:.3g} steps, and the limit is 2**31; advance less far.")
    return steps, xp.where(is_whole, 0, duration - steps * dt)


def plan_schedule(
    t0: float, t1: float, steps: Numeric, ts: tuple[float, ...] | str | None
) -> Schedule:
    duration = t1 - t0
    xp, count = namespace(steps), steps.astype(float)
    if ts is None:
        saves = steps[None]
    elif isinstance(ts, str):
        saves = _every_step(steps)
    else:
        saves = xp.round((np.array(ts) - t0) / duration * count).astype(np.int32)
        saves = xp.clip(saves, 0, steps)
    return Schedule(steps, duration / count, saves, t0 + duration * (saves.astype(float) / count))


def _every_step(steps: Numeric) -> np.ndarray:
    if known(steps) is None:
        raise ValueError(
            "ts='all' needs a known number of steps, but the default dt depends on a traced "
            "length or diffusivity; pass dt."
        )
    fits_in_memory(f"ts='all' for {steps:,} steps", 64.0 * steps, "save fewer times")
    return np.arange(steps + 1, dtype=np.int32)


def checked_times(ts: Times, t0: float, t1: float) -> tuple[float, ...] | str | None:
    if isinstance(ts, str) and ts != "all":
        raise ValueError(f"ts must be None, 'all' or a list of times, got {ts!r}.")
    if ts is None or isinstance(ts, str):
        return ts
    if known(ts) is None:
        raise ValueError("ts is traced; inside jit, build it with NumPy or pass a list.")
    times = np.atleast_1d(checks.real_array("ts", ts))
    if times.ndim != 1 or times.size == 0:
        raise ValueError(f"ts must be a non-empty list of times, got shape {times.shape}.")
    outside = ~((times >= t0 * (1 - _ROUNDING)) & (times <= t1 * (1 + _ROUNDING)))
    if outside.any():
        raise ValueError(
            f"ts holds {times[outside][0]:g}; give times from {t0:g} to t1 = {t1:g}, or raise t1."
        )
    if (np.diff(times) < 0).any():
        raise ValueError(f"ts must be in increasing order, got {ts!r:.80}; sort it.")
    return tuple(times.tolist())
