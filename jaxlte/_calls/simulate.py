"""`simulate` and `repeat`: runs that keep their paths."""

import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._core.memory import fits_in_memory
from .._core.tracing import Numeric, enable_x64, is_traced, to_working, working_dtype
from .._ensemble.collectors import KeepFields
from .._ensemble.eager import Runner, progress_bar
from .._ensemble.layout import Devices
from .._ensemble.options import Options
from .._ensemble.run import Run, prepare
from .._ensemble.schedule import Times
from .._equation.problem import Problem
from .._gradients.traced import run_traced
from .._results.runs import Solution
from .._results.settings import Settings, describe_run
from .._schemes.names import resolve_scheme, scheme_name, with_reaction
from .._schemes.scheme import Scheme


def simulate(
    problem: Problem,
    *,
    n: int = 64,
    t1: float = 1.0,
    samples: int = 2500,
    key: PRNGKeyArray,
    dt: float | None = None,
    scheme: str | Scheme = "lte",
    ts: Times = None,
    batch_size: int | None = None,
    devices: Devices = None,
    progress: bool = False,
) -> Solution:
    """Simulate `samples` paths of `problem` on `n` intervals up to the time `t1`.

    Args:
        key: path i depends on it and on i alone, up to rounding.
        dt: default dx² / diffusivity, and 3/8 of that for "matched".
            It is shortened if needed to divide `t1`.
        scheme: "lte", "strang", "matched", "em", "sem", "exp", or a `Scheme`.
        ts: None saves the final time, "all" every step, and a list the nearest steps.
        batch_size: paths computed together; by default chosen for the device.
        devices: a list or a count of devices to share the paths; by default all.
        progress: show a progress bar. There is none inside `jit`, `vmap` or `grad`.

    Returns:
        A `Solution`, whose `us` has the shape `(samples, len(ts), len(xs))`.
    """
    options = Options(n, t1, samples, key, dt, scheme, ts, batch_size, devices, progress)
    run = prepare(problem, KeepFields(), options)
    shape = options.samples, len(run.schedule.saves), run.lattice.grid.size
    # Twice over: the batches are assembled on the host and then handed to JAX.
    fits_in_memory(
        f"the output of shape {shape}",
        2.0 * np.prod(shape, dtype=float) * working_dtype().itemsize,
        "save fewer times (ts) or samples, or use expectation, which stores no paths",
    )
    if run.is_traced:
        us, counts = run_traced(run)
    else:
        us = np.empty(shape, working_dtype())
        with progress_bar(samples, progress) as bar:
            runner = Runner(run, bar.update)
            for paths, fields in runner.batches(0, samples):
                us[paths] = fields[: paths.stop - paths.start]
        us, counts = _to_jax(us), (runner.trials, runner.rejections)
    return Solution(us=us, **result_fields(run, options.samples, counts))


def _to_jax(us: np.ndarray) -> jax.Array:
    """Keep an output that would crowd an accelerator in the host's memory."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", np.inf)
    return jax.device_put(
        us, jax.local_devices(backend="cpu")[0] if us.nbytes > limit / 4 else None
    )


def result_fields(run: Run, samples: int, counts: Numeric) -> dict[str, Any]:
    """What a `Solution` and an `Estimate` share."""
    options, schedule = run.options, run.schedule
    settings = describe_run(
        run.lattice.problem,
        options.key,
        n=options.n,
        t1=options.t1,
        dt=schedule.dt,
        samples=samples,
        scheme=scheme_name(options.scheme),
        reaction=run.reaction,
        noise_law=str(run.lattice.problem.model._noise_kind()),
    )
    steps = schedule.steps if is_traced(schedule.steps) else int(schedule.steps)
    return {
        "ts": jax.device_put(to_working(schedule.ts)),
        "xs": jax.device_put(to_working(run.lattice.xs)),
        "u0": jax.device_put(run.job.u0),
        "stats": {"samples": samples, "steps": steps, "trials": counts[0], "rejections": counts[1]},
        "_settings": json.dumps(settings),
    }


def stored_scheme(settings: Settings) -> Scheme:
    return with_reaction(resolve_scheme(settings["scheme"]), settings.get("reaction"))


def repeat(solution: Solution, *, progress: bool = False) -> Solution:
    """Run a saved or loaded simulation again, from its settings and in its precision."""
    if not isinstance(solution, Solution) or solution.settings["key"] is None:
        raise ValueError("only a Solution that simulate made outside jit and vmap can be repeated.")
    settings = solution.settings
    key_data = jnp.array(settings["key"], jnp.uint32)
    with enable_x64(settings["precision"] == "float64"):
        return simulate(
            solution.problem,
            key=jax.random.wrap_key_data(key_data, impl=settings["generator"]),
            ts=np.asarray(solution.ts),
            progress=progress,
            **{name: settings[name] for name in ("n", "t1", "dt", "samples")},
            scheme=stored_scheme(settings),
        )
