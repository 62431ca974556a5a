"""First passages: between windows, the paths that are still under way are packed together."""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Float, Int

from .._checkpoints.journal import Position
from .collectors import NEVER
from .eager import Runner, Watcher
from .flight import in_flight
from .loop import Carry
from .run import PreparedRun
from .shared_journal import AnyJournal
from .windows import Window

# Nodes times paths that wait on the host for their next window, for each call in flight.
_COHORT_LANES = 2**21


class PassageRunner(Runner):
    """A runner that stops work on a path once it has met the condition."""

    def __init__(self, run: PreparedRun, watcher: Watcher, journal: AnyJournal | None) -> None:
        # Short windows in a short run, so that a path's work ends soon after its passage.
        most_legs = 2 ** int(np.clip(math.log2(len(run.job.legs.end) / 32), 2, 6))
        super().__init__(run, watcher, journal, most_legs=most_legs)

    def steps(self) -> Float[np.ndarray, "samples"]:
        """The step of each path's first passage, or inf."""
        job, layout, samples = self._run.job, self._layout, self._run.options.samples
        rounds = max(_COHORT_LANES // (job.u0[0].size * job.batch_size), 1) * layout.threads
        size = rounds * job.batch_size * layout.width
        steps = np.concatenate(
            [self._cohort(k, min(k + size, samples)) for k in range(0, samples, size)]
        )
        return np.where(steps == NEVER, np.inf, steps)

    def _cohort(self, first: int, stop: int) -> np.ndarray:
        job, last = dataclasses.replace(self._run.job, batch_size=stop - first), self._windows.last
        pool, waiting = job.begin(np.int32(first), np.int32(stop)), stop - first
        for before, after, pool, _ in self._drive(f"{first}-{stop}", pool, self._step):  # noqa: B020
            left = 0 if after == last else int((pool.memory == NEVER).sum())
            work = waiting * (after.stage - before.stage) + (waiting - left) * (
                last.stage - after.stage
            )
            self._watcher(work, waiting - left, self._time(after))
            waiting = left
        self.counts += pool.totals.counts(pool.is_real, np.int64)
        return pool.memory

    def _step(self, window: Window, pool: Carry) -> tuple[Position, Carry, None]:
        """The pool has the fields of the waiting paths alone, and all else for every path."""
        waiting = np.flatnonzero(pool.memory == NEVER)
        size, width = self._job.batch_size, self._layout.width
        # One smaller size for the last few paths, at the price of one more compilation.
        small = max(size // 128 * 16, min(size, 16))
        size = small if len(waiting) <= size * width * self._layout.threads / 2 else size
        rest = pool._replace(state=None)

        def run_group(first: int) -> Carry:
            places = np.arange(first, min(first + size * width, len(waiting)))
            index = np.resize(places, (width, size))
            carries = jax.tree.map(lambda x: _taken(x, waiting[index]), rest)
            return self._call(carries._replace(state=_taken(pool.state, index)), window)[0]

        def joined(*parts: np.ndarray) -> np.ndarray:
            return np.concatenate([x for part in parts for x in part], axis=-1)[..., : len(waiting)]

        def updated(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
            whole = np.array(whole)  # a checkpoint may still hold the old one
            whole[..., waiting] = part
            return whole

        self._stopped.clear()
        firsts = range(0, len(waiting), size * width)
        with in_flight(run_group, firsts, self._layout, self._stop) as done:
            ran = jax.tree.map(joined, *done)
        is_left = (ran.memory == NEVER) & (window.stop != self._windows.last)
        new = jax.tree.map(updated, rest, ran._replace(state=None))
        new = new._replace(state=ran.state.compress(is_left, axis=-1))
        return window.stop if is_left.any() else self._windows.last, new, None


def _taken(values: np.ndarray, index: Int[np.ndarray, "devices paths"]) -> np.ndarray:
    return np.moveaxis(values.take(index, axis=-1), -2, 0)
