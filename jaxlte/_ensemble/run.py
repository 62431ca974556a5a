"""From the arguments of a public call to a checked job."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._core import bits, checks
from .._core.staging import stage
from .._core.tracing import is_staging, is_traced, to_working, working_dtype
from .._equation.problem import Problem, grid_of
from .._schemes.names import resolve_scheme
from .._schemes.scheme import Scheme
from .._schemes.system import build_system, natural_step
from .collectors import Collector, KeepMoments
from .layout import Devices, Layout, resolve_devices
from .loop import Job
from .schedule import Schedule, Times, plan_schedule


@dataclasses.dataclass(frozen=True)
class Run:
    job: Job
    layout: Layout
    schedule: Schedule
    is_traced: bool


def prepare(
    problem: Problem,
    collector: Collector,
    *,
    n: int,
    t1: float,
    samples: int,
    key: PRNGKeyArray,
    dt: float | None = None,
    scheme: str | Scheme = "lte",
    ts: Times = None,
    batch_size: int | None = None,
    devices: Devices = None,
    samples_at_once: int | None = None,
) -> Run:
    """Check every argument, and build what the time loop needs. Nothing is simulated."""
    grid, method = grid_of(problem, n), resolve_scheme(scheme)
    samples, key = checks.count("samples", samples), checks.random_key(key)
    step = natural_step(problem, grid.n) if dt is None else checks.positive("dt", dt)
    schedule = plan_schedule(checks.positive("t1", t1), step, ts)
    chosen = resolve_devices(devices)
    is_open = is_traced(problem, method, collector, key) or not problem.model._is_concrete()
    system = build_system(
        problem,
        grid,
        schedule.dt,
        is_natural=dt is None,
        # The estimator of a gradient reads f and g.
        parts=(*method._parts, "coefficients") if is_open else method._parts,
        platform=chosen[0].platform,
    )
    if system.u0.ndim == 2 and len(system.u0) != samples:
        raise ValueError(
            f"u0 holds {len(system.u0)} initial fields, but samples is {samples}; "
            "give one field for each path, or a single field."
        )
    traced = is_open or is_traced(system) or is_staging()
    # Inside the user's own transformation, the user decides on sharding unless told otherwise.
    layout = Layout(chosen, len(chosen) > 1 and not (traced and devices is None))
    steps = t1 * grid.n**2 if is_traced(schedule.steps) else schedule.steps
    expected_steps = 2 ** math.ceil(math.log2(max(steps, 1))) if traced else 1
    # A gradient keeps five fields for each of sqrt(steps) steps.
    tape = 5 * math.isqrt(expected_steps) * grid.size
    job = Job(
        system,
        _with_array_leaves(method),
        collector,
        schedule.saves,
        jax.random.key_data(bits.as_threefry(key)),
        layout.batch_size(
            samples_at_once or samples,
            batch_size,
            nodes=grid.size,
            values_per_path=collector.values_per_path(grid.size, len(schedule.saves)) + tape,
            is_short=bool(steps <= 8),
        ),
        expected_steps,
    )
    return Run(job, layout, schedule, traced)


def _with_array_leaves(scheme: Scheme) -> Scheme:
    for leaf in jax.tree.leaves(scheme):
        if not eqx.is_array_like(leaf):
            raise ValueError(
                f"scheme holds {leaf!r:.60}, which is not a number or an array; "
                "declare that field with equinox.field(static=True)."
            )
    return to_working(scheme)


def moments_of(fn: Callable[[Any], PyTree], problem: Problem, n: int) -> KeepMoments:
    if not callable(fn):
        raise ValueError(f"fn must be a function of one field, got {fn!r:.80}.")

    def as_floats(u: jax.Array) -> PyTree:
        values = jax.tree.map(jnp.asarray, fn(u))
        if any(map(np.iscomplexobj, jax.tree.leaves(values))):
            raise ValueError("fn returns complex values; return the two parts separately.")
        return jax.tree.map(lambda x: x.astype(working_dtype()), values)

    like = jax.ShapeDtypeStruct((grid_of(problem, n).size,), working_dtype())
    try:
        function = stage(as_floats, like)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            "fn cannot be traced by JAX; write it with jax.numpy, and without a Python `if` on u."
        ) from error
    if not jax.tree.leaves(function.shapes):
        raise ValueError("fn returns nothing; it must return an array or a pytree of arrays.")
    return KeepMoments(function)
