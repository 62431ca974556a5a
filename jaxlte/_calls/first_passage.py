"""`first_passage`: the time at which each path first meets a condition."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._checkpoints.folder import stored_settings
from .._core.atomic import PathLike
from .._core.tracing import refuse_gradient
from .._ensemble.collectors import FirstPassage, predicate
from .._ensemble.layout import Devices
from .._ensemble.options import CallOptions
from .._ensemble.passage_runner import PassageRunner
from .._ensemble.run import prepare
from .._ensemble.schedule import Times
from .._problems.problem import Intervals, Problem, field_shape
from .._results.passage import Passage
from .._schemes.scheme import Scheme
from .describe import result_fields
from .long_runs import carry_out, saved
from .passage_checks import check_sees_past_mask, checked_when_run, resolving

_NO_GRADIENT = "a first passage falls on whole steps, so its time has no derivative."


def first_passage(
    problem: Problem,
    condition: Callable[[Float[Array, "*nodes"]], Bool[Array, ""]],
    *,
    n: Intervals = 64,
    t1: float = 1.0,
    samples: int = 2500,
    key: PRNGKeyArray,
    dt: float | None = None,
    scheme: str | Scheme = "lte",
    ts: Times = None,
    batch_size: int | None = None,
    devices: Devices = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
    out: PathLike | None = None,
) -> Passage:
    """The first time at which `condition(u)` holds on each path, or inf if it does not by `t1`.

    It is tested at the start and after every step, or only at `ts` if that is given. What happens
    between steps is not seen, so the default step is shortened until that delays the first 256
    paths by at most 2.5%. The other arguments are those of `simulate`.
    """
    tested = "all" if ts is None else ts
    options = CallOptions(n, t1, samples, key, dt, scheme, tested, batch_size, devices, progress)
    collector = FirstPassage(predicate(condition, field_shape(problem, n)), np.int32(1))
    run = prepare(problem, collector, options, checkpoint=checkpoint)
    refuse_gradient(run.job, _NO_GRADIENT)
    check_sees_past_mask(run, collector.condition)
    if ts is None and not stored_settings(checkpoint):
        run = resolving(run)
    steps, counts = carry_out(run, checkpoint, out, PassageRunner, lambda runner, _: runner.steps())
    if run.is_traced and ts is None:
        steps = checked_when_run(steps, run.schedule.dt)
    times = steps * run.schedule.dt
    shared = result_fields(run, options.samples, counts)
    shared["ts"] = shared["ts"][-1:]
    return saved(Passage(times=run.deliver(times), **shared), out)
