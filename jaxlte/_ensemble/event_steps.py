"""Steps that end on the times of events, and that are short enough for their conditions."""

import math

import numpy as np

from .._analysis.posed import PosedProblem
from .._core.tracing import enable_x64, known
from .._counts.event_runner import LEAD
from .._expression.on_numpy import evaluated
from .._formulas.formula import Formula
from .._models.models import named_params
from .._problems.event import parsed
from .._resolution.error_model import ErrorModel
from .options import CallOptions
from .trial_runs import foldings_of

# A step may end this share of the run after a time, and so many steps always do that.
_LATE, _ALWAYS_ENOUGH = 4e-6, 2**18
# Under a condition: the fewest steps, and the most that the field may change in one.
_FEWEST, _CHANGE = 256, 0.02
_SEARCHED_TIMES, _HALVINGS = 2**17, 20


def event_times(posed: PosedProblem) -> tuple[float, ...]:
    """Within the run: those that were given, and those at which the time switches a condition."""
    (t0, t1), problem = posed.span, posed.domain.problem
    times = {t for event in problem.events for t in event.at}
    for condition in (parsed(x, problem.model).when for x in problem.events if x.when):
        times |= set(_switches(posed, condition))  # type: ignore[arg-type]
    return tuple(sorted(t for t in times if t0 * (1 + LEAD) < t <= t1))


def _switches(posed: PosedProblem, condition: Formula) -> list[float]:
    """With each species at its start and at its greatest. Maps and places are not looked at."""
    analysis, params = posed.analysis, named_params(posed.domain.problem.model)
    names = dict(
        zip(
            analysis.equation.species,
            np.stack([analysis.start[0], analysis.reach[1]], 1),
            strict=True,
        )
    )
    names |= {name: x for name, x in params.items() if isinstance(known(x), np.ndarray)}
    if condition.used - names.keys() != {"t"}:
        return []

    def truths(times: np.ndarray) -> np.ndarray:
        given = {name: names.get(name, times[:, None]) for name in condition.used}
        with enable_x64(True):
            values = evaluated(Formula.of, condition, given, is_closed=True)
        return np.broadcast_to(values != 0, (len(times), 2))

    times = np.linspace(*posed.span, _SEARCHED_TIMES + 1)
    places, columns = np.nonzero(np.diff(truths(times), axis=0))
    low, high, rows = times[places], times[places + 1], np.arange(len(places))
    before = truths(low)[rows, columns] if rows.size else None
    for _ in range(_HALVINGS * bool(rows.size)):
        is_early = truths(middle := (low + high) / 2)[rows, columns] == before
        low, high = np.where(is_early, middle, low), np.where(is_early, high, middle)
    return low.tolist()


def steps_meeting_events(posed: PosedProblem, options: CallOptions, least: int) -> int:
    """The fewest from `least` up. They also keep to the saved times, if that takes few more."""
    t0, duration, times = options.t0, options.t1 - options.t0, event_times(posed)
    saves = np.array(options.ts if isinstance(options.ts, tuple) else [options.t1])
    for event in posed.domain.problem.events:
        if np.diff([t for t in event.at if t in times]).min(initial=np.inf) < 2 * _LATE * duration:
            raise ValueError(
                f"the event {event} has times too close for so long a run; give two events."
            )

    def meeting(counts: np.ndarray, times: tuple[float, ...], late: float) -> np.ndarray:
        for t in times:
            # The step at whose end it happens, and that in which the save before it is made.
            step = np.ceil((t / (1 + LEAD / 2) - t0) / duration * counts)
            before = saves[saves * (1 + LEAD) < t].max(initial=-np.inf)
            is_met = step / counts - (t - t0) / duration <= late
            counts = counts[is_met & (np.round((before - t0) / duration * counts) < step)]
        return counts

    if meeting(np.array([least]), times, _LATE).size:
        return least
    exactly = meeting(
        np.arange(least, min(max(8 * least, 4096), least + _ALWAYS_ENOUGH)), times, 1e-7
    )
    places = exactly[:, None] * (saves[:: -(-len(saves) // 32)] - t0) / duration
    with_saves = exactly[(abs(places - np.round(places)) < 1e-4).all(axis=1)]
    nearly = meeting(least + np.arange(_ALWAYS_ENOUGH + 1), times, _LATE)
    if not nearly.size:
        raise ValueError("a saved time lies too close before an event for so long a run; move it.")
    return int(np.concatenate([with_saves, exactly, nearly])[0])


def steps_for_conditions(posed: PosedProblem, errors: ErrorModel) -> int:
    """A condition is met at the end of a step, so by half a step too late. It is 1 without any."""
    if not any(event.when for event in posed.domain.problem.events):
        return 1
    return max(_FEWEST, math.ceil(foldings_of(errors) / _CHANGE))
