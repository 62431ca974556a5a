"""The error of holding a coefficient fixed over each step."""

from typing import NamedTuple

import numpy as np

from .._core.tracing import Numeric, namespace, on_host_or_jitted
from .._expression.events import MOST_EVENTS, Events
from .scheme_traits import SchemeTraits


def reading_times(events: Events) -> Numeric:
    """Its times, and others just before and after them."""
    times, nudge, xp = events.times, _nudge(events.times), namespace(events)
    return xp.clip(xp.concatenate([times - nudge, times, times + nudge]), times[0], times[-1])


def _nudge(times: Numeric) -> Numeric:
    rounding = np.finfo(times.dtype).eps * abs(times).max()
    return namespace(times).maximum((times[-1] - times[0]) * 2.0**-17, 8 * rounding)


class Forcing(NamedTuple):
    """One coefficient's course in time, as the relative rate at which it changes the field."""

    swing: Numeric  # half its range
    effect: Numeric  # its departure from its usual value, summed over time
    slope: Numeric  # the steepest, jumps aside
    jump_times: Numeric  # from the start of the run
    jumps: Numeric
    # If only a stretch of the run was read: how many such stretches the run holds.
    repeats: Numeric
    in_transport: Numeric = False  # else it is a coefficient of the reaction

    @staticmethod
    @on_host_or_jitted
    def of(rates: Numeric, events: Events, span: tuple[float, float]) -> "Forcing":
        """`rates` has a first axis of the `reading_times`, and a second of sites."""
        times, xp = events.times, namespace(rates, events)
        length, nudge = times[-1] - times[0], _nudge(times)
        t0, repeats = span[0], (span[1] - span[0]) / length
        before, values, after = xp.nan_to_num(rates).reshape(3, len(times), -1)
        gaps, changes = xp.diff(times)[:, None], xp.diff(values, axis=0)
        # The smaller side, since a jump may lie on the other.
        slope = (xp.minimum(abs(after - values), abs(values - before)) / nudge).max()
        # What moves from node to node jumps at each, and shows only from one time to the next.
        is_regular = gaps > length / len(times)
        slope = xp.maximum(slope, (abs(changes) * is_regular / xp.maximum(gaps, nudge)).max() / 2)
        usual = (values[1:] * gaps).sum(axis=0) / length
        effect = (abs(values[1:] - usual) * gaps).sum(axis=0).max() * repeats
        largest = xp.take_along_axis(changes, abs(changes).argmax(axis=1)[:, None], 1)[:, 0]
        middles = (times[1:] + times[:-1]) / 2
        is_inside = (middles > t0 + nudge) & (middles < span[1] - nudge)
        jumps = xp.where(events.is_event & is_inside & (abs(largest) > slope * nudge), largest, 0)
        first = xp.argsort(jumps == 0, stable=True)[:MOST_EVENTS]
        swing = (values.max(axis=0) - values.min(axis=0)).max() / 2
        return Forcing(swing, effect, slope, middles[first] - t0, jumps[first], repeats)

    def smooth_error(self, dt: Numeric, memory: Numeric) -> Numeric:
        """The field lags a changing rate; and a step near the period sees a false constant."""
        xp = namespace(self, dt, memory)
        effect = xp.minimum(self.effect, self.swing * memory)
        turn = self.slope * dt / xp.where(self.swing > 0, self.swing, 1)
        lag = self.slope * dt * xp.minimum(dt / 30, memory / 2)
        return xp.minimum(effect, lag + effect * xp.minimum(turn / 4, 1) ** 6)

    def jump_error(self, dt: Numeric, traits: SchemeTraits) -> Numeric:
        """A jump acts at the nearest end of a step of its part."""
        xp, count = namespace(self, dt), MOST_EVENTS
        if xp is np:
            count = max(int(np.count_nonzero(self.jumps)), 1)
        place = self.jump_times[:count] / dt[:, None] - traits.offset(self.in_transport)
        misses = (place - xp.round(place)) * self.jumps[:count] * dt[:, None]
        total = xp.cumsum(misses, axis=1)
        return xp.maximum(abs(total).max(axis=1), abs(total[:, -1]) * self.repeats)
