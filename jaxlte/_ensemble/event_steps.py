"""Steps that end on the times of events, and that are short enough for their conditions."""

import math

import numpy as np

from .._analysis.posed import PosedProblem
from .._resolution.error_model import ErrorModel
from .options import CallOptions
from .trial_runs import foldings_of

# A miss by this share of the run is a float32 clock's rounding. So many steps always miss less.
_MISS, _ALWAYS_ENOUGH = 4e-6, 2**17
# Under a condition: the fewest steps, and the most that the field may change in one.
_FEWEST, _CHANGE = 256, 0.02


def event_times(posed: PosedProblem) -> tuple[float, ...]:
    """Within the run, and counted from its start."""
    (t0, t1), events = posed.span, posed.domain.problem.events
    return tuple(sorted({t - t0 for event in events for t in event.at if t0 < t < t1}))


def steps_meeting_events(posed: PosedProblem, options: CallOptions, least: int) -> int:
    """The fewest from `least` up. They also keep to the saved times, if that takes few more."""
    duration, times = options.t1 - options.t0, event_times(posed)

    def meeting(counts: np.ndarray, times: tuple[float, ...], miss: float) -> np.ndarray:
        for share in np.array(times) / duration:
            counts = counts[abs(counts * share - np.round(counts * share)) <= miss * counts]
        return counts

    if meeting(np.array([least]), times, _MISS).size:
        return least
    saves = tuple(t - options.t0 for t in options.ts) if isinstance(options.ts, tuple) else ()
    few = np.arange(least, min(max(8 * least, 4096), least + _ALWAYS_ENOUGH))
    exactly = meeting(few, times, 1e-7)
    found = (
        meeting(exactly, saves, 1e-7),
        exactly,
        meeting(least + np.arange(_ALWAYS_ENOUGH), times, _MISS),
    )
    return int(np.concatenate(found)[0])


def steps_for_conditions(posed: PosedProblem, errors: ErrorModel) -> int:
    """A condition is met at the end of a step, so by half a step too late. It is 1 without any."""
    if not any(event.when for event in posed.domain.problem.events):
        return 1
    return max(_FEWEST, math.ceil(foldings_of(errors) / _CHANGE))
