"""Runs the batches of many jobs, as many at once as fill a device."""

import copy
import dataclasses
import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .._checkpoints.journal import Position
from .eager import Runner, Watcher, raise_failure
from .flight import in_flight
from .packs import Departures, Form
from .run import PreparedRun
from .shared_journal import AnyJournal
from .windows import Windows

# Jobs take different numbers of stages, so a watcher is told of so many for each path of any.
STAGES = 2**20
_START = Position(0, 0)


class Batch(NamedTuple):
    """Some paths of one job."""

    job: Any  # whatever stands for it; its text names it in an error
    paths: range
    name: str  # in a journal


class Outcome(NamedTuple):
    """What is kept of a batch."""

    records: PyTree
    counts: np.ndarray  # trials and rejections


class PackRunner(Runner):
    """The driver of jobs of one form. `run` is that of any of them, with the layout for all."""

    has_one_job = False

    def __init__(
        self, run: PreparedRun, form: Form, watcher: Watcher, journal: AnyJournal | None
    ) -> None:
        super().__init__(run, watcher, journal)
        self._form = form
        self._packed: Sequence[tuple[Batch, Departures]] = ()

    def outcomes(
        self, batches: Sequence[Batch], departures: Callable[[Any], Departures], at_once: int
    ) -> Iterator[tuple[Batch, Outcome]]:
        """Those in the journal come first. Each device takes `at_once` of the others together."""
        missing, journal = [], self._journal
        for batch in batches:
            if stretch := journal and journal.resume(batch.name, _START):
                self._watcher(len(batch.paths) * STAGES, len(batch.paths), self._run.options.t1)
                records = jax.tree.unflatten(self._records_structure, stretch.records[0])
                yield batch, Outcome(records, stretch.carry[0])
            else:
                missing.append(batch)
        size = at_once * self._layout.width
        rounds = (
            [(batch, departures(batch.job)) for batch in missing[first : first + size]]
            for first in range(0, len(missing), size)
        )
        left = iter(missing)
        with in_flight(lambda x: self._together(x, size), rounds, self._layout, self._stop) as done:
            for outcomes in done:
                yield from ((next(left), outcome) for outcome in outcomes)

    def _together(self, packed: list[tuple[Batch, Departures]], size: int) -> list[Outcome]:
        # Padding repeats the last real batch, so it cannot fail where no real one does.
        padded, width = packed + packed[-1:] * (size - len(packed)), self._layout.width
        pack: Any = self._form.pack([job for _, job in padded], width)
        begun = [
            self._form.job(job).begin(np.int32(batch.paths.start), np.int32(batch.paths.stop))
            for batch, job in padded
        ]
        begun[len(packed) :] = [x._replace(is_real=x.is_real & False) for x in begun[len(packed) :]]
        carries = jax.tree.map(
            lambda *x: np.reshape(x, (width, size // width, *x[0].shape)), *begun
        )

        # Rounds run side by side, each with its own job, and share the rest.
        joined = copy.copy(self)
        joined._packed, joined._windows = padded, Windows(dataclasses.replace(self._run, job=pack))
        joined._job, stages = (
            self._layout.place(joined._windows.job),
            max(joined._windows.last.stage, 1),
        )
        joined._watcher = lambda work, *rest: self._watcher(work * STAGES // stages, *rest)
        # A loop of fixed length cannot go on from where another was cut.
        names = f"{width} {size} {pack.cadence} " + " ".join(batch.name for batch, _ in packed)
        carries, records = joined._through(hashlib.sha256(names.encode()).hexdigest()[:32], carries)

        carries, outcomes = jax.device_get(carries), []
        for index, (batch, _) in enumerate(packed):
            device, place = divmod(index, size // width)
            totals, is_real = jax.tree.map(
                lambda x, at=(device, place): x[at], (carries.totals, carries.is_real)
            )
            kept = jax.tree.map(lambda x, at=(device, slice(None), place): x[at], records)
            outcomes.append(Outcome(kept, totals.counts(is_real, np.int64)))
            if self._journal:
                self._journal.add(batch.name, _START, _START, outcomes[-1].counts, kept, True)
        return outcomes

    def _time(self, position: Position) -> float:
        return self._run.options.t1 * position.stage / max(self._windows.last.stage, 1)

    def _fail(self, faults: np.ndarray, steps: np.ndarray, paths: np.ndarray) -> None:
        each = np.reshape([faults, steps, paths], (3, len(self._packed), -1))
        index = int(each[0].any(axis=1).argmax())
        (batch, job), of_pack = self._packed[index], each[:, index]
        try:
            t0, dt = map(float, self._form.job(job).clock)
            problem = self._run.builder.domain.problem
            raise_failure(problem, of_pack[0].astype(faults.dtype), of_pack[1], of_pack[2], t0, dt)
        except (RuntimeError, ValueError) as error:
            raise RuntimeError(f"at {batch.job}: {error}") from None
