"""What the calls share when they run: checkpoints, progress, and where the values go."""

import contextlib
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from .._checkpoints.journal import Journal
from .._core.atomic import PathLike
from .._core.memory import fits_in_memory
from .._core.tracing import Numeric, working_dtype
from .._ensemble.collectors import KeepValues
from .._ensemble.eager import Runner
from .._ensemble.progress import Progress
from .._ensemble.run import PreparedRun
from .._ensemble.shared_journal import journal_in
from .._files.rows import is_csv
from .._gradients.traced import run_traced
from .._results.load import load
from .._results.runs import PathResult, Result, path_result, path_variables, with_source_of
from .describe import identity_of, result_fields

# Windows cannot replace a mapped file, so there a small result is read, and `out` is free again.
_MAPS_SMALL_RESULTS = sys.platform != "win32"

R = TypeVar("R", bound=PathResult)
S = TypeVar("S", bound=Result)
E = TypeVar("E", bound=Runner)


def _check_files(run: PreparedRun, checkpoint: PathLike | None, out: PathLike | None) -> None:
    if checkpoint is None and out is None:
        return
    if run.is_traced:
        raise ValueError("checkpoint and out cannot be used inside jit, vmap or grad.")
    check_out(out, run.layout.spans_hosts)


def check_out(out: PathLike | None, spans_hosts: bool = False) -> None:
    """Refuse, before any work is done, a result file that could not be saved."""
    if out is None:
        return
    if spans_hosts:
        raise ValueError(
            "out works within one process; save the result from one process, or pass "
            "devices=jax.local_devices()."
        )
    from .._files.netcdf import check_savable

    check_savable(out)


def carry_out(
    run: PreparedRun,
    checkpoint: PathLike | None,
    out: PathLike | None,
    kind: type[E],
    eagerly: Callable[[E, Progress], PyTree],
    **more: Any,
) -> tuple[PyTree, Numeric]:
    """The collector's values and the sampler's counts. `eagerly` gets them if nothing is traced.

    `more` are settings beyond the run's own that a checkpoint belongs to.
    """
    _check_files(run, checkpoint, out)
    if run.is_traced:
        return run_traced(run)
    with contextlib.ExitStack() as stack:
        journal, options = None, run.options
        if checkpoint is not None:
            make = partial(Journal, checkpoint, identity_of(run) | more)
            journal = stack.enter_context(journal_in(make, run.layout.spans_hosts))
        progress = Progress(options.samples, int(run.job.legs.end[-1]), options.progress)
        runner = kind(run, stack.enter_context(progress), journal)
        return eagerly(runner, progress), runner.counts.tolist()


def saved(result: S, out: PathLike | None) -> S:
    if out is not None:
        result.save(out)
    return result


def collect_paths(
    kind: type[R], run: PreparedRun, checkpoint: PathLike | None, out: PathLike | None
) -> R:
    """Run a job that keeps values for each path and saved time."""
    samples, collector = run.options.samples, run.job.collector
    assert isinstance(collector, KeepValues)
    leading = samples, len(run.job.legs.end)
    shapes = jax.tree.map(
        lambda like: jax.ShapeDtypeStruct((*leading, *like.shape), like.dtype),
        collector.shapes(run.builder.domain.shape),
    )
    if out is not None and not is_csv(out):
        streamed = partial(_streamed, kind, run, shapes, out)
        return carry_out(run, checkpoint, out, Runner, streamed)[0]
    leaves = jax.tree.leaves(shapes)
    # Twice over: the batches are assembled on the host and then handed to JAX.
    fits_in_memory(
        f"the output of shape {leaves[0].shape}",
        2.0 * sum(np.prod(x.shape, dtype=float) for x in leaves) * working_dtype().itemsize,
        "save fewer times (ts) or samples, pass out to write it to a file as it is made, or "
        "use expectation or observe, which store no fields",
    )
    values, counts = carry_out(run, checkpoint, out, Runner, partial(_assembled, run, shapes))
    return saved(path_result(kind, values, **result_fields(run, samples, counts)), out)


def _assembled(run: PreparedRun, shapes: PyTree, runner: Runner, progress: Progress) -> PyTree:
    values = jax.tree.map(lambda like: np.empty(like.shape, like.dtype), shapes)

    def keep(paths: slice, saves: slice, part: PyTree) -> None:
        jax.tree.map(lambda whole, piece: whole.__setitem__((paths, saves), piece), values, part)

    runner.pour(keep)
    return run.layout.deliver(values)


def _streamed(
    kind: type[R],
    run: PreparedRun,
    shapes: PyTree,
    out: PathLike,
    runner: Runner,
    progress: Progress,
) -> R:
    from .._files.streaming import streaming

    samples = run.options.samples
    blank = jax.tree.map(lambda like: np.broadcast_to(np.zeros((), like.dtype), like.shape), shapes)
    outline = path_result(kind, blank, **result_fields(run, samples, (0, 0)))
    with streaming(outline.to_xarray(), path_variables(outline), out) as stream:
        runner.pour(stream.write)
        shared = result_fields(run, samples, runner.counts.tolist())
        stream.attributes = path_result(kind, blank, **shared).to_xarray().attrs
    result = load(out, lazy=_MAPS_SMALL_RESULTS)
    assert isinstance(result, kind)
    return with_source_of(result, outline)
