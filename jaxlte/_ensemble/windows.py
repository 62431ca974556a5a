"""An eager run is cut into short calls, between which it can be watched, saved and stopped."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from .._checkpoints.journal import Position
from .._core.tracing import working_dtype
from .run import PreparedRun
from .schedule import Legs

# The most nodes times paths times stages in one call: under a second, if the stages are plain.
_WORK = {"cpu": 2**25}
_WORK_ON_ACCELERATOR = 2**33
_MOST_LEGS, _RECORD_BYTES = 64, 2**23


class Window(NamedTuple):
    """The stretch of a run that one compiled call covers."""

    legs: Legs  # always as many, so that one program serves
    start: Position
    stop: Position
    is_idle: bool


class Windows:
    """Where the cuts fall does not affect the numbers."""

    def __init__(self, run: PreparedRun, most_legs: int = _MOST_LEGS) -> None:
        job, nodes = run.job, math.prod(run.builder.domain.shape)
        self._legs, self.last = job.legs, Position(int(job.legs.end[-1]), len(job.legs.end))
        work = _WORK.get(run.layout.platform, _WORK_ON_ACCELERATOR)
        self._most = max(work // (nodes * job.batch_size), 1)
        copies = job.batch_size if job.collector.is_per_path else 4
        record = working_dtype().itemsize * job.collector.recorded(nodes) * copies
        room = _RECORD_BYTES * (1 if run.layout.platform == "cpu" else 16)
        count = max(min(most_legs, room // max(record, 1)), 1)
        # A loop of fixed length can be cut only at saves.
        cadence = job.cadence if job.cadence and job.cadence.gap <= self._most else None
        self._idle = cadence.idle if cadence else 0
        if cadence:
            count, self._most = min(count, self._most // max(cadence.gap, 1)), self.last.stage
        # Several hosts must all make the same cuts, so they cannot go by the clock.
        self._is_paced = not (cadence or run.layout.spans_hosts)
        self._stages = max(self._most // 32, min(self._most, 16)) if self._is_paced else self._most
        busy = max(self.last.saves - self._idle, 1)
        self._count = math.ceil(busy / math.ceil(busy / count))
        cadence = cadence and cadence._replace(is_even=cadence.is_even and not busy % self._count)
        self.job = dataclasses.replace(job, legs=None, cadence=cadence)  # type: ignore[arg-type]

    def pace(self, window: Window, seconds: float) -> None:
        """Aim at a second for each window, since a stiff or long step can cost any amount."""
        if self._is_paced and (stages := window.stop.stage - window.start.stage):
            fitting = max(int(stages / max(seconds, 1e-3)), 1)
            self._stages = min(fitting, 4 * self._stages, self._most)

    def after(self, start: Position, limit: float = math.inf) -> Window:
        """The next window. If it can, it ends by the stage `limit`."""
        is_idle = start.saves < self._idle
        count = 1 if is_idle else self._count
        index = np.arange(start.saves, start.saves + count)
        legs = Legs(*(column[np.minimum(index, self.last.saves - 1)] for column in self._legs))
        is_real = index < self.last.saves
        legs = legs._replace(begin=np.where(is_real, legs.begin, legs.end))
        stages = self._stages if self.job.cadence else min(self._stages, limit - start.stage)
        stage = int(min(legs.end[-1], start.stage + stages))
        saves = start.saves + int((is_real & (legs.end <= stage)).sum())
        return Window(legs, start, Position(stage, saves), is_idle)

    def step_at(self, position: Position) -> int:
        leg = Legs(*(column[min(position.saves, self.last.saves - 1)] for column in self._legs))
        return int(min(leg.step(position.stage), leg.last_step))
