"""Runs outside any JAX transformation: batches in flight, each a window at a time."""

import dataclasses
import functools
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._checkpoints.journal import Position
from .._core.compiler import compiled, compiler_options, graph_options, hurried_level, made_once
from .._core.moments import Moments, map_moments
from .._problems.problem import Problem
from .._random.tally import (
    BAD_EVENT,
    BAD_RATE,
    BLOW_UP,
    CULPRIT_BIT,
    ModelError,
    fault,
    fault_flags,
    raise_faults,
)
from .._reaction.flow import hopeful, is_mild
from .collectors import Applying, evaluated_at_each_time
from .flight import Gate, in_flight
from .layout import Layout
from .loop import BatchJob, Carry
from .run import PreparedRun, with_kernel
from .schedule import Legs
from .shared_journal import AnyJournal
from .windows import Window, Windows

# Told of the stages taken times their paths, of the paths that finished, and of the time.
Watcher = Callable[[int, int, float], Any]
# Takes the values of some paths at some saved times.
Sink = Callable[[slice, slice, PyTree], None]
Step = Callable[[Window, PyTree], tuple[Position, PyTree, PyTree]]

# Values that the loop may hand to a statistic outside it.
_MOST_HANDED_OVER = 2**21


class _StoppedError(Exception):
    """The run was interrupted, or has failed elsewhere."""


@made_once
def compiled_round(layout: Layout, is_idle: bool, has_fixed_length: bool, level: int | None) -> Any:
    """`level` only keeps apart the programs whose options differ by it."""

    def run_round(job: BatchJob, carries: Carry, *window: Any) -> PyTree:
        def batch(device: Any, job: BatchJob, carries: Carry, legs: Legs, span: Any) -> PyTree:
            return job.proceed_on(device, _of_device(carries, device), legs, span, is_idle)

        return layout.on_each(batch, job, carries, *window)

    options = compiler_options(layout.platform, layout.splits_kernels)
    options = (
        options | graph_options(has_fixed_length) if layout.takes_kernel_and_graphs else options
    )
    return jax.jit(run_round, compiler_options=options, **layout.placement)


class Runner:
    """A job's driver, which runs ranges of its paths and adds up the sampler's counts."""

    has_one_job: ClassVar[bool] = True  # or else several run side by side under `vmap`

    def __init__(
        self,
        run: PreparedRun,
        watcher: Watcher = lambda *_: None,
        journal: AnyJournal | None = None,
        **cuts: int,
    ) -> None:
        self._run, self._layout, self._watcher, self._journal = run, run.layout, watcher, journal
        self._windows = Windows(with_kernel(run) if self.has_one_job else run, **cuts)
        self._job = run.layout.place(self._windows.job)
        # Shared by all rounds. A window that fails while it is set is taken again.
        self._is_hopeful = threading.Event()
        is_watched = self.has_one_job and run.job.is_guarded and run.layout.platform == "cpu"
        if is_watched and is_mild(run.job.parts, run.builder.posed.analysis):
            self._is_hopeful.set()
        self._applies_apart = self.has_one_job and _is_worth_applying_apart(run)
        self._gate, self._stopped = Gate(), threading.Event()
        self.counts = np.zeros(2, np.int64)  # trials and rejections

    def batches(
        self, first: int, stop: int, sink: Sink | None = None
    ) -> Iterator[tuple[slice, PyTree]]:
        """Each batch's paths and summary, in order. Records that go to `sink` are left out."""
        size, collector = self._job.batch_size, self._run.job.collector
        starts = range(first, stop, size * self._layout.width)
        self._stopped.clear()
        with in_flight(
            lambda start: self._round(start, stop, sink), starts, self._layout, self._stop
        ) as rounds:
            for start, (carries, records) in zip(starts, rounds, strict=True):
                for device, paths in self._shares(start, stop):
                    carry, recorded = _of_device((carries, records), device)
                    self.counts += carry.totals.counts(carry.is_real, np.int64)
                    yield paths, collector.summarise(carry.memory, recorded)

    def compile(self) -> None:
        """By a call that takes no stage."""
        window = self._windows.after(Position(0, 0))
        self._call(self._carries(0, 1), window._replace(stop=window.start))

    def pour(self, sink: Sink) -> None:
        for _ in self.batches(0, self._run.options.samples, sink):
            pass

    def moments(self, first: int, stop: int, total: PyTree[Moments] = None) -> PyTree[Moments]:
        for _, summary in self.batches(first, stop):
            part = jax.tree.map(lambda x: x.astype(np.float64), summary)
            total = part if total is None else map_moments(lambda a, b: a.merged(b), total, part)
        return total

    def _stop(self) -> bool:
        self._stopped.set()
        return self._journal is not None

    def _shares(self, start: int, stop: int) -> Iterator[tuple[int, slice]]:
        size = self._job.batch_size
        for device, begin in enumerate(range(start, stop, size)[: self._layout.width]):
            yield device, slice(begin, min(begin + size, stop))

    def _carries(self, start: int, stop: int) -> Carry:
        job = self._run.job
        firsts = start + job.batch_size * np.arange(self._layout.width, dtype=np.int32)
        return jax.tree.map(
            lambda *xs: np.stack(xs), *(job.begin(k, np.int32(stop)) for k in firsts)
        )

    def _round(self, start: int, stop: int, sink: Sink | None) -> tuple[Carry, PyTree]:
        job, carries = self._run.job, self._carries(start, stop)

        def pour(saves: slice, records: PyTree) -> None:
            for device, share in self._shares(start, stop):
                real = _of_device(records, (device, ..., slice(share.stop - share.start)))
                sink(share, saves, job.collector.summarise(None, real))  # type: ignore[misc]

        return self._through(f"{start}-{stop}", carries, pour if sink else None)

    def _through(
        self, name: str, carries: Carry, pour: Callable[[slice, PyTree], None] | None = None
    ) -> tuple[Carry, PyTree]:
        """One batch on each device, to its end. Records that go to `pour` are not returned."""
        paths, parts, last = int(carries.is_real.sum()), [], self._windows.last

        def step(window: Window, carries: Carry) -> tuple[Position, Carry, PyTree]:
            carries, records = self._call(carries, window)
            made = window.stop.saves - window.start.saves
            records = jax.tree.map(lambda x: np.asarray(x)[:, :made], records) if made else None
            return window.stop, _spent(carries) if window.stop == last else carries, records

        for before, after, final, made in self._drive(name, carries, step):  # noqa: B007
            saves = slice(before.saves, before.saves)
            for records in made:
                saves = slice(saves.stop, saves.stop + jax.tree.leaves(records)[0].shape[1])
                if pour is None:
                    parts.append(records)
                else:
                    pour(saves, records)
            stages = after.stage - before.stage if last.stage else 1
            self._watcher(paths * stages, paths * (after == last), self._time(after))
        joined = jax.tree.map(lambda *xs: np.concatenate(xs, axis=1), *parts) if parts else None
        return final, joined

    def _drive(
        self, name: str, carry: PyTree, step: Step
    ) -> Iterator[tuple[Position, Position, PyTree, list[PyTree]]]:
        """Go from the start to the end, by the journal where it knows the way."""
        position, journal, structure = Position(0, 0), self._journal, jax.tree.structure(carry)
        while position != self._windows.last:
            if stretch := journal and journal.resume(name, position):
                after, carry = stretch.stop, jax.tree.unflatten(structure, stretch.carry)
                made = [jax.tree.unflatten(self._records_structure, r) for r in stretch.records]
            else:
                limit = journal.next_start(name, position) if journal else math.inf
                after, carry, records = step(self._windows.after(position, limit), carry)
                made = [records] if jax.tree.leaves(records) else []
                if journal:
                    journal.add(name, position, after, carry, records, after == self._windows.last)
            yield position, after, carry, made
            position = after

    @functools.cached_property
    def _records_structure(self) -> Any:
        job = self._run.job
        carry = job.begin(np.int32(0), np.int32(1))

        def records(job: BatchJob, carry: Carry) -> PyTree:
            return job.collector.at_save(job, carry, carry.state.astype(float), jnp.int32(0))[1]

        return jax.tree.structure(jax.eval_shape(records, job, carry))

    def _call(self, carries: Carry, window: Window) -> tuple[Carry, PyTree]:
        if self._stopped.is_set():
            raise _StoppedError
        span = np.int32(window.start.stage), np.int32(window.stop.stage)
        placed = carries if isinstance(carries.state, jax.Array) else self._layout.place(carries)
        job = self._job
        # A loop of fixed length starts at a save, but a checkpoint of another loop may lie between.
        if job.cadence and window.start.stage > window.legs.begin[0]:
            job = dataclasses.replace(job, cadence=None)
        if self._applies_apart:
            job = dataclasses.replace(job, collector=job.collector.without_function())  # type: ignore[attr-defined]
        is_hopeful, is_fixed = self._is_hopeful.is_set(), job.cadence is not None
        arguments = hopeful(job) if is_hopeful else job, placed, window.legs, span
        program = window.is_idle, is_fixed, is_hopeful, carries.paths.shape
        is_compiled, began = program in self._gate.passed, time.perf_counter()
        kind = self._layout, window.is_idle, is_fixed, hurried_level()

        def call() -> tuple[Carry, PyTree]:
            carries, records = compiled_round(*kind)(*arguments)
            return carries, self._applied(carries, records) if self._applies_apart else records

        carries, records = self._gate.first_alone(program, call)
        faults = np.asarray(carries.totals.faults).ravel()
        if is_hopeful and faults.any():
            self._is_hopeful.clear()
            return self._call(placed, window)
        if is_compiled:
            self._windows.pace(window, time.perf_counter() - began)
        if faults.any():
            self._fail(faults, *(np.ravel(x) for x in (carries.totals.failed_at, carries.paths)))
        return carries, records

    @np.errstate(all="ignore")
    def _applied(self, carries: Carry, handed: PyTree) -> PyTree:
        """The records, with a first axis for the one device."""
        collector: Any = self._job.collector
        carry, handed = _of_device(jax.device_get((carries._replace(state=None), handed)), 0)
        evaluate = compiled(evaluated_at_each_time, "cpu", False)
        evaluated = jax.device_get(evaluate(type(collector), collector.function, handed))
        return jax.tree.map(lambda x: x[None], collector.reduced(evaluated, carry))

    def _time(self, position: Position) -> float:
        return self._run.options.t0 + float(self._run.schedule.dt) * self._windows.step_at(position)

    def _fail(self, faults: np.ndarray, steps: np.ndarray, paths: np.ndarray) -> None:
        clock = self._run.options.t0, float(self._run.schedule.dt)
        raise_failure(self._run.builder.domain.problem, faults, steps, paths, *clock)


def _is_worth_applying_apart(run: PreparedRun) -> bool:
    """With the statistic outside the loop's program, another one compiles next to nothing."""
    job, saves = run.job, len(run.job.legs.end)
    is_plain = isinstance(job.collector, Applying) and job.collector.function is not None
    values = saves * job.batch_size * math.prod(run.builder.domain.shape)
    # The host's sums take about as long as four stages.
    busy = max(16, 64 * job.collector.recorded(0) / job.u0[0].size) * saves
    is_cheap = values <= _MOST_HANDED_OVER and job.legs.end[-1] >= busy
    is_local = run.layout.platform == "cpu" and not run.layout.is_sharded
    return bool(is_plain and is_cheap and is_local)


def raise_failure(
    problem: Problem, faults: np.ndarray, steps: np.ndarray, paths: np.ndarray, t0: float, dt: float
) -> None:
    first = int(np.where(faults, steps, np.inf).argmin())
    if number := int(faults[first] >> CULPRIT_BIT):
        is_event = faults[first] & fault(BAD_EVENT, np.True_)
        model: Any = problem.model
        name = problem.events[number - 1] if is_event else repr(model.f.channels[number - 1].text)
        raise ModelError(
            f"in path {paths[first]}, by t = {t0 + dt * (int(steps[first]) + 1):.6g}, at {name}: "
            + (BAD_EVENT if is_event else BAD_RATE)
        )
    blown = np.flatnonzero(faults == fault(BLOW_UP, np.True_))
    if not blown.size:
        raise_faults(None, fault_flags(faults))
    first = blown[steps[blown].argmin()]
    when = t0 + dt * (int(steps[first]) + 1)
    raise RuntimeError(
        f"path {paths[first]} blew up: by t = {when:.6g} it was infinite or NaN. Check that "
        "the drift holds large values back and never points outward, or stop before that time."
    )


def _of_device(tree: PyTree, device: Any) -> PyTree:
    return jax.tree.map(lambda x: x[device], tree)


def _spent(carry: Carry) -> Carry:
    return carry._replace(state=np.zeros((len(carry.paths), 0)))
