"""Calls that run side by side in threads."""

import collections
import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from .._core.tracing import enable_x64, working_dtype
from .hosts import watching_hosts
from .layout import Layout

T = TypeVar("T")


class Gate:
    """A lock for first calls, without which each thread would compile the same program."""

    def __init__(self) -> None:
        self._lock, self.passed = threading.Lock(), set[object]()

    def first_alone(self, program: object, call: Callable[[], T]) -> T:
        if program not in self.passed:
            with self._lock:
                if program not in self.passed:
                    result = call()
                    self.passed.add(program)
                    return result
        return call()


@contextlib.contextmanager
def in_flight(
    function: Callable[[Any], T],
    items: Iterable[Any],
    layout: Layout,
    on_exit: Callable[[], bool] = bool,
) -> Iterator[Iterator[T]]:
    """Map `function` over `items` in worker threads, and fetch the results in order.

    `on_exit` is called at the end, and says whether to wait for calls that are still running.
    """
    is_x64, pool = working_dtype() == np.float64, ThreadPoolExecutor(layout.threads)

    def call(item: Any) -> T:
        # What a context manager has set does not reach other threads by itself.
        on_device = jax.default_device(layout.local_device)
        with enable_x64(is_x64), on_device, watching_hosts(layout.spans_hosts):
            return jax.device_get(function(item))

    def results() -> Iterator[T]:
        pending: collections.deque[Future[T]] = collections.deque()
        for item in items:
            pending.append(pool.submit(call, item))
            if len(pending) > layout.threads:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)

    try:
        yield results()
    finally:
        pool.shutdown(wait=on_exit(), cancel_futures=True)
