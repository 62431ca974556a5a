"""Runs outside any JAX transformation: batches in flight, progress bars and float64 sums."""

import collections
import contextlib
import functools
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree
from tqdm.auto import tqdm

from .._core.tracing import enable_x64, working_dtype
from .._sampler.tally import raise_faults
from .hosts import watching_hosts
from .layout import Layout
from .loop import DIGITS, Batch, run_batch
from .moments import Moments, map_moments
from .run import Run


def compiler_options(layout: Layout) -> dict[str, Any]:
    # XLA keeps to 256-bit vectors by default, even where 512-bit ones are twice as fast.
    return {"xla_cpu_prefer_vector_width": 512} if layout.devices[0].platform == "cpu" else {}


@functools.cache
def _compiled_round(layout: Layout) -> Callable[..., Batch]:
    def run_round(*arguments: Any) -> Batch:
        return layout.run_round(run_batch, *arguments)

    return jax.jit(run_round, compiler_options=compiler_options(layout))


def progress_bar(total: float | None, is_shown: bool, **options: Any) -> Any:
    is_hidden = not is_shown or jax.process_index() != 0
    return tqdm(total=total, disable=is_hidden, **{"unit": "path", **options})


class Runner:
    """Runs ranges of a job's paths, and adds up the sampler's counts."""

    def __init__(self, run: Run, advanced: Callable[[int], Any] = lambda paths: None) -> None:
        self._layout, self._advanced = run.layout, advanced
        self._job = run.layout.place(run.job)
        self._x64 = working_dtype() == np.float64
        self.trials = self.rejections = 0

    def batches(self, first: int, stop: int) -> Iterator[tuple[slice, PyTree]]:
        """Each batch's paths and summary, in order."""
        size = self._job.batch_size
        with contextlib.closing(self._rounds(first, stop)) as rounds:
            for start, result in rounds:
                for device, begin in enumerate(range(start, stop, size)[: self._layout.width]):
                    batch = jax.tree.map(lambda x, device=device: x[device], result)
                    raise_faults(None, batch.flags)
                    trials, rejections = DIGITS.astype(np.int64) @ batch.counts
                    self.trials += int(trials)
                    self.rejections += int(rejections)
                    self._advanced(min(size, stop - begin))
                    yield slice(begin, min(begin + size, stop)), batch.summary

    def moments(self, first: int, stop: int, total: PyTree[Moments] = None) -> PyTree[Moments]:
        for _, summary in self.batches(first, stop):
            part = jax.tree.map(lambda x: x.astype(np.float64), summary)
            total = part if total is None else map_moments(Moments.merged, total, part)
        return total

    def _round(self, start: int, stop: int) -> tuple[int, Batch]:
        # A precision set by a context manager does not reach worker threads by itself.
        with enable_x64(self._x64), watching_hosts(self._layout.spans_hosts):
            result = _compiled_round(self._layout)(self._job, np.int32(start), np.int32(stop))
            return start, jax.device_get(result)

    def _rounds(self, first: int, stop: int) -> Generator[tuple[int, Batch], None, None]:
        threads = self._layout.threads
        pool = ThreadPoolExecutor(threads)
        pending: collections.deque[Future[tuple[int, Batch]]] = collections.deque()
        try:
            for start in range(first, stop, self._job.batch_size * self._layout.width):
                pending.append(pool.submit(self._round, start, stop))
                if len(pending) > threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
