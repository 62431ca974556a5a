"""Each point of a scan as a checked job, and the jobs by their form."""

import dataclasses
import hashlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._ensemble.packs import Departures, Form, form_of
from .._ensemble.progress import progress_bar
from .._ensemble.run import PreparedRun
from .._resolution.warning import warn, wording_of
from .points import Point

# Beyond this, a point's arrays are dropped once it is checked, and are built again in its turn.
_MOST_KEPT_BYTES = 2**25


@dataclasses.dataclass(slots=True)
class Planned:
    """A checked point."""

    point: Point
    steps: int
    ts: np.ndarray
    departures: Departures | None

    def __str__(self) -> str:
        return str(self.point)


@dataclasses.dataclass
class Group:
    """Points that share a compiled program."""

    run: PreparedRun  # of the first
    form: Form
    points: list[Planned]


class Plan:
    """A scan's checked points. A warning is given once, with the first point that it concerns."""

    def __init__(
        self, points: Sequence[Point], prepare: Callable[[Point], PreparedRun], progress: bool
    ) -> None:
        self._prepare, self._groups = prepare, dict[Any, Group]()
        self.points: dict[str, Planned] = {}
        room, concerns = _MOST_KEPT_BYTES, dict[tuple[type, str], list[Any]]()
        with progress_bar(len(points), progress, unit="point", desc="checking", leave=False) as bar:
            for point in points:
                bar.update()
                if point.identity in self.points:
                    continue
                run, caught = checked_run(point, prepare)
                for concern, message in caught.items():
                    concerns.setdefault(concern, [message, point, -1])[2] += 1
                key, arrays = form_of(run.job)
                group = self._groups.get(key) or Group(run, Form(run.job), [])
                departures = self._groups.setdefault(key, group).form.admit(arrays)
                room -= sum(x.nbytes + 200 for x in departures.values())
                schedule, kept = run.schedule, departures if room > 0 else None
                self.points[point.identity] = Planned(point, int(schedule.steps), schedule.ts, kept)
                group.points.append(self.points[point.identity])
        for (category, _), (message, point, others) in concerns.items():
            more = f" (and at {others:,} other point{'s' * (others > 1)})" * bool(others)
            warn(f"at {point}{more}: {message}", category)

    @property
    def groups(self) -> list[Group]:
        return list(self._groups.values())

    def departures(self, form: Form, planned: Planned) -> Departures:
        if planned.departures is not None:
            return planned.departures
        return form.admit(form_of(checked_run(planned.point, self._prepare)[0].job)[1])


def checked_run(
    point: Point, prepare: Callable[[Point], PreparedRun]
) -> tuple[PreparedRun, dict[tuple[type, str], str]]:
    """With the point's own random numbers. Also its warnings, by their wording without figures."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            run = prepare(point)
        except ValueError as error:
            raise ValueError(f"at {point}: {error}") from None
    seed = np.asarray(run.job.key_data).astype("<u4").tobytes() + point.identity.encode()
    key: Any = np.frombuffer(hashlib.sha256(seed).digest()[:8], "<u4").astype(np.uint32)
    run = dataclasses.replace(run, job=dataclasses.replace(run.job, key_data=key))
    messages = [(x.category, str(x.message)) for x in caught]
    return run, {(kind, wording_of(text)): text for kind, text in messages}
