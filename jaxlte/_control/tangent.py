"""The control for any size: the kicks, carried along by the linearised equation."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.shapes import Fields
from .._core.tracing import Numeric
from .._ensemble.loop import BatchJob, Index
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

    def controls(
        self, job: BatchJob, memory: _Memory, step: Index
    ) -> Float[Array, "entries controls paths"]:
        def statistic(state: Fields) -> Array:
            return entries(self.values(self.noiseless.field(job, step, state)))

        return jnp.expand_dims(pushed(statistic, *memory), 1)
