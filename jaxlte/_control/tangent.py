"""The control for any size: the kicks, carried along by the linearised equation."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from .._core.shapes import Fields
from .._core.tracing import Numeric
from .._ensemble.collectors import Applying
from .._ensemble.loop import BatchJob, Index
from .._expression.staging import Staged
from .controlled import Controlled, entries
from .kicks import Kick
from .noiseless import At, Noiseless, pushed


class _Memory(NamedTuple):
    """The noiseless state, and each path's departure from it to first order."""

    path: Fields
    departures: Numeric


class Tangent(Controlled):
    """The statistic's first-order response to all the kicks so far.

    It stores nothing, and its cost does not grow with the statistic or the saved times.
    """

    noiseless: Noiseless
    first: Numeric  # the noiseless state at the start

    def start(self, is_real: Numeric) -> _Memory:
        return _Memory(
            self.first, np.zeros((*self.first.shape[:-1], len(is_real)), self.first.dtype)
        )

    def kicked(self, job: BatchJob, memory: _Memory, stage: At, kick: Kick) -> _Memory:
        path, middle, node = self.noiseless.step(job, stage, memory.path)
        carried = node.carrier(middle)
        arrived = pushed(lambda u: self.noiseless.arriving(job, stage, u)[0], *memory)
        leaving = functools.partial(self.noiseless.leaving, job, stage)
        return _Memory(path, pushed(leaving, middle, carried(carried(arrived) + kick.change)))

    def handed(self, job: BatchJob, memory: _Memory, u: Fields, step: Index) -> PyTree:
        field = functools.partial(self.noiseless.field, job, step)
        return u, field(memory.path), pushed(field, *memory)

    @staticmethod
    def evaluated(function: Staged, handed: PyTree) -> PyTree:
        values = functools.partial(Applying.evaluated, function)
        return values(handed[0]), pushed(lambda u: entries(values(u)), *handed[1:])[:, None]
