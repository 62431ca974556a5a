"""The times at which tables bend or jump, and the error of steps that straddle them."""

from typing import Any, NamedTuple

import numpy as np

from .._core.tracing import Numeric, known, namespace
from .._expression.events import Events
from .._maps.gridded import Gridded, during, is_in_time, maps_in
from .scheme_traits import SchemeTraits

_MOST_KNOTS, _SAMPLED_POINTS = 2**11, 64
_INSTANT = 2.0**-22  # of the run: the shortest time that float32 surely tells apart


def knots_of(tree: Any, span: tuple[float, float]) -> np.ndarray:
    """For all its maps in time, with the ends of `span`. It is empty if there are none."""
    found = [_telling(during("a map", x, span), span) for x in filter(is_in_time, maps_in(tree))]
    return np.unique(np.clip(np.concatenate([span, *found]), *span)) if found else np.zeros(0)


def _telling(gridded: Gridded, span: tuple[float, float]) -> np.ndarray:
    """Of a very long table: the sharpest bends with their neighbours, and a stretch of the rest."""
    times = np.array(gridded.moments)
    kept = np.arange(len(times))
    if len(times) > _MOST_KNOTS:
        values = known(gridded.values, times).reshape(len(times), -1)
        values = np.nan_to_num(values[:, :: -(-values.shape[1] // _SAMPLED_POINTS)])
        sharpest = np.argsort(abs(np.diff(values, 2, axis=0)).max(axis=1))[-_MOST_KNOTS // 6 :]
        kept = np.union1d(sharpest[:, None] + np.arange(3), kept[:: len(kept) * 2 // _MOST_KNOTS])
    # A jump is a steep ramp to one side, since a step that is centred there sees no mean.
    if gridded.hold:
        return (times[kept] + _INSTANT * max(map(abs, span)) * np.array([[-1], [5]])).ravel()
    if not gridded.classes:
        return times[kept]
    kept = kept[kept < len(times) - 1]
    gaps = times[kept + 1] - times[kept]
    return (times[kept] + gaps * np.array([[0.4999], [0.502]])).ravel()


def with_knots(events: Events, knots: np.ndarray) -> Events:
    """Sampled at the knots too, so that no pulse of a table lies unseen."""
    if not knots.size:
        return events
    xp = namespace(events)
    times = xp.sort(xp.concatenate([events.times, knots.astype(events.times.dtype)]))
    gaps = xp.clip(xp.searchsorted(events.times, times[:-1], "right") - 1, 0, len(events.times) - 2)
    jumps = knots[:-1][np.diff(knots) < 7 * _INSTANT * abs(knots).max()].astype(times.dtype)
    is_jump = xp.isin(times[:-1], jumps) & (xp.diff(times) > 0)
    return events._replace(times=times, is_event=events.is_event[gaps] | is_jump)


class Bends(NamedTuple):
    """A table's course, as the relative rate at which it changes the field."""

    times: Numeric  # of the knots, from the start of the run
    slopes: Numeric  # between them
    in_transport: Numeric = False  # else it is a coefficient of the reaction

    @classmethod
    def of(cls, knots: np.ndarray, rates: Numeric) -> "Bends":
        """`rates` has an axis of the knots and one of sites. The roughest site stands for all."""
        xp = namespace(rates)
        slopes = xp.diff(xp.nan_to_num(rates), axis=0) / np.diff(knots)[:, None]
        return cls(knots - knots[0], slopes[:, abs(xp.diff(slopes, axis=0)).sum(axis=0).argmax()])

    def error(self, dt: Numeric, traits: SchemeTraits) -> Numeric:
        """What the middles of the steps miss of the integral, at worst. It is 0 if they fit."""
        xp = namespace(self, dt)
        place = self.times / dt[:, None] - traits.offset(self.in_transport)
        misses = (place - xp.round(place)) ** 2 / 2
        total = xp.cumsum(self.slopes * xp.diff(misses, axis=1), axis=1)
        return abs(total).max(axis=1) * dt**2
