"""`expectation`: runs that keep only means and standard errors."""

import math
import warnings
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._coefficients.by_path import UNSUPPORTED, path_count
from .._control.control_choice import with_control
from .._core import checks
from .._core.atomic import PathLike
from .._core.memory import fits_in_memory
from .._core.moments import Moments, map_moments
from .._ensemble.collectors import KeepMoments, statistic
from .._ensemble.eager import Runner
from .._ensemble.layout import Devices
from .._ensemble.options import CallOptions
from .._ensemble.progress import Progress
from .._ensemble.run import prepare
from .._ensemble.schedule import Times
from .._problems.problem import Intervals, Problem, field_shape
from .._results.runs import Estimate
from .._schemes.scheme import Scheme
from .describe import result_fields
from .long_runs import carry_out, saved

_DEFAULT_SAMPLES = 2500
_DEFAULT_CAP = 10**9
# Enough paths to trust a first standard error.
_PILOT = 1024


def expectation(
    problem: Problem,
    fn: Callable[[Float[Array, "*nodes"]], PyTree],
    *,
    n: Intervals = 64,
    t1: float = 1.0,
    samples: int | None = None,
    key: PRNGKeyArray,
    dt: float | None = None,
    scheme: str | Scheme = "lte",
    ts: Times = None,
    batch_size: int | None = None,
    devices: Devices = None,
    progress: bool = False,
    target_stderr: float | None = None,
    checkpoint: PathLike | None = None,
    out: PathLike | None = None,
    control: bool = False,
) -> Estimate:
    """Estimate E[fn(u)] at the saved times, without storing paths. `.mean` is differentiable.

    Args:
        fn: maps one field, of shape `(len(xs), len(ys), ...)`, to an array or a pytree of them.
        samples: the number of paths, by default 2,500. With `target_stderr`, the most to use.
        target_stderr: add paths until every standard error is at most this.
        control: subtract from each path's value a sum of its noise whose mean is exactly 0. The
            mean is the same, and for a smooth `fn` the standard error is often far smaller.

    The other arguments are those of `simulate`, and give the same paths.
    """
    is_adaptive = target_stderr is not None
    if is_adaptive and path_count(problem):
        raise ValueError(UNSUPPORTED)
    if samples is None:
        samples = _DEFAULT_CAP if is_adaptive else _DEFAULT_SAMPLES
    options = CallOptions(n, t1, samples, key, dt, scheme, ts, batch_size, devices, progress)
    samples = options.samples
    target = checks.positive("target_stderr", target_stderr) if is_adaptive else None
    collector = KeepMoments(statistic(fn, field_shape(problem, n)))
    run = prepare(problem, collector, options, checkpoint=checkpoint)
    run = with_control(run) if control else run
    # Batches in flight, and float64 sums of four numbers for each value, or 42 with a control.
    size = (1344.0 if control else 128.0) * len(run.schedule.saves) * collector.recorded(0)
    fits_in_memory("the estimate", size, "save fewer times (ts), or return less from fn")
    if is_adaptive and run.is_traced:
        raise ValueError("target_stderr cannot be used inside jit, vmap or grad; pass samples.")

    def eagerly(runner: Runner, bar: Progress) -> PyTree:
        nonlocal samples
        if target is None:
            moments = runner.moments(0, options.samples)
        else:
            is_masked = problem.mask is not None
            moments, samples = _run_to_target(runner, target, options.samples, bar, is_masked)
        pair = map_moments(lambda m: m.mean, moments), map_moments(lambda m: m.stderr, moments)
        return run.deliver(pair)

    (mean, stderr), counts = carry_out(run, checkpoint, out, Runner, eagerly, target_stderr=target)
    return saved(Estimate(mean=mean, stderr=stderr, **result_fields(run, samples, counts)), out)


def _run_to_target(
    runner: Runner, target: float, cap: int, bar: Progress, is_masked: bool
) -> tuple[Moments, int]:
    moments, done, goal = None, 0, min(_PILOT, cap)
    while True:
        bar.expect(goal)
        moments, done = runner.moments(done, goal, moments), goal
        errors = np.concatenate(jax.tree.leaves(map_moments(lambda m: m.stderr.ravel(), moments)))
        # Outside a mask, fields are NaN by design.
        worst = np.fmax.reduce(errors) if is_masked else errors.max()
        if not np.isfinite(worst):
            raise ValueError(
                "target_stderr cannot be reached, because fn gave NaN or infinite values; "
                "check fn, and that the scheme is stable at this dt."
            )
        if worst <= target:
            return moments, done
        if done == cap:
            warnings.warn(
                f"the standard error is {worst:.3g} after the maximum of {cap:,} paths, "
                f"above target_stderr = {target:g}; raise samples.",
                stacklevel=5,
            )
            return moments, done
        # At most tenfold, so that a rough early variance cannot commit much work.
        goal = min(math.ceil(done * min(1.02 * (worst / target) ** 2, 10)), cap)
