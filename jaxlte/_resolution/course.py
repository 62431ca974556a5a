"""A coefficient that depends on the time, read at the times that show what it does."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._core.tracing import Numeric, detached, surely, working_dtype
from .._expression.events import Events, find_events
from .._expression.staging import Staged
from .._expression.timed import Timed
from .knots import with_knots

Span = tuple[float, float]


class Course(NamedTuple):
    """A coefficient that depends on the time, and the times at which to read it."""

    values: Callable[[Numeric], Numeric]  # at each time, with a second axis of sites
    # Over the whole run, and then over shorter and shorter stretches if they were too many.
    stretches: list[Events]
    knots: np.ndarray  # of the tables that it may read

    @property
    def times(self) -> Numeric:
        return self.stretches[0].times


def course_of(value: Timed, span: Span, knots: np.ndarray) -> Course:
    value = detached(value)
    assert isinstance(value.function, Staged)
    events = events_of(value.function, [*value.function.constants, None], span, knots)
    return Course(lambda times: value.over(times).reshape(len(times), -1), events, knots)


def events_of(function: Staged, inputs: list[Any], span: Span, knots: np.ndarray) -> list[Events]:
    stretches = [find_events(function, inputs, np.array(span, working_dtype()))]
    while surely(stretches[-1].is_crowded) and len(stretches) < 4:
        length = (span[1] - span[0]) / 16 ** len(stretches)
        first = min(stretches[-1].first_missed, span[1] - length)
        stretch = np.array([first, first + length], working_dtype())
        stretches.append(find_events(function, inputs, stretch))
    return [with_knots(stretches[0], knots), *stretches[1:]]


def samples_of(read: Numeric | Course) -> Numeric:
    return read.values(read.times) if isinstance(read, Course) else read
