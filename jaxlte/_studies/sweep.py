"""The runs behind a convergence study: cut into chunks, resumed, and shared between hosts."""

import dataclasses
import functools
import itertools
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._checkpoints.chunks import Memory, Span, SweepFolder
from .._core.tables import aligned
from .._ensemble.collectors import KeepMoments, statistic
from .._ensemble.eager import Runner
from .._ensemble.hosts import decided_by_first_host
from .._ensemble.layout import Layout, preferred_batch, resolve_devices
from .._ensemble.options import CallOptions
from .._ensemble.progress import progress_bar
from .._ensemble.run import PreparedRun, prepare
from .._models.models import species_of
from .._problems.problem import Problem, field_shape
from .levels import Indices, Level
from .observables import Pointwise

Store = SweepFolder | Memory

# Node-steps between checkpoints on a CPU: a second or two, and minutes at the most.
_CHUNK_WORK, _MOST_CHUNK_WORK = 2**27, 2**34
_TIMED_WORK = 2**25


@dataclasses.dataclass(frozen=True)
class Task:
    """One scheme on one level, observed at some steps and nodes."""

    name: str
    level: Level
    run: PreparedRun
    chunk: int

    @property
    def work_per_path(self) -> int:
        return self.level.size(self.run.builder.domain.problem) * self.level.steps

    def chunks(self, gaps: Sequence[Span]) -> Iterator[Span]:
        """Cut at multiples of the chunk size, so that a resumed sweep adds up alike."""
        for first, stop in gaps:
            inner = range(first + self.chunk - first % self.chunk, stop, self.chunk)
            yield from itertools.pairwise(itertools.chain([first], inner, [stop]))


def plan_task(
    name: str,
    problem: Problem,
    level: Level,
    points: tuple[Indices, Indices],
    functions: Sequence[Pointwise],
    options: CallOptions,
) -> Task:
    steps, nodes = points
    chosen, work = resolve_devices(options.devices), level.size(problem) * level.steps
    chunk = 2 ** int(np.clip(np.log2(_CHUNK_WORK / work), 9, 13))
    chunk = max(min(chunk, 2 ** int(np.log2(max(_MOST_CHUNK_WORK / work, 1)))), 32)
    if chosen[0].platform != "cpu":
        local = next(device for device in chosen if device in jax.local_devices())
        chunk = max(chunk, preferred_batch(local, level.size(problem), 0))
    chunk *= len(chosen)
    for_task = options.replace(
        n=level.n,
        is_resolved=False,
        averages_start=False,
        key=jax.random.fold_in(options.key, np.uint32(zlib.crc32(name.encode()))),
        dt=options.t1 / level.steps,
        ts=options.t1 * steps / level.steps,
    )
    shape = field_shape(problem, level.n)
    collector = KeepMoments(
        statistic(lambda u: jnp.stack([_at(f, u, nodes, problem) for f in functions]), shape)
    )
    run = prepare(problem, collector, for_task, min(chunk, options.samples))
    return Task(name, level, run, chunk)


def _at(function: Pointwise, u: Any, nodes: Indices, problem: Problem) -> Any:
    """A function of several species needs them all at each node."""
    is_alone = species_of(problem.model) is None
    return function(u.ravel()[nodes]) if is_alone else function(u).ravel()[nodes]


def on_first_host(layout: Layout, decide: Callable[[], Any]) -> Any:
    return decided_by_first_host(decide, layout.spans_hosts)


def find_gaps(tasks: Sequence[Task], store: Store, samples: int) -> list[list[Span]]:
    return on_first_host(
        tasks[0].run.layout, lambda: [store.missing(task.name, samples) for task in tasks]
    )


def count_paths(gaps: Sequence[Span]) -> int:
    return sum(stop - first for first, stop in gaps)


def run_tasks(tasks: Sequence[Task], store: Store, samples: int, progress: bool) -> int:
    """Fill what the store lacks, and return the number of paths that took."""
    gaps = find_gaps(tasks, store, samples)
    work = sum(task.work_per_path * count_paths(g) for task, g in zip(tasks, gaps, strict=True))
    with progress_bar(work, progress and work > 0, unit=" node-steps", unit_scale=True) as bar:

        def advance(task: Task, path_stages: int, *_: Any) -> None:
            bar.update(path_stages * task.work_per_path // int(task.run.job.legs.end[-1]))

        for task, missing in zip(tasks, gaps, strict=True):
            bar.set_description(task.name, refresh=False)
            runner = Runner(task.run, functools.partial(advance, task))
            for span in task.chunks(missing):
                store.put(task.name, span, runner.moments(*span))
    return sum(map(count_paths, gaps))


@dataclasses.dataclass(frozen=True)
class Workload:
    """What a dry run finds: the remaining work of each run, and an estimate of its time."""

    rows: list[dict[str, Any]]
    seconds: float

    def __str__(self) -> str:
        lines = [
            (row["run"], row["n"], row["steps"], row["paths"], f"{row['node_steps']:.3g}")
            for row in self.rows
        ]
        unit, size = next(
            pair
            for pair in (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1))
            if self.seconds >= 2 * pair[1] or pair[1] == 1
        )
        table = aligned([("run", "n", "steps", "paths to do", "node-steps"), *lines])
        return f"{table}\nEstimated time: {self.seconds / size:.1f} {unit}, compilation included."


def estimate_work(tasks: Sequence[Task], store: Store, samples: int) -> Workload:
    """Time the start of the first task, the reference, and scale it to all that is left."""
    rows = [
        {
            "run": task.name,
            **task.level._asdict(),
            "paths": count_paths(gaps),
            "node_steps": task.work_per_path * count_paths(gaps),
        }
        for task, gaps in zip(tasks, find_gaps(tasks, store, samples), strict=True)
    ]
    task = tasks[0]
    paths, nodes = min(task.chunk, samples), task.work_per_path // task.level.steps
    steps = int(np.clip(_TIMED_WORK // (paths * nodes), 1, task.level.steps))
    short = task.run.schedule._replace(saves=np.full(1, steps, np.int32)).legs(
        task.run.job.scheme.closes
    )
    job = dataclasses.replace(task.run.job, legs=short, cadence=None)
    runner = Runner(dataclasses.replace(task.run, job=job))
    durations = []
    for _ in range(2):
        began = time.perf_counter()
        runner.moments(0, paths)
        durations.append(time.perf_counter() - began)
    compiling = max(durations[0] - durations[1], 0) * sum(row["paths"] > 0 for row in rows)
    rate = durations[1] / (paths * steps * nodes)
    return Workload(rows, compiling + rate * sum(row["node_steps"] for row in rows))
