"""Runs outside any JAX transformation: batches in flight, progress bars and float64 sums."""

import collections
import contextlib
import functools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree
from tqdm.auto import tqdm

from .._core.compiler import compiler_options
from .._core.tracing import enable_x64, working_dtype
from .._reaction.tally import BLOW_UP, fault, fault_flags, raise_faults
from .hosts import watching_hosts
from .layout import Layout
from .loop import Batch, Totals, run_batch
from .moments import Moments, map_moments
from .run import Run

T = TypeVar("T")


@functools.cache
def _compiled_round(layout: Layout) -> Callable[..., Batch]:
    def run_round(*arguments: Any) -> Batch:
        return layout.run_round(run_batch, *arguments)

    return jax.jit(
        run_round, compiler_options=compiler_options(layout.platform, layout.splits_kernels)
    )


def progress_bar(total: float | None, is_shown: bool, **options: Any) -> Any:
    is_hidden = not is_shown or jax.process_index() != 0
    return tqdm(total=total, disable=is_hidden, **{"unit": "path", **options})


@contextlib.contextmanager
def in_flight(
    function: Callable[[Any], T], items: Iterable[Any], layout: Layout
) -> Iterator[Iterator[T]]:
    """Map `function` over `items` in worker threads, and fetch the results in order."""
    is_x64, pool = working_dtype() == np.float64, ThreadPoolExecutor(layout.threads)
    first_started = threading.Event()

    def call(item: Any) -> T:
        # A precision set by a context manager does not reach other threads by itself.
        with enable_x64(is_x64), watching_hosts(layout.spans_hosts):
            try:
                started = function(item)
            finally:
                first_started.set()
            return jax.device_get(started)

    def results() -> Iterator[T]:
        pending: collections.deque[Future[T]] = collections.deque()
        for item in items:
            pending.append(pool.submit(call, item))
            # Threads that all miss JAX's cache would each trace and compile the same program.
            first_started.wait()
            if len(pending) > layout.threads:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)

    try:
        yield results()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


class Runner:
    """Runs ranges of a job's paths, and adds up the sampler's counts."""

    def __init__(self, run: Run, advanced: Callable[[int], Any] = lambda paths: None) -> None:
        self._run, self._layout, self._advanced = run, run.layout, advanced
        self._job = run.layout.place(run.job)
        self.trials = self.rejections = 0

    def batches(self, first: int, stop: int) -> Iterator[tuple[slice, PyTree]]:
        """Each batch's paths and summary, in order."""
        size = self._job.batch_size
        starts = range(first, stop, size * self._layout.width)
        with in_flight(lambda start: self._round(start, stop), starts, self._layout) as rounds:
            for start, result in rounds:
                for device, begin in enumerate(range(start, stop, size)[: self._layout.width]):
                    batch = jax.tree.map(lambda x, device=device: x[device], result)
                    paths = min(size, stop - begin)
                    self._check(batch.totals, begin)
                    trials, rejections = batch.totals.counts(paths, np.int64).tolist()
                    self.trials += trials
                    self.rejections += rejections
                    self._advanced(paths)
                    yield slice(begin, begin + paths), batch.summary

    def moments(self, first: int, stop: int, total: PyTree[Moments] = None) -> PyTree[Moments]:
        for _, summary in self.batches(first, stop):
            part = jax.tree.map(lambda x: x.astype(np.float64), summary)
            total = part if total is None else map_moments(Moments.merged, total, part)
        return total

    def _check(self, totals: Totals, first: int) -> None:
        blown = np.flatnonzero(totals.faults == fault(BLOW_UP, np.True_))
        if blown.size:
            path = blown[totals.failed_at[blown].argmin()]
            time = self._run.schedule.time_after(totals.failed_at[path], self._job.scheme.closes)
            raise RuntimeError(
                f"path {first + path} blew up: by t = {time:.6g} it was infinite or NaN. Check "
                "that the drift holds large values back, or stop before that time."
            )
        raise_faults(None, fault_flags(totals.faults))

    def _round(self, start: int, stop: int) -> tuple[int, Batch]:
        return start, _compiled_round(self._layout)(self._job, np.int32(start), np.int32(stop))
