"""From the arguments of a public call to a checked job."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._core import bits
from .._core.staging import stage
from .._core.tracing import is_staging, is_traced, numpy_rules, to_working, working_dtype
from .._equation.problem import Problem, grid_of
from .._schemes.lattice import Lattice, natural_step
from .._schemes.scheme import BatchedScheme, batched
from .collectors import Collector, KeepMoments
from .layout import Layout, resolve_devices
from .loop import Job
from .options import Options
from .schedule import Schedule, plan_schedule


@dataclasses.dataclass(frozen=True)
class Run:
    job: Job
    layout: Layout
    schedule: Schedule
    lattice: Lattice
    options: Options
    is_traced: bool


@numpy_rules()
def prepare(
    problem: Problem, collector: Collector, options: Options, samples_at_once: int | None = None
) -> Run:
    """Check the problem against the options, and build what the time loop needs."""
    grid, scheme = grid_of(problem, options.n), _with_array_leaves(batched(options.scheme))
    schedule = plan_schedule(options.t1, options.dt or natural_step(problem, grid.n), options.ts)
    devices = resolve_devices(options.devices)
    is_open = is_traced(problem, collector, options) or not problem.model._is_concrete()
    lattice = Lattice(
        problem,
        grid,
        schedule.dt,
        is_natural=options.dt is None,
        platform=devices[0].platform,
        is_open=is_open,
    )
    if lattice.u0.ndim == 2 and len(lattice.u0) != options.samples:
        raise ValueError(
            f"u0 holds {len(lattice.u0)} initial fields, but samples is {options.samples}; "
            "give one field for each path, or a single field."
        )
    parts, u0 = to_working((scheme.build(lattice), lattice.u0))
    traced = is_open or is_traced(parts, u0) or is_staging()
    # Inside the user's own transformation, the user decides on sharding unless told otherwise.
    layout = Layout(devices, len(devices) > 1 and not (traced and options.devices is None))
    steps = options.t1 * grid.n**2 if is_traced(schedule.steps) else schedule.steps
    expected_steps = 2 ** math.ceil(math.log2(max(steps, 1))) if traced else 1
    # A gradient keeps five fields for each of sqrt(steps) steps.
    tape = 5 * math.isqrt(expected_steps) * grid.size
    job = Job(
        scheme,
        parts,
        u0,
        lattice.faults,
        collector,
        schedule.saves,
        jax.random.key_data(bits.as_threefry(options.key)),
        layout.batch_size(
            samples_at_once or options.samples,
            options.batch_size,
            nodes=grid.size,
            values_per_path=collector.values_per_path(grid.size, len(schedule.saves)) + tape,
            is_short=bool(steps <= 8),
        ),
        expected_steps,
    )
    return Run(job, layout, schedule, lattice, options, traced)


def _with_array_leaves(scheme: BatchedScheme) -> BatchedScheme:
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
