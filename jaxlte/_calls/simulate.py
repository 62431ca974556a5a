"""`simulate`, `observe`, `repeat` and `extend`: runs that keep something of each path."""

import warnings
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._analysis.actions import cell_sizes
from .._checkpoints.identity import AVERAGES_START
from .._core import bits, checks
from .._core.atomic import PathLike
from .._core.tracing import enable_x64
from .._domains.domain import Domain
from .._ensemble.collectors import KeepCounts, KeepValues, statistic
from .._ensemble.layout import Devices
from .._ensemble.options import CallOptions
from .._ensemble.run import prepare
from .._ensemble.schedule import Times
from .._models.reactions import Reactions
from .._problems.problem import Intervals, Problem, check_problem, field_shape
from .._results.runs import Observation, Solution, remembered_fingerprints, remembered_scheme
from .._results.settings import SettingsRecord
from .._schemes.names import resolve_scheme, scheme_name, with_reaction
from .._schemes.scheme import Scheme
from .describe import problem_fingerprints
from .long_runs import collect_paths


def simulate(
    problem: Problem,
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
) -> Solution:
    """Simulate `samples` paths of `problem` up to the time `t1`.

    Args:
        n: the grid's intervals: one number for all axes, or one for each.
        key: path i depends on it and on i alone, up to rounding.
        dt: the step, shortened if needed to divide `t1`. By default h² / max diffusivity for the
            smallest spacing h (3/8 of it for "matched", 1/3 for "matched2"), or less where the
            reaction, the noise, forcing or `ts` need that; `settings["dt_reason"]` says which.
        scheme: "lte", "strang", "matched", "matched2", "em", "sem", "exp", or a `Scheme`.
        ts: None saves the final time, "all" every step, and a list those times. With `dt`
            it saves the nearest steps.
        batch_size: paths computed together; by default chosen for the device.
        devices: a list or a count of devices to share the paths; by default all.
        progress: show a progress bar. There is none inside `jit`, `vmap` or `grad`.
        checkpoint: a folder in which the run saves itself. The same call resumes from it.
        out: a NetCDF file that takes the saved times as they are made. The result reads from it.
            A `.csv` is written as a table, at the end.
            An existing file is replaced.

    Returns:
        A `Solution`, whose `us` has the shape `(samples, len(ts), len(xs), len(ys), ...)`.
    """
    options = CallOptions(n, t1, samples, key, dt, scheme, ts, batch_size, devices, progress)
    run = prepare(problem, _keeping(problem), options, checkpoint=checkpoint)
    return collect_paths(Solution, run, checkpoint, out)


def _keeping(problem: Problem) -> KeepValues:
    check_problem(problem)
    return (KeepCounts if isinstance(problem.model, Reactions) else KeepValues)(None)


def observe(
    problem: Problem,
    fn: Callable[[Float[Array, "*nodes"]], PyTree],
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
) -> Observation:
    """`fn(u)` for each path and saved time, with no field stored.

    `.values` has the shape `(samples, len(ts), *fn(u).shape)`, or is a pytree of such arrays. The
    other arguments are those of `simulate`, and give the same paths.
    """
    options = CallOptions(n, t1, samples, key, dt, scheme, ts, batch_size, devices, progress)
    collector = KeepValues(statistic(fn, field_shape(problem, n)))
    run = prepare(problem, collector, options, checkpoint=checkpoint)
    return collect_paths(Observation, run, checkpoint, out)


def _stored_options(solution: Solution, action: str) -> CallOptions:
    if not isinstance(solution, Solution) or solution.settings["key"] is None:
        raise ValueError(
            f"only a Solution that simulate made outside jit and vmap can be {action}."
        )
    settings = solution.settings
    key = jax.random.wrap_key_data(
        jnp.array(settings["key"], jnp.uint32), impl=settings["generator"]
    )
    reason = settings.get("dt_reason", "diffusion" if settings.get("is_default_dt") else "given")
    scheme = remembered_scheme(solution) or _stored_scheme(settings)
    t0, t1 = settings.get("t0", 0.0), settings["t1"]
    # The stored times are rounded, but their steps are not in doubt.
    steps = np.round((np.asarray(solution.ts, float) - t0) / settings["dt"])
    ts = np.clip(t0 + steps * settings["dt"], t0, t1)
    n, samples, dt = None if solution.nodes else settings["n"], settings["samples"], settings["dt"]
    options = CallOptions(n, t1, samples, key, dt, scheme, ts, t0=t0, dt_reason=reason)
    return options.replace(averages_start=settings.get(AVERAGES_START, False))


def _stored_scheme(settings: SettingsRecord) -> Scheme:
    return with_reaction(resolve_scheme(settings["scheme"]), settings.get("reaction"))


def repeat(
    solution: Solution,
    *,
    progress: bool = False,
    checkpoint: PathLike | None = None,
    out: PathLike | None = None,
) -> Solution:
    """Run a saved or loaded simulation again, from its settings and in its precision.

    It warns if a function of the problem has changed since, as through a global that it reads.
    """
    options = _stored_options(solution, "repeated").replace(progress=progress)
    with enable_x64(solution.settings["precision"] == "float64"):
        run = prepare(solution.problem, _keeping(solution.problem), options, checkpoint=checkpoint)
        then = remembered_fingerprints(solution)
        now = problem_fingerprints(run) if then and not run.is_traced else {}
        if changed := [name for name in now if now[name] != then.get(name)]:
            warnings.warn(
                f"this will not repeat the solution: its {' and '.join(changed)} changed since it "
                "was made, as through a global that a function reads. Restore the earlier value.",
                stacklevel=2,
            )
        return collect_paths(Solution, run, checkpoint, out)


def extend(
    solution: Solution,
    *,
    t1: float,
    key: PRNGKeyArray,
    ts: Times = None,
    dt: float | None = None,
    scheme: str | Scheme | None = None,
    batch_size: int | None = None,
    devices: Devices = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
    out: PathLike | None = None,
) -> Solution:
    """Continue each path from its last saved field, and return the new part.

    The clock goes on, so `t1` and `ts` are absolute times. The noise is fresh, even if `key` is
    the first run's. `dt` and `scheme` default to the first run's; the rest is as for `simulate`.
    Python functions are used as they are now, with the present values of their globals.
    """
    earlier = _stored_options(solution, "extended")
    # A default step belongs to its scheme, and says nothing if the run was shorter than one.
    is_other = scheme is not None and scheme_name(scheme) != scheme_name(earlier.scheme)
    # Nor does it of what later events bring, or of the sampling error of whole numbers then.
    is_other |= bool({"events", "reactions"} & solution.settings.keys())
    is_void = earlier.dt_reason != "given" and (is_other or solution.stats["steps"] == 1)
    if dt is not None or is_void:
        earlier = earlier.replace(dt=dt, dt_reason=None)
    assert isinstance(earlier.ts, tuple)
    options = earlier.replace(
        t0=earlier.ts[-1],
        t1=t1,
        ts=ts,
        key=bits.continued(checks.random_key(key), solution.settings["key"]),
        scheme=earlier.scheme if scheme is None else scheme,
        batch_size=batch_size,
        devices=devices,
        progress=progress,
    )
    with enable_x64(solution.settings["precision"] == "float64"):
        # A copy, or the new result would keep the earlier one's file mapped.
        fields = np.asarray(solution.us[:, -1]).astype(np.float64)
        if solution.counts is not None:  # which have more digits
            domain, counts = Domain(solution.problem, options.n), np.asarray(solution.counts[:, -1])
            fields = np.where(counts > 0, counts / cell_sizes(domain)[..., 0], fields)
        problem = eqx.tree_at(lambda problem: problem.u0, solution.problem, fields)
        run = prepare(problem, _keeping(problem), options, checkpoint=checkpoint)
        return collect_paths(Solution, run, checkpoint, out)
