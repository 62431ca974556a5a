"""`expectation`: runs that keep only means and standard errors."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._core import checks
from .._core.memory import fits_in_memory
from .._core.tracing import to_working
from .._ensemble.eager import Runner, progress_bar
from .._ensemble.layout import Devices
from .._ensemble.moments import Moments, map_moments
from .._ensemble.options import Options
from .._ensemble.run import moments_of, prepare
from .._ensemble.schedule import Times
from .._equation.problem import Problem
from .._gradients.traced import run_traced
from .._results.runs import Estimate
from .._schemes.scheme import Scheme
from .simulate import result_fields

_DEFAULT_SAMPLES = 2500
_DEFAULT_CAP = 10**9
# Enough paths to trust a first standard error.
_PILOT = 1024


def expectation(
    problem: Problem,
    fn: Callable[[Float[Array, "nodes"]], PyTree],
    *,
    n: int = 64,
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
) -> Estimate:
    """Estimate E[fn(u)] at the saved times, without storing paths. `.mean` is differentiable.

    Args:
        fn: maps one field, of shape `(len(xs),)`, to an array or a pytree of arrays.
        samples: the number of paths, by default 2,500. With `target_stderr`, the most to use.
        target_stderr: add paths until every standard error is at most this.

    The other arguments are those of `simulate`, and give the same paths.
    """
    is_adaptive = target_stderr is not None
    if samples is None:
        samples = _DEFAULT_CAP if is_adaptive else _DEFAULT_SAMPLES
    options = Options(n, t1, samples, key, dt, scheme, ts, batch_size, devices, progress)
    samples = options.samples
    target = checks.positive("target_stderr", target_stderr) if is_adaptive else None
    collector = moments_of(fn, problem, n)
    run = prepare(problem, collector, options)
    # Batches in flight, and float64 sums of four numbers for each value.
    size = 64.0 * len(run.schedule.saves) * collector.values_per_path(0, 0)
    fits_in_memory("the estimate", size, "save fewer times (ts), or return less from fn")
    if run.is_traced:
        if is_adaptive:
            raise ValueError("target_stderr cannot be used inside jit, vmap or grad; pass samples.")
        (mean, stderr), counts = run_traced(run)
    else:
        with progress_bar(None if is_adaptive else samples, progress) as bar:
            runner = Runner(run, bar.update)
            if target is None:
                moments = runner.moments(0, samples)
            else:
                moments, samples = _run_to_target(runner, target, samples, bar)
        mean = jax.device_put(to_working(map_moments(lambda m: m.mean, moments)))
        stderr = jax.device_put(to_working(map_moments(lambda m: m.stderr, moments)))
        counts = runner.trials, runner.rejections
    shared = result_fields(run, samples, counts)
    return Estimate(mean=mean, stderr=stderr, **shared)


def _run_to_target(runner: Runner, target: float, cap: int, bar: Any) -> tuple[Moments, int]:
    moments, done, goal = None, 0, min(_PILOT, cap)
    while True:
        bar.total = goal
        moments, done = runner.moments(done, goal, moments), goal
        worst = np.max(jax.tree.leaves(map_moments(lambda m: m.stderr.max(), moments)))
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
                stacklevel=3,
            )
            return moments, done
        # At most tenfold, so that a rough early variance cannot commit much work.
        goal = min(math.ceil(done * min(1.02 * (worst / target) ** 2, 10)), cap)
